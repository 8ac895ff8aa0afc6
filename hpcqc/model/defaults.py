"""Default carriers, numbers of splines and guard weights that suit a system and a duration. Rates are in rad/ns."""

import functools
import math
from typing import NamedTuple

import numpy as np

from hpcqc.model.device.device import Device
from hpcqc.model.device.qudit import ladder_guard_weights
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.model.operators.system import System
from hpcqc.model.operators.triplets import Triplets
from hpcqc.model.pulse.splines import PulseBasis
from hpcqc.runtime.units import ComplexArray, IndexArray, MaskArray, RealArray

MOST_DOUBLINGS = 3  # of the knots, by a search
LEAST_FLUX_KNOT_SPACING = 0.5  # ns, which a search refines to. No flux line passes a faster pulse.

_MOST_DRESSED_LEVELS = 1024  # Diagonalising a larger drift takes too long, so its bare states stand in.
_LEAST_MIXING = 1e-6  # An eigenstate with less population on the essential levels is not mixed into them.

# The weakest transitions that count, relative to the control's strongest:
_WEAKEST_ESSENTIAL = 1e-3  # between essential states, for a default carrier
_WEAKEST_GUARD = 0.2  # to a guard state, for a default carrier or the splines' bandwidth
_WEAKEST_MISSING = 0.02  # for a carrier that a search adds
_MOST_CARRIERS = 1024  # for one control; only a dense custom matrix has more transitions

_FEWEST_SPLINES = 10
_CHEAP_SPLINES = 40  # So many cost little, however few conditions the target has.
_BANDWIDTH_SHARE = 0.32  # of the usual distance between two transitions
_FLUX_KNOT_SPACING = 1.5  # ns. An edge then takes 3 ns, which a line of 300 MHz passes.
_CHIP_BANDWIDTH = 1.2  # times the drive's rate, which gives knots 10 ns apart at 30 MHz


class _Eigenstates(NamedTuple):
    """The drift's eigenstates, or the bare states where those stand in for them."""

    energies: RealArray  # (N,)
    vectors: ComplexArray | None  # (N, N), or None for the bare states
    is_essential: MaskArray  # (N,) those with the most population on the essential levels, as many as there are levels
    is_mixed: MaskArray  # (N,) those with any population there


class _Transitions(NamedTuple):
    """The elements A_jk of one control's lowering operator between eigenstates, at least where one is essential."""

    j: IndexArray
    k: IndexArray
    frequencies: RealArray  # E_k − E_j, which is the carrier that drives the element
    strengths: RealArray  # |A_jk|
    strongest: float  # of all the operator's elements

    def strongest_first(self, is_chosen: MaskArray) -> RealArray:
        """The frequencies of the chosen transitions, in the order of their strength."""
        return self.frequencies[is_chosen][np.argsort(-self.strengths[is_chosen], kind="stable")]


def default_carriers(system: System, duration: float) -> tuple[tuple[float, ...], ...]:
    """Give each control the frequencies of the transitions that it drives between essential eigenstates.

    Strong transitions to a guard state count too where the pulse cannot do without them: if the drift mixes
    that state into the essential levels, or if the control drives nothing else. Transitions less than one cycle
    apart over the pulse share the carrier of the stronger.
    """
    return tuple(_control_carriers(system, control, duration) for control in range(system.controls))


def _control_carriers(system: System, control: int, duration: float) -> tuple[float, ...]:
    _, _, is_essential, is_mixed = _eigenstates(system)
    transitions = _transitions(system, control)
    j, k, _, strengths, strongest = transitions
    is_inner = is_essential[j] & is_essential[k] & (strengths > _WEAKEST_ESSENTIAL * strongest)
    is_leaving = (is_essential[j] != is_essential[k]) & (strengths > _WEAKEST_GUARD * strongest)
    if is_inner.any():
        is_leaving &= is_mixed[j] & is_mixed[k]
    return distinct(transitions.strongest_first(is_inner | is_leaving), 2 * math.pi / duration)


def chip_carriers(device: Device, duration: float) -> tuple[tuple[float, ...], ...]:
    """Give each drive the essential transitions of its qudits, and those of their neighbours for cross-resonance.

    The drift's eigenstates would add 1-2 and its like, which drive leakage. Splines make up the couplings' shifts.
    Where a flux entangles the qudits, the drives need no cross-resonance.
    """
    pairs = zip(device.qudits, device.system_rotations, strict=True)
    transitions = [qudit.essential_transitions - rotation for qudit, rotation in pairs]
    carriers = []
    for line in device.lines:
        reached = list(line.qudits)
        for index in () if device.squid_lines else line.qudits:
            reached += device.neighbours(index)
        frequencies = np.concatenate([transitions[index] for index in reached])
        carriers.append(distinct(frequencies, 2 * math.pi / duration))
    return tuple(carriers)


def missing_carriers(system: System, basis: PulseBasis, oscillators: tuple[float, ...]) -> list[tuple[int, float]]:
    """List the control and frequency of strong transitions from essential states that no carrier's splines reach."""
    is_essential = _eigenstates(system).is_essential
    missing = []
    for control, carriers in enumerate(basis.carriers):
        transitions = _transitions(system, control)
        is_from_essential = is_essential[transitions.j] | is_essential[transitions.k]
        strongest = transitions.strengths[is_from_essential].max(initial=0)
        is_chosen = is_from_essential & (transitions.strengths > _WEAKEST_MISSING * strongest)
        frequencies = transitions.strongest_first(is_chosen) - oscillators[control]
        detunings = np.abs(np.subtract.outer(frequencies, carriers)).min(axis=1)
        unreached = frequencies[detunings > basis.bandwidth]
        if len(unreached):
            missing += [(control, carrier) for carrier in distinct(unreached, basis.bandwidth, len(carriers) + 1)]
    return missing


@functools.lru_cache(maxsize=1)
def _eigenstates(system: System) -> _Eigenstates:
    if not system.elements.coupling.any() or system.levels > _MOST_DRESSED_LEVELS:
        return _Eigenstates(system.energies, None, ~system.is_guard, ~system.is_guard)
    drift = system.dense(system.energies, system.coupling)
    energies, vectors = np.linalg.eigh(drift if drift.imag.any() else drift.real)
    essential_populations = np.square(np.abs(vectors[system.essential])).sum(axis=0)
    is_essential = np.zeros(system.levels, bool)
    is_essential[np.argsort(-essential_populations, kind="stable")[: len(system.essential)]] = True
    return _Eigenstates(energies, vectors, is_essential, essential_populations > _LEAST_MIXING)


def _transitions(system: System, control: int) -> _Transitions:
    energies, vectors, _, _ = _eigenstates(system)
    if vectors is None:
        j, k, values = system.around_essential.lowering(control)
    else:
        j, k, values = _dressed_lowering(system, control, vectors)
    if not system.has_q[control]:  # A real control cannot tell a carrier from its negative.
        is_upper = j <= k
        j, k, values = j[is_upper], k[is_upper], values[is_upper]
    strengths = np.abs(values)
    if vectors is None:  # The strongest element may lie far from the essential levels.
        by_p = system.elements.symmetric[control]
        by_q = system.elements.antisymmetric[control]
        strongest = np.abs([by_p + by_q, by_p - by_q]).max(initial=0) / 2
    else:
        strongest = strengths.max(initial=0)
    return _Transitions(j, k, energies[k] - energies[j], strengths, float(strongest))


def _dressed_lowering(system: System, control: int, vectors: ComplexArray) -> Triplets:
    """All N² elements of a control's lowering operator between these eigenvectors (N, N)."""
    rows, columns, values = system.lowering(control)
    if not values.imag.any():
        values = values.real
    bare = np.zeros(vectors.shape, np.result_type(vectors, values))
    np.add.at(bare, (rows, columns), values)
    j, k = np.indices(bare.shape).reshape(2, -1)
    return Triplets(j, k, (vectors.conj().T @ bare @ vectors).ravel())


def distinct(frequencies: RealArray, resolution: float, most: int = _MOST_CARRIERS) -> tuple[float, ...]:
    """Keep each frequency that is not within the resolution of an earlier one, highest first. With none, give 0."""
    kept: list[float] = []
    while len(frequencies) and len(kept) < most:
        kept.append(float(frequencies[0]))
        frequencies = frequencies[np.abs(frequencies - frequencies[0]) >= resolution]
    return tuple(sorted(kept, reverse=True)) or (0.0,)


def spline_rate(system: System, sizes: RealArray) -> float:
    """The bandwidth that the splines should have, under these amplitude limits (C,).

    It is the drive's own rate, or a good part of the way from one transition to the next.
    """
    is_essential = _eigenstates(system).is_essential
    rates = list(sizes * drive_strengths(system))
    for control in range(system.controls):
        j, k, frequencies, strengths, strongest = _transitions(system, control)
        is_chosen = (is_essential[j] | is_essential[k]) & (strengths > _WEAKEST_GUARD * strongest)
        distances = np.diff(np.unique(frequencies[is_chosen].round(9)))
        if len(distances):
            rates.append(_BANDWIDTH_SHARE * float(np.median(distances)))
    return float(max(rates))


def drive_strengths(system: System) -> RealArray:
    """How fast (C,) a unit of each control's p or q turns an essential state, in the root mean square."""
    squares = np.maximum(np.abs(system.elements.symmetric), np.abs(system.elements.antisymmetric)) ** 2
    return np.sqrt([system.row_sums(of_control)[system.essential].mean() for of_control in squares])


def default_splines(knots: float, essential: int, columns: int, carriers: int, ranges: int) -> int:
    """The number of splines on so many knots, kept to between 3 and 6 coefficients for each of the target's conditions.

    With too few the optimiser crawls or fails. More than the upper end only cost time. A robust pulse has
    to cancel the first two orders in each of its ranges as well.
    """
    robustness = min(1 + 1.5 * ranges, 8)
    conditions = columns * (2 * essential - columns) * robustness
    coefficients_per_knot = 2 * carriers
    fewest = 3 * conditions / coefficients_per_knot
    most = max(6 * conditions / coefficients_per_knot, _CHEAP_SPLINES)
    intervals = math.ceil(min(max(knots, fewest), most))
    return max(_FEWEST_SPLINES, intervals + 2)


def chip_splines(knots: float, essential: int, columns: int, carriers: int, ranges: int) -> int:
    """The splines that a chip's drives call for. Its conditions are far from independent, and set no minimum."""
    knots *= _CHIP_BANDWIDTH
    for_drives = max(math.ceil(knots) + 2, _FEWEST_SPLINES)
    return min(for_drives, default_splines(knots, essential, columns, carriers, ranges))


def baseband_splines(knots: float, essential: int, columns: int, carriers: int, ranges: int) -> int:
    """The splines of real pulses, where these knots resolve all that the system answers, so more meet no conditions."""
    wanted = default_splines(knots, essential, columns, math.ceil(carriers / 2), ranges)  # Their weights are real.
    return min(wanted, max(math.ceil(knots), _CHEAP_SPLINES) + 2)


def flux_splines(duration: float) -> int:
    """The splines of a flux line. Its limit says nothing of how fast it should be."""
    intervals = min(math.ceil(duration / _FLUX_KNOT_SPACING), _CHEAP_SPLINES)
    return max(_FEWEST_SPLINES, intervals + 2)


def default_guard_weights(system: System, device: Device | None, decoherence: Decoherence) -> RealArray:
    """The weight (N,) of each level's population in the guard penalty.

    Custom matrices get a qudit's weights if they are a ladder, and else 1 on every guard level. But a level of theirs
    that jumps leave or reach is a real one, whose cost the infidelity already has.
    """
    if device is not None:
        return device.guard_weights()
    essential = len(system.essential)
    is_qudit = system.is_ladder and system.essential.max() == essential - 1
    weights = ladder_guard_weights(system.levels, essential) if is_qudit else system.is_guard.astype(float)
    return np.where(decoherence.touched, 0.0, weights)
