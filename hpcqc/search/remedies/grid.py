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
        return replace(stage, steps=refined_steps(stage.steps, disagreement)) if disagreement > 1 else stage

    def advice(self, record: Record, score: Score) -> Iterator[str]:
        if score.disagreement(record.terms, self.goal) > 1:
            yield "more integrator.steps"
