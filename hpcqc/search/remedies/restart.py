"""An automatic start has led nowhere."""

from collections.abc import Iterator
from dataclasses import replace

from hpcqc.job.decoherence import floor_loss
from hpcqc.objective.stage import Stage
from hpcqc.objective.verdict import Score
from hpcqc.results.record import Record
from hpcqc.search.remedies.remedy import Advice, Impasse, Remedy, scaled

_MOST_RESTARTS = 5


class Restart(Remedy):
    def escape(self, stage: Stage, impasse: Impasse) -> Stage:
        """The objective stays as it is, so that the attempts remain comparable."""
        settings = self.job.settings
        if not settings.optimizer.stop_at_goal or settings.start.kind != "auto" or stage.attempt >= _MOST_RESTARTS:
            return stage
        if impasse.may_go_on:
            return stage
        return replace(
            stage,
            amplitude_weight=Stage.amplitude_weight,
            amplitude_threshold=Stage.amplitude_threshold,
            refined_from=Stage.refined_from,
            attempt=stage.attempt + 1,
        )

    def advice(self, record: Record, score: Score) -> Iterator[Advice]:
        longer = {"target.duration_ns": scaled([self.goal.duration_ns], 1.5), "start.kind": "auto"}
        if floor_loss(record.job.problem, record.job.device) is None or not score.meets_guard(self.goal):
            yield Advice(1 if score.meets_box(self.goal) else 2, "With more time, a weaker pulse would do", longer)
        if record.stage.attempt == 0:
            yield Advice(
                1, "Only one start was tried", {"start.kind": "auto", "start.seed": self.job.settings.start.seed + 1}
            )
