"""The guard term is too weak for its own goal, or too strong for the infidelity's."""

from dataclasses import replace

import numpy as np

from hpcqc.model.defaults import drive_strengths
from hpcqc.problem.stage import Stage
from hpcqc.search.remedies.remedy import Finding, Impasse, Remedy
from hpcqc.search.stall import is_far
from hpcqc.search.verification.score import Score

_PATIENCE = 15  # iterations that a weight is given to work
_NO_ANGLE = 0.5  # radians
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
        is_restrained = finding.is_stuck and not stage.is_newton and terms.guard_penalty > terms.discrete_infidelity
        may_relax = self.job.settings.optimizer.stop_at_goal and self.job.has_default_guard_weights
        least = 1 / _MOST_SCALE if is_restrained and may_relax else 1.0
        return scale / _FACTOR if scale > least else scale

    def escape(self, stage: Stage, impasse: Impasse) -> Stage:
        """Begin again with less of the guard term, where its goal has stalled or it has left no pulse at all."""
        settings, problem = self.job.settings, impasse.solved
        if not settings.optimizer.stop_at_goal or settings.start.kind != "auto":
            return stage
        if stage.guard_scale >= _MOST_SCALE:
            return replace(stage, guard_scale=_FACTOR, attempt=stage.attempt + 1)
        angle = np.abs(impasse.coefficients).max() * drive_strengths(problem.system).max() * problem.basis.duration
        is_suppressed = angle < _NO_ANGLE and is_far(impasse.terms, self.goal) and problem.guard_weights.any()
        if is_suppressed and self.job.has_default_guard_weights and stage.guard_scale > 1 / _MOST_SCALE:
            return replace(stage, guard_scale=1 / _MOST_SCALE, attempt=stage.attempt + 1)
        return stage
