"""Newton steps have done what they can, and the job's optimiser is to do the rest."""

from dataclasses import replace

from hpcqc.problem.stage import Stage
from hpcqc.search.remedies.remedy import Finding, Impasse, Remedy


class HandOver(Remedy):
    def correct(self, stage: Stage, finding: Finding) -> Stage:
        """With the infidelity met, what is left to lower is the guard term, which the steps know only roughly."""
        is_done = finding.score is not None and finding.score.meets_infidelity(self.goal)
        return replace(stage, is_newton=False) if is_done else stage

    def escape(self, stage: Stage, impasse: Impasse) -> Stage:
        return replace(stage, is_newton=False)
