"""One pass of the replay, on one grid: a drive is played on some states, for the whole duration or a time window."""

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
    """Plays a drive on a grid that cuts each of its pieces into `parts`, and each part into `steps_per_part`.

    The samples lie between parts, so passes that differ only in `steps_per_part` share their times. An *interval* is
    the time from one sample to the next.
    """

    def __init__(self, problem: Problem, drive: Drive, parts: int, steps_per_part: int, samples: int = 0) -> None:
        """Given a number of samples, it keeps the states there, and not only their populations."""
        self._problem = problem
        self._drive = drive
        self._keeps_states = samples > 0
        self._steps_per_piece = parts * steps_per_part
        self._steps = drive.pieces * self._steps_per_piece
        require_at_most(self._steps, MAX_STEPS, "steps of the replay", "Check the units of the pulse and the system.")
        self._step = problem.basis.duration / self._steps
        parts_per_interval = math.ceil(drive.pieces * parts / (samples or population_samples(problem)))
        self._stride = parts_per_interval * steps_per_part
        self.intervals = math.ceil(self._steps / self._stride)
        self.times = np.minimum(np.arange(self.intervals + 1) * self._stride, self._steps) * self._step

    def play(self, initial: ComplexArray, intervals: slice, equation: MasterEquation | None = None) -> Integrator:
        """Take states (N, columns), or an equation's matrices, through these intervals in the interaction picture."""
        width = best_width(initial.shape[1])
        samples = intervals.stop - intervals.start + 1
        if equation is None:
            integrator = Integrator(self._problem, initial, width, self._stride, samples, self._keeps_states)
        else:
            integrator = DensityIntegrator(self._problem, equation, initial, width, self._stride, samples)
        if initial.size:
            self._run(integrator, intervals)
        return integrator

    def propagate(self, intervals: slice) -> Propagator:
        """Return the propagator through these intervals."""
        samples = intervals.stop - intervals.start + 1
        propagator = Propagator(self._problem, self._stride, samples, self._steps_of(intervals), self._step)
        self._run(propagator, intervals)
        return propagator

    def play_rows(self, rows: RowRange) -> Playback:
        """Play one range of the levels of all the states, from start to end. Collective among the ranges."""
        initial = self._problem.initial[rows.levels]
        width = best_width(initial.shape[1])
        integrator = RangeIntegrator(self._problem, rows, initial, width, self._stride, len(self.times))
        self._run(integrator, slice(0, self.intervals))
        return self.playback(integrator.states(), integrator.populations(), integrator.guard_peaks(), rows.levels)

    def trajectory(self, initial: ComplexArray) -> ComplexArray:
        """Return states (samples, N, columns) in the system's frame. It may raise `Abandoned` on this rank alone."""
        integrator = self.play(initial, slice(0, self.intervals))
        if is_overdue():
            raise Abandoned
        phases = np.exp(-1j * np.outer(self.times, self._problem.system.energies))[..., None]
        return np.asarray(phases * integrator.amplitudes())

    def playback(
        self, final: ComplexArray, populations: RealArray, guard_peaks: RealArray, levels: slice = slice(None)
    ) -> Playback:
        """Collect a pass's results, taking the final states (N, columns) out of the interaction picture."""
        phases = np.exp(-1j * self._problem.system.energies[levels] * self._problem.basis.duration)
        return Playback(final.T * phases, self.times, populations, guard_peaks, levels=levels)

    def _steps_of(self, intervals: slice) -> range:
        return range(self._steps)[intervals.start * self._stride : intervals.stop * self._stride]

    def _run(self, integrator: Integrator, intervals: slice) -> None:
        steps = self._steps_of(intervals)
        if not steps:
            return
        pieces = slice(steps.start // self._steps_per_piece, math.ceil(steps.stop / self._steps_per_piece))
        for whole_chunk in self._drive.chunks(self._steps_per_piece, pieces):
            if is_overdue(integrator.summed):
                break
            chunk = _within(whole_chunk, steps)
            if len(chunk.values):
                values = _upconverted(chunk, self._problem.signal.oscillators)
                integrator.run(chunk.start, chunk.step, self._problem.system.through_curves(values))


def _within(chunk: Chunk, steps: range) -> Chunk:
    """Trim a chunk to these steps."""
    skipped = max(steps.start - chunk.first, 0)
    values = chunk.values[skipped : max(steps.stop - chunk.first, 0)]
    return Chunk(chunk.first + skipped, chunk.start + skipped * chunk.step, chunk.step, values)


def _upconverted(chunk: Chunk, oscillators: tuple[float, ...]) -> ComplexArray:
    """Return a chunk's values times e^{i·ω·t} of each control's local oscillator."""
    if not any(oscillators):
        return chunk.values
    return np.asarray(chunk.values * np.exp(1j * np.multiply.outer(chunk.times, oscillators)))
