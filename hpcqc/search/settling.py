"""With `settle`, the goal becomes what the search reaches, if that is a working pulse."""

from hpcqc.job.build.dynamics import rounded_up
from hpcqc.job.schema.target import TargetTable
from hpcqc.search.verification.score import Score
from hpcqc.simulation.objective import Terms

_WORST = 0.05  # Nobody would call a worse pulse a working one. Or twice the goal, where a floor has put that higher


def may_settle(terms: Terms, goal: TargetTable) -> bool:
    """Whether to settle for this. With a first-order loss, the pulse's own error has to be the lesser part."""
    is_loss = not terms.loss or terms.largest <= terms.loss
    return bool(goal.settle) and is_loss and terms.largest <= terms.room(max(_WORST, 2 * goal.max_infidelity))


def settled_goal(terms: Terms, score: Score, goal: TargetTable) -> float:
    """Zero if there is no cause or no excuse for one."""
    reached = score.highest
    is_due = may_settle(terms, goal) and goal.max_infidelity < reached <= max(_WORST, 2 * goal.max_infidelity)
    return rounded_up(reached * (1 + 1e-6)) if is_due else 0.0
