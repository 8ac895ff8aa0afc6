"""The sweeps of density matrices. Stepping a decay in reverse is unstable, so the adjoint has checkpoints."""

import math
from typing import NamedTuple

import numpy as np

from hpcqc.compiled.jit import kernel
from hpcqc.compiled.lanes import SIDE, aligned_zeros
from hpcqc.model.decoherence import Decoherence
from hpcqc.problem.problem import Problem
from hpcqc.sweep.commutator import Slots
from hpcqc.sweep.density import ADJOINT, STAGES, STATE, step_back, step_forward
from hpcqc.sweep.generator import make_generators, padded_shape
from hpcqc.sweep.scheme import Guard
from hpcqc.sweep.waveform import STRIDE, Waveform, make_waveform, project, synthesize, tile_count
from hpcqc.units import ComplexArray, RealArray

_KEPT_BYTES, _MOST_KEPT = 4e6, 4096  # of stages, and steps
_CHECKPOINT_BYTES, _CHECKPOINTS = 16e6, (8, 256)  # at each level of the recursion
_STAGGER = 24  # numbers between two matrices, so that they fall into different sets of the cache
_NO_GUARD = Guard(np.zeros(0, np.intp), np.zeros(0))


class DensitySweep(NamedTuple):
    """Of one sweep, there and back."""

    final: ComplexArray  # (N, N) ρ(T)
    guard_penalty: float
    gradients: RealArray  # (costates, D)


class LindbladSweeper:
    """Its memory does not grow with the steps, but for the pulse's table. It holds matrices as the kernels do."""

    def __init__(self, problem: Problem, decoherence: Decoherence) -> None:
        self._problem, self._h = problem, problem.basis.duration / problem.steps
        self.generator, self._adjoint = make_generators(problem.system, decoherence, self._h)
        self._shape = height, pitch = padded_shape(problem.system.levels)
        length, margin = height * pitch + _STAGGER, SIDE * pitch
        self._leaf = int(np.clip(_KEPT_BYTES // (16 * STAGES * length), 1, min(_MOST_KEPT, problem.steps)))
        self._branches = int(np.clip(_CHECKPOINT_BYTES // (16 * length), *_CHECKPOINTS))
        memory = aligned_zeros((2 * ((STATE + STAGES * self._leaf + 1) * length + margin),), np.dtype(float))
        self._slots, self._matrices = (
            Slots(memory, margin, length, pitch),
            memory[margin:-margin].reshape(-1, 2, length),
        )
        self._checkpoints: dict[int, RealArray] = {}  # by the depth of the recursion
        self._feed = feed = problem.signal.feed(problem, range(problem.steps))
        self._waveform = make_waveform(feed.basis, 2 * problem.steps, np.zeros(0), is_tabulated=feed.is_tabulated)[0]
        weights = np.diag(problem.guard_weights + 0j)
        for rows, others, values in (cost.density_weights() for cost in problem.running_costs):
            np.add.at(weights, (rows, others), values)
        self._weights = self._packed(weights / problem.steps)
        self._guarded = np.flatnonzero(self._weights)
        self._drive = np.zeros((2 * problem.steps + STRIDE, problem.basis.controls), complex)

    def sweep(
        self, coefficients: RealArray, initial: ComplexArray, costates: ComplexArray, guard_share: float
    ) -> DensitySweep:
        """From a Hermitian ρ(0), with the gradient of tr(Λ·ρ(T)) for each Hermitian Λ of the costates (K, N, N).

        The guard term counts with this share, and its gradient is part of the first.
        """
        table, steps = self._feed.table(coefficients), range(self._problem.steps)
        _tabulate(self._waveform, table, self._drive)
        guard = Guard(self._guarded, guard_share * self._weights.ravel()[self._guarded])
        self._guard = guard if guard_share else _NO_GUARD
        ends = guard_share / 2 * self._weights  # The trapezoid rule has half of the first point, and half of the last.
        self._costates, self._by_drive = self._packed(costates), np.zeros((len(costates), *self._drive.shape), complex)
        self._costates[:1] += ends
        start, self._slots.memory[:] = self._packed(initial), 0  # An overflow must not outlive its pulse.
        final, penalty = (self._reverse if len(costates) else self._advance)(start, steps)
        gradients = np.zeros((len(costates), len(coefficients)))
        for gradient, by_drive in zip(gradients, self._by_drive, strict=True):
            _untabulate(self._waveform, table, by_drive, by_table := np.zeros_like(table))
            gradient[:] = self._feed.gradient(by_table)
        real, imaginary = self._entries(final)
        return DensitySweep(real + 1j * imaginary, penalty + float(np.vdot(ends, final - start)), gradients)

    def _entries(self, packed: RealArray) -> RealArray:
        """A view (..., 2, N, N)."""
        levels = self._problem.system.levels
        return packed[..., : math.prod(self._shape)].reshape(*packed.shape[:-1], *self._shape)[..., :levels, :levels]

    def _packed(self, matrices: ComplexArray) -> RealArray:
        packed = np.zeros((*matrices.shape[:-2], *self._matrices.shape[1:]))
        self._entries(packed)[:] = np.stack([matrices.real, matrices.imag], axis=-3)
        return packed

    def _advance(self, state: RealArray, steps: range, stride: int = 0) -> tuple[RealArray, float]:
        """A view of the state after these steps, and their part of the guard term."""
        self._matrices[STATE], penalty = state, 0.0
        for first in steps[::_MOST_KEPT]:  # Signals are heard between the calls.
            drive = self._drive[2 * first : 2 * min(first + _MOST_KEPT, steps.stop) + 1]
            penalty += step_forward(*self.generator, drive, self._h, self._slots, stride, self._guard)
        return self._matrices[STATE + stride * len(steps)], penalty

    def _reverse(self, state: RealArray, steps: range, depth: int = 0) -> tuple[RealArray, float]:
        """As `advance`, and take the costates from the end of these steps back to their start."""
        if len(steps) <= self._leaf:
            outcome, points = self._advance(state, steps, STAGES), slice(2 * steps.start, 2 * steps.stop + 1)
            for k, (costate, by_drive) in enumerate(zip(self._costates, self._by_drive, strict=True)):
                self._matrices[ADJOINT], guard = costate, _NO_GUARD if k else self._guard
                step_back(*self._adjoint, self._drive[points], self._h, self._slots, guard, by_drive[points])
                costate[:] = self._matrices[ADJOINT]
            return outcome
        length = self._leaf * math.ceil(len(steps) / (self._leaf * self._branches))
        parts = [steps[first : first + length] for first in range(0, len(steps), length)]
        # They are kept between sweeps, since fresh pages would cost a twentieth of the time.
        if len(checkpoints := self._checkpoints.get(depth, state[:0])) < len(parts):
            checkpoints = self._checkpoints[depth] = np.empty((len(parts), *state.shape))
        checkpoints[0] = state
        for k, part in enumerate(parts[:-1]):
            checkpoints[k + 1] = self._advance(checkpoints[k], part)[0]
        outcomes = (self._reverse(checkpoints[k], parts[k], depth + 1) for k in reversed(range(len(parts))))
        final, penalty = next(outcomes)
        return final.copy(), penalty + sum(earlier for _, earlier in outcomes)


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
