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
_BOX_SHARE = 0.9


def start_for(problem: Problem) -> Start:
    return next(start(problem) for start in _STARTS if start.suits(problem))


def automatic_start(problem: Problem, seed: int, attempt: int = 0, start: type[Start] | None = None) -> RealArray:
    """(D,) coefficients inside their box, by this start or else by the one that suits the problem."""
    if problem.device and not problem.device.rotating_wave:
        problem = problem.on_device(problem.device.in_rotating_frame)
    if problem.basis.is_held:
        return _sampled_start(problem, seed, attempt)
    chosen = start(problem) if start else start_for(problem)
    coefficients = chosen.coefficients(seed, attempt) + problem.centre
    return problem.unknowns.allowed(np.clip(coefficients, *_BOX_SHARE * problem.bounds))


def _sampled_start(problem: Problem, seed: int, attempt: int) -> RealArray:
    """The samples of the start that splines would have."""
    lines = problem.signal.shape.lines
    signal = replace(problem.signal.linear, shape=Splines(problem.smooth_basis, listed_lines=lines))
    splines = replace(problem, signal=signal, amplitude_limits=AmplitudeLimits.symmetric(starting_sizes(problem)))
    samples = signal.samples(automatic_start(splines, seed, attempt))
    assert samples is not None
    return problem.unknowns.allowed(problem.basis.to_real(samples) + problem.centre)
