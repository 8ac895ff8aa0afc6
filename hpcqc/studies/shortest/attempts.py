"""The searches that `shortest` makes at one duration.

Near the shortest duration the amplitude limit binds nearly everywhere, and there are many local optima, most of them
poor. A poor one shows early, so several searches that are soon given up find more than one long search does.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from hpcqc.job.job import Additions, Job
from hpcqc.job.schema.keys import flatten
from hpcqc.job.schema.settings import Settings
from hpcqc.model.pulse.splines import Pulse
from hpcqc.problem.stage import Stage
from hpcqc.runtime.limits import MAX_COEFFICIENTS
from hpcqc.search.results.record import Iteration, Record, Trial
from hpcqc.search.search import Tactics
from hpcqc.search.stall import is_out_of_reach
from hpcqc.simulation.objective import Terms

_FEWEST_ATTEMPTS = 3  # At one duration, two starts can end a factor of a hundred apart.
_MOST_RANDOM_STARTS = 6  # Where a duration can only just be met, about one start in five meets it.
_NEAR_MISS = 0.015  # Where the first attempts all stay above this infidelity, further ones hardly ever meet the goal.
_GUARD_SCALE = 0.25  # A search would weaken the leakage penalty so too, but only after a stall, when it is given up.
_AMPLITUDE_THRESHOLD = 0.99  # of the limit, where its penalty begins. Any amplitude that goes unused costs time.


@dataclass(frozen=True)
class _Impatient(Tactics):
    """Gives a search up as soon as its goal is out of reach."""

    settings: Settings
    saves_result = False  # That takes as long as a short attempt, and `shortest` saves the one that counts.

    def gives_up(self, history: Sequence[Iteration], terms: Terms) -> bool:
        room = terms.room(self.settings.target.max_infidelity)
        return is_out_of_reach(history, room, self.settings.optimizer.max_iterations)


@dataclass(frozen=True)
class _AtTheLimit(_Impatient):
    """Takes no Newton steps, since one costs as much as a hundred iterations where the limit binds everywhere."""

    guard_scale: float

    def opening(self, stage: Stage) -> Stage:
        return replace(stage, is_newton=False, guard_scale=self.guard_scale, amplitude_threshold=_AMPLITUDE_THRESHOLD)


class Attempt(NamedTuple):
    job: Job
    tactics: Tactics


def attempts_at(job: Job, duration: float, best: Record | None, trials: Sequence[Trial]) -> Iterator[Attempt]:
    """Yield the searches to make at this duration, in order. `best` is the best record of the earlier trials."""
    fresh = _at_duration(job, duration)
    if best is None or not any(trial.met for trial in trials):
        # Until a duration is met, each gets all that `optimize` would do.
        yield Attempt(fresh, Tactics())
    elif all(trial.met for trial in trials):
        # Squeeze the shortest pulse so far. A miss is to be expected, so no time is spent on refining.
        warm = fresh.updated(_basis_keys(job, fresh, best) | {"start.file": _pulse(best)})
        yield Attempt(warm, _Impatient(fresh.settings))
    else:
        earlier_trials = sum(trial.duration_ns == duration for trial in trials)
        yield from _attempts_at_the_limit(job, fresh, best, earlier_trials)


def _attempts_at_the_limit(job: Job, fresh: Job, met: Record, earlier_trials: int) -> Iterator[Attempt]:
    """Start from the shortest pulse that was met, and then from starts that this duration has not had yet.

    `fresh` is the job at the duration to try.
    """
    changes = _basis_keys(job, fresh, met)
    if splines := _doubled_splines(fresh):
        changes["pulse.splines"] = max(splines, changes["pulse.splines"])
    optimizer = job.settings.optimizer
    if optimizer.method == "auto" and not optimizer.options:
        changes["optimizer.method"] = "lbfgsb"  # It needs as many iterations as IPOPT, in a third of the time.
    may_weaken_guard = job.has_default_guard_weights and job.settings.target.max_guard_population is None
    tactics = _AtTheLimit(fresh.settings, _GUARD_SCALE if may_weaken_guard else 1.0)

    # Without the levels that it was made with, the pulse would be at the top of a ladder, which the guard term forbids.
    warm = fresh.updated(changes | {"start.file": _pulse(met)})
    yield Attempt(replace(warm, additions=Additions(levels=met.stage.added_levels)), tactics)

    for number in _untried_starts(job, earlier_trials):
        start = Pulse(fresh.problem.basis, fresh.start(number))
        yield Attempt(fresh.updated(changes | {"start.file": start}), tactics)


def _untried_starts(job: Job, earlier_trials: int) -> Sequence[int]:
    """Return the numbers, for `Job.start`, of the starts that the earlier trials of one duration have not had."""
    if job.settings.start.kind == "auto":
        # Start 0 is left out, since the pulse that was met descends from it.
        first = 1 + earlier_trials * _MOST_RANDOM_STARTS
        return range(first, first + _MOST_RANDOM_STARTS)
    # A start that the job gives is the only one.
    return [0] if earlier_trials == 0 else []


def is_worth_another(before_resuming: int, missed: Sequence[Record]) -> bool:
    """Tell whether to go on at one duration after these misses, and so many attempts of a run that was stopped."""
    if not missed or before_resuming + len(missed) < _FEWEST_ATTEMPTS:
        return True
    iterations = [iteration for record in missed for iteration in record.history]
    came_near = any(iteration.discrete_infidelity < _NEAR_MISS for iteration in iterations)
    return came_near and len(iterations) < missed[0].request.settings.optimizer.max_iterations


def _at_duration(job: Job, duration: float) -> Job:
    """Return the job at another duration. A fixed grid keeps its time step, and a given start is refitted."""
    changes: dict[str, Any] = {"target.duration_ns": duration}
    if steps := job.settings.integrator.steps:
        changes["integrator.steps"] = math.ceil(steps * duration / job.problem.basis.duration)
    if job.settings.start.kind == "file":
        changes["start.file"] = Pulse(job.problem.basis, job.start())
    return job.updated(changes)


def _pulse(record: Record) -> Pulse:
    return Pulse(record.job.problem.basis, record.coefficients)


def _basis_keys(job: Job, fresh: Job, met: Record) -> dict[str, Any]:
    """Fill in the keys that the job left open: as in `fresh`, unless the pulse that was met needed another basis."""
    default_when_met = _at_duration(job, met.job.problem.basis.duration).problem.smooth_basis
    source = fresh if default_when_met == met.job.problem.smooth_basis else met.job
    values = flatten(source.settings.tables())
    return {key: values[key] for key in job.defaulted}


def _doubled_splines(job: Job) -> int | None:
    """Return the splines on twice as many knots, or None if a search could not refine the job so.

    A pulse that stays at its limit has to turn faster than the default basis allows.
    """
    basis = job.problem.basis
    may_refine = job.may_refine("pulse.splines") and job.settings.integrator.is_automatic
    fits = 3 * basis.size <= MAX_COEFFICIENTS and 2 * basis.intervals <= job.problem.signal.most_intervals
    if may_refine and fits:
        return 2 * basis.intervals + 2
    return None
