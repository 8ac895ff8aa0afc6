"""An automatic start has led nowhere."""

from dataclasses import replace

from hpcqc.problem.stage import Stage
from hpcqc.search.remedies.remedy import Impasse, Remedy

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
