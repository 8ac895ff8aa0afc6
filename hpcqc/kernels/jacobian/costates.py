"""The Jacobian from a few costates, which the split scheme steps back from the end beside the states."""

from dataclasses import replace

import numpy as np

from hpcqc.kernels.drive.quadrature import GROUP, Singles
from hpcqc.kernels.jacobian.jacobian import Jacobian, Operator
from hpcqc.kernels.jacobian.overlaps import find_overlaps, make_workspace
from hpcqc.kernels.jacobian.secular import secular
from hpcqc.kernels.split.sweeper import CostateSweeper
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.overdue import interruptible_chunks, is_overdue
from hpcqc.runtime.units import ComplexArray, RealArray, SingleArray

_MOST_BYTES, _MOST_GROUPS = 1 << 22, 8  # of a chunk's frames, and of its overlaps
_OVERLAP_SPEED = 8  # of their dense products in single precision, against the sweeps' sparse ones


def _chunk_samples(entries: int, residuals: int) -> int:
    return GROUP * int(np.clip(_MOST_BYTES // (8 * GROUP * max(residuals, entries)), 1, _MOST_GROUPS))


def chunk_bytes(entries: int, residuals: int) -> int:
    """Of the samples that are held at once, where Φ has so many entries."""
    return 8 * _chunk_samples(entries, residuals) * (entries + residuals)


class CostateJacobian(Jacobian):
    """Its frame is Φ at the end of its window, in the interaction picture, whatever the problem's own scheme."""

    def __init__(self, problem: Problem, window: int, windows: int, costates: int, is_whole: bool = True) -> None:
        """Unless it `is_whole`, it may have only the secular terms."""
        problem = replace(problem, scheme="split")
        super().__init__((not is_whole and secular(problem)) or problem, window, windows, costates)
        self._swept_steps = np.rint(self._steps * (problem.steps / self._problem.steps)).astype(np.intp)
        self._sweeper = CostateSweeper(problem, costates)
        self.first_step = int(self._swept_steps[0]) if len(self._steps) else problem.steps + 1
        self.end_step = problem.steps + 1  # where the next window begins
        self._adjoints = [operator.adjoint() for operator in self._operators]
        self._workspace = make_workspace(self._sweeper.blocks, *self._shape)

    def _integrate(self, coefficients: RealArray, frame: ComplexArray, sums: Singles) -> None:
        size = _chunk_samples(frame.size, sums.shape[2])
        seen = np.empty((size, sums.shape[2]), np.complex64)
        self._sweeper.begin(frame, self.end_step)
        for first in reversed(range(0, len(self._steps), size)):
            samples = slice(first, first + size)
            frames = self._sweeper.visit(coefficients, self._swept_steps[samples][::-1])
            phases, own = self._level_phases(self._steps[samples][::-1]), seen[: len(frames)]
            for control, operators in enumerate(zip(self._operators, self._adjoints, strict=True)):
                self._find_overlaps(operators, frames.reshape(len(own), -1), phases, own.view(np.float32))
                if is_overdue():
                    return
                self._quadrature.add(control, samples, own, sums)

    def _find_overlaps(
        self, operators: tuple[Operator, Operator], frames: SingleArray, phases: Singles, out: SingleArray
    ) -> None:
        """As `find_overlaps`, some samples at a time."""
        products = self._problem.system.levels * self.residual_count / _OVERLAP_SPEED
        for some in interruptible_chunks(range(len(out)), products):
            given = slice(some.start, some.stop)
            mirrored = slice(len(out) - some.stop, len(out) - some.start)
            find_overlaps(*operators, frames[given], phases[given], self._workspace, out[mirrored])
