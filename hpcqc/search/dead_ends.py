"""Verdicts after which no further search can help, since what spoils the goal is not the pulse."""

from hpcqc.job.build.robust import untunable_charges
from hpcqc.job.job import Job
from hpcqc.problem.stage import Stage
from hpcqc.search.remedies.ensemble import is_full
from hpcqc.search.verification.offset_charges import has_only_whole_charges
from hpcqc.search.verification.score import Score

_BEYOND_LUCK = 1.5  # times the goal. What rounding costs differs by some 30% from one pulse to the next.


def is_dead_end(job: Job, stage: Stage, score: Score) -> bool:
    return _rounding_spoils(job, score) or _charge_spoils(job, stage, score)


def _rounding_spoils(job: Job, score: Score) -> bool:
    """The sweeps leave it out, so they cannot lower it."""
    if score.infidelity_unrounded is None:
        return False
    allowed = score.allowed(job.settings.target)
    rounding = score.largest - score.infidelity_unrounded
    return score.infidelity_unrounded <= allowed and rounding > _BEYOND_LUCK * (allowed - score.losses)


def _charge_spoils(job: Job, stage: Stage, score: Score) -> bool:
    """At some offset charges the pulse's tones cannot follow, or the ensemble has no room for all that matter."""
    problem = job.problem
    if score.meets_box(job.settings.target):
        return False
    is_left_out = is_full(stage, problem) and score.worst_offsets not in problem.members + stage.added_members
    return bool(untunable_charges(problem)) or (is_left_out and has_only_whole_charges(problem))
