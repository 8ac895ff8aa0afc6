"""A device of coupled superconducting qudits, and its Hamiltonian. Qudit 0 is the tensor product's leftmost factor."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hpcqc.model.device.circuits import Transmon
from hpcqc.model.device.lines import DriveLine, Line, one_drive_each
from hpcqc.model.device.qudit import Qudit, ladder_guard_weights
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.model.operators.product import ProductTerm, product_system
from hpcqc.model.operators.system import LARGE_LEVELS, System
from hpcqc.model.operators.term_groups import spectator_qudits
from hpcqc.model.operators.triplets import Triplets
from hpcqc.runtime.limits import MAX_LEVELS
from hpcqc.runtime.units import IndexArray, RealArray

Pair = tuple[int, int, float]  # two qudits, and the rate of their coupling in rad/ns

FEWEST_QUDITS_ON_A_CHIP = 3
# Drive strength over the counter-rotating frequency. The dropped terms cost about its square in infidelity.
_MOST_DRIVE_RATIO = 0.02
# The most levels for which every entry of H is listed. The cache holds no more, so a larger system gets term groups.
_MOST_LISTED = 16_384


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
    def pairs(self) -> dict[tuple[int, int], tuple[float, float]]:
        """The rates ξ and J of each coupled pair k < l."""
        kerrs = _by_ordered_pair(self.cross_kerr)
        exchanges = _by_ordered_pair(self.exchange)
        return {pair: (kerrs.get(pair, 0.0), exchanges.get(pair, 0.0)) for pair in kerrs | exchanges}

    def neighbours(self, index: int) -> list[int]:
        """The qudits that an exchange coupling joins to this one."""
        return sorted({m if k == index else k for k, m, rate in self.exchange if index in (k, m) and rate})

    @property
    def is_chip(self) -> bool:
        """Whether it is large, with several qudits under exchange couplings and the rotating-wave approximation."""
        is_large = len(self.qudits) >= FEWEST_QUDITS_ON_A_CHIP and math.prod(self.sizes) >= LARGE_LEVELS
        return is_large and bool(self.exchange) and self.rotating_wave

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

    def guard_weights(self) -> RealArray:
        """The default weight (N,) of each state's population, which is the largest that any of its qudits gives it."""
        return self.combined(np.maximum, [ladder_guard_weights(qudit.levels, qudit.essential) for qudit in self.qudits])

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
        for index, qudit in enumerate(self.qudits):
            if qudit.levels > qudit.ladder.rotating_levels:
                return False
            counted = replace(qudit, levels=qudit.essential + 1) if qudit.is_truncated else qudit
            slowest = 2 * counted.transitions.min()
            couplings = [abs(rate) for k, m, rate in self.exchange if index in (k, m)]
            strongest = max([drives[index], *couplings]) * np.abs(counted.lowering.values).max()
            if slowest <= np.ptp(counted.transitions) or strongest > _MOST_DRIVE_RATIO * slowest:
                return False
        return True

    def counter_rotating_shifts(self) -> RealArray:
        """What the couplings' counter-rotating terms V add to each energy (N,): Σ_k |V_jk|²/(E_j − E_k) for level j."""
        system = self.in_laboratory.system()
        quanta = self.occupations().sum(axis=0)
        coupling = system.matrix(system.elements.coupling)
        rows, columns, values = coupling.where(quanta[coupling.rows] != quanta[coupling.columns])
        shifts = np.abs(values) ** 2 / (system.energies[rows] - system.energies[columns])
        return np.asarray(np.bincount(rows, shifts, self.levels) - np.bincount(columns, shifts, self.levels), float)

    # Other models of the same device.

    @property
    def in_laboratory(self) -> Self:
        return replace(self, rotating_wave=False)

    @property
    def in_rotating_frame(self) -> Self:
        """The device under the rotating-wave approximation; or itself, if some qudit is no ladder at all."""
        if all(qudit.ladder.rotating_levels for qudit in self.qudits):
            return replace(self, rotating_wave=True)
        return self

    def with_qudit(self, index: int, qudit: Qudit) -> Self:
        return replace(self, qudits=(*self.qudits[:index], qudit, *self.qudits[index + 1 :]))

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

    # The Hamiltonian.

    def system(self) -> System:
        """Build the matrices of H, in the frame of `system_rotations`."""
        spectators = self.spectator_qudits
        if spectators:
            return self.system_in_term_groups(spectators)
        energies = self._uncoupled_energies()
        couplings = []
        for pair in self.pairs:
            shifts, entries = self.coupling(pair)
            energies += shifts
            couplings.append(entries)
        symmetric, antisymmetric = zip(*map(self._line_matrices, self.lines), strict=True)
        return System.assemble(energies, Triplets.joined(couplings), symmetric, antisymmetric, self._essential_states())

    def coupling(self, pair: tuple[int, int]) -> tuple[RealArray, Triplets]:
        """This pair's part of the drift: its diagonal (N,), and its entries above the diagonal."""
        k, m = pair
        kerr, rate = self.pairs[pair]
        rows, columns, values = self._product(self._exchange_factors(k, m))
        exchange = Triplets(rows, columns, rate * values)
        diagonal = np.bincount(rows, np.where(rows == columns, exchange.values.real, 0.0), self.levels)
        diagonal = diagonal - kerr * self.occupation(k) * self.occupation(m)
        return np.asarray(diagonal, float), exchange.where(rows < columns)

    @property
    def spectator_qudits(self) -> list[range]:
        """The qudits that each term group leaves alone. The list is empty if the system lists its entries instead.

        Term groups suit only plain drives whose operators have no diagonal.
        """
        if self.levels <= _MOST_LISTED or any(type(line) is not DriveLine for line in self.lines):
            return []
        for qudit in self.qudits:
            rows, columns, values = DriveLine.operator(qudit, self.rotating_wave)
            if values[rows == columns].any():
                return []
        return spectator_qudits(self.sizes, [pair for pair, (_, exchange) in self.pairs.items() if exchange])

    def system_in_term_groups(self, spectators: list[range]) -> System:
        """Build H as a sum of tensor products, in groups that leave these qudits alone."""
        # Each term has a weight in the drift, then one in each line's p, and then one in each line's q.
        count = len(self.lines)
        weights = np.zeros((len(self.qudits), 1 + 2 * count))
        for number, line in enumerate(self.lines):
            for index, weight in zip(line.qudits, line.weights, strict=True):
                term = line.term(self.qudits[index], self.rotating_wave)
                weights[index, 1 + number] = weight * term.by_p
                weights[index, 1 + count + number] = weight * term.by_q
        terms = [
            ProductTerm({k: DriveLine.operator(qudit, self.rotating_wave)}, weights[k])
            for k, qudit in enumerate(self.qudits)
        ]

        energies = self._uncoupled_energies()
        in_drift = np.eye(1 + 2 * count)[0]
        for (k, m), (kerr, exchange) in self.pairs.items():
            if exchange:
                terms.append(ProductTerm(self._exchange_factors(k, m), exchange * in_drift))
            if kerr:
                energies -= kerr * self.occupation(k) * self.occupation(m)
        states = None if self.guard_quanta is None else self.states
        return product_system(self.sizes, terms, spectators, energies, states, self._essential_states())

    def _uncoupled_energies(self) -> RealArray:
        pairs = zip(self.qudits, self.system_rotations, strict=True)
        return self.combined(np.add, [np.r_[0, np.cumsum(qudit.transitions - rotation)] for qudit, rotation in pairs])

    def _essential_states(self) -> IndexArray:
        is_essential = [np.arange(qudit.levels) < qudit.essential for qudit in self.qudits]
        return np.flatnonzero(self.combined(np.logical_and, is_essential))

    def _line_matrices(self, line: Line) -> tuple[Triplets, Triplets]:
        """The upper triangles of the matrices that a line's p and its i·q multiply."""
        symmetric = []
        antisymmetric = []
        for index, weight in zip(line.qudits, line.weights, strict=True):
            term = line.term(self.qudits[index], self.rotating_wave)
            entries = self._product({index: term.operator})
            symmetric.append(entries._replace(values=weight * term.by_p * entries.values))
            if term.by_q:
                antisymmetric.append(entries._replace(values=weight * term.by_q * entries.values))
        return Triplets.joined(symmetric), Triplets.joined(antisymmetric)

    def _exchange_factors(self, k: int, m: int) -> dict[int, Triplets]:
        """The operators on qudits k < m whose tensor product has the upper triangle of their exchange coupling."""
        if self.rotating_wave:
            return {k: self.qudits[k].lowering, m: self.qudits[m].lowering.adjoint()}
        return {k: self.qudits[k].coupled, m: self.qudits[m].coupled.hermitian()}

    def _product(self, factors: Mapping[int, Triplets]) -> Triplets:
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
        return tuple(self._product({k: operator}) for k, operator in enumerate(operators) if operator.values.any())


def _by_ordered_pair(couplings: tuple[Pair, ...]) -> dict[tuple[int, int], float]:
    return {(min(k, m), max(k, m)): rate for k, m, rate in couplings}
