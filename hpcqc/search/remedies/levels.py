"""The pulse leans on the top of a cut-off ladder, which a real device does not have."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpcqc.job.levels import with_levels
from hpcqc.objective.stage import Stage
from hpcqc.objective.verdict import Score
from hpcqc.results.record import Record
from hpcqc.search.remedies.remedy import Advice, Finding, Remedy, scaled
from hpcqc.units import MHZ


class HigherLadders(Remedy):
    def correct(self, stage: Stage, finding: Finding) -> Stage:
        """Add the levels that made a difference, and as many steps as they need for the grid to stay as fine."""
        score = finding.score
        if score is None or score.meets_more_levels(self.goal) or not any(score.needed_levels):
            return stage
        before = stage.added_levels or (0,) * len(score.needed_levels)
        added = tuple(np.add(before, score.needed_levels).tolist())
        old, new = (with_levels(self.job, levels).problem.steps for levels in (before, added))
        return replace(stage, added_levels=added, steps=math.ceil(stage.steps * new / old))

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
