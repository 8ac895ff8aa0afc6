"""The counter-rotating terms, which the sweeps leave out, spoil the goal."""

from dataclasses import replace

from hpcqc.problem.stage import Stage
from hpcqc.search.remedies.remedy import Finding, Remedy
from hpcqc.search.verification.score import Score, room

_NEGLIGIBLE = 0.1  # of what the goal leaves for the sweeps' infidelity, or of that infidelity if it is larger


class AimOff(Remedy):
    """By the latest pulse's correction. Where no one correction serves, the search goes to the laboratory frame."""

    def correct(self, stage: Stage, finding: Finding) -> Stage:
        score = finding.score
        if score is None or score.meets_infidelity(self.goal):
            return stage
        if not stage.applied_to(self.job.problem).lacks_counter_rotating:
            return stage
        matters = abs(score.counter_rotating_change) > _NEGLIGIBLE * max(
            room(finding.terms, self.goal), finding.terms.nominal
        )
        if score.counter_rotating is None:  # The sweeps are of density matrices.
            is_spoilt = score.largest - score.counter_rotating_change <= score.allowed(self.goal) < score.largest
            return stage.in_laboratory(self.job.problem) if is_spoilt and (matters or finding.is_stuck) else stage
        if matters:
            return replace(stage, counter_rotating=score.counter_rotating)
        return stage.in_laboratory(self.job.problem) if self._differs_over_box(stage, finding, score) else stage

    def _differs_over_box(self, stage: Stage, finding: Finding, score: Score) -> bool:
        """Whether a device fails with its own correction, and passes with ease in the sweeps, with the nominal one."""
        is_member = score.worst_offsets in self.job.problem.members + stage.added_members
        has_passed = finding.terms.largest < room(finding.terms, self.goal) / 2
        return finding.is_stuck and is_member and has_passed and not score.meets_box(self.goal)
