"""The pulse is good, and the converter's rounding spoils it."""

from collections.abc import Iterator

from hpcqc.objective.verdict import Score
from hpcqc.results.record import Record
from hpcqc.search.remedies.remedy import Remedy


class Rounding(Remedy):
    def advice(self, record: Record, score: Score) -> Iterator[str]:
        if score.infidelity_unrounded is not None and 2 * score.infidelity_unrounded < score.infidelity:
            yield "more instrument.bits"
