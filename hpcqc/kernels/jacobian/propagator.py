"""The Jacobian from the whole propagator, which Störmer-Verlet steps forwards. Here K = N."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.kernels.drive.quadrature import GROUP, Singles
from hpcqc.kernels.jacobian.jacobian import Jacobian, Operator, completed
from hpcqc.kernels.verlet.sweeper import Sweeper
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.jit import kernel
from hpcqc.runtime.mpi.overdue import is_overdue
from hpcqc.runtime.units import ComplexArray, RealArray, SingleArray

_CHUNK_BYTES = 1 << 19  # of the samples of Φ†AΦ that are held at once, so that they stay in the cache
_FEWEST_IN_CHUNK = 96  # samples, which keep the quadrature's matrix products efficient


class PropagatorJacobian(Jacobian):
    """A Jacobian whose frame is Φ at `first_step`."""

    def __init__(self, problem: Problem, window: int, windows: int, width: int | None = None) -> None:
        super().__init__(problem, window, windows, problem.system.levels)
        self.frame = completed(problem.initial, problem.system.levels)  # Φ(0)
        # A window's first snapshot is not made as the others are, so the window begins a step early.
        self.first_step = max(self._quadrature.earliest - 1, 0)
        self._sweeper = Sweeper(problem, self.frame, width, slice(self.first_step, None))
        self._phases = self._level_phases(self._steps)

    def final(self, coefficients: RealArray) -> ComplexArray:
        """After `fill`, go on to the end, and return Φ(T) in the scheme's own picture."""
        if not len(self._steps) or self._steps[-1] < self._problem.steps:
            self._sweeper.visit(coefficients, np.array([self._problem.steps]))
        return self._sweeper.states

    def _integrate(self, coefficients: RealArray, frame: ComplexArray, sums: Singles) -> None:
        self._sweeper.states = frame
        size = max(_CHUNK_BYTES // (8 * self.residual_count), _FEWEST_IN_CHUNK) // GROUP * GROUP
        for first in range(0, len(self._steps), size):
            if is_overdue():
                break
            samples = slice(first, first + size)
            snapshots = self._sweeper.visit(coefficients, self._steps[samples])["lanes"]
            conjugate, applied = np.empty((2, len(snapshots), *frame.shape), np.complex64)
            _unpack(snapshots, self._phases[samples], conjugate.view(np.float32))
            overlaps = np.empty((len(snapshots), self.residual_count), np.complex64)
            for control, operator in enumerate(self._operators):
                _apply(operator, conjugate.view(np.float32), applied.view(np.float32))
                self._multiply(conjugate, applied, overlaps)
                self._add(control, samples, overlaps, sums)

    def _multiply(self, conjugate: Singles, applied: Singles, out: Singles) -> None:
        """Set out (samples, R) to the entries of Φ†AΦ that Z needs, from Φ̄ and AΦ, both (samples, N, K)."""
        costates, states = self._costates, self._problem.columns
        adjoint = conjugate.swapaxes(1, 2)
        first_columns = out[:, : costates * states].reshape(len(out), costates, states)
        first_rows = out[:, costates * states :].reshape(len(out), states, costates - states)
        np.matmul(adjoint, applied[..., :states], out=first_columns)
        np.matmul(adjoint[:, :states], applied[..., states:], out=first_rows)


@kernel
def _unpack(snapshots: NDArray[Any], factors: NDArray[np.complex64], out: SingleArray) -> None:
    """Set out (samples, N, 2N) to the conjugate of Φ = u − iv in the rotating frame, its parts interleaved."""
    samples, blocks, _, _, width = snapshots.shape
    levels = out.shape[1]
    for sample in range(samples):
        for j in range(levels):
            cosine, sine = factors[sample, j].real, factors[sample, j].imag
            row = out[sample, j]
            for block in range(blocks):
                u, v = snapshots[sample, block, 0, j], snapshots[sample, block, 1, j]
                part = row[2 * block * width :]
                for lane in range(min(width, levels - block * width)):
                    part[2 * lane] = cosine * u[lane] + sine * v[lane]
                    part[2 * lane + 1] = cosine * v[lane] - sine * u[lane]


@kernel
def _apply(operator: Operator, conjugate: SingleArray, out: SingleArray) -> None:
    """Set out to AΦ, from the Φ̄ that `_unpack` gives, and in the same layout."""
    for sample in range(len(out)):
        for j in range(out.shape[1]):
            row = out[sample, j]
            for i in range(len(row)):
                row[i] = 0
        for e in range(len(operator.values)):
            row = out[sample, operator.rows[e]]
            source = conjugate[sample, operator.columns[e]]
            real, imaginary = operator.values[e].real, operator.values[e].imag
            for column in range(len(row) // 2):
                row[2 * column] += real * source[2 * column] + imaginary * source[2 * column + 1]
                row[2 * column + 1] += imaginary * source[2 * column] - real * source[2 * column + 1]
