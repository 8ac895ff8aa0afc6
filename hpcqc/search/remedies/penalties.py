"""Remedies for a penalty that is too weak for its own purpose, or too strong for the infidelity's goal."""

from dataclasses import replace

import numpy as np

from hpcqc.model.defaults import drive_strengths
from hpcqc.problem.stage import Stage
from hpcqc.search.remedies.remedy import Finding, Impasse, Remedy
from hpcqc.search.stall import is_far
from hpcqc.search.verification.score import Score

_FULL_RANGE = 0.998  # of the limit: a pulse that the limit holds back should peak above this
_MOST_AMPLITUDE_WEIGHT = 1e8
_GUARD_FACTOR = 4.0  # by which the guard weights change at a time
_MOST_GUARD_SCALE = 1024.0
_GUARD_PATIENCE = 15  # iterations that a weight is given to work


class AmplitudePenalty(Remedy):
    """Moves the penalty that stands for the amplitude limit, so that the pulse's peak comes just under the limit."""

    def correct(self, stage: Stage, finding: Finding) -> Stage:
        if stage.is_newton or not (finding.is_spoilt or finding.is_stuck):
            return stage
        peak = finding.peak
        threshold = stage.amplitude_threshold
        lowest = Stage.amplitude_threshold
        if peak > 1 and threshold == lowest:
            return replace(stage, amplitude_weight=min(10 * stage.amplitude_weight, _MOST_AMPLITUDE_WEIGHT))
        if peak > 1 or threshold < peak < _FULL_RANGE:
            wanted_peak = (1 + _FULL_RANGE) / 2
            return replace(stage, amplitude_threshold=max(threshold + wanted_peak - peak, lowest))
        return stage


class GuardWeights(Remedy):
    """Weighs the guard term up until its goal holds, and down while it keeps the infidelity from its own.

    That ends, because the infidelity falls in far fewer iterations than the guard population takes to rise.
    """

    _due = 0  # the first iteration at which the weights may change again

    def wants_finding(self, stage: Stage, iterations: int) -> bool:
        return stage.guard_scale > 1 and iterations >= self._due

    def correct(self, stage: Stage, finding: Finding) -> Stage:
        may_change = finding.is_stuck or finding.iterations >= self._due
        if finding.score is None or finding.has_met_goal or not may_change:
            return stage
        scale = self._next_scale(stage, finding, finding.score)
        if scale != stage.guard_scale:
            self._due = finding.iterations + _GUARD_PATIENCE
        return replace(stage, guard_scale=scale)

    def _next_scale(self, stage: Stage, finding: Finding, score: Score) -> float:
        terms = finding.terms
        scale = stage.guard_scale
        if not score.meets_guard(self.goal) and not is_far(terms, self.goal):
            may_rise = terms.guard_penalty > 0 and scale < _MOST_GUARD_SCALE
            return scale * _GUARD_FACTOR if may_rise else scale
        is_restrained = finding.is_stuck and not stage.is_newton and terms.guard_penalty > terms.discrete_infidelity
        may_relax = self.job.settings.optimizer.stop_at_goal and self.job.has_default_guard_weights
        least = 1 / _MOST_GUARD_SCALE if is_restrained and may_relax else 1.0
        return scale / _GUARD_FACTOR if scale > least else scale

    def escape(self, stage: Stage, impasse: Impasse) -> Stage:
        """Begin again with less of the guard term, where its goal has stalled or it has left no pulse at all."""
        if not self.may_restart:
            return stage
        if stage.guard_scale >= _MOST_GUARD_SCALE:
            return replace(stage, guard_scale=_GUARD_FACTOR, attempt=stage.attempt + 1)
        least = 1 / _MOST_GUARD_SCALE
        if self.job.has_default_guard_weights and stage.guard_scale > least and self._is_suppressed(impasse):
            return replace(stage, guard_scale=least, attempt=stage.attempt + 1)
        return stage

    def _is_suppressed(self, impasse: Impasse) -> bool:
        """Whether the guard term has left a pulse that is far from the goal and turns no state by half a radian."""
        problem = impasse.solved
        angle = np.abs(impasse.coefficients).max() * drive_strengths(problem.system).max() * problem.basis.duration
        return bool(angle < 0.5 and is_far(impasse.terms, self.goal) and problem.guard_weights.any())
