"""Carriers and splines that suit a system and a duration."""

import functools
import math

import numpy as np

from hpcqc.model.device.device import Device
from hpcqc.model.device.qudit import ladder_guard_weights
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.model.operators.system import System
from hpcqc.model.pulse.splines import PulseBasis
from hpcqc.runtime.units import ComplexArray, IndexArray, MaskArray, RealArray

MOST_DOUBLINGS = 3  # of the knots, by a search
_LARGEST_DRESSED_LEVELS, _FEWEST_WORTH_REAL = 1024, 200
_WEAKEST_TRANSITION, _WEAKEST_GUARD_TRANSITION = 1e-3, 0.2  # relative to the control's strongest
_WEAKEST_MISSING = 0.02
_LEAST_MIXING = 1e-6
_MOST_CARRIERS = 1024  # for one control; only a dense custom matrix has more transitions

_FEWEST_SPLINES, _AMPLE_SPLINES = 10, 40
_BANDWIDTH_SHARE = 0.32  # of the usual distance between two transitions
_CHIP_BANDWIDTH = 1.2  # times the drive's rate, which gives knots 10 ns apart at 30 MHz
_COEFFICIENTS_PER_CONDITION = (3, 6)
_CONDITIONS_PER_RANGE, _MOST_ROBUST_FACTOR = 1.5, 8


def default_carriers(system: System, duration: float) -> tuple[tuple[float, ...], ...]:
    """For each control, the frequencies of the transitions that it drives between essential eigenstates.

    Strong transitions to a guard state count too where the pulse cannot do without them: if the drift mixes
    that state into the essential levels, or if the control drives nothing else. Transitions less than one cycle
    apart over the pulse share the carrier of the stronger.
    """
    return tuple(_control_carriers(system, control, duration) for control in range(system.controls))


def _control_carriers(system: System, control: int, duration: float) -> tuple[float, ...]:
    energies, states, is_essential, is_mixed = _eigenstates(system)
    j, k, strengths, strongest = _transitions(system, control, states)
    chosen = is_essential[j] & is_essential[k] & (strengths > _WEAKEST_TRANSITION * strongest)
    leaving = (is_essential[j] != is_essential[k]) & (strengths > _WEAKEST_GUARD_TRANSITION * strongest)
    if chosen.any():
        leaving &= is_mixed[j] & is_mixed[k]
    chosen |= leaving
    order = np.argsort(-strengths[chosen], kind="stable")
    return _apart((energies[k] - energies[j])[chosen][order], 2 * math.pi / duration)


def chip_carriers(device: Device, system: System, duration: float) -> tuple[tuple[float, ...], ...]:
    """For each drive, the essential transitions of its qudits, and of their neighbours for cross-resonance.

    The drift's eigenstates would add 1-2 and its like, which drive leakage. Splines make up the couplings' shifts.
    """
    pairs = zip(device.qudits, device.system_rotations, strict=True)
    transitions = [qudit.essential_transitions - rotation for qudit, rotation in pairs]
    carriers = []
    for control, line in enumerate(device.lines):
        if line.is_real:
            carriers.append(_control_carriers(system, control, duration))
            continue
        reached = [*line.qudits, *(neighbour for k in line.qudits for neighbour in device.neighbours(k))]
        carriers.append(_apart(np.concatenate([transitions[k] for k in reached]), 2 * math.pi / duration))
    return tuple(carriers)


def missing_carriers(system: System, basis: PulseBasis, oscillators: tuple[float, ...]) -> list[tuple[int, float]]:
    """The control and frequency of strong transitions from essential eigenstates, where no carrier's splines reach."""
    (energies, states, is_essential, _), missing = _eigenstates(system), []
    for control, carriers in enumerate(basis.carriers):
        j, k, strengths, _ = _transitions(system, control, states)
        chosen = np.flatnonzero(is_essential[j] | is_essential[k])
        chosen = chosen[strengths[chosen] > _WEAKEST_MISSING * strengths[chosen].max(initial=0)]
        frequencies = (energies[k] - energies[j])[chosen[np.argsort(-strengths[chosen], kind="stable")]]
        frequencies -= oscillators[control]
        unserved = frequencies[np.abs(np.subtract.outer(frequencies, carriers)).min(axis=1) > basis.bandwidth]
        if len(unserved):
            missing += [(control, one) for one in _apart(unserved, basis.bandwidth, most=len(carriers) + 1)]
    return missing


@functools.lru_cache(maxsize=1)
def _eigenstates(system: System) -> tuple[RealArray, ComplexArray | None, MaskArray, MaskArray]:
    """The drift's energies; its states, or None for the bare ones; the most essential; and those that are at all."""
    if not system.elements.coupling.any() or system.levels > _LARGEST_DRESSED_LEVELS:
        return system.energies, None, ~system.is_guard, ~system.is_guard
    drift = system.dense(system.energies, system.coupling)
    energies, states = np.linalg.eigh(drift if drift.imag.any() or system.levels < _FEWEST_WORTH_REAL else drift.real)
    inside = np.square(np.abs(states[system.essential])).sum(axis=0)
    is_essential = np.isin(np.arange(system.levels), np.argsort(-inside, kind="stable")[: len(system.essential)])
    return energies, states, is_essential, inside > _LEAST_MIXING


def _transitions(
    system: System, control: int, states: ComplexArray | None
) -> tuple[IndexArray, IndexArray, RealArray, float]:
    """j, k and |A_jk| between the states, at least where one is essential; and the largest of all.

    The carrier E_k − E_j drives A_jk.
    """
    j, k, values = (system.around_essential if states is None else system).lowering(control)
    if states is not None:
        values = values if values.imag.any() else values.real
        matrix = np.zeros(states.shape, np.result_type(states, values))
        np.add.at(matrix, (j, k), values)
        (j, k), values = np.indices(matrix.shape).reshape(2, -1), (states.conj().T @ matrix @ states).ravel()
    # A real control cannot tell a carrier from its negative.
    kept = slice(None) if system.has_q[control] else j <= k
    strengths, (_, _, by_p, by_q) = np.abs(values[kept]), system.elements
    bare = np.abs([by_p[control] + by_q[control], by_p[control] - by_q[control]]) / 2
    return j[kept], k[kept], strengths, float((bare if states is None else strengths).max(initial=0))


def _apart(frequencies: RealArray, resolution: float, most: int = _MOST_CARRIERS) -> tuple[float, ...]:
    kept: list[float] = []
    while len(frequencies) and len(kept) < most:
        kept.append(float(frequencies[0]))
        frequencies = frequencies[np.abs(frequencies - frequencies[0]) >= resolution]
    return tuple(sorted(kept, reverse=True)) or (0.0,)


def spline_rate(system: System, sizes: RealArray) -> float:
    """The bandwidth that the splines should have, under limits (C,).

    It is the drive's own rate, or a good part of the way from one transition to the next.
    """
    (energies, states, is_essential, _), rates = _eigenstates(system), list(sizes * drive_strengths(system))
    for control in range(system.controls):
        j, k, strengths, strongest = _transitions(system, control, states)
        chosen = (is_essential[j] | is_essential[k]) & (strengths > _WEAKEST_GUARD_TRANSITION * strongest)
        distances = np.diff(np.unique((energies[k] - energies[j])[chosen].round(9)))
        rates += [_BANDWIDTH_SHARE * float(np.median(distances))] if len(distances) else []
    return float(max(rates))


def drive_strengths(system: System) -> RealArray:
    """(C,) how fast a unit of p or q turns an essential state, in the root mean square."""
    squares = np.maximum(np.abs(system.elements.symmetric), np.abs(system.elements.antisymmetric)) ** 2
    return np.sqrt([system.row_sums(own)[system.essential].mean() for own in squares])


def default_splines(knots: float, essential: int, columns: int, carriers: int, ranges: int) -> int:
    """So many knots, but within a range of coefficients for each real condition of the target.

    With too few the optimiser crawls or fails. More than the upper end only cost time. A robust pulse has
    to cancel the first two orders in each range as well.
    """
    conditions = columns * (2 * essential - columns) * min(1 + _CONDITIONS_PER_RANGE * ranges, _MOST_ROBUST_FACTOR)
    fewest, most = (ratio * conditions / (2 * carriers) for ratio in _COEFFICIENTS_PER_CONDITION)
    return max(_FEWEST_SPLINES, math.ceil(min(max(knots, fewest), max(most, _AMPLE_SPLINES))) + 2)


def chip_splines(knots: float, essential: int, columns: int, carriers: int, ranges: int) -> int:
    """With knots as close as the drive's rate calls for. Its conditions are far from independent, and set no least."""
    knots *= _CHIP_BANDWIDTH
    return min(default_splines(knots, essential, columns, carriers, ranges), max(math.ceil(knots) + 2, _FEWEST_SPLINES))


def default_guard_weights(system: System, device: Device | None, decoherence: Decoherence) -> RealArray:
    """(N,) Custom matrices get a qudit's weights if they are a ladder, and else 1 on every guard level.

    A level of theirs that jumps leave or reach is a real one, whose cost the infidelity already has.
    """
    if device is not None:
        return device.guard_weights()
    essential = len(system.essential)
    is_qudit = system.is_ladder and system.essential.max() == essential - 1
    weights = ladder_guard_weights(system.levels, essential) if is_qudit else system.is_guard.astype(float)
    return weights * ~decoherence.touched
