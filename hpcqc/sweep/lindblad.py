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
    gradient: RealArray  # (D,) of both; zero if it was not asked for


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
        self, coefficients: RealArray, initial: ComplexArray, costate: ComplexArray | None, guard_share: float
    ) -> DensitySweep:
        """From a Hermitian ρ(0), with the gradient of tr(Λ·ρ(T)) for any Hermitian costate Λ (N, N).

        The guard term counts with this share.
        """
        table, steps = self._feed.table(coefficients), range(self._problem.steps)
        _tabulate(self._waveform, table, self._drive)
        guard = Guard(self._guarded, guard_share * self._weights.ravel()[self._guarded])
        self._guard = guard if guard_share else _NO_GUARD
        ends = guard_share / 2 * self._weights  # The trapezoid rule has half of the first point, and half of the last.
        start, self._slots.memory[:] = self._packed(initial), 0  # An overflow must not outlive its pulse.
        self._matrices[STATE], gradient = start, np.zeros(len(coefficients))
        if costate is None:
            penalty, final = self._advance(steps), self._matrices[STATE]
        else:
            self._matrices[ADJOINT], self._by_drive = self._packed(costate) + ends, np.zeros_like(self._drive)
            final, penalty = self._reverse(steps)
            _untabulate(self._waveform, table, self._by_drive, by_table := np.zeros_like(table))
            gradient = self._feed.gradient(by_table)
        real, imaginary = self._entries(final)
        return DensitySweep(real + 1j * imaginary, penalty + float(np.vdot(ends, final - start)), gradient)

    def _entries(self, packed: RealArray) -> RealArray:
        """A view (..., 2, N, N)."""
        levels = self._problem.system.levels
        return packed[..., : math.prod(self._shape)].reshape(*packed.shape[:-1], *self._shape)[..., :levels, :levels]

    def _packed(self, matrices: ComplexArray) -> RealArray:
        packed = np.zeros((*matrices.shape[:-2], *self._matrices.shape[1:]))
        self._entries(packed)[:] = np.stack([matrices.real, matrices.imag], axis=-3)
        return packed

    def _advance(self, steps: range, stride: int = 0) -> float:
        """Take the state through these steps, and return their part of the guard term."""
        penalty = 0.0
        for first in steps[::_MOST_KEPT]:  # Signals are heard between the calls.
            drive = self._drive[2 * first : 2 * min(first + _MOST_KEPT, steps.stop) + 1]
            penalty += step_forward(*self.generator, drive, self._h, self._slots, stride, self._guard)
        return penalty

    def _reverse(self, steps: range, depth: int = 0) -> tuple[RealArray, float]:
        """Take the costate back through these steps. Returns a view of the state at their end, and the guard term."""
        if len(steps) <= self._leaf:
            penalty, points = self._advance(steps, STAGES), slice(2 * steps.start, 2 * steps.stop + 1)
            step_back(*self._adjoint, self._drive[points], self._h, self._slots, self._guard, self._by_drive[points])
            return self._matrices[STATE + STAGES * len(steps)], penalty
        length = self._leaf * math.ceil(len(steps) / (self._leaf * self._branches))
        *parts, last = (steps[first : first + length] for first in range(0, len(steps), length))
        # They are kept between sweeps, since fresh pages would cost a twentieth of the time.
        if len(checkpoints := self._checkpoints.get(depth, self._matrices[:0])) < len(parts):
            checkpoints = self._checkpoints[depth] = np.empty((len(parts), *self._matrices.shape[1:]))
        penalty = 0.0
        for checkpoint, part in zip(checkpoints, parts, strict=False):
            checkpoint[:] = self._matrices[STATE]
            penalty += self._advance(part)
        final, rest = self._reverse(last, depth + 1)
        final = final.copy()
        for k in reversed(range(len(parts))):
            self._matrices[STATE] = checkpoints[k]
            self._reverse(parts[k], depth + 1)
        return final, penalty + rest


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
