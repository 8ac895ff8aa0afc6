"""A result's pulse as held samples, with the verdict on exactly those."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcqc.commands.exports.verdict import Verdict, miss_as_played, score_as_played
from hpcqc.job.build.instrument import too_slow_for
from hpcqc.job.job import Job
from hpcqc.kernels.replay.drives import HeldDrive
from hpcqc.problem.signal import Drive
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.limits import MAX_SAMPLES, require_at_most, require_memory
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import GHZ, ComplexArray, RealArray
from hpcqc.search.advice.misses import command_for
from hpcqc.search.results.result import Result
from hpcqc.search.verification.score import Score
from hpcqc.simulation.signals.direct import Direct
from hpcqc.simulation.signals.generator import Generated

_FIRST_SAMPLES_PER_PERIOD = 16
_MOST_DOUBLINGS = 8
_ROUND_OFF = 1e-12
_REPORTED = ("infidelity", "guard_population", "infidelity_more_levels", "worst_infidelity", "worst_state_infidelity")


@dataclass(frozen=True, eq=False)
class Staircase(Direct):
    """Every replay plays these samples. The sweeps, which only find small differences, keep the smooth pulse."""

    held: HeldDrive

    def drive(self, coefficients: RealArray) -> Drive:
        return self.held


@dataclass(frozen=True, eq=False)
class Rounded(Generated):
    """Its samples, which may have been rounded already, pass a converter of so many bits."""

    bits: int

    def samples(self, coefficients: RealArray) -> ComplexArray:
        assert self.limits is not None
        return self.limits.rounded(super().samples(coefficients), self.bits)


def require_rate(result: Result, rate_ghz: float) -> None:
    if not 1e-6 <= rate_ghz <= 1e5:
        unit = ", and looks like a wrong unit" if rate_ghz > 1e5 else ""
        raise InputError(f"--rate-ghz: {rate_ghz:g} is no sample rate{unit}. Give samples per ns, such as 2.4.")
    own = result.job.settings.instrument.rate_ghz
    if own and not math.isclose(own, rate_ghz):
        raise InputError(f"--rate-ghz: the pulse is made for {own:g} GS/s alone. {_advice(result, rate_ghz)}")
    samples = rate_ghz * result.pulse.basis.duration * result.pulse.basis.controls
    require_at_most(samples, MAX_SAMPLES, "samples", "Lower --rate-ghz.")
    require_memory(200 * samples, "this many samples", "Lower --rate-ghz.", alone=True)


def sampled(result: Result, rate_ghz: float | None, bits: int | None, ranks: Ranks) -> Verdict:
    """Collective. The samples of the job's own instrument, in any `bits`; or else the smooth pulse's, at this rate."""
    origin = result.job.problem.signal.origin
    if not isinstance(origin, Generated):
        return _of_smooth_pulse(result, rate_ghz, ranks)
    score, miss = result.score, None
    if bits and bits != origin.instrument.bits:
        origin = Rounded(origin.shape, origin.oscillators, origin.instrument, origin.limits, bits)
        score = score_as_played(result, result.job, origin, ranks)
        command = command_for(result.saved, result.path, {"instrument.bits": bits}, f"{bits}bits")
        advice = f"Attenuate the line and lower instrument.full_scale_mhz, or solve with the rounding:\n  {command}"
        miss = miss_as_played(result, score, f"when rounded to the generator's {bits} bits", advice)
    held = HeldDrive(origin.samples(result.coefficients), origin.instrument.period, result.pulse.basis.duration)
    return Verdict(held, _figures(held, result.job.settings.instrument.rate_ghz, score), miss)


def _of_smooth_pulse(result: Result, rate_ghz: float | None, ranks: Ranks) -> Verdict:
    if rate_ghz is None:
        rate_ghz, held, score = _faithful(result, ranks)
    else:
        held = HeldDrive.of(result.pulse, rate_ghz)
        score = _score(result, result.job, held, ranks)
    figures = _figures(held, rate_ghz, score) | {"smooth_infidelity": result.infidelity}
    how, advice = f"as samples at {rate_ghz:g} GS/s", _advice(result, rate_ghz)
    fastest = np.abs(result.pulse.basis.frequencies).max() / GHZ
    if 2 * fastest >= rate_ghz:
        how += f", too low for the carrier at {fastest:g} GHz"
    miss = miss_as_played(result, score, how, advice)
    if not math.isclose(held.pieces * held.period, held.duration, rel_tol=_ROUND_OFF):
        whole = _played_whole(result, held, ranks)
        figures["whole_samples_infidelity"] = whole.largest
        how = f"as {held.pieces} whole samples at {rate_ghz:g} GS/s, where the gate has {held.duration * rate_ghz:.2f}"
        miss = miss or miss_as_played(result, whole, how, advice)
    return Verdict(held, figures, miss)


def _figures(held: HeldDrive, rate_ghz: float | None, score: Score) -> dict[str, Any]:
    kept = {key: value for key, value in score.figures().items() if key in _REPORTED}
    return {"rate_ghz": rate_ghz, "samples": held.pieces, **kept}


def _faithful(result: Result, ranks: Ranks) -> tuple[float, HeldDrive, Score]:
    """At the first power of two that costs the goal nothing, raised until the gate is a whole number of samples."""
    basis, goal = result.pulse.basis, result.job.settings.target
    first = math.ceil(math.log2(basis.sample_count(_FIRST_SAMPLES_PER_PERIOD) / basis.duration))
    for power in range(first, first + _MOST_DOUBLINGS + 1):
        rate_ghz = math.ceil(2.0**power * basis.duration * (1 - _ROUND_OFF)) / basis.duration
        held = HeldDrive.of(result.pulse, rate_ghz)
        score = _score(result, result.job, held, ranks)
        is_faithful = score.meets(goal) if result.status == "met" else score.infidelity <= 1.1 * result.infidelity
        if is_faithful or 2 * held.values.size > MAX_SAMPLES / 10:
            break
    return rate_ghz, held, score


def _score(result: Result, job: Job, held: HeldDrive, ranks: Ranks) -> Score:
    signal = job.problem.signal
    return score_as_played(result, job, Staircase(signal.shape, signal.oscillators, held), ranks)


def _played_whole(result: Result, held: HeldDrive, ranks: Ranks) -> Score:
    """With the last sample held for its whole period, as an instrument would."""
    duration = held.pieces * held.period
    with ranks.together():
        longer = result.saved.varied(
            {"target.duration_ns": duration, "integrator.steps": None, "start.file": None, "start.kind": None}
        )
    return _score(result, longer, replace(held, duration=duration), ranks)


def _advice(result: Result, rate_ghz: float) -> str:
    if result.job.device and (complaint := too_slow_for(result.job.device, rate_ghz)):
        return f"No pulse could do better, since {complaint}."
    changes: dict[str, Any] = {"instrument.rate_ghz": float(f"{rate_ghz:.12g}")}
    if result.job.problem.coefficient_limits is None:  # On samples, that box would become a limit on the pulse.
        changes["pulse.shape"] = "samples"
    return f"Solve it for that rate:\n  {command_for(result.saved, result.path, changes, f'{rate_ghz:g}GSps')}"
