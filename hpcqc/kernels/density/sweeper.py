"""The sweeps of density matrices. Stepping a decay in reverse is unstable, so the adjoint has checkpoints."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from hpcqc.kernels.density.commutator import Slots
from hpcqc.kernels.density.generator import make_generator
from hpcqc.kernels.density.meeting import PAIRING, Window
from hpcqc.kernels.density.steps import ADJOINT, STAGES, STATE, Generator, step_alone, step_back
from hpcqc.kernels.density.submatrices import Cut, Submatrices
from hpcqc.kernels.drive.waveform import STRIDE, Waveform, make_waveform, project, synthesize, tile_count
from hpcqc.kernels.verlet.scheme import Guard
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.model.operators.dyads import Dyads
from hpcqc.model.operators.system import Triplets
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.halo import Connect
from hpcqc.runtime.compiled.jit import kernel
from hpcqc.runtime.compiled.lanes import SIDE, aligned_zeros
from hpcqc.runtime.mpi.overdue import Summed, interruptible_chunks, is_overdue
from hpcqc.runtime.units import ComplexArray, RealArray

_KEPT_BYTES, _MOST_KEPT = 4e6, 4096  # of stages, and steps
_CHECKPOINT_BYTES, _CHECKPOINTS = 16e6, (8, 256)  # at each level of the recursion
_STAGGER = 24  # numbers between two matrices, so that they fall into different sets of the cache
_NO_GUARD = Guard(np.zeros(0, np.intp), np.zeros(0))


class Recursion(NamedTuple):
    """It is the same for every part of a matrix, since they take their steps together."""

    length: int  # of the real parts of a matrix
    leaf: int  # the steps whose stages are kept at once
    branches: int

    @classmethod
    def of(cls, cut: Cut, steps: int) -> Self:
        length = cut.height * cut.pitch + _STAGGER
        leaf = max(1, min(int(_KEPT_BYTES // (16 * STAGES * length)), _MOST_KEPT, steps))
        return cls(length, leaf, int(np.clip(_CHECKPOINT_BYTES // (16 * length), *_CHECKPOINTS)))

    def parts(self, steps: range) -> list[range]:
        """Each begins at a checkpoint."""
        size = self.leaf * max(1, math.ceil(len(steps) / (self.leaf * self.branches)))
        return [steps[first : first + size] for first in range(0, len(steps), size)]

    def depth(self, steps: float) -> int:
        """The levels of checkpoints that so many steps take. Each costs a sweep."""
        return max(0, math.ceil(math.log(max(steps / self.leaf, 1), self.branches) - 1e-9))

    def pairing(self, steps: int, windows: int) -> float:
        """In sweeps, for the longest of those windows, whose first checkpoints are left before the meeting."""
        return PAIRING + max(self.depth(steps / min(windows, 2 * PAIRING)) - 1, 0)

    def matrices(self, steps: float) -> int:
        """How many a gradient holds."""
        return STATE + STAGES * self.leaf + 1 + self.depth(steps) * (self.branches + 1)


class LindbladSweeper:
    """Its memory does not grow with the steps, but for the pulse's table.

    Its matrices are `packed` panels, and its figures are those panels' share. Matrices that it returns are views, which
    last until the next sweep. A costate at some step includes that step's guard term.
    """

    def __init__(self, problem: Problem, decoherence: Decoherence, panels: Submatrices) -> None:
        self._problem, self._panels, self._h = problem, panels, problem.basis.duration / problem.steps
        self._tables = [
            make_generator(problem.system, decoherence, panels, self._h, is_adjoint) for is_adjoint in (False, True)
        ]
        self._step_products = STAGES * problem.system.step_products(problem.system.levels, len(panels.cut.heights))
        self._summed: Summed | None = None
        self._generators = [generator for generator, _ in self._tables]
        self.recursion = length, leaf, _ = Recursion.of(panels.cut, problem.steps)
        margin = SIDE * panels.cut.pitch
        memory = aligned_zeros((2 * ((STATE + STAGES * leaf + 1) * length + margin),), np.dtype(float))
        self._slots = Slots(memory, margin, length, panels.cut.pitch)
        self._matrices = memory[margin:-margin].reshape(-1, 2, length)
        self._checkpoints: dict[int, RealArray] = {}  # by the depth of the recursion
        self._drive_map = feed = problem.signal.drive_map(problem, range(problem.steps))
        self._waveform = make_waveform(feed.basis, 2 * problem.steps, np.zeros(0), is_tabulated=feed.is_tabulated)[0]
        running = (cost.density_weights() for cost in problem.running_costs)
        weights = Triplets.joined([Triplets.diagonal(problem.guard_weights), *running])
        self._weights, self.has_guard = _packed_weights(weights, panels, length), bool(weights.values.any())
        self._drive, self._by_drive = np.zeros((2, 2 * problem.steps + STRIDE, problem.basis.controls), complex)

    def connect(self, connect: Connect, summed: Summed) -> None:
        """With the other parts' sweepers, which do the same."""
        self._summed = summed
        cut = self._panels.cut
        self._generators = [
            generator._replace(border=generator.border._replace(halo=connect(wanted, cut.height, 2 * cut.pitch)))
            for generator, wanted in self._tables
        ]

    def load(self, coefficients: RealArray) -> None:
        """Begin with a pulse."""
        self._table = self._drive_map.table(coefficients)
        _tabulate(self._waveform, self._table, self._drive)
        self._by_drive[:] = self._slots.memory[:] = 0  # An overflow must not outlive its pulse.

    def gradient(self) -> RealArray:
        """(D,) of all that has been paired since."""
        _untabulate(self._waveform, self._table, self._by_drive, by_table := np.zeros_like(self._table))
        return self._drive_map.gradient(by_table)

    def packed(self, matrix: Dyads) -> RealArray:
        entries, packed = self._panels.packed(matrix), np.zeros(self._matrices.shape[1:])
        packed[0, : len(entries)], packed[1, : len(entries)] = entries.real, entries.imag
        return packed

    def guard(self, share: float) -> Guard:
        """W for each step, where the guard term counts with this share."""
        return Guard(self._weights.levels, share / self._problem.steps * self._weights.weights) if share else _NO_GUARD

    def overlap(self, initial: RealArray, measure: RealArray, guard: Guard) -> tuple[float, float]:
        """tr(measure·ρ(T)) and the guard term."""
        final, penalty = self.state_at(self._problem.steps, initial, guard)
        return float(np.vdot(measure, final)), penalty + _end_term(guard, final)

    def state_at(self, step: int, initial: RealArray, guard: Guard = _NO_GUARD) -> tuple[RealArray, float]:
        """From ρ(0); and the guard term before that step."""
        state = self._matrices[STATE]
        state[:] = initial
        return state, self._advance(range(step), guard) - _end_term(guard, initial)

    def costate_at(self, step: int, measure: RealArray | float, guard: Guard = _NO_GUARD) -> RealArray:
        """Its overlap with the state there is tr(measure·ρ(T)), and the guard term from that step on."""
        self._set_last_costate(STATE, measure, guard)
        self._retreat(range(step, self._problem.steps), guard)
        return np.asarray(self._matrices[STATE])

    def pair(self, initial: RealArray, measure: RealArray, guard: Guard) -> tuple[float, float]:
        """As `overlap`, and the slopes of both are added to the gradient."""
        self._matrices[STATE] = initial
        self._set_last_costate(ADJOINT, measure, guard)
        final, penalty = self._reverse(range(self._problem.steps), guard, 0)
        return float(np.vdot(measure, final)), penalty + _end_term(guard, final) - _end_term(guard, initial)

    def pair_in(
        self,
        window: Window,
        initial: RealArray,
        measure: RealArray,
        guard: Guard,
        meet: Callable[[RealArray], RealArray],
    ) -> tuple[float, float]:
        """One window's share of that. `meet` gives the other side's matrix at the meeting, for this side's."""
        steps, matrices, penalty = window.steps, self._matrices, 0.0
        parts = self.recursion.parts(steps)
        checkpoints = list(zip(parts, self._room(0, len(parts)), strict=False))
        if window.is_early:
            self.state_at(steps.start, initial)
            for part, checkpoint in checkpoints:
                checkpoint[:] = matrices[STATE]
                self._advance(part)
            matrices[STATE] = meet(matrices[STATE])
            self._retreat(range(steps.stop, window.meeting), guard)
            matrices[ADJOINT] = matrices[STATE]
            for part, checkpoint in reversed(checkpoints):
                matrices[STATE] = checkpoint
                penalty += self._reverse(part, guard, 1)[1]
            return 0.0, penalty - _end_term(guard, initial) * window.is_inner
        self.costate_at(steps.stop, measure, guard)
        for part, checkpoint in reversed(checkpoints):
            checkpoint[:] = matrices[STATE]
            self._retreat(part, guard)
        matrices[STATE] = meet(matrices[STATE])
        self._advance(range(window.meeting, steps.start))
        for part, checkpoint in checkpoints:
            matrices[ADJOINT] = checkpoint
            matrices[STATE], more = self._reverse(part, guard, 1)
            penalty += more
        if not window.is_last:
            return 0.0, penalty
        return float(np.vdot(measure, matrices[STATE])), penalty + _end_term(guard, matrices[STATE])

    def _set_last_costate(self, slot: int, measure: RealArray | float, guard: Guard) -> None:
        self._matrices[slot] = measure
        self._matrices[slot].ravel()[guard.levels] += guard.weights / 2

    def _advance(self, steps: range, guard: Guard = _NO_GUARD, stride: int = 0) -> float:
        """Take the state through these steps, and return their part of the guard term."""
        drive = self._drive[2 * steps.start : 2 * steps.stop + 1]
        return self._step(self._generators[0], drive, stride, guard, _NO_GUARD)

    def _retreat(self, steps: range, guard: Guard) -> None:
        """Take a costate back through them, in the state's place."""
        drive = self._drive[2 * steps.start : 2 * steps.stop + 1][::-1].copy()
        self._step(self._generators[1], drive, 0, _NO_GUARD, guard)

    def _step(self, generator: Generator, drive: ComplexArray, stride: int, read: Guard, added: Guard) -> float:
        penalty, most = 0.0, 2 * _MOST_KEPT
        for first in range(0, len(drive) - 1, most):  # Summing in parts keeps the round-off small.
            part = drive[first : first + most + 1]
            own = 0.0
            for steps in interruptible_chunks(range(len(part) // 2), self._step_products, self._summed):
                ends = steps.start, steps.stop
                own = step_alone(generator, part, self._h, self._slots, stride, read, added, ends, own)
            penalty += own
        return penalty

    def _room(self, depth: int, count: int) -> RealArray:
        """For checkpoints. It is kept between sweeps, since fresh pages would cost a twentieth of the time."""
        if len(room := self._checkpoints.get(depth, self._matrices[:0])) < count:
            room = self._checkpoints[depth] = np.empty((count, *self._matrices.shape[1:]))
        return room

    def _reverse(self, steps: range, guard: Guard, depth: int) -> tuple[RealArray, float]:
        """Take the costate back through these steps. Returns the state at their end, and their guard term."""
        if is_overdue(self._summed):
            return self._matrices[STATE], 0.0
        if len(steps) <= self.recursion.leaf:
            penalty, points = self._advance(steps, guard, STAGES), slice(2 * steps.start, 2 * steps.stop + 1)
            step_back(self._generators[1], self._drive[points], self._h, self._slots, guard, self._by_drive[points])
            return self._matrices[STATE + STAGES * len(steps)], penalty
        *parts, last = self.recursion.parts(steps)
        checkpoints, penalty = list(zip(parts, self._room(depth, len(parts)), strict=False)), 0.0
        for part, checkpoint in checkpoints:
            checkpoint[:] = self._matrices[STATE]
            penalty += self._advance(part, guard)
        final, rest = self._reverse(last, guard, depth + 1)
        final = final.copy()
        for part, checkpoint in reversed(checkpoints):
            self._matrices[STATE] = checkpoint
            self._reverse(part, guard, depth + 1)
        return final, penalty + rest


def _packed_weights(weights: Triplets, panels: Submatrices, length: int) -> Guard:
    """By their places in a packed matrix."""
    own, places = panels.among(weights.rows, weights.columns)
    places, values = np.r_[places, places + length], np.r_[weights.values[own].real, weights.values[own].imag]
    kept = values != 0
    distinct, among = np.unique(places[kept], return_inverse=True)
    return Guard(distinct, np.bincount(among, values[kept], len(distinct)).astype(float))


def _end_term(guard: Guard, state: RealArray) -> float:
    """The trapezoid rule has half of the first point, and half of the last."""
    return float(guard.weights @ state.ravel()[guard.levels]) / 2


@kernel
def _tabulate(waveform: Waveform, table: RealArray, drive: ComplexArray) -> None:
    """Set drive (half steps, C) to p + iq."""
    for index in range(tile_count(waveform)):
        synthesize(waveform, index, table)
        for c in range(len(waveform.controls)):
            for lane in range(STRIDE):
                control = waveform.controls[c]
                drive[index * STRIDE + lane, c] = complex(control.p[lane + 1], control.q[lane + 1])


@kernel
def _untabulate(waveform: Waveform, table: RealArray, by_drive: ComplexArray, by_table: RealArray) -> None:
    """The transpose, of ∂/∂p + i·∂/∂q."""
    for index in range(tile_count(waveform)):
        synthesize(waveform, index, table)
        for c in range(len(waveform.controls)):
            for lane in range(STRIDE):
                control, slope = waveform.controls[c], by_drive[index * STRIDE + lane, c]
                control.dp[lane + 1], control.dq[lane + 1] = slope.real, slope.imag
        project(waveform, index, by_table)
