"""Quandary's files: the coefficients, each control over time, and the configuration under which they mean our pulse."""

import itertools
import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np

from hpcqc.model.grid import steps_for
from hpcqc.model.qudits import Device, Pair
from hpcqc.output.writers import table_text
from hpcqc.replay.signals import HeldSignal
from hpcqc.results.result import Result
from hpcqc.units import GHZ

_log = logging.getLogger(__name__)

# In a period of the laboratory drive. With the most, straight lines between the rows lose under 1e-3 of its amplitude.
_ROWS_PER_PERIOD, _MOST_ROWS = (8, 64), 1_000_000
_MIDPOINT_ERROR = 3e-3  # on a phase, in radians, from Quandary's implicit midpoint rule


def names(result: Result) -> list[str]:
    controls = (f"control{control}.dat" for control in range(result.pulse.basis.controls))
    return ["params.dat", *controls, "config.cfg", *_targets(result)]


def files(result: Result, held: HeldSignal | None) -> list[bytes]:
    """In the order of `names`. The control files hold the smooth pulse at points, and params.dat allows no header."""
    basis, contents = result.pulse.basis, [table_text([], result.coefficients)]
    rotations = np.array(result.job.settings.system.rotation_ghz or [0.0] * basis.controls)
    fastest = max(
        np.abs(rotations[basis.owners] + basis.frequencies / GHZ).max(), basis.sample_count(1) / basis.duration
    )
    count = math.ceil(np.clip(_MOST_ROWS, *fastest * basis.duration * np.array(_ROWS_PER_PERIOD)))
    times = np.append(held.starts, basis.duration) if held else np.linspace(0, basis.duration, count + 1)
    caveats = []
    if held and 2 * fastest * held.period >= 1:
        caveats.append(f"the laboratory column reaches {fastest:.3g} GHz, and is aliased at this rate")
        _log.warning("%s. Play p and q, or leave out --rate-ghz", *caveats)
    for values, rotation in zip(result.pulse(times) / GHZ, rotations, strict=True):
        laboratory = 2 * (values * np.exp(1j * GHZ * rotation * times)).real
        header = (
            f"time (ns), then in GHz: p/2pi and q/2pi in the frame rotating at {rotation:.10g} GHz, laboratory f/2pi"
        )
        contents.append(table_text([header, *caveats], np.column_stack([times, values.real, values.imag, laboratory])))
    return [*contents, _configuration(result), *_targets(result).values()]


def _model(result: Result) -> Device | None:
    """The job's qudits, if Quandary has keys for them."""
    device = result.job.device
    is_kerr = device and all(np.allclose(np.diff(qudit.transitions, 2), 0) for qudit in device.qudits)
    return device if device and is_kerr and device.rotating_wave else None


def _targets(result: Result) -> dict[str, bytes]:
    """By their names, in the essential levels and the rotating frame, if they can be stated there."""
    problem = result.job.problem.with_phases(result.phases)
    initial, target = (states[problem.system.essential] for states in (problem.initial, problem.target))
    if _model(result) is None or not np.allclose(np.linalg.norm([initial, target], axis=1), 1, rtol=1e-12):
        return {}
    if problem.columns == len(initial):
        matrices = {"gate.dat": target @ initial.conj().T}
    else:
        matrices = {"initial.dat": initial, "target.dat": target} if problem.columns == 1 else {}
    return {name: table_text([], np.ravel([one.T.real, one.T.imag])) for name, one in matrices.items()}


def _configuration(result: Result) -> bytes:
    problem, device, targets = result.job.problem, _model(result), _targets(result)
    basis, energy = problem.basis, np.abs(problem.system.energies[problem.system.essential]).max()
    # The rule's error in a phase is T·E³·h²/12.
    steps = basis.duration * math.sqrt(basis.duration * energy**3 / (12 * _MIDPOINT_ERROR))
    steps = math.ceil(max(steps, steps_for(replace(problem, scheme="plain"), 80)))
    keys: dict[str, Any] = {**(_system_keys(device) if device else {}), "ntime": steps, "dt": basis.duration / steps}
    for control, carriers in enumerate(basis.carriers):
        largest = np.abs(result.pulse.weights[basis.carrier_slices[control]]).max()
        keys[f"control_segments{control}"] = "spline", basis.splines
        keys[f"carrier_frequency{control}"] = np.array(carriers) / GHZ
        keys[f"control_initialization{control}"] = "file", "./params.dat"
        # Quandary divides this among the carriers and the two parts, and clips the coefficients to it.
        keys[f"control_bounds{control}"] = 1.5 * len(carriers) * max(largest, problem.drive_sizes[control]) / GHZ
    keys |= {"control_enforceBC": "false", "collapse_type": "none", "runtype": "simulation", "datadir": "./data_out"}
    if "gate.dat" in targets:
        keys |= {"initialcondition": "basis", "optim_target": ("gate", "file", "./gate.dat"), "gate_rot_freq": 0.0}
    elif targets:
        keys |= {"initialcondition": ("file", "./initial.dat"), "optim_target": ("file", "./target.dat")}
    keys |= {"optim_objective": "Jtrace", "optim_regul": 0.0, "optim_penalty": 0.0, "usematfree": "false"}
    lines = ["# What params.dat means. In ns and GHz; run Quandary in this folder."]
    if problem.decoherence:
        lines.append("# This is the closed system, whose figure is coherent_infidelity.")
    if lacking := [part for part, known in (("system", device), ("target", targets)) if not known]:
        lines.append(f"# Add your {' and '.join(lacking)}, for which Quandary has no such keys.")
        _log.warning("config.cfg lacks the %s, which Quandary's keys cannot state", " and the ".join(lacking))
    for key, value in keys.items():
        cells = value if isinstance(value, tuple) else np.ravel(value).tolist()
        lines.append(f"{key} = {', '.join(f'{cell:.15g}' if isinstance(cell, float) else str(cell) for cell in cells)}")
    return "".join(f"{line}\n" for line in lines).encode()


def _system_keys(device: Device) -> dict[str, Any]:
    qudits = device.qudits
    pairs = list(map(frozenset, itertools.combinations(range(len(qudits)), 2)))

    def by_pair(listed: tuple[Pair, ...]) -> list[float]:
        strengths = {frozenset((first, second)): strength / GHZ for first, second, strength in listed}
        return [strengths.get(pair, 0.0) for pair in pairs] or [0.0]

    return {
        "nlevels": [qudit.levels for qudit in qudits],
        "nessential": [qudit.essential for qudit in qudits],
        "transfreq": [qudit.transitions[0] / GHZ for qudit in qudits],
        "selfkerr": [round((qudit.transitions[0] - qudit.transitions[:2][-1]) / GHZ, 12) for qudit in qudits],
        "rotfreq": [qudit.rotation / GHZ for qudit in qudits],
        "crosskerr": by_pair(device.cross_kerr),
        "Jkl": by_pair(device.exchange),
    }
