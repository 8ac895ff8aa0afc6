"""The Jacobian from a few costates, which the split scheme steps back from the end beside the states."""

from dataclasses import replace

import numpy as np

from hpcqc.kernels.drive.quadrature import GROUP, Singles
from hpcqc.kernels.jacobian.jacobian import Jacobian
from hpcqc.kernels.jacobian.overlaps import find_overlaps, make_workspace
from hpcqc.kernels.jacobian.secular import secular
from hpcqc.kernels.split.sweeper import CostateSweeper
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.overdue import interruptible_chunks, is_overdue
from hpcqc.runtime.units import ComplexArray, RealArray, SingleArray

_OVERLAP_SPEED = 8  # of the overlaps' dense products in single precision, against the sweeps' sparse ones


def _chunk_samples(entries: int, residuals: int) -> int:
    """How many samples are held at once: 1 to 8 of the quadrature's groups, within 4 MiB of Φ or of Φ†AΦ."""
    group_bytes = 8 * GROUP * max(residuals, entries)
    return GROUP * int(np.clip((4 << 20) // group_bytes, 1, 8))


def chunk_bytes(entries: int, residuals: int) -> int:
    """The memory of the samples that are held at once, where Φ has so many entries."""
    return 8 * _chunk_samples(entries, residuals) * (entries + residuals)


class CostateJacobian(Jacobian):
    """A Jacobian whose frame is Φ at the end of its window, in the interaction picture, whatever the scheme."""

    def __init__(self, problem: Problem, window: int, windows: int, costates: int, is_whole: bool = True) -> None:
        """Unless it `is_whole`, it may have only the secular terms."""
        problem = replace(problem, scheme="split")
        integrand = problem if is_whole else (secular(problem) or problem)
        super().__init__(integrand, window, windows, costates)
        # The secular terms are sampled on a coarser grid than the costates are swept on.
        self._swept_steps = np.rint(self._steps * (problem.steps / integrand.steps)).astype(np.intp)
        self._sweeper = CostateSweeper(problem, costates)
        self.first_step = int(self._swept_steps[0]) if len(self._steps) else problem.steps + 1
        self.end_step = problem.steps + 1  # where the next window begins
        self._adjoints = [operator.adjoint() for operator in self._operators]
        self._workspace = make_workspace(self._sweeper.blocks, costates, problem.columns)

    def _integrate(self, coefficients: RealArray, frame: ComplexArray, sums: Singles) -> None:
        size = _chunk_samples(frame.size, self.residual_count)
        buffer = np.empty((size, self.residual_count), np.complex64)
        self._sweeper.begin(frame, self.end_step)
        for first in reversed(range(0, len(self._steps), size)):
            samples = slice(first, first + size)
            frames = self._sweeper.visit(coefficients, self._swept_steps[samples][::-1])
            frames = frames.reshape(len(frames), -1)
            phases = self._level_phases(self._steps[samples][::-1])
            overlaps = buffer[: len(frames)]
            for control in range(len(self._operators)):
                self._find_overlaps(control, frames, phases, overlaps.view(np.float32))
                if is_overdue():
                    return
                self._add(control, samples, overlaps, sums)

    def _find_overlaps(self, control: int, frames: SingleArray, phases: Singles, out: SingleArray) -> None:
        """Call `find_overlaps` for one control, on so few samples at a time that overdue work can end soon."""
        operator, adjoint = self._operators[control], self._adjoints[control]
        products = self._problem.system.levels * self.residual_count / _OVERLAP_SPEED
        for chunk in interruptible_chunks(range(len(out)), products):
            given = slice(chunk.start, chunk.stop)
            mirrored = slice(len(out) - chunk.stop, len(out) - chunk.start)
            find_overlaps(operator, adjoint, frames[given], phases[given], self._workspace, out[mirrored])
