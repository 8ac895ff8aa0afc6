"""The goal holds on the ensemble, but not on some other device of the box."""

from collections.abc import Iterator
from dataclasses import replace

from hpcqc.objective.stage import Stage
from hpcqc.objective.verdict import Score
from hpcqc.results.record import Record
from hpcqc.search.remedies.remedy import Advice, Finding, Remedy, scaled

_MOST_ADDED = 8, 4  # outright, and for each dimension


class WorstDevice(Remedy):
    def correct(self, stage: Stage, finding: Finding) -> Stage:
        score, problem = finding.score, self.job.problem
        if score is None or score.meets_box(self.goal) or not any(score.worst_offsets):
            return stage
        is_full = len(stage.added_members) >= _MOST_ADDED[0] + _MOST_ADDED[1] * len(problem.box_of_devices)
        if is_full or score.worst_offsets in problem.members + stage.added_members:
            return stage
        return replace(stage, added_members=(*stage.added_members, score.worst_offsets))

    def advice(self, record: Record, score: Score) -> Iterator[Advice]:
        if score.meets_box(self.goal) or not score.held_share:
            return
        ranges = {
            key: values
            for key, values in self.job.settings.robust
            if key not in ("terms", "members") and any(values or ())
        }
        if changes := {f"robust.{key}": scaled(values, (1 + score.held_share) / 2) for key, values in ranges.items()}:
            yield Advice(2, "The nominal device meets the goal, and the edge of the ranges does not", changes)
