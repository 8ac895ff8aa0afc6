"""The iterations ran out while the search was still gaining."""

from collections.abc import Iterator

from hpcqc.objective.verdict import Score
from hpcqc.results.record import Record
from hpcqc.search.remedies.remedy import Advice, Remedy
from hpcqc.search.stall import is_gaining


class Patience(Remedy):
    def advice(self, record: Record, score: Score) -> Iterator[Advice]:
        limit, history = self.job.settings.optimizer.max_iterations, record.history
        if len(history) >= limit and is_gaining(history):
            more = {"optimizer.max_iterations": max(3 * limit, 1000)}
            yield Advice(3, "It was still falling when the iterations ran out", more)
