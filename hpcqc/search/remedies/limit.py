"""The penalty that stands for the amplitude limit lets the pulse pass it, or holds it back."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpcqc.job.schema import LIMIT_KEYS
from hpcqc.model.pulse import Pulse
from hpcqc.objective.stage import Stage
from hpcqc.objective.verdict import Score
from hpcqc.results.record import Record
from hpcqc.search.remedies.remedy import Advice, Finding, Remedy, scaled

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

    def advice(self, record: Record, score: Score) -> Iterator[Advice]:
        problem, table = record.job.problem, self.job.settings.pulse
        controls, shares = np.arange(problem.basis.controls), {}
        if limits := problem.amplitude_limits:
            values = Pulse(problem.basis, record.coefficients)(problem.basis.overview(16, 200_000))
            faces = limits.shares(values, controls[:, None]).max(axis=2)
            shares = dict.fromkeys(LIMIT_KEYS, faces[:2].max(axis=0)) | {"max_modulus_mhz": faces[-1]}
        if problem.coefficient_limits is not None:
            by_carrier = np.abs(record.coefficients).reshape(len(problem.basis.owners), -1).max(axis=1)
            largest = np.array([by_carrier[own].max() for own in problem.basis.carrier_slices])
            shares["max_coefficient_mhz"] = largest / problem.coefficient_limits
        reached = {key: own >= _NEAR_LIMIT for key, own in shares.items() if getattr(table, key)}
        changes = {
            f"pulse.{key}": scaled(getattr(table, key), 1 + 0.5 * own) for key, own in reached.items() if own.any()
        }
        if changes and score.meets_guard(self.goal):
            yield Advice(1 if score.held_share else 2, "The pulse reaches its limit", changes)
