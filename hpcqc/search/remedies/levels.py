"""The pulse leans on the top of a cut-off ladder, which a real device does not have."""

from collections.abc import Iterator

import numpy as np

from hpcqc.objective.stage import Stage
from hpcqc.objective.verdict import Score
from hpcqc.results.record import Record
from hpcqc.search.remedies.remedy import Advice, Finding, Remedy, scaled
from hpcqc.units import MHZ


class HigherLadders(Remedy):
    def correct(self, stage: Stage, finding: Finding) -> Stage:
        """Add the levels that made a difference."""
        score = finding.score
        if score is None or score.meets_more_levels(self.goal) or not any(score.needed_levels):
            return stage
        return stage.with_levels(self.job, tuple(np.add(stage.added_levels or 0, score.needed_levels).tolist()))

    def advice(self, record: Record, score: Score) -> Iterator[Advice]:
        if score.levels_converged is False or (
            not score.meets_more_levels(self.goal) and score.largest <= self.goal.max_infidelity
        ):
            peak = 0.6 * score.amplitude_mhz
            lower = scaled(
                np.minimum(record.job.problem.drive_sizes / MHZ, peak).tolist(),
                record.job.problem.system.driven.any(axis=1),
            )
            yield Advice(2, "The pulse climbs the ladders", {"pulse.max_amplitude_mhz": lower, "start.kind": "auto"})
