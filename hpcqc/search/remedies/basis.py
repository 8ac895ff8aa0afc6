"""The default splines or carriers cannot make the pulse that is needed."""

import math
from collections.abc import Iterator
from dataclasses import replace

from hpcqc.limits import MAX_COEFFICIENTS
from hpcqc.model.defaults import MOST_DOUBLINGS, missing_carriers
from hpcqc.model.pulse import in_ghz
from hpcqc.objective.stage import Stage
from hpcqc.objective.verdict import Score
from hpcqc.results.record import Record
from hpcqc.search.remedies.remedy import Advice, Impasse, Remedy

_STEPS_PER_KNOT = 3
_PAYING = 0.9  # of the infidelity: a doubling that leaves more is the last
_NO_FOOTHOLD = 0.5  # Above this infidelity, the start is to blame rather than the basis.


class _Refinement(Remedy):
    key: str

    def escape(self, stage: Stage, impasse: Impasse) -> Stage:
        """The new basis holds the old one, so the search goes on from where it is."""
        settings, terms = self.job.settings, impasse.terms
        is_open = (
            self.key in self.job.defaulted and settings.optimizer.stop_at_goal and settings.integrator.is_automatic
        )
        basis = impasse.solved.problem.basis
        if not is_open or basis.is_held or 3 * basis.size > MAX_COEFFICIENTS:
            return stage
        if not 0 < terms.room(self.goal.max_infidelity) < terms.largest < (1 if stage.attempt else _NO_FOOTHOLD):
            return stage
        return self._refined(stage, impasse)

    def _refined(self, stage: Stage, impasse: Impasse) -> Stage:
        raise NotImplementedError


class FinerSplines(_Refinement):
    key = "pulse.splines"

    def _refined(self, stage: Stage, impasse: Impasse) -> Stage:
        intervals = impasse.solved.problem.basis.intervals
        instrument, infidelity = self.job.problem.instrument, impasse.terms.largest
        most = min(self.job.problem.basis.intervals << MOST_DOUBLINGS, instrument.count if instrument else math.inf)
        if 2 * intervals > most or infidelity > _PAYING * stage.refined_from:
            return stage
        steps = max(stage.steps, _STEPS_PER_KNOT * 2 * intervals)
        return replace(stage, splines=2 * intervals + 2, refined_from=infidelity, steps=steps)

    def advice(self, record: Record, score: Score) -> Iterator[Advice]:
        basis = record.job.problem.basis
        if self.key not in self.job.defaulted and not basis.is_held and not score.meets_infidelity(self.goal):
            default = self.job.updated({self.key: None, "start.kind": "auto"}).problem.basis.splines
            finer = {self.key: max(2 * basis.intervals + 2, default)}
            yield Advice(
                3 if 2 * basis.splines < default else 2 if basis.splines < default else 1,
                "The search may not refine the job's own splines",
                finer,
            )


class MoreCarriers(_Refinement):
    key = "pulse.carriers_ghz"

    def _refined(self, stage: Stage, impasse: Impasse) -> Stage:
        missing = missing_carriers(self.job.bases.system, impasse.solved.problem.basis)
        if stage.added_carriers or not missing:
            return stage
        added = replace(stage, added_carriers=tuple((control, in_ghz(one)) for control, one in missing))
        before, after = (
            one.applied_to(self.job).updated({"integrator.steps": None}).problem.steps for one in (stage, added)
        )
        return replace(added, steps=math.ceil(stage.steps * after / before))
