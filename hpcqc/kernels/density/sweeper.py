"""The forward and adjoint sweeps of density matrices, and the gradient from pairing the two."""

from collections.abc import Callable

import numpy as np

from hpcqc.kernels.density.checkpoints import MOST_LEAF_STEPS, Checkpointing
from hpcqc.kernels.density.commutator import Slots
from hpcqc.kernels.density.generator import make_generator
from hpcqc.kernels.density.meeting import Window
from hpcqc.kernels.density.steps import COSTATE, STAGES, STATE, Generator, step_alone, step_back
from hpcqc.kernels.density.submatrices import Submatrices
from hpcqc.kernels.drive.curved import make_drive_map
from hpcqc.kernels.drive.waveform import STRIDE, make_waveform, tabulate, tabulate_transposed
from hpcqc.kernels.verlet.scheme import Guard
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.model.operators.dyads import Dyads
from hpcqc.model.operators.triplets import Triplets
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.halo import Connect
from hpcqc.runtime.compiled.lanes import SIDE, aligned_zeros
from hpcqc.runtime.mpi.overdue import Summed, interruptible_chunks, is_overdue
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

_NO_GUARD = Guard(np.zeros(0, np.intp), np.zeros(0))


class LindbladSweeper:
    """Sweeps one rank's part of a density matrix. Apart from the drive's table, its memory hardly grows with the steps.

    Matrices are in the form that `packed` gives, and figures are this part's share of the whole. A returned matrix is a
    view, which lasts until the next sweep. A costate at some step includes that step's guard term.
    """

    def __init__(self, problem: Problem, decoherence: Decoherence, submatrices: Submatrices) -> None:
        system = problem.system
        partition = submatrices.partition
        self._steps = problem.steps
        self._h = problem.basis.duration / problem.steps
        self._submatrices = submatrices
        self._forward, self._forward_halo_rows = make_generator(system, decoherence, submatrices, self._h, False)
        self._adjoint, self._adjoint_halo_rows = make_generator(system, decoherence, submatrices, self._h, True)
        self._step_products = STAGES * system.step_products(system.levels, partition.parts)
        self._summed: Summed | None = None

        self.checkpointing = Checkpointing.of(partition, problem.steps)
        length = self.checkpointing.length
        margin = SIDE * partition.pitch  # for the jumps that read past the first matrix or the last
        memory = aligned_zeros((2 * (self.checkpointing.slots * length + margin),), np.dtype(float))
        self._slots = Slots(memory, margin, length, partition.pitch)
        self._matrices = memory[margin:-margin].reshape(-1, 2, length)
        self._checkpoints: dict[int, RealArray] = {}  # by the depth of the recursion

        self._drive_map = make_drive_map(problem, range(problem.steps))
        self._waveform, _ = make_waveform(
            self._drive_map.basis, 2 * problem.steps, np.zeros(0), is_tabulated=self._drive_map.is_tabulated
        )
        self._drive = np.zeros((2 * problem.steps + STRIDE, problem.basis.controls), complex)
        self._by_drive = np.zeros(self._drive.shape, complex)

        running_weights = [cost.density_weights() for cost in problem.running_costs]
        weights = Triplets.joined([Triplets.diagonal(problem.guard_weights), *running_weights])
        self._guard = _packed_guard(weights, submatrices, length)
        self.has_guard = bool(weights.values.any())

    def connect(self, connect: Connect, summed: Summed) -> None:
        """Set up the halo exchange with the sweepers of the other parts, which all call this too."""
        partition = self._submatrices.partition

        def connected(generator: Generator, halo_rows: IndexArray) -> Generator:
            halo = connect(halo_rows, partition.height, 2 * partition.pitch)
            return generator._replace(border=generator.border._replace(halo=halo))

        self._summed = summed
        self._forward = connected(self._forward, self._forward_halo_rows)
        self._adjoint = connected(self._adjoint, self._adjoint_halo_rows)

    def load(self, coefficients: RealArray) -> None:
        """Set the pulse for the sweeps that follow, and clear the gradient."""
        self._table = self._drive_map.table(coefficients)
        tabulate(self._waveform, self._table, self._drive)
        self._by_drive[:] = 0
        self._slots.memory[:] = 0  # An overflow must not outlive its pulse.

    def gradient(self) -> RealArray:
        """Return the gradient (D,) of all that has been paired since the pulse was loaded."""
        by_table = np.zeros_like(self._table)
        tabulate_transposed(self._waveform, self._table, self._by_drive, by_table)
        return self._drive_map.gradient(by_table)

    def packed(self, matrix: Dyads) -> RealArray:
        """Return this part of a matrix as its real and imaginary parts (2, length)."""
        entries = self._submatrices.packed(matrix)
        packed = np.zeros(self._matrices.shape[1:])
        packed[0, : len(entries)] = entries.real
        packed[1, : len(entries)] = entries.imag
        return packed

    def guard(self, share: float) -> Guard:
        """Return the W for which each step adds tr(Wρ) to the guard term, where that term counts with this share."""
        if not share:
            return _NO_GUARD
        return Guard(self._guard.levels, share / self._steps * self._guard.weights)

    def overlap(self, initial: RealArray, measure: RealArray, guard: Guard) -> tuple[float, float]:
        """Return tr(measure·ρ(T)) and the guard term."""
        final, penalty = self.state_at(self._steps, initial, guard)
        return float(np.vdot(measure, final)), penalty + _end_term(guard, final)

    def state_at(self, step: int, initial: RealArray, guard: Guard = _NO_GUARD) -> tuple[RealArray, float]:
        """Return the state at this step, given ρ(0), and the guard term of the steps before it."""
        state = self._matrices[STATE]
        state[:] = initial
        penalty = self._advance(range(step), guard)
        return state, penalty - _end_term(guard, initial)

    def costate_at(self, step: int, measure: RealArray | float, guard: Guard = _NO_GUARD) -> RealArray:
        """Return the λ for which tr(λρ) at this step is tr(measure·ρ(T)) plus the guard term from this step on."""
        self._set_final_costate(STATE, measure, guard)
        self._retreat(range(step, self._steps), guard)
        return np.asarray(self._matrices[STATE])

    def pair(self, initial: RealArray, measure: RealArray, guard: Guard) -> tuple[float, float]:
        """Return tr(measure·ρ(T)) and the guard term, and add the derivatives of both to the gradient."""
        self._matrices[STATE] = initial
        self._set_final_costate(COSTATE, measure, guard)
        final, penalty = self._reverse(range(self._steps), guard, depth=0)
        return float(np.vdot(measure, final)), penalty + _end_term(guard, final) - _end_term(guard, initial)

    def pair_in_window(
        self,
        window: Window,
        initial: RealArray,
        measure: RealArray,
        guard: Guard,
        meet: Callable[[RealArray], RealArray],
    ) -> tuple[float, float]:
        """Do one time window's share of `pair`. `meet` swaps this side's matrix at the meeting for the other side's."""
        if window.is_before_meeting:
            penalty = self._pair_before_meeting(window, initial, guard, meet)
            if window.touches_meeting:  # One window has to take off half of the first point.
                penalty -= _end_term(guard, initial)
            return 0.0, penalty
        penalty = self._pair_after_meeting(window, measure, guard, meet)
        if not window.is_last:
            return 0.0, penalty
        final = self._matrices[STATE]
        return float(np.vdot(measure, final)), penalty + _end_term(guard, final)

    def _pair_before_meeting(
        self, window: Window, initial: RealArray, guard: Guard, meet: Callable[[RealArray], RealArray]
    ) -> float:
        """Keep checkpoints of the state on its way to the meeting, and pair them with the costate from there."""
        matrices = self._matrices
        checkpoints = self._with_checkpoints(self.checkpointing.segments(window.steps), depth=0)
        self.state_at(window.steps.start, initial)
        for segment, checkpoint in checkpoints:
            checkpoint[:] = matrices[STATE]
            self._advance(segment)

        matrices[STATE] = meet(matrices[STATE])
        self._retreat(range(window.steps.stop, window.meeting), guard)
        matrices[COSTATE] = matrices[STATE]
        penalty = 0.0
        for segment, checkpoint in reversed(checkpoints):
            matrices[STATE] = checkpoint
            _, segment_penalty = self._reverse(segment, guard, depth=1)
            penalty += segment_penalty
        return penalty

    def _pair_after_meeting(
        self, window: Window, measure: RealArray, guard: Guard, meet: Callable[[RealArray], RealArray]
    ) -> float:
        """Keep checkpoints of the costate on its way to the meeting, and pair them with the state from there."""
        matrices = self._matrices
        checkpoints = self._with_checkpoints(self.checkpointing.segments(window.steps), depth=0)
        self.costate_at(window.steps.stop, measure, guard)
        for segment, checkpoint in reversed(checkpoints):
            checkpoint[:] = matrices[STATE]
            self._retreat(segment, guard)

        matrices[STATE] = meet(matrices[STATE])
        self._advance(range(window.meeting, window.steps.start))
        penalty = 0.0
        for segment, checkpoint in checkpoints:
            matrices[COSTATE] = checkpoint
            state, segment_penalty = self._reverse(segment, guard, depth=1)
            matrices[STATE] = state
            penalty += segment_penalty
        return penalty

    def _set_final_costate(self, slot: int, measure: RealArray | float, guard: Guard) -> None:
        self._matrices[slot] = measure
        self._matrices[slot].ravel()[guard.levels] += guard.weights / 2

    def _advance(self, steps: range, guard: Guard = _NO_GUARD, stride: int = 0) -> float:
        """Take the state through these steps, and return their share of the guard term."""
        return self._step(self._forward, self._drive[_half_steps(steps)], stride, measured=guard, added=_NO_GUARD)

    def _retreat(self, steps: range, guard: Guard) -> None:
        """Take a costate that is in the state's slot back through these steps, without pairing it."""
        reversed_drive = self._drive[_half_steps(steps)][::-1].copy()
        self._step(self._adjoint, reversed_drive, 0, measured=_NO_GUARD, added=guard)

    def _step(self, generator: Generator, drive: ComplexArray, stride: int, measured: Guard, added: Guard) -> float:
        """Run `step_alone` through the whole drive, in chunks between which overdue work can end."""
        penalty = 0.0
        # Partial sums keep the round-off small. None is shorter than a leaf, whose stages are kept from one start.
        for first in range(0, len(drive) - 1, 2 * MOST_LEAF_STEPS):
            section = drive[first : first + 2 * MOST_LEAF_STEPS + 1]
            partial = 0.0
            for chunk in interruptible_chunks(range(len(section) // 2), self._step_products, self._summed):
                bounds = chunk.start, chunk.stop
                partial = step_alone(generator, section, self._h, self._slots, stride, measured, added, bounds, partial)
            penalty += partial
        return penalty

    def _with_checkpoints(self, segments: list[range], depth: int) -> list[tuple[range, RealArray]]:
        """Give each segment room for a matrix. It is reused, since fresh pages would cost a twentieth of the time."""
        if depth not in self._checkpoints or len(self._checkpoints[depth]) < len(segments):
            self._checkpoints[depth] = np.empty((len(segments), *self._matrices.shape[1:]))
        return list(zip(segments, self._checkpoints[depth], strict=False))

    def _reverse(self, steps: range, guard: Guard, depth: int) -> tuple[RealArray, float]:
        """Pair the state at the start of these steps with the costate at their end, which it takes back through them.

        Returns the state at their end, and their share of the guard term.
        """
        if is_overdue(self._summed):
            return self._matrices[STATE], 0.0
        if len(steps) <= self.checkpointing.leaf:
            penalty = self._advance(steps, guard, stride=STAGES)
            points = _half_steps(steps)
            step_back(self._adjoint, self._drive[points], self._h, self._slots, guard, self._by_drive[points])
            return self._matrices[STATE + STAGES * len(steps)], penalty

        *earlier, last = self.checkpointing.segments(steps)
        checkpoints = self._with_checkpoints(earlier, depth)
        penalty = 0.0
        for segment, checkpoint in checkpoints:
            checkpoint[:] = self._matrices[STATE]
            penalty += self._advance(segment, guard)
        final, last_penalty = self._reverse(last, guard, depth + 1)
        final = final.copy()
        for segment, checkpoint in reversed(checkpoints):
            self._matrices[STATE] = checkpoint
            self._reverse(segment, guard, depth + 1)
        return final, penalty + last_penalty


def _half_steps(steps: range) -> slice:
    """Return the points of the drive's table that these steps read, both ends included."""
    return slice(2 * steps.start, 2 * steps.stop + 1)


def _packed_guard(weights: Triplets, submatrices: Submatrices, length: int) -> Guard:
    """Return the nonzero real numbers of this part of W, by their places in a packed matrix."""
    local, places = submatrices.local_entries(weights.rows, weights.columns)
    places = np.concatenate([places, places + length])
    values = np.concatenate([weights.values[local].real, weights.values[local].imag])
    is_nonzero = values != 0
    distinct, place_ids = np.unique(places[is_nonzero], return_inverse=True)
    return Guard(distinct, np.bincount(place_ids, values[is_nonzero], len(distinct)).astype(float))


def _end_term(guard: Guard, state: RealArray) -> float:
    """Return tr(Wρ)/2, which is what the trapezoid rule gives to the first point and to the last."""
    return float(guard.weights @ state.ravel()[guard.levels]) / 2
