"""What to tell the user about a finished run."""

import logging

from hpcqc.errors import NOTE
from hpcqc.objective.verdict import grid_warning
from hpcqc.results.record import Record
from hpcqc.search.remedies import remedies_for

_log = logging.getLogger(__name__)


def warn_of_caveats(record: Record) -> None:
    assert record.score is not None
    warning = grid_warning(record.request, record.job.problem.steps, record.terms, record.score)
    if warning and record.status != "stopped":
        _log.warning("%s", warning)
    if (scale := record.stage.guard_scale) != 1:
        _log.warning("the search multiplied the guard weights by %.3g, as the result's job shows", scale, extra=NOTE)


def missed_advice(record: Record) -> str:
    """What was missed, and what could be tried."""
    score, settings = record.score, record.request.settings
    assert score is not None
    goal = settings.target
    if score.meets_infidelity(goal):
        missed = f"the guard population is {score.guard_population:.2e}, above {goal.max_guard_population:g}"
    else:
        missed = f"the infidelity is {score.infidelity:.2e}, above {goal.max_infidelity:g}"
    lines = ["a longer target.duration_ns"]
    if len(record.history) >= settings.optimizer.max_iterations:
        lines.insert(0, "--resume with a higher optimizer.max_iterations")
    lines += [line for remedy in remedies_for(record.request) for line in remedy.advice(record, score)]
    return f"{missed}. The best pulse is saved. Try {', '.join(lines)}, or more pulse.splines."
