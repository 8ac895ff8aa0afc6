"""A device of coupled superconducting qudits, and its operators. Qudit 0 is the tensor product's leftmost factor."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hpcqc.model.device.circuits import Transmon
from hpcqc.model.device.lines import FluxLine, Line, one_drive_each
from hpcqc.model.device.qudit import Qudit, ladder_guard_weights
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.model.operators.system import LARGE_LEVELS
from hpcqc.model.operators.triplets import Triplets
from hpcqc.runtime.limits import MAX_LEVELS
from hpcqc.runtime.units import IndexArray, RealArray

Pair = tuple[int, int, float]  # two qudits, and the rate of their coupling in rad/ns

FEWEST_QUDITS_ON_A_CHIP = 3
_BASIS_ERROR_GHZ = 2e-5  # of a basis at rest under the farthest flux, which few pulses come near
_PROBED_BASIS_ERROR_GHZ = 1e-6  # of that basis with two more levels
# Drive strength over the counter-rotating frequency. The dropped terms cost about its square in infidelity.
_MOST_DRIVE_RATIO = 0.02
_MOST_ELIMINATED_RATIO = 0.1  # likewise, of a coupling whose dropped terms are kept to second order


@dataclass(frozen=True, eq=False)
class Device:
    """Qudits with N states in all, their couplings, and C control lines. Rates are in rad/ns.

    D is a qudit's drive operator, a is D's lowering part, and n counts the qudit's levels.
    """

    qudits: tuple[Qudit, ...]
    cross_kerr: tuple[Pair, ...] = ()  # (k, l, ξ) adds −ξ·n_k·n_l
    exchange: tuple[Pair, ...] = ()  # (k, l, J) adds J·(a_k†a_l + a_k a_l†)
    # Without that approximation, the system is in the laboratory frame, and J multiplies D_k·D_l.
    rotating_wave: bool = True
    # A *reduced* device has only the states with at most so many quanta above the essential levels, over all qudits.
    guard_quanta: int | None = None
    listed_lines: tuple[Line, ...] = ()

    # The qudits and their couplings.

    @property
    def sizes(self) -> list[int]:
        """The number of levels of each qudit."""
        return [qudit.levels for qudit in self.qudits]

    @property
    def transmons(self) -> list[int]:
        """The indices of the qudits that are transmon circuits, and so have an offset charge."""
        return [k for k, qudit in enumerate(self.qudits) if isinstance(qudit.ladder, Transmon)]

    @property
    def tunable(self) -> list[int]:
        """The indices of the qudits that have a loop for a flux: a SQUID, or a fluxonium's."""
        return [k for k, qudit in enumerate(self.qudits) if qudit.ladder.is_tunable]

    @property
    def pairs(self) -> dict[tuple[int, int], tuple[float, float]]:
        """The rates ξ and J of each coupled pair k < l."""
        kerrs = _by_ordered_pair(self.cross_kerr)
        exchanges = _by_ordered_pair(self.exchange)
        return {pair: (kerrs.get(pair, 0.0), exchanges.get(pair, 0.0)) for pair in kerrs | exchanges}

    def neighbours(self, index: int) -> list[int]:
        """The qudits that an exchange coupling joins to this one."""
        return sorted({other for other, rate in self.exchange_of(index) if rate})

    @property
    def is_chip(self) -> bool:
        """Whether it is large, with several qudits under exchange couplings and the rotating-wave approximation.

        Its qudits have fixed frequencies, so its gates are made by cross-resonance.
        """
        is_large = len(self.qudits) >= FEWEST_QUDITS_ON_A_CHIP and math.prod(self.sizes) >= LARGE_LEVELS
        return is_large and bool(self.exchange) and self.rotating_wave and not self.squid_lines

    @property
    def joins_far_levels(self) -> bool:
        """Whether its drives reach beyond the next level."""
        return not self.rotating_wave and any(len(qudit.drive.values) >= qudit.levels for qudit in self.qudits)

    @property
    def exists(self) -> bool:
        """Whether it has at most `MAX_LEVELS` states, and every ladder has as many levels as its qudit asks for."""
        return self.levels <= MAX_LEVELS and all(qudit.ladder.has(qudit.levels) for qudit in self.qudits)

    # The control lines.

    @cached_property
    def lines(self) -> tuple[Line, ...]:
        """The lines that are listed, or else one drive for each qudit."""
        return self.listed_lines or one_drive_each(len(self.qudits))

    @property
    def squid_lines(self) -> dict[int, FluxLine]:
        """The flux lines that tune a transmon, by the index of that qudit."""
        flux_lines = {line.qudits[0]: line for line in self.lines if isinstance(line, FluxLine)}
        return {index: line for index, line in flux_lines.items() if self.qudits[index].squid}

    @property
    def tuning_lines(self) -> list[int]:
        """The numbers of the lines that move their qudits' frequencies, and drive no transition between neighbours."""
        return [
            number
            for number, line in enumerate(self.lines)
            if line.is_real and (not line.is_flux or line.qudits[0] in self.squid_lines)
        ]

    @property
    def has_moving_basis(self) -> bool:
        """Whether its levels follow a flux, as they do in the rotating frame. In the laboratory's they rest."""
        return self.rotating_wave and bool(self.squid_lines)

    def exchange_of(self, index: int) -> list[tuple[int, float]]:
        """The qudits that exchange quanta with this one, each with the rate."""
        return [(m if k == index else k, rate) for k, m, rate in self.exchange if index in (k, m)]

    def lines_on(self, index: int) -> list[int]:
        """The numbers of the lines that act on this qudit."""
        return [number for number, line in enumerate(self.lines) if index in line.qudits]

    def lines_within(self, kept: range) -> list[int]:
        """The numbers of the lines that act on these qudits and on no others."""
        return [number for number, line in enumerate(self.lines) if all(k in kept for k in line.qudits)]

    def drive_on_qudits(self, amplitudes: RealArray) -> RealArray:
        """The most microwave drive (qudits,) that each qudit feels, where the lines have these amplitudes (C,)."""
        felt = np.zeros(len(self.qudits))
        for line, amplitude in zip(self.lines, amplitudes, strict=True):
            if not line.is_real:
                felt[list(line.qudits)] += amplitude * np.abs(line.weights)
        return felt

    # The states.

    @property
    def levels(self) -> int:
        """The number of states, N."""
        return math.prod(self.sizes) if self.guard_quanta is None else len(self.states)

    @cached_property
    def states(self) -> IndexArray:
        """The index (N,) of each state in the qudits' whole tensor product."""
        if self.guard_quanta is None:
            return np.arange(math.prod(self.sizes))
        above_essential = [np.maximum(np.arange(qudit.levels) + 1 - qudit.essential, 0) for qudit in self.qudits]
        quanta = functools.reduce(np.add.outer, above_essential).ravel()
        return np.flatnonzero(quanta <= self.guard_quanta)

    def numbers_of(self, indices: IndexArray) -> IndexArray:
        """The numbers of the states at these indices of the tensor product, or −1 where a reduced device has none."""
        if self.guard_quanta is None:
            return indices
        numbers = np.full(math.prod(self.sizes), -1)
        numbers[self.states] = np.arange(self.levels)
        return numbers[indices]

    def occupations(self) -> IndexArray:
        """Each qudit's level in each state, as an array (qudits, N)."""
        return np.array(np.unravel_index(self.states, self.sizes))

    def occupation(self, index: int) -> IndexArray:
        """This qudit's level (N,) in each state."""
        by_level = [np.zeros(size, int) for size in self.sizes]
        by_level[index] = np.arange(self.sizes[index])
        return self.combined(np.add, by_level)

    def combined(self, operation: np.ufunc, by_level: Iterable[NDArray[Any]]) -> NDArray[Any]:
        """Combine a value for each level of each qudit into one (N,) for each state, such as their sum."""
        values = functools.reduce(operation.outer, by_level).ravel()
        return values if self.guard_quanta is None else values[self.states]

    def essential_states(self) -> IndexArray:
        """The numbers (E,) of the states in which every qudit is on an essential level."""
        is_essential = [np.arange(qudit.levels) < qudit.essential for qudit in self.qudits]
        return np.flatnonzero(self.combined(np.logical_and, is_essential))

    def guard_weights(self) -> RealArray:
        """The default weight (N,) of each state's population, which is the largest that any of its qudits gives it.

        Where lines tune coupled qudits, the quanta of an essential state are meant to move, as from 11 to 20 and back.
        So a state with no more quanta than that has no weight.
        """
        by_level = [ladder_guard_weights(qudit.levels, qudit.essential) for qudit in self.qudits]
        weights = self.combined(np.maximum, by_level)
        if self.tuning_lines and self.exchange:
            quanta = self.occupations().sum(axis=0)
            weights[quanta <= quanta[self.essential_states()].max()] = 0
        return weights

    # The frames.

    @property
    def system_rotations(self) -> tuple[float, ...]:
        """The frequency of each qudit's frame in `system`.

        Where an exchange or a drive joins qudits of different rotations, all share their mean, so that H's matrices are
        constant.
        """
        if not self.rotating_wave:
            return (0.0,) * len(self.qudits)
        rotations = tuple(qudit.rotation for qudit in self.qudits)
        drives = [line for line in self.lines if not line.is_real]
        are_joined_by_drive = any(len({rotations[k] for k in line.qudits}) > 1 for line in drives)
        are_joined_by_exchange = bool(self.exchange) and len(set(rotations)) > 1
        if are_joined_by_drive or are_joined_by_exchange:
            return (sum(rotations) / len(rotations),) * len(rotations)
        return rotations

    @property
    def frame_offsets(self) -> tuple[float, ...]:
        """How far each qudit's own rotating frame lies above its frame in `system`."""
        pairs = zip(self.qudits, self.system_rotations, strict=True)
        return tuple(qudit.rotation - rotation for qudit, rotation in pairs)

    @property
    def line_rotations(self) -> RealArray:
        """The laboratory frequency (C,) of each line's local oscillator, which is 0 for a real line."""
        return np.array([line.rotation(self.qudits) for line in self.lines])

    @property
    def oscillators(self) -> tuple[float, ...]:
        """The frequency by which each line's pulse is moved up before it enters H."""
        offsets = self.frame_offsets
        return tuple(0.0 if line.is_real else offsets[line.qudits[0]] for line in self.lines)

    def frame_energies(self, is_laboratory: bool) -> RealArray:
        """The energies (N,) that the qudits' own frames, or the laboratory's, would take out of the system's drift."""
        offsets = np.negative(self.system_rotations) if is_laboratory else np.array(self.frame_offsets)
        by_level = [offset * np.arange(size) for offset, size in zip(offsets, self.sizes, strict=True)]
        return self.combined(np.add, by_level)

    @property
    def has_laboratory_frame(self) -> bool:
        """Whether every frequency is positive. A model of spins may give detunings instead, of either sign."""
        return all(qudit.transitions[0] > 0 for qudit in self.qudits)

    def is_nearly_rotating_wave(self, amplitudes: RealArray) -> bool:
        """Whether the counter-rotating terms are a small correction, with drives of these sizes (C,).

        The levels have to be ladders, the terms faster than all that is kept, and far faster than they are strong.
        Only the first guard level counts for their rates, so that a job keeps its frame when a search adds levels.
        """
        drives = self.drive_on_qudits(amplitudes)
        most_coupling_ratio = _MOST_ELIMINATED_RATIO if self.squid_lines else _MOST_DRIVE_RATIO
        for index, qudit in enumerate(self.qudits):
            if qudit.levels > qudit.ladder.rotating_levels:
                return False
            counted = replace(qudit, levels=qudit.essential + 1) if qudit.is_truncated else qudit
            slowest = 2 * counted.transitions.min()
            coupling = max((abs(rate) for _, rate in self.exchange_of(index)), default=0.0)
            needed = max(drives[index] / _MOST_DRIVE_RATIO, coupling / most_coupling_ratio)
            if slowest <= np.ptp(counted.transitions) or slowest < needed * np.abs(counted.lowering.values).max():
                return False
        return True

    # Other models of the same device.

    @property
    def in_laboratory(self) -> Self:
        """The device with no term dropped. Where its basis moves, the one at rest needs more levels to hold it."""
        return self._at_rest() if self.has_moving_basis else replace(self, rotating_wave=False)

    def _at_rest(self) -> Self:
        """The device in the laboratory frame, with enough levels that two more would show all that it still lacks.

        A tuned transmon's charge dispersion comes from the nearly empty levels above the well. So the basis's error
        may stay the same over several levels, and then fall.
        """
        qudits = []
        for index, qudit in enumerate(self.qudits):
            added = int(qudit.is_truncated)  # The level above the top one shifts that.
            if index in self.squid_lines:
                line = self.squid_lines[index]
                lowest = min(qudit.levels, qudit.flux_gate_levels)
                rough = line.basis_levels(qudit, lowest, _BASIS_ERROR_GHZ)
                precise = line.basis_levels(qudit, lowest, _PROBED_BASIS_ERROR_GHZ)
                added = max(added, rough - lowest, precise - 2 - lowest)
            qudits.append(replace(qudit, levels=qudit.levels + added))
        return replace(self, qudits=tuple(qudits), rotating_wave=False)

    @property
    def in_rotating_frame(self) -> Self:
        """The device under the rotating-wave approximation; or itself, if some qudit is no ladder at all."""
        if all(qudit.ladder.rotating_levels for qudit in self.qudits):
            return replace(self, rotating_wave=True)
        return self

    def with_qudit(self, index: int, qudit: Qudit) -> Self:
        return replace(self, qudits=(*self.qudits[:index], qudit, *self.qudits[index + 1 :]))

    def with_flux(self, index: int, added: float) -> Self:
        """The device with this qudit at rest at so much more flux."""
        return self.with_qudit(index, self.qudits[index].with_flux(added))

    def with_levels(self, added: Sequence[int]) -> Self:
        """The device with so many more levels on each qudit.

        Levels that are no ladder take it to the laboratory frame, where every element of D counts.
        """
        pairs = zip(self.qudits, added, strict=True)
        qudits = tuple(replace(qudit, levels=qudit.levels + int(more)) for qudit, more in pairs)
        larger = replace(self, qudits=qudits)
        if any(added) and any(qudit.levels > qudit.ladder.rotating_levels for qudit in qudits):
            return larger.in_laboratory
        return larger

    def part(self, kept: range) -> Self:
        """These qudits alone, with the couplings and the lines that lie within them. There has to be such a line."""

        def within(pairs: tuple[Pair, ...]) -> tuple[Pair, ...]:
            return tuple((k - kept.start, m - kept.start, rate) for k, m, rate in pairs if k in kept and m in kept)

        lines = [self.lines[number] for number in self.lines_within(kept)]
        return replace(
            self,
            qudits=self.qudits[kept.start : kept.stop],
            cross_kerr=within(self.cross_kerr),
            exchange=within(self.exchange),
            listed_lines=tuple(replace(line, qudits=tuple(k - kept.start for k in line.qudits)) for line in lines),
        )

    # The operators.

    def drift(self) -> tuple[RealArray, Triplets]:
        """H without the lines, in the frame of `system_rotations`: its diagonal (N,), and its entries above that."""
        energies = self.uncoupled_energies()
        couplings = []
        for pair in self.pairs:
            shifts, entries = self.coupling(pair)
            energies += shifts
            couplings.append(entries)
        return energies, Triplets.joined(couplings)

    def coupling(self, pair: tuple[int, int]) -> tuple[RealArray, Triplets]:
        """This pair's part of the drift: its diagonal (N,), and its entries above the diagonal."""
        k, m = pair
        kerr, rate = self.pairs[pair]
        rows, columns, values = self.product(self.exchange_factors(k, m))
        exchange = Triplets(rows, columns, rate * values)
        diagonal = np.bincount(rows, np.where(rows == columns, exchange.values.real, 0.0), self.levels)
        diagonal = diagonal - kerr * self.occupation(k) * self.occupation(m)
        return np.asarray(diagonal, float), exchange.where(rows < columns)

    def uncoupled_energies(self) -> RealArray:
        """The energies (N,) without the couplings, in the frame of `system_rotations`."""
        pairs = zip(self.qudits, self.system_rotations, strict=True)
        return self.combined(np.add, [np.r_[0, np.cumsum(qudit.transitions - rotation)] for qudit, rotation in pairs])

    def exchange_factors(self, k: int, m: int) -> dict[int, Triplets]:
        """The operators on qudits k < m whose tensor product has the upper triangle of their exchange coupling."""
        if self.rotating_wave:
            return {k: self.qudits[k].lowering, m: self.qudits[m].lowering.adjoint()}
        return {k: self.qudits[k].coupled, m: self.qudits[m].coupled.hermitian()}

    def product(self, factors: Mapping[int, Triplets]) -> Triplets:
        """The tensor product of operators on these qudits, and of the identity on the others."""
        rows, columns, values = Triplets.diagonal(np.ones(1))
        for index, size in enumerate(self.sizes):
            factor = factors.get(index, Triplets.diagonal(np.ones(size)))
            rows = np.add.outer(rows * size, factor.rows).ravel()
            columns = np.add.outer(columns * size, factor.columns).ravel()
            values = np.outer(values, factor.values).ravel()
        return Triplets(self.numbers_of(rows), self.numbers_of(columns), values).on_kept_levels()

    # The collapse operators.

    def decay(self) -> tuple[Triplets, ...]:
        """The collapse operators of each qudit's relaxation, and then those of each one's thermal excitation."""
        downward = self._on_whole_device([qudit.lifetimes.decay(qudit.levels) for qudit in self.qudits])
        upward = self._on_whole_device([qudit.lifetimes.excitation(qudit.levels) for qudit in self.qudits])
        return downward + upward

    def dephasing(self) -> tuple[Triplets, ...]:
        return self._on_whole_device([qudit.lifetimes.dephasing(qudit.levels) for qudit in self.qudits])

    def decoherence(self) -> Decoherence:
        return Decoherence(self.levels, self.decay() + self.dephasing())

    def _on_whole_device(self, operators: list[Triplets]) -> tuple[Triplets, ...]:
        """Extend an operator on each qudit to the N states. Those that are zero are left out."""
        return tuple(self.product({k: operator}) for k, operator in enumerate(operators) if operator.values.any())


def _by_ordered_pair(couplings: tuple[Pair, ...]) -> dict[tuple[int, int], float]:
    return {(min(k, m), max(k, m)): rate for k, m, rate in couplings}
