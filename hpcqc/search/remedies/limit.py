"""The penalty that stands for the amplitude limit lets the pulse pass it, or holds it back."""

from dataclasses import replace

from hpcqc.problem.stage import Stage
from hpcqc.search.remedies.remedy import Finding, Remedy

_FULL_RANGE = 0.998  # of the limit: a pulse that the limit holds back should peak above this
_FACTOR, _MOST_WEIGHT = 10.0, 1e8


class AmplitudePenalty(Remedy):
    def correct(self, stage: Stage, finding: Finding) -> Stage:
        """Move the penalty, if it acts, so that the pulse's peak comes just under the limit."""
        if stage.is_newton or not (finding.is_spoilt or finding.is_stuck):
            return stage
        peak, threshold, lowest = finding.peak, stage.amplitude_threshold, Stage.amplitude_threshold
        if peak > 1 and threshold == lowest:
            return replace(stage, amplitude_weight=min(_FACTOR * stage.amplitude_weight, _MOST_WEIGHT))
        if peak > 1 or threshold < peak < _FULL_RANGE:
            return replace(stage, amplitude_threshold=max(threshold + (1 + _FULL_RANGE) / 2 - peak, lowest))
        return stage
