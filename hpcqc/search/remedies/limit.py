"""The penalty that stands for the amplitude limit lets the pulse pass it, or holds it back."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpcqc.model.pulse import Pulse
from hpcqc.objective.stage import Stage
from hpcqc.objective.verdict import Score
from hpcqc.results.record import Record
from hpcqc.search.remedies.remedy import Finding, Remedy

_FULL_RANGE = 0.998  # of the limit: a pulse that the limit holds back should peak above this
_NEAR_LIMIT = 0.95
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

    def advice(self, record: Record, score: Score) -> Iterator[str]:
        problem = record.job.problem
        limits = problem.amplitude_limits
        pulse = Pulse(problem.basis, record.coefficients)
        if limits is not None:
            values = pulse.weights if pulse.basis.is_held else pulse(pulse.basis.overview(16, 200_000))
            shares = limits.shares(values, np.arange(len(values))[:, None]).max(axis=(1, 2))
            if shares[:2].max() >= _NEAR_LIMIT:
                yield "a higher pulse.max_amplitude_mhz"
            if shares[2:].max(initial=0) >= _NEAR_LIMIT:
                yield "a higher pulse.max_modulus_mhz"
        if (
            problem.coefficient_limits is not None
            and (abs(record.coefficients) > _NEAR_LIMIT * problem.bounds[1]).any()
        ):
            yield "a higher pulse.max_coefficient_mhz"
