"""The start of a job that gives none."""

from dataclasses import replace

import numpy as np

from hpcqc.job.starts.cavity_reset import CavityResetStart
from hpcqc.job.starts.chip import ChipStart
from hpcqc.job.starts.level_swap import LevelSwapStart
from hpcqc.job.starts.noise import Start, starting_sizes
from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import RealArray
from hpcqc.simulation.signals.splines import Splines

_STARTS = (CavityResetStart, ChipStart, LevelSwapStart, Start)  # The first that suits a problem is taken.
_SHARE_OF_BOUNDS = 0.9  # so that no coefficient begins on its bound


def start_for(problem: Problem) -> Start:
    """Return the start that suits the problem."""
    return next(start(problem) for start in _STARTS if start.suits(problem))


def automatic_start(problem: Problem, seed: int, attempt: int = 0, start: type[Start] | None = None) -> RealArray:
    """Return coefficients (D,) inside their bounds, from this start or else from the one that suits the problem."""
    if problem.device and not problem.device.rotating_wave:
        problem = problem.on_device(problem.device.in_rotating_frame)
    if problem.basis.is_held:
        return _sampled_start(problem, seed, attempt, start)
    chosen = start(problem) if start else start_for(problem)
    coefficients = chosen.coefficients(seed, attempt) + problem.centre
    lower, upper = _SHARE_OF_BOUNDS * problem.bounds
    return problem.unknowns.allowed(np.clip(coefficients, lower, upper))


def _sampled_start(problem: Problem, seed: int, attempt: int, start: type[Start] | None) -> RealArray:
    """Return the samples (D,) of the start that the same problem would have with splines."""
    splines = Splines(problem.smooth_basis, listed_lines=problem.signal.shape.lines)
    signal = replace(problem.signal.linear, shape=splines)
    limits = AmplitudeLimits.symmetric(starting_sizes(problem))
    with_splines = replace(problem, signal=signal, amplitude_limits=limits)
    samples = signal.samples(automatic_start(with_splines, seed, attempt, start))
    assert samples is not None
    return problem.unknowns.allowed(problem.basis.to_real(samples) + problem.centre)
