"""The searches that `shortest` makes at one duration.

Near the shortest duration the amplitude limit binds nearly everywhere, and there are many local optima, most of them
poor. Which kind a start has led to shows early, so several starts that are soon given up find more than one long run.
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
from hpcqc.search.results.record import Iteration, Record
from hpcqc.search.search import Tactics
from hpcqc.search.stall import is_out_of_reach
from hpcqc.simulation.objective import Terms

_FEWEST_ATTEMPTS = 3  # At one duration, two starts can end a factor of a hundred apart.
_MOST_DRAWS = 6  # Where a duration can only just be met, about one start in five meets it.
_NEAR_MISS = 0.015  # Where the first attempts all stay above this infidelity, further ones hardly ever meet the goal.
_GUARD_SCALE = 0.25  # A search comes to this by itself here, but only after a stall, when it would be given up.
_THRESHOLD = 0.99  # of the limit, where the penalty begins: what the pulse lacks in amplitude, it needs in time


@dataclass(frozen=True)
class _Impatient(Tactics):
    settings: Settings
    saves_result = False  # That takes as long as a short attempt, and `shortest` saves the one that counts.

    def gives_up(self, history: Sequence[Iteration], terms: Terms) -> bool:
        room = terms.room(self.settings.target.max_infidelity)
        return is_out_of_reach(history, room, self.settings.optimizer.max_iterations)


@dataclass(frozen=True)
class _AtTheLimit(_Impatient):
    """Where the limit binds everywhere, a Newton step costs as much as a hundred of the optimiser's."""

    guard_scale: float

    def opening(self, stage: Stage) -> Stage:
        return replace(stage, is_newton=False, guard_scale=self.guard_scale, amplitude_threshold=_THRESHOLD)


class Attempt(NamedTuple):
    job: Job
    tactics: Tactics


def unaided(job: Job, duration: float) -> Attempt:
    """Until a duration is met, each gets all that `optimize` would do."""
    return Attempt(stretched(job, duration), Tactics())


def squeezed(job: Job, duration: float, met: Record) -> Attempt:
    """From the shortest pulse so far. A miss is to be expected, so the search may not spend time on refining."""
    own = stretched(job, duration)
    trial = own.updated(_basis(job, own, met) | {"start.file": _pulse(met)})
    return Attempt(trial, _Impatient(own.settings))


def at_the_limit(job: Job, duration: float, met: Record, earlier_trials: int) -> Iterator[Attempt]:
    """From that pulse, and then from starts that the earlier trials of this duration have not had."""
    own, effort = stretched(job, duration), job.settings.optimizer
    changes = _basis(job, own, met)
    if splines := _doubled_splines(own):
        changes["pulse.splines"] = max(splines, changes["pulse.splines"])
    if effort.method == "auto" and not effort.options:  # It needs as many iterations as IPOPT, in a third of the time.
        changes["optimizer.method"] = "lbfgsb"
    is_guard_free = job.has_default_guard_weights and job.settings.target.max_guard_population is None
    tactics = _AtTheLimit(own.settings, _GUARD_SCALE if is_guard_free else 1.0)
    # Without the levels that it was made with, the pulse would be at the top of a ladder, which the guard term forbids.
    warm = own.updated(changes | {"start.file": _pulse(met)})
    yield Attempt(replace(warm, additions=Additions(levels=met.stage.added_levels)), tactics)

    # Those of a search's restarts, since the pulse above descends from its first start.
    first = 1 + earlier_trials * _MOST_DRAWS
    draws = range(first, first + _MOST_DRAWS) if job.settings.start.kind == "auto" else range(earlier_trials, 1)
    for draw in draws:
        yield Attempt(own.updated(changes | {"start.file": Pulse(own.problem.basis, own.start(draw))}), tactics)


def is_worth_another(earlier: int, missed: Sequence[Record]) -> bool:
    """After these attempts at one duration, and so many before a stop, of which nothing is kept."""
    if not missed or earlier + len(missed) < _FEWEST_ATTEMPTS:
        return True
    rows = [row for record in missed for row in record.history]
    is_near = any(row.discrete_infidelity < _NEAR_MISS for row in rows)
    return is_near and len(rows) < missed[0].request.settings.optimizer.max_iterations


def stretched(job: Job, duration: float) -> Job:
    """The job at another duration, with a fixed grid's step kept, and a given start refitted."""
    changes: dict[str, Any] = {"target.duration_ns": duration}
    if steps := job.settings.integrator.steps:
        changes["integrator.steps"] = math.ceil(steps * duration / job.problem.basis.duration)
    if job.settings.start.kind == "file":
        changes["start.file"] = Pulse(job.problem.basis, job.start())
    return job.updated(changes)


def _pulse(record: Record) -> Pulse:
    return Pulse(record.job.problem.basis, record.coefficients)


def _basis(job: Job, own: Job, met: Record) -> dict[str, Any]:
    """The keys that the job left open: the defaults of this duration, unless the pulse that was met has others."""
    default = stretched(job, met.job.problem.basis.duration)
    source = own if default.problem.smooth_basis == met.job.problem.smooth_basis else met.job
    return {key: flatten(source.settings.tables())[key] for key in job.defaulted}


def _doubled_splines(job: Job) -> int | None:
    """Where a search could double them. A pulse that keeps to its limit has to turn faster than the default allows."""
    basis, is_open = job.problem.basis, job.may_refine("pulse.splines") and job.settings.integrator.is_automatic
    fits = 3 * basis.size <= MAX_COEFFICIENTS and 2 * basis.intervals <= job.problem.signal.most_intervals
    return 2 * basis.intervals + 2 if is_open and fits else None
