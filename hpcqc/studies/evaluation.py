"""All the figures of one pulse, with a check of the gradient if asked."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcqc.job.job import Job
from hpcqc.job.starts.start import basis_of, checked_coefficients, read_pulse
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import RealArray
from hpcqc.search.advice.caveats import grid_warning, level_caveat
from hpcqc.search.verification.checks import Checks
from hpcqc.search.verification.score import agreeing_steps
from hpcqc.simulation.objective import DiscreteObjective, Terms

_log = logging.getLogger(__name__)


def read_coefficients(path: Path, job: Job) -> tuple[Job, RealArray]:
    """Read any file that could serve as the job's start. Return the job in its basis, and its coefficients (D,)."""
    with located(path):
        saved = read_pulse(path, job.bases, job.settings.start.columns)
        job = job.in_basis(basis_of(saved, job.bases))
        coefficients, notes = checked_coefficients(saved, job.problem)
    for note in notes:
        _log.warning("%s: %s", path, note)
    return job, coefficients


def evaluate(job: Job, coefficients: RealArray, ranks: Ranks, check_gradient: bool = False) -> dict[str, Any]:
    """Return the pulse's figures by their JSON keys. An automatic grid is refined until it agrees with the replay."""
    objective = DiscreteObjective(job.problem, ranks)
    score = Checks.of(job, coefficients, ranks).whole()
    terms, gradient = objective.terms_and_gradient(coefficients)

    def objective_on(steps: int) -> DiscreteObjective:
        return DiscreteObjective(replace(job.problem, steps=steps), ranks)

    def terms_on(steps: int) -> Terms:
        return ranks.broadcast(objective_on(steps).terms(coefficients))

    steps = agreeing_steps(job, job.problem.steps, ranks.broadcast(terms), score, terms_on)
    if steps != job.problem.steps:
        objective = objective_on(steps)
        terms, gradient = objective.terms_and_gradient(coefficients)
    with ranks.together():
        if not (terms.is_stable and np.isfinite(gradient).all()):
            raise InputError(
                f"{job.problem.steps:,} steps are too coarse to be stable for a pulse this far above the job's "
                "limit. Raise integrator.steps, or check that the coefficients are in rad/ns, or flux quanta."
            )

    caveats = [grid_warning(job, steps, terms, score), level_caveat(job, score)]
    caveats += job.problem.signal.caveats(coefficients)
    for caveat in caveats:
        if caveat and ranks.is_root:
            _log.warning("%s", caveat)

    figures = {
        **score.figures(),
        **terms.figures(),
        **job.figures(),
        "steps": steps,
        "ranks": ranks.size,
        "layout": objective.layout._asdict(),
    }
    if check_gradient:
        figures["gradient_error"] = _gradient_error(objective, coefficients, gradient)
    figures["gradient"] = gradient.tolist()
    return figures


def _gradient_error(objective: DiscreteObjective, coefficients: RealArray, gradient: RealArray) -> float:
    """Return the largest gap between the gradient and centred differences, relative to the gradient's norm.

    The differences are taken along the gradient and along three random directions.
    """
    directions = np.random.default_rng(0).normal(size=(4, len(gradient)))
    if gradient.any():
        directions[0] = gradient
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    # Such a step turns the state by about 1e-4 radians.
    problem = objective.problem
    step = 1e-4 / math.sqrt(problem.basis.knot_spacing * problem.smooth_basis.knot_spacing)
    if problem.is_flux.any():  # One flux quantum stands for many rad/ns.
        step /= max(np.abs(problem.system.symmetric[problem.is_flux]).max(), 1)

    gaps = []
    for direction in directions:
        ahead = objective.terms(coefficients + step * direction).objective
        behind = objective.terms(coefficients - step * direction).objective
        gaps.append(abs((ahead - behind) / (2 * step) - gradient @ direction))
    return float(max(gaps) / (np.linalg.norm(gradient) or 1.0))
