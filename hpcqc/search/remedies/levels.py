"""The pulse leans on the top of a cut-off ladder, which a real device does not have."""

import numpy as np

from hpcqc.job.stage import Stage
from hpcqc.search.remedies.remedy import Finding, Remedy


class HigherLadders(Remedy):
    def correct(self, stage: Stage, finding: Finding) -> Stage:
        """Add the levels that made a difference."""
        score = finding.score
        if score is None or score.meets_more_levels(self.goal) or not any(score.needed_levels):
            return stage
        return stage.with_levels(self.job.posed, tuple(np.add(stage.added_levels or 0, score.needed_levels).tolist()))
