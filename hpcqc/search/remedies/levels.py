"""The pulse leans on the top of a cut-off ladder, which a real device does not have; or on states left out."""

from dataclasses import replace

import numpy as np

from hpcqc.job.starts.cavity_reset import lossy_cavity
from hpcqc.problem.stage import Stage
from hpcqc.search.remedies.remedy import Finding, Remedy

_NEGLIGIBLE = 0.1  # of the goal, or of the infidelity if that is larger


class HigherLadders(Remedy):
    def correct(self, stage: Stage, finding: Finding) -> Stage:
        """Add the levels that made a difference. A reset through a cavity may miss its goal for the want of them."""
        score = finding.score
        if score is None or not any(score.needed_levels):
            return stage
        is_cramped = score.largest > self.goal.max_infidelity and lossy_cavity(self.job.problem)
        if score.meets_more_levels(self.goal) and not is_cramped:
            return stage
        return stage.with_levels(self.job.problem, tuple(np.add(stage.added_levels or 0, score.needed_levels).tolist()))


class MoreStates(Remedy):
    def correct(self, stage: Stage, finding: Finding) -> Stage:
        """One more guard quantum. The new levels of a higher ladder need that too, to be reached at all."""
        if stage.guard_quanta is None or finding.score is None:
            return stage
        is_narrow = finding.basis_error > _NEGLIGIBLE * max(self.goal.max_infidelity, finding.terms.largest)
        is_needed = is_narrow or (not finding.score.meets_more_levels(self.goal) and any(finding.score.needed_levels))
        return replace(stage, guard_quanta=stage.guard_quanta + is_needed)
