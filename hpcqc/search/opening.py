"""The stage that a search begins in. It takes Newton steps, unless they are unwanted or too dear."""

import logging
from dataclasses import replace

from hpcqc.job.build.dynamics import require_above_floor
from hpcqc.job.build.noise import require_resolved_noise
from hpcqc.job.job import Job
from hpcqc.job.starts.automatic import start_for
from hpcqc.model.device.qudit import Qudit
from hpcqc.problem.levels import (
    FIRST_GUARD_QUANTA,
    PROBE_LEVELS,
    can_add,
    is_chip,
    is_large,
    is_reducible,
    probes,
    resting_device,
    truncated_qudits,
)
from hpcqc.problem.problem import Problem
from hpcqc.problem.stage import Stage
from hpcqc.runtime.errors import NOTE, InputError
from hpcqc.runtime.limits import MAX_LEVELS, describe_bytes
from hpcqc.runtime.memory import available_memory
from hpcqc.search.remedies.basis import may_add
from hpcqc.search.results.record import Record
from hpcqc.search.verification.resting_basis import require_checkable_at_rest
from hpcqc.simulation.resources.footprint import gradients_in_a_step, jacobian_bytes, require_room
from hpcqc.simulation.resources.forecast import Forecast
from hpcqc.simulation.resources.layout import searching_ranks

_log = logging.getLogger(__name__)

_MOST_GRADIENTS = 40  # about what a Newton step saves
_MEMORY_SHARE = 0.5  # of what is at hand, since the sweeps and the checks need theirs


def first_stage(job: Job, previous: Record | None, ranks: int, is_silent: bool = False) -> Stage:
    """The stage to begin in, on so many ranks.

    A resumed run goes on with the descent that it had, or with Newton steps if it now has further to go.
    """
    require_checkable(job)
    if previous is None:
        stage = fresh_stage(job)
        may_take_newton_steps = True
    else:
        stage = replace(previous.stage, settled_goal=0.0)
        may_take_newton_steps = stage.is_newton or previous.status == "met"
    if not (may_take_newton_steps and job.settings.optimizer.wants_newton):
        return replace(stage, is_newton=False)
    obstacle = _obstacle(job, stage.applied_to(job.problem, is_reduced=True), ranks)
    if obstacle is not None and not is_silent:
        _log.warning("Newton steps are skipped, since %s", obstacle, extra=NOTE)
    return replace(stage, is_newton=obstacle is None)


def fresh_stage(job: Job) -> Stage:
    """The first stage of a run that is not resumed, with the levels and members that an earlier search added.

    A chip gets a second guard level, and its sweeps keep only some states.
    """
    problem = job.problem
    stage = Stage(problem.steps, added_members=job.additions.members)
    if _is_automatic(job):
        start = start_for(problem)
        if may_add(job, "pulse.splines"):
            stage = replace(stage, splines=start.first_splines() or 0)
        if job.has_default_guard_weights:
            stage = replace(stage, guard_scale=start.guard_scale)

    added = job.additions.levels
    if problem.device and is_reducible(problem):
        stage = replace(stage, guard_quanta=FIRST_GUARD_QUANTA)
        lacking = tuple(map(_lacking_guard_levels, problem.device.qudits))
        if not added and problem.device.exchange and can_add(problem, lacking):
            added = lacking
    return stage.with_levels(problem, added) if any(added) else stage


def _is_automatic(job: Job) -> bool:
    """Whether the job leaves the start to the search, and asks only that the goal is met."""
    return job.settings.start.kind == "auto" and job.settings.optimizer.stop_at_goal


def _lacking_guard_levels(qudit: Qudit) -> int:
    """How many levels a qudit needs beyond its own, to hold all the guard quanta of a first stage."""
    if not qudit.is_truncated:
        return 0
    return max(FIRST_GUARD_QUANTA - (qudit.levels - qudit.essential), 0)


def forecast_of(job: Job, ranks: int) -> Forecast:
    """The forecast of the job's search, with Newton steps if so many ranks would take them."""
    whole, swept = fresh_stage(job).whole_and_swept(job.problem)
    is_newton = takes_jacobians(job, swept, searching_ranks(job.problem, ranks))
    has_patches = is_newton and may_start_from_patches(job, swept) and bool(start_for(swept).patches())
    return Forecast(swept, whole, is_newton, has_patches, is_newton and _depends_on_luck(job))


def _depends_on_luck(job: Job) -> bool:
    """Whether one seed may take several times the iterations of another to reach the goal."""
    return _is_automatic(job) and is_large(job.problem) and start_for(job.problem).is_blind


def may_start_from_patches(job: Job, swept: Problem) -> bool:
    """Whether the start may be joined from parts of a chip that are solved alone, as `patchwork` does."""
    return job.settings.start.kind == "auto" and is_chip(swept)


def require_checkable(job: Job) -> None:
    """Refuse now a job whose goal could never count as met."""
    problem = job.problem
    problem.target.require_match()
    require_above_floor(job.settings.target, problem)
    require_resolved_noise(job.settings.target.max_infidelity, problem)
    if problem.device and problem.device.has_moving_basis:
        require_checkable_at_rest(resting_device(problem.device))
        return
    probed_levels = probes(problem)
    if problem.device and probed_levels and is_large(problem):
        largest = max(map(problem.device.with_levels, probed_levels), key=lambda device: device.levels)
        require_room(largest, "Make the model smaller, or set system.more_levels = false to trust the levels given.")
    for k, added in zip(truncated_qudits(problem), probed_levels, strict=True):
        if not can_add(problem, added):
            raise InputError(
                f"system.more_levels: with {PROBE_LEVELS} more levels on qudit {k}, the model would outgrow the limit "
                f"of {MAX_LEVELS:,} levels, or run out of transitions, so no goal could be checked. Make the model "
                "smaller, or set more_levels = false to trust the levels given."
            )


def takes_jacobians(job: Job, problem: Problem, ranks: int) -> bool:
    """Whether the job wants Jacobians and can afford them, for its problem at some stage and on so many ranks."""
    return job.settings.optimizer.wants_newton and _obstacle(job, problem, ranks) is None


def _obstacle(job: Job, problem: Problem, ranks: int) -> str | None:
    """Say why Newton steps cannot or should not be taken, if there is a reason."""
    if not problem.target.knows_perfect_states:
        return "target.function does not say which final states are perfect"
    needed = jacobian_bytes(problem, ranks)
    available = available_memory()
    if needed > _MEMORY_SHARE * available:
        return f"they would need {describe_bytes(needed)} on a rank, of the {describe_bytes(available)} at hand"
    if job.settings.optimizer.newton:
        return None
    remedy = "optimizer.newton = true insists on them"
    futility = problem.dynamics.swept.jacobian_cost(problem).futility
    if futility:
        return f"{futility}; {remedy}"
    gradients = gradients_in_a_step(problem)
    if gradients > _MOST_GRADIENTS:
        return f"each would take as long as {gradients:,.0f} gradients; {remedy}"
    return None
