"""One pass of the replay: some columns of a problem, on one grid."""

import math
from typing import NamedTuple

import numpy as np

from hpcqc.compiled.lanes import best_width
from hpcqc.limits import MAX_STEPS, require_at_most
from hpcqc.model.footprint import population_samples
from hpcqc.model.problem import Problem
from hpcqc.replay.runge_kutta import Integrator
from hpcqc.replay.signals import Signal
from hpcqc.units import ComplexArray, RealArray


class Playback(NamedTuple):
    final: ComplexArray  # (columns, N) in the system's frame
    times: RealArray  # (samples,)
    populations: RealArray  # (columns, samples, N)
    guard_peaks: RealArray  # (columns, samples) of the total guard population, since the previous sample


def play(problem: Problem, columns: slice, signal: Signal, parts: int, steps_per_part: int) -> Playback:
    """With each piece of the signal cut into so many parts. The samples' times depend on the parts alone."""
    steps_per_piece = parts * steps_per_part
    system, duration = problem.system, problem.basis.duration
    steps = signal.pieces * steps_per_piece
    require_at_most(steps, MAX_STEPS, "steps of the replay", "Check the units of the pulse and the system.")
    stride = math.ceil(signal.pieces * parts / population_samples(problem)) * steps_per_part
    times = np.minimum(np.arange(math.ceil(steps / stride) + 1) * stride, steps) * (duration / steps)
    initial = problem.initial[:, columns]
    integrator = Integrator(system, initial, best_width(initial.shape[1]), stride, len(times))
    for chunk in signal.chunks(steps_per_piece) if initial.size else ():
        integrator.run(*(chunk.mixed(problem.mixers) if problem.mixers else chunk))
    final = integrator.states().T * np.exp(-1j * system.energies * duration)
    return Playback(final, times, integrator.populations(), integrator.guard_peaks())
