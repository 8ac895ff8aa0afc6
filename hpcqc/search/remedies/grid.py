"""The grid disagrees with the replay."""

from collections.abc import Iterator
from dataclasses import replace

from hpcqc.objective.stage import Stage
from hpcqc.objective.verdict import Score, refined_steps
from hpcqc.results.record import Record
from hpcqc.search.remedies.remedy import Finding, Remedy


class FinerGrid(Remedy):
    def correct(self, stage: Stage, finding: Finding) -> Stage:
        if finding.score is None or not self.job.settings.integrator.is_automatic:
            return stage
        disagreement = finding.score.disagreement(finding.terms, self.goal)
        if disagreement <= 1:
            return stage
        if stage.is_newton and finding.score.modelled > 2 * finding.terms.nominal:
            # The grid is all that stands in the way, and the steps will soon need one that is good for the goal.
            disagreement *= max(finding.score.modelled / self.goal.max_infidelity, 1)
        return replace(stage, steps=refined_steps(stage.steps, disagreement))

    def advice(self, record: Record, score: Score) -> Iterator[str]:
        if score.disagreement(record.terms, self.goal) > 1:
            yield "more integrator.steps"
