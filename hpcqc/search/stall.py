"""Whether a descent still gets anywhere."""

import math
from collections import deque
from collections.abc import Sequence

from hpcqc.job.schema.settings import OptimizerTable
from hpcqc.job.schema.target import TargetTable
from hpcqc.search.evaluator import Point
from hpcqc.search.results.record import LEAST_GAIN, PATIENCE, Iteration
from hpcqc.simulation.objective import Terms

_FAR_FROM_GOAL = 20.0  # times the goal
_DWARFING = 10.0
_PLATEAU, _QUICKENING = 0.3, 1.5
_TOO_LONG = 300  # iterations to the goal, at the present rate
_LEAST_POWER = 2.0  # of the count of iterations: few descents under a binding limit fall faster, and most like 1/n
_FEWEST_FOR_A_RATE, _LEAST_FALL = 3, 0.98
_WITHIN_REACH = 1e-4  # an infidelity under which the remedies decide the outcome, and the pace does not


def is_far(terms: Terms, goal: TargetTable) -> bool:
    return terms.discrete_infidelity > _FAR_FROM_GOAL * goal.max_infidelity


class Pace:
    """The point of least merit so far, at each of a descent's latest iterations."""

    def __init__(self, start: Point) -> None:
        self._leaders = deque([start], maxlen=PATIENCE + 1)

    def add(self, leader: Point) -> None:
        self._leaders.append(leader)

    @property
    def has_moved(self) -> bool:
        return len(self._leaders) > 1

    @property
    def has_gained(self) -> bool:
        before, now = self._leaders[0], self._leaders[-1]
        return before.merit - now.merit > 0.01 * abs(now.merit)

    @property
    def is_stalled(self) -> bool:
        """Near a merit of 1, it is the fidelity's growth that counts.

        Where the guard term dwarfs the infidelity, it can go on falling for a thousand iterations that bring the
        goal no nearer.
        """
        if len(self._leaders) <= PATIENCE:
            return False
        before, now = self._leaders[0], self._leaders[-1]
        infidelity = now.terms.discrete_infidelity
        if now.terms.guard_penalty > _DWARFING * infidelity and 2 * infidelity > before.terms.discrete_infidelity:
            return True
        middle = self._leaders[PATIENCE // 2].merit
        is_leaving = now.merit > _PLATEAU and middle - now.merit > max(
            _QUICKENING * (before.merit - middle), 1e-5
        )  # a plateau
        return not is_leaving and before.merit - now.merit <= LEAST_GAIN * min(abs(before.merit), abs(1 - before.merit))

    def is_worth_waiting(self, goal: TargetTable) -> bool:
        """Whether a descent that has ended may simply go on: it is slow, or has stalled with the goal in sight."""
        terms = self._leaders[-1].terms
        is_in_sight = not is_far(terms, goal) or terms.guard_penalty > _DWARFING * terms.discrete_infidelity
        return is_in_sight if self.is_stalled else self.is_slow(goal)

    def is_slow(self, goal: TargetTable) -> bool:
        """Whether it gains, but so little that a remedy is worth a try. A plateau says nothing of the rate to come."""
        before, now = (point.terms.largest for point in (self._leaders[0], self._leaders[-1]))
        room = self._leaders[-1].terms.room(goal.max_infidelity)
        if len(self._leaders) <= PATIENCE or not 0 < room < now < _PLATEAU:
            return False
        return _TOO_LONG * math.log(max(before / now, 1)) < PATIENCE * math.log(now / room)


def seconds_to_goal(history: Sequence[Iteration], goal: float) -> float | None:
    """If the infidelity goes on falling by the factor of its latest iterations. A plateau says nothing of that."""
    if len(history) < _FEWEST_FOR_A_RATE:
        return None
    before, now = history[-max(_FEWEST_FOR_A_RATE, min(len(history) // 2, PATIENCE))], history[-1]
    if not goal < now.discrete_infidelity < min(_PLATEAU, _LEAST_FALL * before.discrete_infidelity):
        return None
    fall = math.log(before.discrete_infidelity / now.discrete_infidelity)
    return (now.seconds - before.seconds) * math.log(now.discrete_infidelity / goal) / fall


def is_out_of_reach(history: Sequence[Iteration], room: float, max_iterations: int) -> bool:
    """Whether a run would not reach its goal in time, if its infidelity fell as a power of the count of iterations.

    The power is that of the run's second half, or a hopeful one. A low limit on the iterations ends the run soon
    enough, so it does not count. A plateau says nothing of the rate to come.
    """
    count, aim = len(history), max(room, _WITHIN_REACH)
    if count < PATIENCE:
        return False
    before, now = (min(row.discrete_infidelity for row in rows) for rows in (history[: count // 2], history))
    if not aim < now < _PLATEAU:
        return False
    allowed = max(max_iterations, OptimizerTable.model_fields["max_iterations"].default)
    return max(math.log2(before / now), _LEAST_POWER) * math.log(allowed / count) < math.log(now / aim)
