"""The grid disagrees with the replay."""

from dataclasses import replace

from hpcqc.problem.stage import Stage
from hpcqc.search.remedies.remedy import Finding, Remedy
from hpcqc.search.verification.score import refined_steps

_INTERVAL = 100  # iterations, which take some ten times as long as a replay


class FinerGrid(Remedy):
    """Also far from the goal, since a long descent on a coarse grid fits the pulse to the grid's errors."""

    _checked = 0  # the iteration of the last replay

    def wants_finding(self, stage: Stage, iterations: int) -> bool:
        settings = self.job.settings
        return (
            settings.integrator.is_automatic
            and settings.optimizer.stop_at_goal
            and iterations >= self._checked + _INTERVAL
        )

    def correct(self, stage: Stage, finding: Finding) -> Stage:
        self._checked = finding.iterations
        if finding.score is None or not self.job.settings.integrator.is_automatic:
            return stage
        disagreement = finding.score.disagreement(finding.terms, self.job.pursued)
        if disagreement <= 1:
            return stage
        if stage.is_newton and finding.score.modelled > 2 * finding.terms.nominal:
            # The grid is all that stands in the way, and the steps will soon need one that is good for the goal.
            goal = min(self.job.pursued.max_infidelity, self.goal.max_coherent_infidelity or 1.0)
            disagreement *= max(finding.score.modelled / goal, 1)
        return replace(stage, steps=refined_steps(stage.steps, disagreement))
