"""A start that has to be refitted loses some accuracy, and the search is to win that back."""

import math
from dataclasses import replace

import numpy as np

from hpcqc.job.job import Job
from hpcqc.job.starts.coefficients import as_pulse, for_problem
from hpcqc.problem.grid import on_first_grid
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import RealArray
from hpcqc.search.verification.checks import Checks

_FINER = 8  # times the job's knots, which hold a smooth waveform all but exactly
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
    return replace(job, start_error=max(score.highest - score.losses, _LEAST_ERROR)) if score.meets(goal) else job


def _faithful_start(job: Job) -> RealArray | None:
    """In the finer basis. None if the job's own holds it, or if its duration or its peak rules it out as an answer."""
    saved, own = job.inputs.get("start"), job.problem
    if not (isinstance(saved, dict) and job.settings.optimizer.stop_at_goal):
        return None
    pulse = as_pulse(saved)
    duration = pulse.basis.duration if pulse else saved["period"] * (saved["samples"].shape[1] - (not saved["is_held"]))
    if not math.isclose(duration, own.basis.duration, rel_tol=1e-6):
        return None
    coefficients, notes = for_problem(saved, own)
    if not notes and np.array_equal(coefficients, job.start()):
        return None
    finer = _with_finer_basis(own)
    coefficients = for_problem(saved, finer)[0]
    peak = finer.signal.shape.limiter(finer, Ranks.alone()).within(coefficients)[1]
    return coefficients if peak <= 1 else None


def _with_finer_basis(problem: Problem) -> Problem:
    basis = problem.basis
    if basis.is_held:
        return problem
    intervals = int(min(_FINER * basis.intervals, max(problem.signal.most_intervals, basis.intervals)))
    return on_first_grid(problem.in_basis(replace(basis, splines=intervals + 2)))
