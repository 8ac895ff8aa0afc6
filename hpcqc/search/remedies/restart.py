"""An automatic start has led nowhere."""

from collections.abc import Iterator
from dataclasses import replace

from hpcqc.objective.stage import Stage
from hpcqc.objective.verdict import Score
from hpcqc.results.record import Record
from hpcqc.search.remedies.remedy import Remedy

_MOST_RESTARTS = 5


class Restart(Remedy):
    def escape(self, stage: Stage) -> Stage:
        """Only the amplitude penalty begins anew, so that objectives remain comparable."""
        settings = self.job.settings
        if not settings.optimizer.stop_at_goal or settings.start.kind != "auto" or stage.attempt >= _MOST_RESTARTS:
            return stage
        return replace(
            stage,
            amplitude_weight=Stage.amplitude_weight,
            amplitude_threshold=Stage.amplitude_threshold,
            attempt=stage.attempt + 1,
        )

    def advice(self, record: Record, score: Score) -> Iterator[str]:
        yield "another start.seed"
