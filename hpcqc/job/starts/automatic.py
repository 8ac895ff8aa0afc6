"""The start of a job that gives none."""

from dataclasses import replace

import numpy as np

from hpcqc.job.starts.cavity_reset import CavityResetStart
from hpcqc.job.starts.chip import ChipStart
from hpcqc.job.starts.flat_top import FlatTopStart
from hpcqc.job.starts.level_swap import LevelSwapStart
from hpcqc.job.starts.noise import Start, starting_sizes
from hpcqc.job.starts.ramp import RampStart
from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import RealArray
from hpcqc.simulation.signals.splines import Splines

# The first that suits is taken.
_STARTS = (CavityResetStart, ChipStart, FlatTopStart, RampStart, LevelSwapStart, Start)
_SHARE_OF_BOUNDS = 0.9  # so that no coefficient begins on its bound


def start_for(problem: Problem) -> Start:
    """Return the start that suits the problem."""
    return next(start(problem) for start in _STARTS if start.suits(problem))


def automatic_start(problem: Problem, seed: int, attempt: int = 0, start: type[Start] | None = None) -> RealArray:
    """Return coefficients (D,) inside their bounds, from this start or else from the one that suits the problem."""
    if problem.device and not problem.device.rotating_wave:
        problem = problem.on_device(problem.device.in_rotating_frame)
    chosen = start(problem) if start else start_for(problem)
    if problem.basis.is_held:
        varying = _sampled(problem, type(chosen), seed, attempt)
    else:
        varying = chosen.coefficients(seed, attempt)
    coefficients = varying * problem.basis.per_coefficient(chosen.noise_shares(attempt)) + chosen.baseline(attempt)
    if not problem.basis.is_held:
        coefficients = _well_inside(problem, coefficients)
    return problem.unknowns.allowed(coefficients)


def _well_inside(problem: Problem, coefficients: RealArray) -> RealArray:
    lower, upper = _SHARE_OF_BOUNDS * problem.bounds
    return np.asarray(np.clip(coefficients, lower, upper))


def _sampled(problem: Problem, start: type[Start], seed: int, attempt: int) -> RealArray:
    """Return the samples (D,) of the coefficients that this start would give the same problem with splines."""
    splines = Splines(problem.smooth_basis, listed_lines=problem.signal.shape.lines)
    signal = replace(problem.signal.linear, shape=splines)
    limits = AmplitudeLimits.symmetric(starting_sizes(problem))
    with_splines = replace(problem, signal=signal, amplitude_limits=limits)
    samples = signal.samples(_well_inside(with_splines, start(with_splines).coefficients(seed, attempt)))
    assert samples is not None
    return problem.basis.to_real(samples)
