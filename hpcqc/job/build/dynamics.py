"""How a job's search treats its decoherence, and the goals that it allows."""

import math

import numpy as np

from hpcqc.job.build.gate import ROUNDED
from hpcqc.job.schema.settings import Settings
from hpcqc.job.schema.target import LOSSLESS_GOAL, TargetTable
from hpcqc.model.operators.decoherence import WEAK_DECAY, Decoherence, least_saturated, saturated
from hpcqc.problem.cost import LOSS
from hpcqc.problem.dynamics import Dynamics
from hpcqc.problem.problem import Problem
from hpcqc.problem.target import Target
from hpcqc.problem.targets.gate import Gate
from hpcqc.runtime.errors import InputError
from hpcqc.simulation.closed.dynamics import Closed
from hpcqc.simulation.open.dynamics import Open
from hpcqc.simulation.open.first_order import FirstOrder
from hpcqc.simulation.open.lindblad import Lindblad

_ABOVE_FLOOR = 1.05  # A pulse visits guard levels, which decay faster, and the floor is only of first order.
_RUINOUS = 0.5  # a loss beside which a goal could no longer tell a good pulse from a bad one
_LOOSEST_GOAL = 1e-2  # that is chosen unasked


def build_dynamics(settings: Settings, problem: Problem, decoherence: Decoherence) -> Dynamics:
    """Choose the equation that the search solves: Schrödinger's, that with a first-order loss, or Lindblad's."""
    if not decoherence.operators:
        return Closed()
    _require_levels_to_heat(problem)
    asked = settings.objective.decoherence or "auto"
    if not isinstance(problem.target, Gate):
        if asked == "first-order":
            raise InputError(
                "objective.decoherence: the first-order loss is that of states with one common phase, and these "
                'need the full equation. Remove "first-order".'
            )
        return Lindblad(decoherence)
    if problem.target.reports:  # The target makes choices, and needs pure states for them.
        if asked == "full":
            key = "free_phases" if settings.target.free_phases else "gate"
            raise InputError(f"target.{key}: does not go with the full Lindblad equation in the search. Remove one.")
        return FirstOrder(decoherence)
    if asked == "first-order":
        return FirstOrder(decoherence)
    is_weak = decoherence.rates.max() * problem.basis.duration <= WEAK_DECAY
    if asked == "auto" and (is_weak or _has_floor(problem)):
        return FirstOrder(decoherence, may_give_way=True)
    return Lindblad(decoherence)


def _require_levels_to_heat(problem: Problem) -> None:
    """Upward jumps leave the top essential level whatever the pulse does, so the model needs the level above it."""
    for number, qudit in enumerate(problem.device.qudits if problem.device else ()):
        if qudit.lifetimes.thermal_population and qudit.is_truncated and qudit.levels == qudit.essential:
            raise InputError(
                f"system.thermal_population: heats qudit {number} out of its essential levels, and it has no guard "
                "level. Give it one, or set system.more_levels = false to trust the levels given."
            )


def floor_loss(problem: Problem) -> float | None:
    """The first-order loss that no pulse gets under, or None if there is no decoherence or no such floor is known."""
    if not (isinstance(problem.dynamics, Open) and _has_floor(problem)):
        return None
    return problem.basis.duration * problem.dynamics.decoherence.loss_rate(problem.system.essential_states())


def _has_floor(problem: Problem) -> bool:
    """Whether the target is a gate on all essential levels, with no longer-lived levels that a pulse could use."""
    system = problem.system
    is_whole_gate = isinstance(problem.target, Gate) and problem.columns == len(system.essential) > 1
    has_unknown_levels = problem.device is None and system.is_guard.any()
    return is_whole_gate and not has_unknown_levels


def is_lossy(problem: Problem) -> bool:
    """Whether the problem has decoherence or noise."""
    return isinstance(problem.dynamics, Open) or _has_noise(problem)


def _has_noise(problem: Problem) -> bool:
    return any(cost.name == LOSS for cost in problem.costs)


def has_known_floor(problem: Problem) -> bool:
    """Whether the least loss of any pulse is known.

    With noise it is not, since a pulse can echo noise away. Nor is it where a line tunes coupled qudits, since such a
    gate passes through guard levels that decay faster.
    """
    device = problem.device
    is_tuned = device is not None and bool(device.exchange and device.tuning_lines)
    return floor_loss(problem) is not None and not (_has_noise(problem) or is_tuned)


def goal_above_floor(problem: Problem) -> float:
    """The usual goal, on top of what decoherence is known to cost."""
    return rounded_up(LOSSLESS_GOAL + _ABOVE_FLOOR * saturated(floor_loss(problem) or 0.0))


def with_goal(target: TargetTable, problem: Problem) -> TargetTable:
    """The table with a goal, where a job with losses gives none.

    It lies just above the losses' floor. Where that is unknown it is loose, and a second goal holds without the losses.
    """
    if not is_lossy(problem) or "max_infidelity" in target.model_fields_set:
        return target
    if target.settle:
        return target.model_copy(update={"max_infidelity": goal_above_floor(problem)})
    if has_known_floor(problem):
        return target.model_copy(update={"max_infidelity": min(goal_above_floor(problem), _LOOSEST_GOAL)})
    coherent = target.max_coherent_infidelity
    if coherent is None and _keeps_overlaps(problem.target):
        coherent = LOSSLESS_GOAL
    return target.model_copy(update={"max_infidelity": _LOOSEST_GOAL, "max_coherent_infidelity": coherent})


def _keeps_overlaps(target: Target) -> bool:
    """Whether the target could be reached without losses, as a reset cannot."""
    before = np.abs(target.initial.conj().T @ target.initial)
    after = np.abs(target.final.conj().T @ target.final)
    return bool(np.abs(before - after).max() <= ROUNDED)


def rounded_up(infidelity: float) -> float:
    """The infidelity, rounded up to three digits and at most 1."""
    unit = 10.0 ** (math.floor(math.log10(infidelity)) - 2)
    return min(float(f"{math.ceil(infidelity / unit - 1e-9) * unit:.3g}"), 1.0)


def require_above_floor(target: TargetTable, problem: Problem) -> None:
    """Refuse a goal that decoherence rules out for every pulse."""
    loss = floor_loss(problem)
    if loss is None:
        return
    goal = target.max_infidelity
    if target.settle and loss > _RUINOUS:
        raise InputError(
            f"target.max_infidelity: decoherence ruins any such gate in {problem.basis.duration:g} ns, with a floor "
            f"above {least_saturated(loss):.2g}, so no goal is chosen for it. Check the lifetimes, or shorten the gate."
        )
    if goal < least_saturated(loss):
        raise InputError(
            f"target.max_infidelity: {goal:g} is below the floor of about {saturated(loss):.3g} that decoherence sets "
            f"for any such gate in {problem.basis.duration:g} ns. It would take a duration under "
            f"{longest_duration(goal, problem):.3g} ns. Shorten the gate, or give a higher goal."
        )


def longest_duration(goal: float, problem: Problem) -> float:
    """The duration in ns beyond which a known floor leaves this goal no room."""
    loss = floor_loss(problem)
    if not loss or goal >= 1:
        return math.inf
    return problem.basis.duration * -math.log1p(-goal) / (_ABOVE_FLOOR * loss)
