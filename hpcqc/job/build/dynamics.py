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


def floor_loss(problem: Problem) -> float | None:
    """The first-order loss that no pulse gets under. It is known for a gate with no better levels to go to."""
    return _floor(problem, problem.dynamics.decoherence) if isinstance(problem.dynamics, Open) else None


def _floor(problem: Problem, decoherence: Decoherence) -> float | None:
    system = problem.system
    is_gate = isinstance(problem.target, Gate) and problem.columns == len(system.essential) > 1
    if not is_gate or (problem.device is None and system.is_guard.any()):
        return None
    return problem.basis.duration * decoherence.loss_rate(system.essential_states())


def build_dynamics(settings: Settings, problem: Problem, decoherence: Decoherence) -> Dynamics:
    if not decoherence.operators:
        return Closed()
    asked, is_gate = settings.objective.decoherence or "auto", isinstance(problem.target, Gate)
    if asked == "first-order" and not is_gate:
        raise InputError(
            "objective.decoherence: the first-order loss is that of states with one common phase, and these "
            'need the full equation. Remove "first-order".'
        )
    if is_gate and problem.target.reports:  # Its choices are made from pure states.
        if asked == "full":
            key = "free_phases" if settings.target.free_phases else "gate"
            raise InputError(f"target.{key}: does not go with the full Lindblad equation in the search. Remove one.")
        return FirstOrder(decoherence)
    is_weak = decoherence.rates.max() * problem.basis.duration <= WEAK_DECAY or _floor(problem, decoherence) is not None
    if asked == "first-order" or (asked == "auto" and is_gate and is_weak):
        return FirstOrder(decoherence, may_give_way=asked == "auto")
    return Lindblad(decoherence)


def is_lossy(problem: Problem) -> bool:
    return isinstance(problem.dynamics, Open) or _has_noise(problem)


def _has_noise(problem: Problem) -> bool:
    return any(cost.name == LOSS for cost in problem.costs)


def has_known_floor(problem: Problem) -> bool:
    """Noise has none, since a pulse can echo it away."""
    return floor_loss(problem) is not None and not _has_noise(problem)


def goal_above_floor(problem: Problem) -> float:
    """The usual goal, on top of what decoherence is known to cost."""
    return rounded_up(LOSSLESS_GOAL + _ABOVE_FLOOR * saturated(floor_loss(problem) or 0.0))


def with_goal(target: TargetTable, problem: Problem) -> TargetTable:
    """Where a job with losses gives none: just above their floor, or else a loose one beside one without the losses."""
    if not is_lossy(problem) or "max_infidelity" in target.model_fields_set:
        return target
    if target.settle:
        return target.model_copy(update={"max_infidelity": goal_above_floor(problem)})
    if has_known_floor(problem):
        return target.model_copy(update={"max_infidelity": min(goal_above_floor(problem), _LOOSEST_GOAL)})
    coherent = target.max_coherent_infidelity or (LOSSLESS_GOAL if _keeps_overlaps(problem.target) else None)
    return target.model_copy(update={"max_infidelity": _LOOSEST_GOAL, "max_coherent_infidelity": coherent})


def _keeps_overlaps(target: Target) -> bool:
    """Whether it could be reached without losses, as a reset cannot."""
    before, after = (np.abs(states.conj().T @ states) for states in (target.initial, target.final))
    return bool(np.abs(before - after).max() <= ROUNDED)


def rounded_up(infidelity: float) -> float:
    """To three digits."""
    unit = 10.0 ** (math.floor(math.log10(infidelity)) - 2)
    return min(float(f"{math.ceil(infidelity / unit - 1e-9) * unit:.3g}"), 1.0)


def require_above_floor(target: TargetTable, problem: Problem) -> None:
    loss, goal = floor_loss(problem), target.max_infidelity
    if loss is not None and target.settle and loss > _RUINOUS:
        raise InputError(
            f"target.max_infidelity: decoherence ruins any such gate in {problem.basis.duration:g} ns, with a floor "
            f"above {least_saturated(loss):.2g}, so no goal is chosen for it. Check the lifetimes, or shorten the gate."
        )
    if loss is not None and goal < least_saturated(loss):
        raise InputError(
            f"target.max_infidelity: {goal:g} is below the floor of about {saturated(loss):.3g} that decoherence sets "
            f"for any such gate in {problem.basis.duration:g} ns. It would take a duration under "
            f"{longest_duration(goal, problem):.3g} ns. Shorten the gate, or give a higher goal."
        )


def longest_duration(goal: float, problem: Problem) -> float:
    """In ns, beyond which a known floor leaves this goal no room."""
    loss = floor_loss(problem)
    return problem.basis.duration * -math.log1p(-goal) / (_ABOVE_FLOOR * loss) if loss and goal < 1 else math.inf
