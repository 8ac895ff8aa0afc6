"""The pulse in the forms that instruments and other tools read."""

import io
import logging
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcqc.cluster.ranks import Ranks
from hpcqc.errors import InputError
from hpcqc.files import atomic
from hpcqc.limits import MAX_SAMPLES, require_at_most, require_memory
from hpcqc.model.problem import Problem
from hpcqc.objective.replays import replay
from hpcqc.objective.verdict import Score
from hpcqc.objective.warm_up import ensure_compiled
from hpcqc.replay.signals import HeldSignal
from hpcqc.results.result import Result
from hpcqc.units import GHZ, MHZ, RealArray

_log = logging.getLogger(__name__)

_FIRST_SAMPLES_PER_PERIOD = 16
_MOST_DOUBLINGS = 8
_SAMPLED = ("csv", "npz")
_HAMILTONIAN = "H = drift + p*symmetric + i*q*antisymmetric for each control; for a qudit, p(a + a') + iq(a - a')"


def export(
    result: Result, form: str, path: Path, ranks: Ranks, rate_ghz: float | None = None, overwrite: bool = False
) -> dict[str, Any]:
    """Write the files. Returns their names and, where the pulse is sampled and held, its figures as such."""
    names = _quandary_names(result) if form == "quandary" else []
    targets = [path / name for name in names] or [path]

    def check() -> None:
        if rate_ghz is not None:
            _require_rate(result, rate_ghz)
        if names:
            with atomic.writing(path):
                path.mkdir(exist_ok=True)
        for target in targets:
            atomic.require_usable(target, overwrite, "Replace it with --overwrite, or choose another path.")
            if result.path is not None and target.exists() and target.samefile(result.path):
                raise InputError(f"{target}: this is the result itself. Choose another path.")

    ranks.on_root(check)
    figures: dict[str, Any] = {"format": form, "files": list(map(str, targets))}
    held = None
    if form in _SAMPLED or rate_ghz is not None:
        held, score = _hold(result, rate_ghz, ranks)
        figures |= {"rate_ghz": 1 / held.period if rate_ghz is None else rate_ghz, "samples": held.pieces}
        figures |= {"infidelity": score.infidelity, "guard_population": score.guard_population}
        figures |= {"worst_infidelity": score.worst_infidelity} if score.worst_infidelity is not None else {}
        figures["smooth_infidelity"] = result.infidelity
        if ranks.is_root:
            _warn(result, held, score)

    def write() -> None:
        for target, content in zip(targets, _WRITERS[form](result, held), strict=True):
            atomic.replace_file(target, content)

    ranks.on_root(write)
    return figures


def _require_rate(result: Result, rate_ghz: float) -> None:
    if not 1e-6 <= rate_ghz <= 1e5:
        unit = ", and looks like a wrong unit" if rate_ghz > 1e5 else ""
        raise InputError(f"--rate-ghz: {rate_ghz:g} is no sample rate{unit}. Give samples per ns, such as 2.4.")
    samples = rate_ghz * result.pulse.basis.duration * result.pulse.basis.controls
    require_at_most(samples, MAX_SAMPLES, "samples", "Lower --rate-ghz.")
    require_memory(200 * samples, "this many samples", "Lower --rate-ghz.")


def _devices(result: Result) -> list[Problem]:
    """Of a robust pulse: its ensemble, and the device that was the worst for the smooth pulse."""
    problem = result.job.problem
    worst = [problem.offsets_of(result.worst_case)] if result.worst_case else []
    return [problem.member(offsets) for offsets in dict.fromkeys([*problem.members, *worst])]


def _hold(result: Result, rate_ghz: float | None, ranks: Ranks) -> tuple[HeldSignal, Score]:
    """At the given rate, or at the first power of two at which holding the samples costs the goal nothing."""
    problem, goal = result.job.problem.with_phases(result.phases), result.job.settings.target
    ensure_compiled(problem.system.is_ladder, ranks)
    basis, devices = problem.basis, [device.with_phases(result.phases) for device in _devices(result)]
    rate = rate_ghz or 2.0 ** math.ceil(math.log2(basis.sample_count(_FIRST_SAMPLES_PER_PERIOD) / basis.duration))
    for doubling in range(_MOST_DOUBLINGS + 1):
        held = HeldSignal.of(result.pulse, rate * 2**doubling)
        score = Score.of(replay(problem, result.coefficients, ranks, held))
        if devices:
            worst = max(replay(device, result.coefficients, ranks, held).infidelity for device in devices)
            score = replace(score, worst_infidelity=max(worst, score.infidelity))
        is_faithful = (
            score.meets_infidelity(goal) if result.status == "met" else score.infidelity <= 1.1 * result.infidelity
        )
        if rate_ghz is not None or is_faithful or 2 * held.values.size > MAX_SAMPLES / 10:
            break
    return held, score


def _warn(result: Result, held: HeldSignal, score: Score) -> None:
    fastest, goal = np.abs(result.pulse.basis.frequencies).max() / GHZ, result.job.settings.target
    if 2 * fastest >= 1 / held.period:
        _log.warning(
            "the rate is too low for the carrier at %g GHz, which needs more than %g GHz", fastest, 2 * fastest
        )
    if result.status != "met":
        _log.warning("the result's status is %s, so even the smooth pulse may miss the goal", result.status)
    elif not score.meets(goal):
        _log.warning(
            "sampled and held, the pulse misses the goal: its infidelity is %.3e and its guard population %.3e, "
            "against %.3e and %.3e when smooth. Raise --rate-ghz, or optimise to a tighter goal",
            *(score.worst_infidelity or score.infidelity, score.guard_population),
            *(result.worst_infidelity or result.infidelity, result.guard_population),
        )


def _rotations_ghz(result: Result) -> list[float]:
    return result.job.settings.system.rotation_ghz or []


def _frame(result: Result) -> str:
    rotations = ", ".join(f"{rotation:.10g}" for rotation in _rotations_ghz(result))
    if not rotations:
        return "frame of the job's matrices"
    return f"rotating frame at f = {rotations} GHz; the laboratory drive is 2p*cos(2*pi*f*t) - 2q*sin(2*pi*f*t)"


def _text(header: list[str], table: RealArray, delimiter: str = " ", names: str = "") -> bytes:
    text = io.BytesIO()
    text.write("".join([*(f"# {line}\n" for line in header), f"{names}\n" if names else ""]).encode())
    np.savetxt(text, table, fmt="%.17g", delimiter=delimiter)
    return text.getvalue()


def _csv(result: Result, held: HeldSignal | None) -> list[bytes]:
    assert held is not None
    header = [
        f"p/2pi and q/2pi in MHz, in the {_frame(result)}",
        _HAMILTONIAN,
        f"hold each row from its time until the next, and the last until {held.duration:.15g} ns",
    ]
    names = ["time_ns", *(f"{part}{control}_mhz" for control in range(len(held.values)) for part in "pq")]
    columns = [part / MHZ for values in held.values for part in (values.real, values.imag)]
    return [_text(header, np.column_stack([held.starts, *columns]), ",", ",".join(names))]


def _npz(result: Result, held: HeldSignal | None) -> list[bytes]:
    assert held is not None
    archive = io.BytesIO()
    np.savez(
        archive,
        time_ns=held.starts,
        p_mhz=held.values.real / MHZ,
        q_mhz=held.values.imag / MHZ,
        duration_ns=held.duration,
        rate_ghz=1 / held.period,
        rotation_ghz=_rotations_ghz(result),
        coefficients=result.coefficients,
        units="p_mhz and q_mhz are p/2pi and q/2pi, held from each time_ns to the next; coefficients are in rad/ns",
        frame=_frame(result),
        hamiltonian=_HAMILTONIAN,
    )
    return [archive.getvalue()]


def _coefficients(result: Result, held: HeldSignal | None) -> list[bytes]:
    basis = result.pulse.basis
    header = [
        "coefficients in rad/ns, as [control][carrier][real, imaginary][spline]",
        f"in the {_frame(result)}",
        f"duration_ns = {basis.duration:.15g}, splines = {basis.splines}",
        f"carriers_ghz = {result.job.figures()['carriers_ghz']}",
    ]
    return [_text(header, result.coefficients)]


def _quandary_names(result: Result) -> list[str]:
    return ["params.dat", *(f"control{control}.dat" for control in range(result.pulse.basis.controls))]


def _quandary(result: Result, held: HeldSignal | None) -> list[bytes]:
    """Quandary's control files hold the smooth pulse at points in time. Its params.dat allows no header."""
    basis = result.pulse.basis
    count = min(basis.sample_count(_FIRST_SAMPLES_PER_PERIOD), MAX_SAMPLES // basis.controls)
    times = np.append(held.starts, basis.duration) if held else np.linspace(0, basis.duration, count + 1)
    files = [_text([], result.coefficients)]
    for values, rotation in zip(
        result.pulse(times) / GHZ, _rotations_ghz(result) or [0.0] * basis.controls, strict=True
    ):
        laboratory = 2 * (values * np.exp(1j * GHZ * rotation * times)).real
        header = (
            f"time (ns), then in GHz: p/2pi and q/2pi in the frame rotating at {rotation:.10g} GHz, laboratory f/2pi"
        )
        files.append(_text([header], np.column_stack([times, values.real, values.imag, laboratory])))
    return files


_WRITERS: dict[str, Callable[[Result, HeldSignal | None], list[bytes]]] = {
    "csv": _csv,
    "npz": _npz,
    "coefficients": _coefficients,
    "quandary": _quandary,
}
