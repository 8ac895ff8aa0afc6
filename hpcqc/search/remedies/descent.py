"""Remedies for a descent that gets no further: another method, or another start."""

from dataclasses import replace

from hpcqc.problem.stage import Stage
from hpcqc.search.remedies.remedy import Finding, Impasse, Remedy

_MOST_RESTARTS = 5


class HandOver(Remedy):
    """Lets the job's optimiser do the rest, once Newton steps have done what they can."""

    def correct(self, stage: Stage, finding: Finding) -> Stage:
        """With the infidelity met, what is left to lower is the guard term, which the steps know only roughly."""
        is_done = finding.score is not None and finding.score.meets_infidelity(self.goal)
        return replace(stage, is_newton=False) if is_done else stage

    def escape(self, stage: Stage, impasse: Impasse) -> Stage:
        return replace(stage, is_newton=False)


class Restart(Remedy):
    """Draws another automatic start. The objective stays as it is, so that the attempts remain comparable."""

    def escape(self, stage: Stage, impasse: Impasse) -> Stage:
        if not self.may_restart or stage.attempt >= _MOST_RESTARTS or impasse.may_go_on:
            return stage
        return replace(
            stage,
            amplitude_weight=Stage.amplitude_weight,
            amplitude_threshold=Stage.amplitude_threshold,
            refined_from=Stage.refined_from,
            attempt=stage.attempt + 1,
        )
