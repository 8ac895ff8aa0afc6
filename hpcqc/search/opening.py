"""How a search begins: with Newton steps, unless they are unwanted or too dear."""

import logging
from dataclasses import replace

from hpcqc.errors import NOTE
from hpcqc.job.job import Job
from hpcqc.limits import available_memory, describe_bytes
from hpcqc.model.footprint import gradients_in_a_step, jacobian_bytes
from hpcqc.objective.stage import Stage
from hpcqc.results.record import Record

_log = logging.getLogger(__name__)

_MOST_GRADIENTS = 40  # about what a Newton step saves
_MEMORY_SHARE = 0.5  # of what is at hand, since a node has other ranks too
_NEGLIGIBLE_BYTES = 20e6


def first_stage(job: Job, previous: Record | None, ranks: int) -> Stage:
    """A resumed run goes on in the phase that it was in, or with Newton steps if it now has further to go."""
    stage = previous.stage if previous else Stage(job.problem.steps)
    is_open = previous is None or stage.is_newton or previous.status == "met"
    if not (is_open and job.settings.optimizer.wants_newton):
        return replace(stage, is_newton=False)
    if obstacle := _obstacle(job, ranks):
        _log.warning("Newton steps are skipped, since %s", obstacle, extra=NOTE)
    return replace(stage, is_newton=obstacle is None)


def takes_jacobians(job: Job, ranks: int) -> bool:
    return job.settings.optimizer.wants_newton and _obstacle(job, ranks) is None


def _obstacle(job: Job, ranks: int) -> str | None:
    needed = jacobian_bytes(job.problem, ranks)
    if needed > _NEGLIGIBLE_BYTES and needed > _MEMORY_SHARE * (available := available_memory()):
        return f"they would need {describe_bytes(needed)} on a rank, of the {describe_bytes(available)} at hand"
    if job.settings.optimizer.newton is None and (cost := gradients_in_a_step(job.problem)) > _MOST_GRADIENTS:
        return f"each would take as long as {cost:,.0f} gradients; optimizer.newton = true insists on them"
    return None
