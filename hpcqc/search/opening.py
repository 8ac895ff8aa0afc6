"""How a search begins: with Newton steps, unless they are unwanted or too dear."""

import logging
from dataclasses import replace

from hpcqc.job.build.dynamics import require_above_floor
from hpcqc.job.build.noise import require_resolved_noise
from hpcqc.job.job import Job
from hpcqc.job.starts.automatic import start_for
from hpcqc.problem.levels import (
    FIRST_GUARD_QUANTA,
    PROBE_LEVELS,
    can_add,
    is_chip,
    is_large,
    is_reducible,
    probes,
    truncated_qudits,
)
from hpcqc.problem.problem import Problem
from hpcqc.problem.stage import Stage
from hpcqc.runtime.errors import NOTE, InputError
from hpcqc.runtime.limits import MAX_LEVELS, describe_bytes
from hpcqc.runtime.memory import available_memory
from hpcqc.search.remedies.basis import may_add
from hpcqc.search.results.record import Record
from hpcqc.simulation.resources.footprint import gradients_in_a_step, jacobian_bytes, require_room
from hpcqc.simulation.resources.forecast import Forecast
from hpcqc.simulation.resources.layout import searching_ranks

_log = logging.getLogger(__name__)

_MOST_GRADIENTS = 40  # about what a Newton step saves
_MEMORY_SHARE = 0.5  # of what is at hand, since the sweeps and the checks need theirs
_NEGLIGIBLE_BYTES = 20e6


def first_stage(job: Job, previous: Record | None, ranks: int, is_silent: bool = False) -> Stage:
    """A resumed run goes on in the phase that it was in, or with Newton steps if it now has further to go."""
    require_checkable(job)
    stage = replace(previous.stage, settled_goal=0.0) if previous else fresh_stage(job)
    is_open = previous is None or stage.is_newton or previous.status == "met"
    if not (is_open and job.settings.optimizer.wants_newton):
        return replace(stage, is_newton=False)
    if (obstacle := _obstacle(job, stage.applied_to(job.problem, is_reduced=True), ranks)) and not is_silent:
        _log.warning("Newton steps are skipped, since %s", obstacle, extra=NOTE)
    return replace(stage, is_newton=obstacle is None)


def fresh_stage(job: Job) -> Stage:
    """With what an earlier search added. A chip gets a second guard level, and keeps only some states."""
    problem, added = job.problem, job.additions.levels
    stage = Stage(problem.steps, added_members=job.additions.members)
    if job.settings.start.kind == "auto" and job.settings.optimizer.stop_at_goal:
        start = start_for(problem)
        if may_add(job, "pulse.splines"):
            stage = replace(stage, splines=start.first_splines() or 0)
        if job.has_default_guard_weights:
            stage = replace(stage, guard_scale=start.guard_scale)
    if problem.device and is_reducible(problem):
        stage = replace(stage, guard_quanta=FIRST_GUARD_QUANTA)
        lacking = tuple(
            max(FIRST_GUARD_QUANTA + qudit.essential - qudit.levels, 0) if qudit.is_truncated else 0
            for qudit in problem.device.qudits
        )
        if not added and problem.device.exchange and can_add(problem, lacking):
            added = lacking
    return stage.with_levels(problem, added) if any(added) else stage


def forecast_of(job: Job, ranks: int) -> Forecast:
    """With Newton steps if so many ranks would take them."""
    whole, swept = fresh_stage(job).whole_and_swept(job.problem)
    is_newton = takes_jacobians(job, swept, searching_ranks(job.problem, ranks))
    has_patches = is_newton and may_start_from_patches(job, swept) and bool(start_for(swept).patches())
    return Forecast(swept, whole, is_newton, has_patches, is_newton and _depends_on_luck(job))


def _depends_on_luck(job: Job) -> bool:
    """Whether one seed may take several times the iterations of another to reach the goal."""
    is_automatic = job.settings.start.kind == "auto" and job.settings.optimizer.stop_at_goal
    return is_automatic and is_large(job.problem) and start_for(job.problem).is_blind


def may_start_from_patches(job: Job, swept: Problem) -> bool:
    return job.settings.start.kind == "auto" and is_chip(swept)


def require_checkable(job: Job) -> None:
    """Refuse now a job whose goal could never count as met."""
    job.problem.target.require_match()
    require_above_floor(job.settings.target, job.problem)
    require_resolved_noise(job.settings.target.max_infidelity, job.problem)
    problem = job.problem
    if problem.device and (added := probes(problem)) and is_large(problem):
        largest = max(map(problem.device.with_levels, added), key=lambda device: device.levels)
        fix = "Make the model smaller, or set system.more_levels = false to trust the levels given."
        require_room(largest, fix)
    for k, probe in zip(truncated_qudits(job.problem), probes(job.problem), strict=True):
        if not can_add(job.problem, probe):
            raise InputError(
                f"system.more_levels: with {PROBE_LEVELS} more levels on qudit {k}, the model would outgrow the limit "
                f"of {MAX_LEVELS:,} levels, or run out of transitions, so no goal could be checked. Make the model "
                "smaller, or set more_levels = false to trust the levels given."
            )


def takes_jacobians(job: Job, problem: Problem, ranks: int) -> bool:
    """For the job's problem at some stage."""
    return job.settings.optimizer.wants_newton and _obstacle(job, problem, ranks) is None


def _obstacle(job: Job, problem: Problem, ranks: int) -> str | None:
    if not problem.target.knows_perfect_states:
        return "target.function does not say which final states are perfect"
    needed = jacobian_bytes(problem, ranks)
    if needed > _NEGLIGIBLE_BYTES and needed > _MEMORY_SHARE * (available := available_memory()):
        return f"they would need {describe_bytes(needed)} on a rank, of the {describe_bytes(available)} at hand"
    if job.settings.optimizer.newton:
        return None
    reason = problem.dynamics.swept.jacobian_cost(problem).futility
    if not reason and (cost := gradients_in_a_step(problem)) > _MOST_GRADIENTS:
        reason = f"each would take as long as {cost:,.0f} gradients"
    return reason and f"{reason}; optimizer.newton = true insists on them"
