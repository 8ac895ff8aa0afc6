"""The default splines or carriers cannot make the pulse that is needed."""

import math
from dataclasses import replace

from hpcqc.job.job import Job
from hpcqc.model.defaults import MOST_DOUBLINGS
from hpcqc.model.pulse.splines import in_ghz
from hpcqc.problem.grid import on_first_grid
from hpcqc.problem.stage import Stage
from hpcqc.runtime.limits import MAX_COEFFICIENTS
from hpcqc.search.remedies.remedy import Impasse, Remedy
from hpcqc.search.verification.score import room

_STEPS_PER_KNOT = 3
_PAYING = 0.9  # of the infidelity: a doubling that leaves more is the last
_NO_FOOTHOLD = 0.5  # Above this infidelity, the start is to blame rather than the basis.


def may_add(job: Job, key: str) -> bool:
    """Whether the search is free to add to these splines or carriers."""
    return job.may_refine(key) and job.settings.optimizer.stop_at_goal and job.settings.integrator.is_automatic


class _Refinement(Remedy):
    key: str

    def escape(self, stage: Stage, impasse: Impasse) -> Stage:
        """The new basis holds the old one, so the search goes on from where it is."""
        basis, terms = impasse.solved.basis, impasse.terms
        if not may_add(self.job, self.key) or 3 * basis.size > MAX_COEFFICIENTS:
            return stage
        if not 0 < room(terms, self.goal) < terms.largest < (1 if stage.attempt else _NO_FOOTHOLD):
            return stage
        return self._refined(stage, impasse)

    def _refined(self, stage: Stage, impasse: Impasse) -> Stage:
        raise NotImplementedError


class FinerSplines(_Refinement):
    key = "pulse.splines"

    def _refined(self, stage: Stage, impasse: Impasse) -> Stage:
        intervals = impasse.solved.basis.intervals
        problem, infidelity = self.job.problem, impasse.terms.largest
        most = min(problem.basis.intervals << MOST_DOUBLINGS, problem.signal.most_intervals)
        if 2 * intervals > most or infidelity > _PAYING * stage.refined_from:
            return stage
        steps = max(stage.steps, _STEPS_PER_KNOT * 2 * intervals)
        return replace(stage, splines=2 * intervals + 2, refined_from=infidelity, steps=steps)


class MoreCarriers(_Refinement):
    key = "pulse.carriers_ghz"

    def _refined(self, stage: Stage, impasse: Impasse) -> Stage:
        missing = self.job.bases.missing_carriers(impasse.solved.basis)
        if stage.added_carriers or not missing:
            return stage
        added = replace(stage, added_carriers=tuple((control, in_ghz(one)) for control, one in missing))
        before, after = (on_first_grid(one.applied_to(self.job.problem)).steps for one in (stage, added))
        return replace(added, steps=math.ceil(stage.steps * after / before))
