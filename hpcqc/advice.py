"""What to tell the user about a finished run."""

import logging

from hpcqc.arrays import MHZ
from hpcqc.errors import NOTE
from hpcqc.figures import grid_warning
from hpcqc.record import Record

_log = logging.getLogger(__name__)

_NEAR_LIMIT = 0.95


def warn_of_caveats(record: Record) -> None:
    if record.status != "stopped" and (warning := _coarse_grid_warning(record)):
        _log.warning("%s", warning)
    if (scale := record.stage.guard_scale) != 1:
        _log.warning("the search multiplied the guard weights by %.3g, as the result's job shows", scale, extra=NOTE)


def _coarse_grid_warning(record: Record) -> str | None:
    assert record.score is not None
    return grid_warning(record.request, record.job.problem.steps, record.terms, record.score)


def missed_advice(record: Record) -> str:
    """What was missed, and the likeliest remedies first."""
    score, settings, problem = record.score, record.request.settings, record.job.problem
    assert score is not None
    goal, remedies = settings.target, []
    if score.meets_infidelity(goal):
        missed = f"the guard population is {score.guard_population:.2e}, above {goal.max_guard_population:g}"
    else:
        missed = f"the infidelity is {score.infidelity:.2e}, above {goal.max_infidelity:g}"
    if _coarse_grid_warning(record):
        remedies.append("more integrator.steps")
    if len(record.history) >= settings.optimizer.max_iterations:
        remedies.append("--resume with a higher optimizer.max_iterations")
    remedies.append("a longer target.duration_ns")
    limits = problem.amplitude_limits
    if limits is not None and score.amplitude_mhz >= _NEAR_LIMIT * limits.min() / MHZ:
        remedies.append("a higher pulse.max_amplitude_mhz")
    if (abs(record.coefficients) > _NEAR_LIMIT * problem.box).any():
        remedies.append("a higher pulse.max_coefficient_mhz")
    if score.meets_guard(goal) and record.terms.objective > 10 * score.infidelity:
        remedies.append("lower objective.guard_weights or objective.tikhonov")
    remedies += ["more pulse.splines", "another start.seed"]
    return f"{missed}. The best pulse is saved. Try {', '.join(remedies[:-1])}, or {remedies[-1]}."
