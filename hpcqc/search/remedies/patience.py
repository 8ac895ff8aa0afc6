"""The iterations ran out while the search was still gaining."""

from collections.abc import Iterator

from hpcqc.objective.verdict import Score
from hpcqc.results.record import Record
from hpcqc.search.remedies.remedy import Advice, Remedy

_LATEST = 0.2  # of the iterations
_GAINING = 0.8  # the most that they may have left of the infidelity


class Patience(Remedy):
    def advice(self, record: Record, score: Score) -> Iterator[Advice]:
        limit, history = self.job.settings.optimizer.max_iterations, record.history
        if len(history) < limit:
            return
        latest = history[-max(int(_LATEST * len(history)), 5) :]
        if len(history) < 20 or latest[-1].discrete_infidelity < _GAINING * latest[0].discrete_infidelity:
            more = {"optimizer.max_iterations": max(3 * limit, 1000)}
            yield Advice(3, "It was still falling when the iterations ran out", more)
