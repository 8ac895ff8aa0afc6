"""All the figures of one pulse, with a check of the gradient if asked."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcqc.job.job import Job
from hpcqc.job.starts.start import basis_of, checked_coefficients, guessed, read_pulse
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import RealArray
from hpcqc.search.advice.caveats import grid_warning, level_caveat
from hpcqc.search.verification.checks import Checks
from hpcqc.search.verification.score import agreeing_steps
from hpcqc.simulation.objective import DiscreteObjective, Terms

_log = logging.getLogger(__name__)

_DIRECTIONS = 4
_ANGLE = 1e-4  # about how far a difference's step turns the state, in radians


def read_coefficients(path: Path, job: Job) -> tuple[Job, RealArray]:
    """The job in the basis of any file that could serve as its start, and that file's coefficients (D,)."""
    with located(path):
        saved = read_pulse(path, job.bases, job.settings.pulse, job.settings.start.columns)
        job = job.in_basis(basis_of(saved, job.bases))
        coefficients, notes = checked_coefficients(saved, job.problem)
    is_guessed = len(coefficients) != job.bases.default.size and not isinstance(saved, dict)
    for note in notes + [guessed(job.problem.basis)] * is_guessed:
        _log.warning("%s: %s", path, note)
    return job, coefficients


def evaluate(job: Job, coefficients: RealArray, ranks: Ranks, check_gradient: bool = False) -> dict[str, Any]:
    """The figures by their JSON keys."""
    objective = DiscreteObjective(job.problem, ranks)
    score = Checks.of(job, coefficients, ranks).whole()
    terms, gradient = objective.terms_and_gradient(coefficients)

    def terms_on(steps: int) -> Terms:
        return ranks.broadcast(_on_grid(job, steps, ranks).terms(coefficients))

    steps = agreeing_steps(job, job.problem.steps, ranks.broadcast(terms), score, terms_on)
    if steps != job.problem.steps:
        objective = _on_grid(job, steps, ranks)
        terms, gradient = objective.terms_and_gradient(coefficients)
    with ranks.together():
        if not (terms.is_stable and np.isfinite(gradient).all()):
            raise InputError(
                f"{job.problem.steps:,} steps are too coarse to be stable for a pulse this far above the job's "
                "limit. Raise integrator.steps, or check that the coefficients are in rad/ns."
            )
    caveats = [
        grid_warning(job, steps, terms, score),
        level_caveat(job, score),
        *job.problem.signal.caveats(coefficients),
    ]
    for warning in filter(None, caveats * ranks.is_root):
        _log.warning("%s", warning)
    figures = {**score.figures(), **terms.figures(), **job.figures(), "steps": steps, "ranks": ranks.size}
    figures["layout"] = objective.layout._asdict()
    if check_gradient:
        figures["gradient_error"] = _gradient_error(objective, coefficients, gradient)
    return {**figures, "gradient": gradient.tolist()}


def _on_grid(job: Job, steps: int, ranks: Ranks) -> DiscreteObjective:
    return DiscreteObjective(replace(job.problem, steps=steps), ranks)


def _gradient_error(objective: DiscreteObjective, coefficients: RealArray, gradient: RealArray) -> float:
    """The worst gap to centred differences, along the gradient and random directions, relative to its norm."""
    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, len(gradient)))
    if gradient.any():
        directions[0] = gradient
    step = _ANGLE / math.sqrt(objective.problem.basis.knot_spacing * objective.problem.smooth_basis.knot_spacing)
    gaps = []
    for direction in directions / np.linalg.norm(directions, axis=1, keepdims=True):
        ahead, behind = (objective.terms(coefficients + sign * step * direction).objective for sign in (1, -1))
        gaps.append(abs((ahead - behind) / (2 * step) - gradient @ direction))
    return float(max(gaps) / (np.linalg.norm(gradient) or 1.0))
