"""The goal holds on the ensemble, but not on some other device of the box."""

from dataclasses import replace

from hpcqc.problem.problem import Problem
from hpcqc.problem.stage import Stage
from hpcqc.search.remedies.remedy import Finding, Remedy

_MOST_ADDED = 8, 4  # outright, and for each dimension


def is_full(stage: Stage, problem: Problem) -> bool:
    return len(stage.added_members) >= _MOST_ADDED[0] + _MOST_ADDED[1] * len(problem.box_of_devices)


class WorstDevice(Remedy):
    def correct(self, stage: Stage, finding: Finding) -> Stage:
        score, problem = finding.score, self.job.problem
        if score is None or score.meets_box(self.goal) or not any(score.worst_offsets):
            return stage
        if is_full(stage, problem) or score.worst_offsets in problem.members + stage.added_members:
            return stage
        return replace(stage, added_members=(*stage.added_members, score.worst_offsets))
