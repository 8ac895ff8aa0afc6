"""The guard term is too weak for its own goal, or too strong for the infidelity's."""

from collections.abc import Iterator
from dataclasses import replace

from hpcqc.objective.stage import Stage
from hpcqc.objective.verdict import Score
from hpcqc.results.record import Record
from hpcqc.search.remedies.remedy import Finding, Remedy
from hpcqc.search.stall import is_far

_PATIENCE = 15  # iterations that a weight is given to work
_FACTOR, _MOST_SCALE = 4.0, 1024.0


class GuardWeights(Remedy):
    """Weighs the guard term up until its goal holds, and down while it keeps the infidelity from its own.

    That ends, because the infidelity falls in far fewer iterations than the guard population takes to rise.
    """

    _due = 0  # the first iteration at which the weights may change again

    def wants_finding(self, stage: Stage, iterations: int) -> bool:
        return stage.guard_scale > 1 and iterations >= self._due

    def correct(self, stage: Stage, finding: Finding) -> Stage:
        if finding.score is None or finding.has_met_goal or not (finding.is_stuck or finding.iterations >= self._due):
            return stage
        scale = self._scale(stage, finding, finding.score)
        if scale != stage.guard_scale:
            self._due = finding.iterations + _PATIENCE
        return replace(stage, guard_scale=scale)

    def _scale(self, stage: Stage, finding: Finding, score: Score) -> float:
        terms, scale = finding.terms, stage.guard_scale
        if not score.meets_guard(self.goal) and not is_far(terms, self.goal):
            return scale * _FACTOR if terms.guard_penalty > 0 and scale < _MOST_SCALE else scale
        is_held_back = finding.is_stuck and not stage.is_newton and terms.guard_penalty > terms.discrete_infidelity
        may_relax = self.job.settings.optimizer.stop_at_goal and self.job.has_default_guard_weights
        least = 1 / _MOST_SCALE if is_held_back and may_relax else 1.0
        return scale / _FACTOR if scale > least else scale

    def advice(self, record: Record, score: Score) -> Iterator[str]:
        if score.meets_guard(self.goal) and record.terms.objective > 10 * score.infidelity:
            yield "lower objective.guard_weights or objective.tikhonov"
