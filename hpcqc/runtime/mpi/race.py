"""Groups of ranks try for one goal at the same time, each in its own way.

The group that gets there in the fewest steps wins, and of two such the first. So the clock decides nothing.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from hpcqc.runtime.mpi.ranks import Mailbox, Ranks
from hpcqc.runtime.mpi.stopping import Stop
from hpcqc.runtime.mpi.tickets import SharedStop, tickets

Value = TypeVar("Value")
_MISSED, _FAILED = -1, -2  # in place of a count of steps


class Finish(NamedTuple, Generic[Value]):
    value: Value
    steps: int | None  # None unless it has reached the goal


class Entrant:
    """One group. Its root tells the others' once, when its work is over, and hears the same from them."""

    def __init__(self, ranks: Ranks, group: Ranks, mailbox: Mailbox, stop: Stop) -> None:
        roots = [rank for rank, is_root in enumerate(ranks.allgather(group.is_root)) if is_root]
        self.ranks, self.number, self.stop = group, ranks.place_of(group)[0], stop
        self._mailbox, self._own = mailbox, ranks.rank
        self._rivals = [root for root in roots if group.is_root and root != ranks.rank]
        self._heard: dict[int, int] = {}

    def is_overtaken(self, steps: int) -> bool:
        """On its root: whether it can no longer win, after so many. A group that has failed overtakes all."""
        self._heard.update(self._mailbox.received())
        return any(count != _MISSED and (count, rank) < (steps, self._own) for rank, count in self._heard.items())

    def run(self, work: Callable[["Entrant"], Finish[Value]], wait_for_all: Callable[[], None]) -> Finish[Value]:
        outcome = _FAILED
        try:
            with self.ranks.abort_unless_shared():
                finish = work(self)
            outcome = _MISSED if finish.steps is None else finish.steps
            return finish
        finally:
            for rank in self._rivals:
                self._mailbox.send(rank, outcome)
            wait_for_all()
            while len(self._heard) < len(self._rivals):
                self._heard.update(self._mailbox.received())


def race(work: Callable[[Entrant], Finish[Value]], groups: int, stop: Stop, ranks: Ranks) -> Value:
    """Collective. The winner's value; or if none reaches the goal, the first group's. A stop reaches them all."""
    with tickets(ranks, first=0) as desk, ranks.mailbox() as mailbox, ranks.groups(1, most=groups) as group:
        entrant = Entrant(ranks, group, mailbox, SharedStop(stop, desk))
        with ranks.together():
            value, steps = entrant.run(work, lambda: desk.leave(stop.requested))
    counts = ranks.allgather(math.inf if steps is None else steps)
    return ranks.broadcast(value, counts.index(min(counts)))
