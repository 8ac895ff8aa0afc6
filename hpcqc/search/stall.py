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
_PLATEAU = 0.3  # Above this infidelity, the rate so far says nothing of the rate to come.
_TOO_MANY_ITERATIONS = 300  # to the goal, at the present rate
_HOPEFUL_POWER = 2.0  # of the count of iterations: few descents under a binding limit fall faster, and most like 1/n
_WITHIN_REACH = 1e-4  # an infidelity under which the remedies decide the outcome, and the pace does not


def is_far(terms: Terms, goal: TargetTable) -> bool:
    return terms.discrete_infidelity > _FAR_FROM_GOAL * goal.max_infidelity


def _is_dwarfed_by_guard(terms: Terms) -> bool:
    return terms.guard_penalty > 10 * terms.discrete_infidelity


class Pace:
    """How fast a descent gains, by the point of least merit so far at each of its latest iterations."""

    def __init__(self, start: Point) -> None:
        self._leaders = deque([start], maxlen=PATIENCE + 1)

    def add(self, leader: Point) -> None:
        self._leaders.append(leader)

    @property
    def _oldest(self) -> Point:
        return self._leaders[0]

    @property
    def _latest(self) -> Point:
        return self._leaders[-1]

    @property
    def _is_too_early(self) -> bool:
        return len(self._leaders) <= PATIENCE

    @property
    def has_moved(self) -> bool:
        return len(self._leaders) > 1

    @property
    def has_gained(self) -> bool:
        """Whether the merit has fallen by more than 1%."""
        return self._oldest.merit - self._latest.merit > 0.01 * abs(self._latest.merit)

    @property
    def is_stalled(self) -> bool:
        """Whether the latest iterations have gained next to nothing."""
        if self._is_too_early:
            return False
        oldest, latest = self._oldest, self._latest
        # A large guard term can go on falling for a thousand iterations that bring the goal no nearer.
        is_above_half = 2 * latest.terms.discrete_infidelity > oldest.terms.discrete_infidelity
        if is_above_half and _is_dwarfed_by_guard(latest.terms):
            return True
        if self._is_leaving_plateau:
            return False
        scale = min(abs(oldest.merit), abs(1 - oldest.merit))  # Near a merit of 1, the fidelity's growth counts.
        return oldest.merit - latest.merit <= LEAST_GAIN * scale

    @property
    def _is_leaving_plateau(self) -> bool:
        """Whether the later half of the iterations has gained half as much again as the earlier half."""
        middle = self._leaders[PATIENCE // 2]
        earlier_gain = self._oldest.merit - middle.merit
        later_gain = middle.merit - self._latest.merit
        return self._latest.merit > _PLATEAU and later_gain > max(1.5 * earlier_gain, 1e-5)

    def is_worth_waiting(self, goal: TargetTable) -> bool:
        """Whether a descent that has ended may simply go on: it is slow, or has stalled with the goal in sight."""
        if not self.is_stalled:
            return self.is_slow(goal)
        terms = self._latest.terms
        return not is_far(terms, goal) or _is_dwarfed_by_guard(terms)

    def is_slow(self, goal: TargetTable) -> bool:
        """Whether the descent gains so little that a remedy is worth a try."""
        before = self._oldest.terms.largest
        now = self._latest.terms.largest
        room = self._latest.terms.room(goal.max_infidelity)
        if self._is_too_early or not 0 < room < now < _PLATEAU:
            return False
        return _TOO_MANY_ITERATIONS * math.log(max(before / now, 1)) < PATIENCE * math.log(now / room)


def seconds_to_goal(history: Sequence[Iteration], goal: float) -> float | None:
    """The time left if the infidelity goes on falling at its latest rate, or None if it has no such rate yet."""
    fewest = 3
    if len(history) < fewest:
        return None
    span = max(fewest, min(len(history) // 2, PATIENCE))
    before, now = history[-span], history[-1]
    is_falling = now.discrete_infidelity < 0.98 * before.discrete_infidelity
    if not (is_falling and goal < now.discrete_infidelity < _PLATEAU):
        return None
    fall = math.log(before.discrete_infidelity / now.discrete_infidelity)
    return (now.seconds - before.seconds) * math.log(now.discrete_infidelity / goal) / fall


def is_out_of_reach(history: Sequence[Iteration], room: float, max_iterations: int) -> bool:
    """Whether a run would not get under `room` in time, if its infidelity fell as a power of the count of iterations.

    A low limit on the iterations ends the run soon enough, so it does not count.
    """
    count = len(history)
    if count < PATIENCE:
        return False
    now = min(row.discrete_infidelity for row in history)
    aim = max(room, _WITHIN_REACH)
    if not aim < now:
        return False
    allowed = max(max_iterations, OptimizerTable.model_fields["max_iterations"].default)
    return _HOPEFUL_POWER * math.log(allowed / count) < math.log(now / aim)
