"""The pulse is good, and the converter's rounding spoils it."""

from collections.abc import Iterator

from hpcqc.objective.verdict import Score
from hpcqc.results.record import Record
from hpcqc.search.remedies.remedy import Advice, Remedy


class Rounding(Remedy):
    def advice(self, record: Record, score: Score) -> Iterator[Advice]:
        if score.infidelity_unrounded is not None and 2 * score.infidelity_unrounded < score.largest:
            bits = (self.job.settings.instrument.bits or 0) + 2
            yield Advice(3, f"Before rounding, it is {score.infidelity_unrounded:.1e}", {"instrument.bits": bits})
