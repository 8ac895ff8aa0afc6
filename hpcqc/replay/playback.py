"""One pass of the replay: some columns and some time of a problem, on one grid."""

import math
from typing import NamedTuple

import numpy as np

from hpcqc.compiled.lanes import best_width
from hpcqc.limits import MAX_STEPS, require_at_most
from hpcqc.model.footprint import population_samples
from hpcqc.model.problem import Problem
from hpcqc.replay.master_equation import DensityIntegrator, Liouvillian
from hpcqc.replay.runge_kutta import Integrator
from hpcqc.replay.signals import Signal
from hpcqc.units import ComplexArray, RealArray


class Playback(NamedTuple):
    final: ComplexArray  # (columns, N) in the system's frame; of an open system, (columns, N, N)
    times: RealArray  # (samples,)
    populations: RealArray  # (columns, samples, N)
    guard_peaks: RealArray  # (columns, samples) of the total guard population, since the previous sample
    overlaps: RealArray = np.zeros(0)  # of an open system: of each of its matrices with its target


class Player:
    """With each piece of the signal cut into so many parts. The samples' times depend on the parts alone."""

    def __init__(self, problem: Problem, signal: Signal, parts: int, steps_per_part: int) -> None:
        self._problem, self._signal, self._steps_per_piece = problem, signal, parts * steps_per_part
        self._steps = steps = signal.pieces * self._steps_per_piece
        require_at_most(steps, MAX_STEPS, "steps of the replay", "Check the units of the pulse and the system.")
        self._stride = math.ceil(signal.pieces * parts / population_samples(problem)) * steps_per_part
        self.intervals = math.ceil(steps / self._stride)
        self.times = np.minimum(np.arange(self.intervals + 1) * self._stride, steps) * (problem.basis.duration / steps)

    def play(self, initial: ComplexArray, intervals: slice, liouvillian: Liouvillian | None = None) -> Integrator:
        """Take states (N, columns), or matrices, in the interaction picture, through these intervals."""
        problem, per_piece = self._problem, self._steps_per_piece
        steps = range(self._steps)[intervals.start * self._stride : intervals.stop * self._stride]
        samples = intervals.stop - intervals.start + 1
        sizes = initial, best_width(initial.shape[1]), self._stride, samples
        integrator = (
            DensityIntegrator(problem.system, liouvillian, *sizes)
            if liouvillian
            else Integrator(problem.system, *sizes)
        )
        pieces = slice(steps.start // per_piece, math.ceil(steps.stop / per_piece))
        for whole in self._signal.chunks(per_piece, pieces) if initial.size and steps else ():
            if len((chunk := whole.within(steps)).drive):
                integrator.run(*(chunk.mixed(problem.mixers) if problem.mixers else chunk)[1:])
        return integrator

    def playback(self, final: ComplexArray, populations: RealArray, guard_peaks: RealArray) -> Playback:
        turns = np.exp(-1j * self._problem.system.energies * self._problem.basis.duration)
        return Playback(final.T * turns, self.times, populations, guard_peaks)
