"""One pass of the replay: some columns and some time of a problem, on one grid."""

import math

import numpy as np

from hpcqc.kernels.replay.master_equation import DensityIntegrator, MasterEquation
from hpcqc.kernels.replay.propagator import Propagator
from hpcqc.kernels.replay.row_range import RangeIntegrator, RowRange
from hpcqc.kernels.replay.runge_kutta import Integrator
from hpcqc.problem.dynamics import Playback
from hpcqc.problem.grid import population_samples
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Chunk, Drive
from hpcqc.runtime.compiled.lanes import best_width
from hpcqc.runtime.limits import MAX_STEPS, require_at_most
from hpcqc.runtime.mpi.overdue import Abandoned, is_overdue
from hpcqc.runtime.units import ComplexArray, RealArray


class Player:
    """With each piece of the drive cut into so many parts. The samples' times depend on the parts alone."""

    def __init__(self, problem: Problem, drive: Drive, parts: int, steps_per_part: int, samples: int = 0) -> None:
        """Given a number of samples, it keeps the states there, and not only their populations."""
        self._problem, self._drive, self._steps_per_piece = problem, drive, parts * steps_per_part
        self._steps, self._keeps_states = drive.pieces * self._steps_per_piece, samples > 0
        require_at_most(
            steps := self._steps, MAX_STEPS, "steps of the replay", "Check the units of the pulse and the system."
        )
        self._stride = math.ceil(drive.pieces * parts / (samples or population_samples(problem))) * steps_per_part
        self.intervals = math.ceil(steps / self._stride)
        self.times = np.minimum(np.arange(self.intervals + 1) * self._stride, steps) * (problem.basis.duration / steps)

    def play(self, initial: ComplexArray, intervals: slice, equation: MasterEquation | None = None) -> Integrator:
        """Take states (N, columns), or matrices, in the interaction picture, through these intervals."""
        sizes = initial, best_width(initial.shape[1]), self._stride, intervals.stop - intervals.start + 1
        integrator = (
            DensityIntegrator(self._problem, equation, *sizes)
            if equation
            else Integrator(self._problem, *sizes, self._keeps_states)
        )
        if initial.size:
            self._run(integrator, intervals)
        return integrator

    def propagate(self, intervals: slice) -> Propagator:
        sizes = self._stride, intervals.stop - intervals.start + 1, self._steps_of(intervals)
        self._run(own := Propagator(self._problem, *sizes, self._problem.basis.duration / self._steps), intervals)
        return own

    def play_rows(self, rows: RowRange) -> Playback:
        """Collective among the ranges. This one's part of all the states, from start to end."""
        initial, sizes = self._problem.initial[rows.levels], (self._stride, len(self.times))
        own = RangeIntegrator(self._problem, rows, initial, best_width(initial.shape[1]), *sizes)
        self._run(own, slice(0, self.intervals))
        return self.playback(own.states(), own.populations(), own.guard_peaks(), rows.levels)

    def _steps_of(self, intervals: slice) -> range:
        return range(self._steps)[intervals.start * self._stride : intervals.stop * self._stride]

    def _run(self, integrator: Integrator, intervals: slice) -> None:
        per_piece, steps = self._steps_per_piece, self._steps_of(intervals)
        pieces = slice(steps.start // per_piece, math.ceil(steps.stop / per_piece))
        for whole in self._drive.chunks(per_piece, pieces) if steps else ():
            if is_overdue(integrator.summed):
                break
            if len((chunk := _within(whole, steps)).values):
                integrator.run(chunk.start, chunk.step, _upconverted(chunk, self._problem.signal.oscillators))

    def trajectory(self, initial: ComplexArray) -> ComplexArray:
        """(samples, N, columns) in the system's frame. This rank works alone, and raises `Abandoned` alone."""
        played = self.play(initial, slice(0, self.intervals))
        if is_overdue():
            raise Abandoned
        phases = np.exp(-1j * np.outer(self.times, self._problem.system.energies))[..., None]
        return np.asarray(phases * played.amplitudes())

    def playback(
        self, final: ComplexArray, populations: RealArray, guard_peaks: RealArray, levels: slice = slice(None)
    ) -> Playback:
        phases = np.exp(-1j * self._problem.system.energies[levels] * self._problem.basis.duration)
        return Playback(final.T * phases, self.times, populations, guard_peaks, levels=levels)


def _within(chunk: Chunk, steps: range) -> Chunk:
    skipped = max(steps.start - chunk.first, 0)
    values = chunk.values[skipped : max(steps.stop - chunk.first, 0)]
    return Chunk(chunk.first + skipped, chunk.start + skipped * chunk.step, chunk.step, values)


def _upconverted(chunk: Chunk, oscillators: tuple[float, ...]) -> ComplexArray:
    if not any(oscillators):
        return chunk.values
    return np.asarray(chunk.values * np.exp(1j * np.multiply.outer(chunk.times, oscillators)))
