"""A start that has to be refitted loses some accuracy, and the search is to win that back."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hpcqc.job.job import Job
from hpcqc.job.starts.coefficients import as_pulse, for_problem
from hpcqc.problem.grid import on_first_grid
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import RealArray
from hpcqc.search.verification.checks import Checks

_LEAST_ERROR = 1e-9  # that the replay resolves


def with_start_error(job: Job, ranks: Ranks) -> Job:
    """Collective. If the start as it was given meets the goal, the search pursues its error without losses."""
    faithful = ranks.on_root(lambda: _faithful_start(job))
    if faithful is None:
        return job
    with ranks.together():
        problem = _with_finer_basis(job.problem).swept
    goal = job.settings.target
    score = Checks(problem, goal, faithful, ranks).verdict(is_stuck=False)
    if not score.meets(goal):
        return job
    return replace(job, start_error=max(score.highest - score.losses, _LEAST_ERROR))


def _faithful_start(job: Job) -> RealArray | None:
    """The given start's coefficients in the finer basis.

    There are none if the job's own basis holds the start, or if its duration or its peak rules it out as an answer.
    """
    saved = job.inputs.get("start")
    if not (isinstance(saved, dict) and job.settings.optimizer.stop_at_goal):
        return None
    if not math.isclose(_duration_of(saved), job.problem.basis.duration, rel_tol=1e-6):
        return None
    coefficients, notes = for_problem(saved, job.problem)
    if not notes and np.array_equal(coefficients, job.start()):
        return None
    finer = _with_finer_basis(job.problem)
    coefficients, _ = for_problem(saved, finer)
    _, peak_share = finer.signal.shape.limiter(finer, Ranks.alone()).within(coefficients)
    return coefficients if peak_share <= 1 else None


def _duration_of(saved: dict[str, Any]) -> float:
    """The duration in ns of a stored pulse or waveform."""
    if pulse := as_pulse(saved):
        return pulse.basis.duration
    samples = saved["samples"].shape[1]
    return float(saved["period"] * (samples if saved["is_held"] else samples - 1))


def _with_finer_basis(problem: Problem) -> Problem:
    """The problem with up to eight times the knots, which hold a smooth waveform all but exactly."""
    basis = problem.basis
    if basis.is_held:
        return problem
    intervals = int(min(8 * basis.intervals, max(problem.signal.most_intervals, basis.intervals)))
    return on_first_grid(problem.in_basis(replace(basis, splines=intervals + 2)))
