"""The shortest duration that meets a job's goal: widen a bracket, then halve it, with warm starts."""

import functools
import itertools
import math
import time
import tomllib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from hpcqc.job.build.dynamics import floor_loss, has_known_floor, is_lossy, longest_duration, require_above_floor
from hpcqc.job.build.instrument import common_block, playable_duration
from hpcqc.job.job import Job
from hpcqc.job.schema.keys import flatten
from hpcqc.job.schema.tables import FILE_KEYS
from hpcqc.job.schema.validation import validate
from hpcqc.model.operators.decoherence import saturated
from hpcqc.problem.targets.function import function_of
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files import atomic
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.mpi.stopping import Stop, seconds_allowed
from hpcqc.search.advice.caveats import warn_of_caveats
from hpcqc.search.checkpoints import Checkpoints
from hpcqc.search.results.record import Record, Status, Trial
from hpcqc.search.results.result import Result, with_every_figure
from hpcqc.search.results.store.claim import claimed
from hpcqc.search.results.store.result_file import load_record, save_checkpoint
from hpcqc.search.run.optimize import saved_with_replay, solve
from hpcqc.search.run.resuming import previous_record
from hpcqc.studies.shortest.attempts import Attempt, attempts_at, is_worth_another

_GROWTH = 1.5  # of the duration, while none is met
_MOST_GROWTHS = 6  # A goal that is missed at eleven times the job's duration is missed for another reason.
_SHRINKAGE = 0.75  # of the duration, while none is missed
_MOST_SHRINKS = 20  # The identity takes no time at all.
_RESOLUTION = 0.01  # of the duration


def shortest(
    job: Job,
    path: Path | None,
    ranks: Ranks,
    resume: bool = False,
    overwrite: bool = False,
    walltime: float | None = None,
    progress: Callable[[Trial], None] | None = None,
) -> Result:
    """Find the shortest duration at which the job's goal is met. Every rank calls this.

    The file holds the best pulse and the durations tried. The attempt in progress is an ordinary optimisation, with
    its own checkpoint in a hidden file beside that one.
    """
    stop = Stop(ranks.on_root(lambda: seconds_allowed(walltime)))
    with ranks.together():
        if job.has_automatic_goal and is_lossy(job.problem) and not has_known_floor(job.problem):
            raise InputError("target.max_infidelity: `shortest` knows no floor for these losses. Give a goal.")
    request = job  # Only this one still tells an automatic goal from a given one.
    job = job.updated({"optimizer.stop_at_goal": True, "target.settle": False if is_lossy(job.problem) else None})
    scratch = None
    if path:
        path = atomic.followed(path)
        scratch = path.with_name(f".{path.name}.trial")

    def discard_scratch() -> None:
        if scratch:
            atomic.discard(scratch)

    with claimed(path, ranks, resume or overwrite), claimed(scratch, ranks, may_exist=True):
        best = None
        if resume and path:
            best = _resumed(path, job, ranks)
        else:
            ranks.on_root(discard_scratch)
        if best is not None and best.status in ("met", "missed"):
            return Result(best, path)
        if ranks.is_root:
            job.announce()
        began = time.monotonic() - (best.seconds if best else 0.0)
        trials = list(best.trials) if best else []
        checkpoints = Checkpoints(path)

        def with_trials(record: Record, status: Status) -> Record:
            seconds = time.monotonic() - began
            return replace(record, status=status, trials=tuple(trials), seconds=seconds, origin=job.to_toml())

        is_stopped = False
        while duration := _next_duration(request, trials):
            record = _run_trial(functools.partial(attempts_at, job, duration, best, trials), scratch, ranks, stop)
            is_stopped = record.status == "stopped"
            if best is None or not trials or (not is_stopped and _is_better(record, best)):
                best = record
            if is_stopped:
                break
            trials.append(_trial_of(record, duration))
            if ranks.is_root:
                checkpoints.save(with_trials(best, "running"))
                discard_scratch()
                if progress:
                    progress(trials[-1])

        assert best is not None
        if is_stopped:
            best = ranks.broadcast(with_trials(best, "stopped"))
            if path:  # There may be no time for a replay.
                ranks.on_root(functools.partial(save_checkpoint, path, best))
        else:
            best = ranks.broadcast(with_trials(best, "met" if _is_met(best) else "missed"))
            if path:
                best = saved_with_replay(path, best, ranks, stop)
    if ranks.is_root:
        warn_of_caveats(best)
    return Result(best, path)


def _resumed(path: Path, job: Job, ranks: Ranks) -> Record | None:
    """Return the record of an earlier run to go on from, or None if the search has to begin anew."""
    best = ranks.on_root(lambda: _load_earlier(path, job))
    if best is None or not _is_met(best):
        return best
    # Format 1 judged its trials without more levels, so its pulse may not hold up.
    checked = with_every_figure(replace(best, status="met"), ranks)
    return replace(checked, status=best.status) if _is_met(checked) else None


def _load_earlier(path: Path, job: Job) -> Record | None:
    """Load the file if it exists. It is refused unless `shortest` wrote it for this job."""
    if not path.exists():
        return None
    record = load_record(path)
    fix = "Choose another path, or use --overwrite."
    if record.origin is None:
        raise InputError(f"{path}: the run that wrote it was a plain optimisation. {fix}")
    before = _keys_of(record.origin)
    now = _keys_of(job.to_toml())
    changed = [key for key in before | now if before.get(key) != now.get(key) and key not in job.defaulted]
    changed += [key for key in job.differences(record.request)[0] if key in FILE_KEYS and key != "start.file"]
    if changed:
        raise InputError(f"{path}: the run that wrote it had another {changed[0]}. {fix}")
    return record.with_function(function_of(job.problem.target))


def _keys_of(toml: str) -> dict[str, object]:
    return flatten(validate(tomllib.loads(toml)).tables())


def _trial_of(record: Record, duration: float) -> Trial:
    score = record.score
    assert score is not None
    is_met = record.status == "met"
    return Trial(duration, score.infidelity, score.guard_population, met=is_met, iterations=len(record.history))


def _is_met(record: Record) -> bool:
    return record.score is not None and record.score.meets(record.job.settings.target)


def _is_better(record: Record, best: Record) -> bool:
    """A duration that is met is always shorter than the last. Until there is one, the least objective wins."""
    return _is_met(record) or (not _is_met(best) and record.terms.objective < best.terms.objective)


def _next_duration(job: Job, trials: list[Trial]) -> float | None:
    """Return the duration to try next, in ns, or None if the search is over."""
    if not trials:
        return _first_duration(job)
    met = [trial.duration_ns for trial in trials if trial.met]
    missed = [trial.duration_ns for trial in trials if not trial.met]
    if not met:
        longer = _playable(job, missed[-1] * _GROWTH)
        return longer if len(missed) <= _MOST_GROWTHS and _is_above_floor(job, longer) else None

    upper = min(met)
    missed_below = [duration for duration in missed if duration < upper]
    if not missed_below:
        # A duration that was missed at first and met later is likely near the limit. So the steps below it begin
        # just under twice the resolution, where one halving settles a miss, and then double.
        shrinkage = max(_SHRINKAGE, upper / min(missed, default=math.inf) - 0.019)
        shorter = _playable(job, min(upper * shrinkage, upper - _duration_step(job)))
        return shorter if len(met) <= _MOST_SHRINKS and shorter < upper else None

    lower = max(missed_below)
    middle = _playable(job, (upper + lower) / 2)
    if lower < (1 - _RESOLUTION) * upper and lower < middle < upper:
        return middle
    # A miss may have been the fault of a distant start, so it stands only once it has started from the nearest pulse.
    latest = next(trial for trial in reversed(trials) if trial.duration_ns in (lower, upper))
    return lower if latest.met else None


def _first_duration(job: Job) -> float:
    """Return the job's own duration; or, if decoherence leaves the goal no room there, 90% of the longest with room."""
    duration = job.problem.basis.duration
    if _is_above_floor(job, duration):
        return duration
    longest = 0.9 * longest_duration(job.settings.target.max_infidelity, job.problem)
    step = _duration_step(job)
    return _playable(job, max(longest - step, step))


def _is_above_floor(job: Job, duration: float) -> bool:
    """Tell whether the goal at this duration lies above the infidelity that decoherence alone causes."""
    changed = job.updated(
        {"target.duration_ns": duration, "start.file": None, "start.kind": None, "integrator.steps": None}
    )
    try:  # This also refuses an automatic goal that has risen with the floor until any pulse would meet it.
        require_above_floor(changed.settings.target, changed.problem)
    except InputError:
        return False
    return changed.settings.target.max_infidelity > saturated(floor_loss(changed.problem) or 0.0)


def _playable(job: Job, duration: float) -> float:
    return playable_duration(job.settings, job.problem, duration)


def _duration_step(job: Job) -> float:
    """Return the ns between two durations that the job's generator can play, or 0 if it has none."""
    block = common_block(job.settings)
    return block.duration if block else 0.0


def _run_trial(attempts: Callable[[], Iterator[Attempt]], scratch: Path | None, ranks: Ranks, stop: Stop) -> Record:
    """Return the record of the first attempt that does not miss, or else the best. Only the root builds their jobs."""
    before_resuming, checkpoint = ranks.on_root(lambda: _interrupted_attempt(attempts(), scratch))
    pending = itertools.islice(attempts(), before_resuming, None)
    missed: list[Record] = []

    def next_attempt() -> Attempt | None:
        return next(pending, None) if is_worth_another(before_resuming, missed) else None

    while attempt := ranks.on_root(next_attempt):
        record = solve(attempt.job, checkpoint, scratch, ranks, stop, tactics=attempt.tactics)
        if record.status != "missed":
            return record
        missed.append(record)
        checkpoint = None
    return min(missed, key=lambda record: record.terms.objective)


def _interrupted_attempt(attempts: Iterator[Attempt], scratch: Path | None) -> tuple[int, Record | None]:
    """Return how many attempts came before the one that left a checkpoint, and that checkpoint."""
    if scratch is None or not scratch.exists():
        return 0, None
    for index, attempt in enumerate(attempts):
        with suppress(InputError):  # The checkpoint is another attempt's.
            checkpoint = previous_record(scratch, attempt.job)
            if checkpoint and not attempt.job.differences(checkpoint.request)[1]:
                return index, checkpoint
    return 0, None
