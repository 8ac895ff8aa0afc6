"""Superconducting qudits. Qudit 0 is the leftmost factor of the tensor product."""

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
from hpcqc.model.operators.system import LARGE_LEVELS, System, Triplets
from hpcqc.model.operators.term_groups import spectator_qudits
from hpcqc.runtime.limits import MAX_LEVELS
from hpcqc.runtime.units import IndexArray, RealArray

Pair = tuple[int, int, float]

# Drive strength over the counter-rotating frequency; the dropped terms cost about its square in infidelity.
_MOST_DRIVE_RATIO = 0.02
_FEWEST_ON_A_CHIP = 3
_MOST_LISTED = 16_384  # levels. The cache holds no more, and a larger system is turned in rounds.


@dataclass(frozen=True, eq=False)
class Device:
    """Qudits, their couplings and C control lines. D is a qudit's drive operator, and a is D's lowering part."""

    qudits: tuple[Qudit, ...]
    cross_kerr: tuple[Pair, ...] = ()  # (k, l, ξ) adds −ξ·n_k·n_l
    exchange: tuple[Pair, ...] = ()  # (k, l, J) adds J·(a_k†a_l + a_k a_l†)
    # Without that approximation, the system is in the laboratory frame, and J multiplies D_k·D_l.
    rotating_wave: bool = True
    # A *reduced* device has only the states with at most so many quanta above the essential levels, over all qudits.
    guard_quanta: int | None = None
    listed_lines: tuple[Line, ...] = ()

    @cached_property
    def lines(self) -> tuple[Line, ...]:
        """Those that are listed, or else one drive for each qudit."""
        return self.listed_lines or one_drive_each(len(self.qudits))

    @property
    def line_rotations(self) -> RealArray:
        """(C,) the laboratory frequency of each line's local oscillator, which is 0 for a real line."""
        return np.array([line.rotation(self.qudits) for line in self.lines])

    def lines_on(self, index: int) -> list[int]:
        """The numbers of the lines that act on this qudit."""
        return [number for number, line in enumerate(self.lines) if index in line.qudits]

    def drive_on_qudits(self, amplitudes: RealArray) -> RealArray:
        """(qudits,) the most microwave drive that each feels, where the lines have these amplitudes (C,)."""
        felt = np.zeros(len(self.qudits))
        for line, amplitude in zip(self.lines, amplitudes, strict=True):
            if not line.is_real:
                felt[list(line.qudits)] += amplitude * np.abs(line.weights)
        return felt

    @property
    def sizes(self) -> list[int]:
        return [qudit.levels for qudit in self.qudits]

    @property
    def transmons(self) -> list[int]:
        """The qudits that have an offset charge."""
        return [k for k, qudit in enumerate(self.qudits) if isinstance(qudit.ladder, Transmon)]

    @property
    def levels(self) -> int:
        return math.prod(self.sizes) if self.guard_quanta is None else len(self.states)

    @cached_property
    def states(self) -> IndexArray:
        """(N,) their places in the tensor product."""
        above = (np.maximum(np.arange(qudit.levels) + 1 - qudit.essential, 0) for qudit in self.qudits)
        quanta = functools.reduce(np.add.outer, above).ravel()
        return np.flatnonzero(quanta <= (math.inf if self.guard_quanta is None else self.guard_quanta))

    def numbers_of(self, places: IndexArray) -> IndexArray:
        """The inverse of `states`, with −1 for those that it lacks."""
        if self.guard_quanta is None:
            return places
        numbers = np.full(math.prod(self.sizes), -1)
        numbers[self.states] = np.arange(self.levels)
        return numbers[places]

    @property
    def system_rotations(self) -> tuple[float, ...]:
        """The frame of `system`, for each qudit.

        Where an exchange or a drive joins qudits of different rotations, it is one for all, so that H's matrices are
        constant.
        """
        rotations = tuple(qudit.rotation if self.rotating_wave else 0.0 for qudit in self.qudits)
        drives = [line for line in self.lines if not line.is_real]
        is_spanned = any(len({rotations[k] for k in line.qudits}) > 1 for line in drives)
        if is_spanned or (self.exchange and len(set(rotations)) > 1):
            return (sum(rotations) / len(rotations),) * len(rotations)
        return rotations

    @property
    def frame_offsets(self) -> tuple[float, ...]:
        """How far each qudit's own rotating frame lies above the frame of `system`."""
        pairs = zip(self.qudits, self.system_rotations, strict=True)
        return tuple(qudit.rotation - rotation for qudit, rotation in pairs)

    @property
    def oscillators(self) -> tuple[float, ...]:
        """The frequency by which each line's pulse is moved up before it enters H."""
        offsets = self.frame_offsets
        return tuple(0.0 if line.is_real else offsets[line.qudits[0]] for line in self.lines)

    @property
    def is_chip(self) -> bool:
        """Whether it is large, with several qudits under exchange couplings and the rotating-wave approximation."""
        is_large = len(self.qudits) >= _FEWEST_ON_A_CHIP and math.prod(self.sizes) >= LARGE_LEVELS
        return is_large and bool(self.exchange) and self.rotating_wave

    def neighbours(self, index: int) -> list[int]:
        return sorted({k + m - index for k, m, rate in self.exchange if index in (k, m) and rate})

    @property
    def joins_far_levels(self) -> bool:
        """Whether its drives reach beyond the next level."""
        return not self.rotating_wave and any(len(qudit.drive.values) >= qudit.levels for qudit in self.qudits)

    @property
    def in_laboratory(self) -> Self:
        return replace(self, rotating_wave=False)

    @property
    def in_rotating_frame(self) -> Self:
        """With the rotating-wave approximation, if that leaves a fair likeness."""
        is_like = all(qudit.ladder.rotating_levels for qudit in self.qudits)
        return replace(self, rotating_wave=True) if is_like else self

    def with_qudit(self, index: int, qudit: Qudit) -> Self:
        return replace(self, qudits=(*self.qudits[:index], qudit, *self.qudits[index + 1 :]))

    def lines_within(self, kept: range) -> list[int]:
        """The numbers of the lines that act on these qudits and on no others."""
        return [number for number, line in enumerate(self.lines) if all(k in kept for k in line.qudits)]

    def part(self, kept: range) -> Self:
        """These qudits alone, with the couplings and the lines that lie within them."""

        def inside(pairs: tuple[Pair, ...]) -> tuple[Pair, ...]:
            return tuple((k - kept.start, m - kept.start, rate) for k, m, rate in pairs if k in kept and m in kept)

        lines = [self.lines[number] for number in self.lines_within(kept)]
        return replace(
            self,
            qudits=self.qudits[kept.start : kept.stop],
            cross_kerr=inside(self.cross_kerr),
            exchange=inside(self.exchange),
            listed_lines=tuple(replace(line, qudits=tuple(k - kept.start for k in line.qudits)) for line in lines),
        )

    def with_levels(self, added: Sequence[int]) -> Self:
        """Levels that are no ladder take it to the laboratory frame, where every element of D counts."""
        pairs = zip(self.qudits, added, strict=True)
        larger = replace(self, qudits=tuple(replace(qudit, levels=qudit.levels + int(more)) for qudit, more in pairs))
        is_ladder = all(qudit.levels <= qudit.ladder.rotating_levels for qudit in larger.qudits)
        return larger if is_ladder or not any(added) else larger.in_laboratory

    @property
    def exists(self) -> bool:
        """Whether it is within our limit, and every ladder has so many levels."""
        return self.levels <= MAX_LEVELS and all(qudit.ladder.has(qudit.levels) for qudit in self.qudits)

    def occupations(self) -> IndexArray:
        """(qudits, N) each qudit's level in each state."""
        return np.array(np.unravel_index(self.states, self.sizes))

    def occupation(self, index: int) -> IndexArray:
        """(N,) one qudit's."""
        return self.combined(np.add, (np.arange(size) * (k == index) for k, size in enumerate(self.sizes)))

    def combined(self, operation: np.ufunc, by_level: Iterable[NDArray[Any]]) -> NDArray[Any]:
        """(N,) from a value for each level of each qudit."""
        values = functools.reduce(operation.outer, by_level).ravel()
        return values if self.guard_quanta is None else values[self.states]

    @property
    def pairs(self) -> dict[tuple[int, int], tuple[float, float]]:
        """ξ and J of each coupled pair k < l."""
        kerrs, hops = ({(min(k, m), max(k, m)): x for k, m, x in pairs} for pairs in (self.cross_kerr, self.exchange))
        return {pair: (kerrs.get(pair, 0.0), hops.get(pair, 0.0)) for pair in kerrs | hops}

    @property
    def spectator_qudits(self) -> list[range]:
        """Those that each round leaves alone, if its system has rounds."""
        if self.levels <= _MOST_LISTED or not all(isinstance(line, DriveLine) for line in self.lines):
            return []
        resting = spectator_qudits(self.sizes, [pair for pair, (_, hop) in self.pairs.items() if hop])
        drives = map(self._drive, range(len(self.qudits)))
        return [] if not resting or any(one.values[one.rows == one.columns].any() for one in drives) else resting

    def decay(self) -> tuple[Triplets, ...]:
        downward = self._of_each([qudit.lifetimes.decay(qudit.levels) for qudit in self.qudits])
        upward = self._of_each([qudit.lifetimes.excitation(qudit.levels) for qudit in self.qudits])
        return downward + upward

    def dephasing(self) -> tuple[Triplets, ...]:
        return self._of_each([qudit.lifetimes.dephasing(qudit.levels) for qudit in self.qudits])

    def decoherence(self) -> Decoherence:
        return Decoherence(self.levels, self.decay() + self.dephasing())

    def system(self) -> System:
        if resting := self.spectator_qudits:
            return self.system_in_term_groups(resting)
        energies, inside = self._uncoupled()
        couplings = list(map(self.coupling, self.pairs))
        for shifts, _ in couplings:
            energies += shifts
        coupling = Triplets.joined([entries for _, entries in couplings])
        symmetric, antisymmetric = zip(*map(self._line_matrices, self.lines), strict=True)
        return System.assemble(energies, coupling, symmetric, antisymmetric, inside)

    def _line_matrices(self, line: Line) -> tuple[Triplets, Triplets]:
        """The upper triangles of the matrices that a line's p and its i·q multiply."""
        symmetric, antisymmetric = [], []
        for index, weight in zip(line.qudits, line.weights, strict=True):
            term = line.term(self.qudits[index], self.rotating_wave)
            entries = self._product({index: term.operator})
            symmetric.append(entries._replace(values=weight * term.by_p * entries.values))
            if term.by_q:
                antisymmetric.append(entries._replace(values=weight * term.by_q * entries.values))
        return Triplets.joined(symmetric), Triplets.joined(antisymmetric)

    def _uncoupled(self) -> tuple[RealArray, IndexArray]:
        """The energies (N,), and the essential levels."""
        pairs = zip(self.qudits, self.system_rotations, strict=True)
        energies = self.combined(np.add, (np.r_[0, np.cumsum(one.transitions - rotation)] for one, rotation in pairs))
        is_inside = self.combined(np.logical_and, (np.arange(one.levels) < one.essential for one in self.qudits))
        return energies, np.flatnonzero(is_inside)

    def system_in_term_groups(self, resting: list[range]) -> System:
        energies, essential = self._uncoupled()
        # Each term has a share in the drift, in each line's p, and in each line's q.
        count = len(self.lines)
        shares = np.zeros((len(self.qudits), 1 + 2 * count))
        for number, line in enumerate(self.lines):
            for index, weight in zip(line.qudits, line.weights, strict=True):
                term = line.term(self.qudits[index], self.rotating_wave)
                shares[index, 1 + number] = weight * term.by_p
                shares[index, 1 + count + number] = weight * term.by_q
        terms = [ProductTerm({k: self._drive(k)}, shares[k]) for k in range(len(self.qudits))]
        by_drift = np.eye(1 + 2 * count)[0]
        for (k, m), (kerr, hop) in self.pairs.items():
            terms += [ProductTerm(self._hop(k, m), hop * by_drift)] if hop else []
            energies -= kerr and kerr * self.occupation(k) * self.occupation(m)
        states = None if self.guard_quanta is None else self.states
        return product_system(self.sizes, terms, resting, energies, states, essential)

    def coupling(self, pair: tuple[int, int]) -> tuple[RealArray, Triplets]:
        """That pair's part of the drift: on the diagonal (N,), and above it."""
        (k, m), (kerr, rate) = pair, self.pairs[pair]
        rows, columns, values = self._product(self._hop(k, m))
        hop = Triplets(rows, columns, rate * values)
        shifts = np.bincount(rows, hop.values.real * (rows == columns), self.levels)
        return np.asarray(shifts - kerr * self.occupation(k) * self.occupation(m), float), hop.where(rows < columns)

    def _hop(self, k: int, m: int) -> dict[int, Triplets]:
        if self.rotating_wave:
            return {k: self.qudits[k].lowering, m: self.qudits[m].lowering.adjoint()}
        return {k: self.qudits[k].coupled, m: self.qudits[m].coupled.hermitian()}

    def _drive(self, index: int) -> Triplets:
        return self.qudits[index].lowering if self.rotating_wave else self.qudits[index].drive

    def _of_each(self, operators: list[Triplets]) -> tuple[Triplets, ...]:
        """Each qudit's own on the whole device, unless it is zero."""
        return tuple(self._product({k: operator}) for k, operator in enumerate(operators) if operator.values.any())

    def _product(self, factors: Mapping[int, Triplets]) -> Triplets:
        """The tensor product of operators on these qudits, and of the identity on the others."""
        rows, columns, values = Triplets.diagonal(np.ones(1))
        for index, size in enumerate(self.sizes):
            factor = factors.get(index, Triplets.diagonal(np.ones(size)))
            rows = np.add.outer(rows * size, factor.rows).ravel()
            columns = np.add.outer(columns * size, factor.columns).ravel()
            values = np.outer(values, factor.values).ravel()
        return Triplets(self.numbers_of(rows), self.numbers_of(columns), values).on_kept_levels()

    def frame_energies(self, is_laboratory: bool) -> RealArray:
        """(N,) what the qudits' own frames, or the laboratory's, would still take out of the system's drift."""
        rotations = np.negative(self.system_rotations) if is_laboratory else np.array(self.frame_offsets)
        return self.combined(np.add, (one * np.arange(size) for one, size in zip(rotations, self.sizes, strict=True)))

    def guard_weights(self) -> RealArray:
        """(N,) each state's largest weight on any qudit."""
        return self.combined(np.maximum, (ladder_guard_weights(one.levels, one.essential) for one in self.qudits))

    def is_nearly_rotating_wave(self, amplitudes: RealArray) -> bool:
        """Whether the counter-rotating terms are a small correction, with drives of these sizes (C,).

        The levels have to be ladders, the terms faster than all that is kept, and far faster than they are strong.
        Only the first guard level counts for their rates, so that a job keeps its frame when a search adds levels.
        """
        for index, (whole, amplitude) in enumerate(zip(self.qudits, self.drive_on_qudits(amplitudes), strict=True)):
            if whole.levels > whole.ladder.rotating_levels:
                return False
            qudit = replace(whole, levels=whole.essential + 1) if whole.is_truncated else whole
            slowest = 2 * qudit.transitions.min()
            couplings = [abs(rate) for k, m, rate in self.exchange if index in (k, m)]
            strongest = max([amplitude, *couplings]) * np.abs(qudit.lowering.values).max()
            if slowest <= np.ptp(qudit.transitions) or strongest > _MOST_DRIVE_RATIO * slowest:
                return False
        return True

    def counter_rotating_shifts(self) -> RealArray:
        """(N,) what the couplings' counter-rotating terms V add to each level j: Σ_k |V_jk|²/(E_j − E_k)."""
        system, quanta = self.in_laboratory.system(), self.occupations().sum(axis=0)
        coupling = system.matrix(system.elements.coupling)
        rows, columns, values = coupling.where(quanta[coupling.rows] != quanta[coupling.columns])
        shifts = np.abs(values) ** 2 / (system.energies[rows] - system.energies[columns])
        return np.asarray(np.bincount(rows, shifts, self.levels) - np.bincount(columns, shifts, self.levels), float)

    @property
    def has_laboratory_frame(self) -> bool:
        """A model of spins may give detunings for its frequencies, of either sign."""
        return all(qudit.transitions[0] > 0 for qudit in self.qudits)
