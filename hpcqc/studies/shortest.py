"""The shortest duration that meets a job's goal: widen a bracket, then halve it, with warm starts."""

import functools
import math
import time
import tomllib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcqc.cluster.ranks import Ranks
from hpcqc.cluster.stopping import Stop, seconds_allowed
from hpcqc.errors import InputError
from hpcqc.files import atomic
from hpcqc.job.decoherence import floor_loss
from hpcqc.job.instrument import whole_duration
from hpcqc.job.job import Job
from hpcqc.job.tables import FILE_KEYS, flatten
from hpcqc.job.validation import validate
from hpcqc.model.decoherence import saturated
from hpcqc.model.pulse import Pulse
from hpcqc.objective.replays import replay
from hpcqc.results.record import Record, Status, Trial
from hpcqc.results.result import Result, with_every_figure
from hpcqc.results.store.claim import claimed
from hpcqc.results.store.result_file import load_record, save_checkpoint, save_result
from hpcqc.search.advice import warn_of_caveats
from hpcqc.search.checkpoints import Checkpoints
from hpcqc.search.run import previous_record, solve

_SHRINK, _GROW = 0.75, 1.5
_MOST_GROWTHS = 6
_MOST_SHRINKS = 20  # The identity takes no time at all.
_RESOLUTION = 0.01


def shortest(
    job: Job,
    path: Path,
    ranks: Ranks,
    resume: bool = False,
    overwrite: bool = False,
    walltime: float | None = None,
    progress: Callable[[Trial], None] | None = None,
) -> Result:
    """Every rank calls this. The file holds the best pulse and the durations tried.

    The trial in progress is an ordinary optimisation, with its own checkpoint in a hidden file beside that one.
    """
    stop = Stop(ranks.on_root(lambda: seconds_allowed(walltime)))
    with ranks.together():
        if job.settings.target.settle and floor_loss(job.problem, job.device) is None:
            raise InputError("target.max_infidelity: `shortest` cannot choose this open system's goal. Give one.")
    job = job.updated(
        {"optimizer.stop_at_goal": True, "target.settle": None if job.problem.decoherence is None else False}
    )
    path = atomic.followed(path)
    scratch = path.with_name(f".{path.name}.trial")
    with claimed(path, ranks, resume or overwrite), claimed(scratch, ranks, may_exist=True):
        best = ranks.on_root(lambda: _earlier(path, job) if resume else atomic.discard(scratch))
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

        while duration := _next_duration(job, trials):
            record = _attempt(job, duration, best if any(trial.met for trial in trials) else None, scratch, ranks, stop)
            is_stopped = record.status == "stopped"
            if best is None or not trials or (not is_stopped and _is_better(record, best)):
                best = record
            if is_stopped:
                break
            assert record.score is not None
            figures = (record.score.infidelity, record.score.guard_population)
            trials.append(Trial(duration, *figures, met=record.status == "met", iterations=len(record.history)))
            if ranks.is_root:
                checkpoints.save(functools.partial(overall, best, "running"))
                atomic.discard(scratch)
                if progress:
                    progress(trials[-1])

        assert best is not None
        best = ranks.broadcast(overall(best, "stopped" if is_stopped else "met" if _is_met(best) else "missed"))
        if is_stopped:  # There may be no time for a replay.
            ranks.on_root(functools.partial(save_checkpoint, path, best))
        else:
            save_result(path, best, replay(best.job.problem, best.coefficients, ranks), ranks)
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
        return job.problem.basis.duration
    met = [trial.duration_ns for trial in trials if trial.met]
    if not met:
        longer = _playable(job, trials[-1].duration_ns * _GROW)
        return longer if len(trials) <= _MOST_GROWTHS and _is_above_floor(job, longer) else None
    missed = [trial.duration_ns for trial in trials if not trial.met and trial.duration_ns < min(met)]
    if not missed:
        shorter = _playable(job, min(min(met) * _SHRINK, min(met) - _grain(job)))
        return shorter if len(met) <= _MOST_SHRINKS and shorter < min(met) else None
    middle = _playable(job, (min(met) + max(missed)) / 2)
    if max(missed) < (1 - _RESOLUTION) * min(met) and max(missed) < middle < min(met):
        return middle
    # A miss may have been the fault of a distant start, so it stands only once it has had the nearest.
    latest = next(trial for trial in reversed(trials) if trial.duration_ns in (min(met), max(missed)))
    return max(missed) if latest.met else None


def _is_above_floor(job: Job, duration: float) -> bool:
    other = job.updated(
        {"target.duration_ns": duration, "start.file": None, "start.kind": None, "integrator.steps": None}
    )
    return other.settings.target.max_infidelity > saturated(floor_loss(other.problem, other.device) or 0.0)


def _grain(job: Job) -> float:
    table = job.settings.instrument
    return (table.granularity or 1) / table.rate_ghz if table.rate_ghz else 0.0


def _playable(job: Job, duration: float) -> float:
    """To four digits, or in whole samples of the job's instrument, with room for its filter."""
    if (instrument := job.problem.instrument) is None:
        return float(f"{duration:.4g}")
    grain = job.settings.instrument.granularity or 1
    fewest = math.ceil(instrument.fewest / grain) * grain
    return whole_duration(job.settings.instrument, max(duration, fewest * instrument.period))


def _attempt(job: Job, duration: float, met: Record | None, scratch: Path, ranks: Ranks, stop: Stop) -> Record:
    """From the shortest pulse so far, squeezed; and if that misses, from the job's own start.

    Near the shortest duration the limit binds nearly everywhere, where the optimiser alone may find what Newton steps
    have led it away from. So the squeezed pulse is also tried without them, and the own start only so.
    """

    def remaining() -> list[tuple[Job, Record | None]]:
        jobs = [_stretched(job, duration, met)]
        if met:
            starts = [met, None] if job.settings.optimizer.wants_newton else [None]
            jobs += [_stretched(job.updated({"optimizer.newton": False}), duration, start) for start in starts]
            jobs = [_with_fixed_basis(trial, job, met) for trial in jobs]
        for index, trial in enumerate(jobs):
            with suppress(InputError):  # The checkpoint is another trial's.
                if (previous := previous_record(scratch, trial)) and not trial.differences(previous.request)[1]:
                    return [(trial, previous), *((later, None) for later in jobs[index + 1 :])]
        return [(trial, None) for trial in jobs]

    missed = []
    for trial, previous in ranks.on_root(remaining):
        record = solve(trial, previous, scratch, ranks, stop)
        if record.status != "missed":
            return record
        missed.append(record)
    return min(missed, key=lambda record: record.terms.objective)


def _stretched(job: Job, duration: float, start: Record | None) -> Job:
    """The job at another duration, with a fixed grid's step kept, and a given start refitted."""
    changes: dict[str, Any] = {"target.duration_ns": duration}
    if steps := job.settings.integrator.steps:
        changes["integrator.steps"] = math.ceil(steps * duration / job.problem.basis.duration)
    if start is not None:
        changes["start.file"] = Pulse(start.job.problem.basis, start.coefficients)
    elif job.settings.start.kind == "file":
        changes["start.file"] = Pulse(job.problem.basis, job.start())
    return job.updated(changes)


def _with_fixed_basis(trial: Job, job: Job, met: Record) -> Job:
    """Below a duration that was met, a miss is to be expected, and refining the basis at each would take far longer."""
    own = job.updated(
        {"target.duration_ns": met.job.problem.basis.duration, "start.kind": "auto", "integrator.steps": None}
    )
    source = trial if own.problem.smooth_basis == met.job.problem.smooth_basis else met.job
    return trial.updated({key: flatten(source.settings.tables())[key] for key in trial.defaulted})
