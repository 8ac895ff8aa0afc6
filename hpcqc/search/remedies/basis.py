"""Remedies for default splines or carriers that cannot make the pulse that is needed.

A new basis holds the old one, so the search goes on from where it is.
"""

from dataclasses import replace

from hpcqc.job.job import Job
from hpcqc.model.defaults import LEAST_FLUX_KNOT_SPACING, MOST_DOUBLINGS
from hpcqc.model.pulse.splines import in_ghz
from hpcqc.problem.grid import on_first_grid
from hpcqc.problem.stage import Stage
from hpcqc.runtime.limits import MAX_COEFFICIENTS
from hpcqc.search.remedies.remedy import Impasse, Remedy
from hpcqc.search.verification.score import room

_STEPS_PER_KNOT = 3
_LAST_DOUBLING_SHARE = 0.9  # A doubling of the splines that leaves more of the infidelity than this is the last.
_POOR_START = 0.5  # Above this infidelity, a first start is to blame rather than the basis.


class FinerSplines(Remedy):
    """Doubles the number of knot intervals."""

    def escape(self, stage: Stage, impasse: Impasse) -> Stage:
        if not _may_help(self, "pulse.splines", stage, impasse):
            return stage
        problem = self.job.problem
        intervals = 2 * impasse.solved.basis.intervals
        most_intervals = min(problem.basis.intervals << MOST_DOUBLINGS, problem.signal.most_intervals)
        if problem.is_flux.any():
            most_intervals = min(most_intervals, problem.basis.duration / LEAST_FLUX_KNOT_SPACING)
        infidelity = impasse.terms.largest
        if intervals > most_intervals or infidelity > _LAST_DOUBLING_SHARE * stage.refined_from:
            return stage
        steps = max(stage.steps, _STEPS_PER_KNOT * intervals)
        return replace(stage, splines=intervals + 2, refined_from=infidelity, steps=steps)


class MoreCarriers(Remedy):
    """Adds the carriers that the default leaves out, once, with a grid that resolves them."""

    def escape(self, stage: Stage, impasse: Impasse) -> Stage:
        if stage.added_carriers or not _may_help(self, "pulse.carriers_ghz", stage, impasse):
            return stage
        missing = self.job.bases.missing_carriers(impasse.solved.basis)
        if not missing:
            return stage
        extended = replace(stage, added_carriers=tuple((control, in_ghz(carrier)) for control, carrier in missing))
        first_grid = on_first_grid(extended.applied_to(self.job.problem))
        return replace(extended, steps=max(stage.steps, first_grid.steps))


def may_add(job: Job, key: str) -> bool:
    """Whether the search is free to add to the splines or the carriers, whichever the key names."""
    return job.may_refine(key) and job.settings.optimizer.stop_at_goal and job.settings.integrator.is_automatic


def _may_help(remedy: Remedy, key: str, stage: Stage, impasse: Impasse) -> bool:
    """Whether a larger basis is allowed, fits, and could be what the descent lacks."""
    if not may_add(remedy.job, key) or 3 * impasse.solved.basis.size > MAX_COEFFICIENTS:
        return False
    worst = 1 if stage.attempt else _POOR_START
    return 0 < room(impasse.terms, remedy.goal) < impasse.terms.largest < worst
