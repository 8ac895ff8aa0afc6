"""Decoherence keeps the goal away, or its first-order cost misleads the search."""

from collections.abc import Iterator
from dataclasses import replace

from hpcqc.job.decoherence import floor_loss
from hpcqc.model.decoherence import saturated
from hpcqc.model.footprint import relative_cost
from hpcqc.objective.stage import Stage
from hpcqc.objective.verdict import Score
from hpcqc.results.record import Record
from hpcqc.search.remedies.remedy import Advice, Finding, Remedy, scaled

_MISLEADING = 0.1  # of the infidelity
_AFFORDABLE = 1e9  # a gradient's relative cost, which takes some seconds


class FullEquation(Remedy):
    def correct(self, stage: Stage, finding: Finding) -> Stage:
        score, problem = finding.score, self.job.problem
        is_free = self.job.settings.objective.decoherence in (None, "auto") and not problem.free_phases
        if score is None or not (finding.terms.loss and is_free) or score.meets_infidelity(self.goal):
            return stage
        error = abs(score.infidelity - score.modelled - saturated(finding.terms.loss))
        if error <= _MISLEADING * score.infidelity or (stage.is_newton and not finding.is_stuck):
            return stage
        full = self.job.updated({"objective.decoherence": "full", "integrator.steps": None}).problem
        if relative_cost(full) > _AFFORDABLE:
            return stage
        return replace(stage, is_lindblad=True, is_newton=False, steps=max(stage.steps, full.steps))

    def advice(self, record: Record, score: Score) -> Iterator[Advice]:
        is_loss = 2 * (score.coherent_infidelity or 0) < score.infidelity
        if (
            is_loss
            and floor_loss(record.job.problem, record.job.device)
            and score.infidelity > self.goal.max_infidelity
        ):
            shorter = scaled([self.goal.duration_ns], 0.9 * self.goal.max_infidelity / score.infidelity)
            yield Advice(3, "Most of that is decoherence", {"target.duration_ns": shorter, "start.kind": "auto"})
