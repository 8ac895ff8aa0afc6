"""What is valid in a job, but likely not what the user meant."""

from collections.abc import Iterator

import numpy as np

from hpcqc.job.build.lines import key_of
from hpcqc.job.schema.pulse import LIMIT_KEYS, LineTable
from hpcqc.job.schema.settings import Settings
from hpcqc.job.schema.system import LIFETIME_KEYS
from hpcqc.model.device.device import Device
from hpcqc.model.device.qudit import Qudit
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import GHZ, MHZ, RealArray


def doubts(settings: Settings, lines: list[LineTable], problem: Problem) -> Iterator[str]:
    """Yield a note for each likely slip. The lines are complete."""
    yield from _misread_scales(settings, problem)
    yield from _targets_on_guard_levels(problem)
    yield from _overruled_limits(settings)
    device = problem.device
    if device is None:
        return
    yield from _lifetimes_in_ns(settings)
    is_coupled = device.cross_kerr or device.exchange
    if len(device.qudits) > 1 and not is_coupled and not _has_only_local_gates(settings):
        yield "system: the qudits are not coupled, so no pulse can entangle them. See cross_kerr_ghz and coupling_ghz"
    if device.has_laboratory_frame:
        yield from _far_carriers(settings, lines, device)


def _misread_scales(settings: Settings, problem: Problem) -> Iterator[str]:
    """Yield notes on a limit in GHz, a fidelity given as the infidelity, and fractions given as percentages."""
    weakest = problem.drive_sizes[~problem.is_flux].min(initial=np.inf)
    if weakest < 0.1 * MHZ and weakest * problem.basis.duration < 1:
        yield f"pulse: a limit of {weakest / MHZ:g} MHz looks like a wrong unit. If it is in GHz, multiply by 1000"
    goal = settings.target.max_infidelity
    if goal > 0.5:
        yield f"target.max_infidelity: {goal:g} looks like a fidelity. If it is one, write {1 - goal:.3g}"
    if settings.offsets.fit:  # A calibration leaves narrow ranges.
        return
    for key in ("amplitude_percent", "coupling_percent"):
        widest = max(getattr(settings.robust, key) or [0])
        is_flux_gain = key == "amplitude_percent" and problem.is_flux.any()  # A flux gate bears no more.
        if 0 < widest <= 0.05 and not is_flux_gain:
            yield f"robust.{key}: {widest:g}% looks like a fraction. If it is one, write {100 * widest:g}"


def _targets_on_guard_levels(problem: Problem) -> Iterator[str]:
    for which, states in (("an initial", problem.target.initial), ("a final", problem.target.final)):
        population = np.square(np.abs(states[problem.system.is_guard])).sum(axis=0).max()
        if population > 1e-4:
            yield (
                f"target: {population:.2%} of {which} state lies on guard levels, which the search tries to keep "
                "empty, and where the model may be cut off. Make those levels essential"
            )


def _overruled_limits(settings: Settings) -> Iterator[str]:
    for key in (*LIMIT_KEYS, "min_amplitude_mhz"):
        takers = [number for number, line in enumerate(settings.line) if not line.is_flux]
        is_overruled = all(getattr(settings.line[number], key) is not None for number in takers)
        if not (settings.line and is_overruled and getattr(settings.pulse, key)):
            continue
        if not takers:
            yield f"pulse.{key}: this limits nothing, since every line is a flux line. Those are limited by max_flux"
        else:
            own_key = f"line.{takers[0]}.{key}"
            yield f"pulse.{key}: this limits nothing, since every line has its own. Change {own_key}, for example"


def _lifetimes_in_ns(settings: Settings) -> Iterator[str]:
    """Yield a note on a lifetime from 10 ms to 1 s. A longer one is taken to mean that there is no such loss."""
    for key in LIFETIME_KEYS:
        shortest = min(np.min(of_qudit) for of_qudit in getattr(settings.system, key) or [0])
        if 1e4 <= shortest <= 1e6:
            yield f"system.{key}: {shortest:g} µs looks like a wrong unit. If that is in ns, write {shortest / 1000:g}"


def flux_jump_notes(lines: list[LineTable], jumping: list[int]) -> Iterator[str]:
    """Yield a note if these lines, whose flux jumps, have taken the search to the laboratory frame, unasked."""
    if not jumping:
        return
    consequence = "so the search has to run in the laboratory frame, which is far slower"
    abrupt = [number for number in jumping if not lines[number].zero_ends]
    if abrupt:
        yield f"line.{abrupt[0]}: its flux jumps at the gate's ends, {consequence}. Splines with zero_ends avoid that"
    else:
        yield f"instrument: a flux with no filter jumps at each sample, {consequence}. Give its line a bandwidth_ghz"


def _has_only_local_gates(settings: Settings) -> bool:
    """Whether the target is made of gates that each act on one qudit."""
    places = [gate.on for gate in settings.target.gates or ()] or [settings.target.on]
    return all(on is not None and len(on) == 1 for on in places)


def _far_carriers(settings: Settings, tables: list[LineTable], device: Device) -> Iterator[str]:
    """Yield a note for each drive whose carriers were likely given as laboratory frequencies, or in MHz."""
    for number, (table, line) in enumerate(zip(tables, device.lines, strict=True)):
        if line.is_real or not (table.carriers_ghz and any(table.carriers_ghz)):
            continue
        qudits = [device.qudits[index] for index in line.qudits]
        transitions = np.concatenate([_driven_transitions(qudit) for qudit in qudits])
        rotation = line.rotation(device.qudits)
        tones = GHZ * np.array(table.carriers_ghz) + rotation
        distances = np.abs(np.subtract.outer(tones, transitions)).min(axis=1)
        if distances.max() > qudits[0].transitions[:2].max() / 2:
            yield (
                f"{key_of(settings, number, 'carriers_ghz')}: {table.carriers_ghz[distances.argmax()]:g} is far from "
                f"every transition. Carriers are in GHz, and relative to the rotation at {rotation / GHZ:g} GHz"
            )


def _driven_transitions(qudit: Qudit) -> RealArray:
    """Return the laboratory frequency of each pair of levels that the qudit's drive joins, in rad/ns."""
    energies = np.append(0.0, np.cumsum(qudit.transitions))
    return np.asarray(energies[qudit.drive.columns] - energies[qudit.drive.rows])
