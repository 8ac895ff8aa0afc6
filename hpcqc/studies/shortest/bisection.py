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
from hpcqc.job.build.instrument import playable_duration
from hpcqc.job.job import Job
from hpcqc.job.schema.keys import flatten
from hpcqc.job.schema.tables import FILE_KEYS
from hpcqc.job.schema.validation import validate
from hpcqc.model.operators.decoherence import saturated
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
from hpcqc.studies.shortest.attempts import Attempt, at_the_limit, is_worth_another, squeezed, unaided

_SHRINK, _GROW = 0.75, 1.5
_MOST_GROWTHS = 6
_MOST_SHRINKS = 20  # The identity takes no time at all.
_RESOLUTION = 0.01
_BELOW_LONGEST = 0.9  # of the duration at which decoherence alone would take the whole goal
_FIRST_STEP = 0.019  # If it misses, one halving reaches the resolution.


def shortest(
    job: Job,
    path: Path | None,
    ranks: Ranks,
    resume: bool = False,
    overwrite: bool = False,
    walltime: float | None = None,
    progress: Callable[[Trial], None] | None = None,
) -> Result:
    """Every rank calls this. The file holds the best pulse and the durations tried.

    The attempt in progress is an ordinary optimisation, with its own checkpoint in a hidden file beside that one.
    """
    stop = Stop(ranks.on_root(lambda: seconds_allowed(walltime)))
    with ranks.together():
        if job.has_automatic_goal and is_lossy(job.problem) and not has_known_floor(job.problem):
            raise InputError("target.max_infidelity: `shortest` knows no floor for these losses. Give a goal.")
    request = job  # Only it still tells an automatic goal from a given one.
    job = job.updated({"optimizer.stop_at_goal": True, "target.settle": False if is_lossy(job.problem) else None})
    path = path and atomic.followed(path)
    scratch = path and path.with_name(f".{path.name}.trial")

    def forget_trial() -> None:
        if scratch:
            atomic.discard(scratch)

    with claimed(path, ranks, resume or overwrite), claimed(scratch, ranks, may_exist=True):
        best = ranks.on_root(lambda: _earlier(path, job) if resume and path else forget_trial())
        if best is not None and _is_met(best):  # Format 1 judged its trials without more levels.
            checked = with_every_figure(replace(best, status="met"), ranks)
            best = replace(checked, status=best.status) if _is_met(checked) else None
        if best is not None and best.status in ("met", "missed"):
            return Result(best, path)
        if ranks.is_root:
            job.announce()
        began, checkpoints = time.monotonic() - (best.seconds if best else 0.0), Checkpoints(path)
        trials, is_stopped = list(best.trials) if best else [], False

        def overall(record: Record, status: Status) -> Record:
            seconds = time.monotonic() - began
            return replace(record, status=status, trials=tuple(trials), seconds=seconds, origin=job.to_toml())

        while duration := _next_duration(request, trials):
            record = _try(functools.partial(_attempts, job, duration, best, trials), scratch, ranks, stop)
            is_stopped = record.status == "stopped"
            if best is None or not trials or (not is_stopped and _is_better(record, best)):
                best = record
            if is_stopped:
                break
            assert record.score is not None
            figures = (record.score.infidelity, record.score.guard_population)
            trials.append(Trial(duration, *figures, met=record.status == "met", iterations=len(record.history)))
            if ranks.is_root:
                checkpoints.save(overall(best, "running"))
                forget_trial()
                if progress:
                    progress(trials[-1])

        assert best is not None
        best = ranks.broadcast(overall(best, "stopped" if is_stopped else "met" if _is_met(best) else "missed"))
        if path and is_stopped:  # There may be no time for a replay.
            ranks.on_root(functools.partial(save_checkpoint, path, best))
        elif path:
            best = saved_with_replay(path, best, ranks, stop)
    if ranks.is_root:
        warn_of_caveats(best)
    return Result(best, path)


def _earlier(path: Path, job: Job) -> Record | None:
    if not path.exists():
        return None
    record = load_record(path)
    cause = "was a plain optimisation"
    if record.origin is not None:
        before, now = (flatten(validate(tomllib.loads(text)).tables()) for text in (record.origin, job.to_toml()))
        changed = [key for key in before | now if before.get(key) != now.get(key) and key not in job.defaulted]
        changed += [key for key in job.differences(record.request)[0] if key in FILE_KEYS and key != "start.file"]
        if not changed:
            return record
        cause = f"had another {changed[0]}"
    raise InputError(f"{path}: the run that wrote it {cause}. Choose another path, or use --overwrite.")


def _is_met(record: Record) -> bool:
    return record.score is not None and record.score.meets(record.job.settings.target)


def _is_better(record: Record, best: Record) -> bool:
    """A met duration is always shorter than the last. Until there is one, the least objective counts."""
    return _is_met(record) or (not _is_met(best) and record.terms.objective < best.terms.objective)


def _next_duration(job: Job, trials: list[Trial]) -> float | None:
    if not trials:
        return _first_duration(job)
    met = [trial.duration_ns for trial in trials if trial.met]
    if not met:
        longer = playable_duration(job.settings.instrument, job.problem, trials[-1].duration_ns * _GROW)
        return longer if len(trials) <= _MOST_GROWTHS and _is_above_floor(job, longer) else None
    missed = [trial.duration_ns for trial in trials if not trial.met and trial.duration_ns < min(met)]
    if not missed:
        shorter = playable_duration(
            job.settings.instrument, job.problem, min(min(met) * _shrinkage(trials), min(met) - _grain(job))
        )
        return shorter if len(met) <= _MOST_SHRINKS and shorter < min(met) else None
    middle = playable_duration(job.settings.instrument, job.problem, (min(met) + max(missed)) / 2)
    if max(missed) < (1 - _RESOLUTION) * min(met) and max(missed) < middle < min(met):
        return middle
    # A miss may have been the fault of a distant start, so it stands only once it has had the nearest.
    latest = next(trial for trial in reversed(trials) if trial.duration_ns in (min(met), max(missed)))
    return max(missed) if latest.met else None


def _first_duration(job: Job) -> float:
    """The job's own, unless decoherence leaves the goal no room there."""
    own = job.problem.basis.duration
    if _is_above_floor(job, own):
        return own
    longest = _BELOW_LONGEST * longest_duration(job.settings.target.max_infidelity, job.problem)
    return playable_duration(job.settings.instrument, job.problem, max(longest - _grain(job), _grain(job)))


def _shrinkage(trials: list[Trial]) -> float:
    """A duration that was missed once is likely near the limit, so the steps below it begin small, and double."""
    met = min(trial.duration_ns for trial in trials if trial.met)
    overturned = min((trial.duration_ns for trial in trials if not trial.met), default=math.inf)
    return max(_SHRINK, met / overturned - _FIRST_STEP)


def _is_above_floor(job: Job, duration: float) -> bool:
    other = job.updated(
        {"target.duration_ns": duration, "start.file": None, "start.kind": None, "integrator.steps": None}
    )
    try:  # An automatic goal rises with the floor, until any pulse would meet it.
        require_above_floor(other.settings.target, other.problem)
    except InputError:
        return False
    return other.settings.target.max_infidelity > saturated(floor_loss(other.problem) or 0.0)


def _grain(job: Job) -> float:
    table = job.settings.instrument
    return (table.granularity or 1) / table.rate_ghz if table.rate_ghz else 0.0


def _attempts(job: Job, duration: float, best: Record | None, trials: list[Trial]) -> Iterator[Attempt]:
    """Each is made only when it is asked for."""
    if best is None or not any(trial.met for trial in trials):
        yield unaided(job, duration)
    elif all(trial.met for trial in trials):
        yield squeezed(job, duration, best)
    else:
        yield from at_the_limit(job, duration, best, sum(trial.duration_ns == duration for trial in trials))


def _try(plan: Callable[[], Iterator[Attempt]], scratch: Path | None, ranks: Ranks, stop: Stop) -> Record:
    """The first attempt that does not miss, or else the best. Only the root makes the plan."""
    made, previous = ranks.on_root(lambda: _interrupted(plan(), scratch))
    pending = itertools.islice(plan(), made, None)
    missed: list[Record] = []
    while attempt := ranks.on_root(lambda: next(pending, None) if is_worth_another(made, missed) else None):
        record = solve(attempt.job, None if missed else previous, scratch, ranks, stop, tactics=attempt.tactics)
        if record.status != "missed":
            return record
        missed.append(record)
    return min(missed, key=lambda record: record.terms.objective)


def _interrupted(attempts: Iterator[Attempt], scratch: Path | None) -> tuple[int, Record | None]:
    """How many attempts came before the one that left a checkpoint, and that checkpoint."""
    if scratch is None or not scratch.exists():
        return 0, None
    for index, attempt in enumerate(attempts):
        with suppress(InputError):  # The checkpoint is another attempt's.
            previous = previous_record(scratch, attempt.job)
            if previous and not attempt.job.differences(previous.request)[1]:
                return index, previous
    return 0, None
