"""The shortest duration that meets a job's goal: widen a bracket, then halve it, with warm starts."""

import functools
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from hpcqc.errors import InputError
from hpcqc.job.job import Job
from hpcqc.parallel import Ranks
from hpcqc.record import Record, Status, Trial
from hpcqc.replay.score import replay
from hpcqc.result import Result
from hpcqc.search.checkpoints import Checkpoints
from hpcqc.search.run import claimed, solve
from hpcqc.stopping import Stop, seconds_allowed
from hpcqc.store.result_file import load_record, save_result

_SHRINK, _GROW = 0.75, 1.5
_MOST_GROWTHS = 6
_MOST_SHRINKS = 20  # The identity takes no time at all.
_RESOLUTION = 0.01
_DERIVED = ("target.duration_ns", "start.", "pulse.splines", "pulse.carriers_ghz")


def shortest(
    job: Job,
    path: Path,
    ranks: Ranks,
    resume: bool = False,
    overwrite: bool = False,
    walltime: float | None = None,
    progress: Callable[[Trial], None] | None = None,
) -> Result:
    """Every rank calls this. The file holds the best pulse and the durations tried, and is saved after each."""
    stop = Stop(ranks.on_root(lambda: seconds_allowed(walltime)))
    job = job.updated({"optimizer.stop_at_goal": True})
    with claimed(path, ranks, resume or overwrite):
        best = ranks.on_root(lambda: _earlier(path, job)) if resume else None
        if best is not None and best.status in ("met", "missed"):
            return Result(best, path)
        if ranks.is_root:
            job.announce()
        began, checkpoints = time.monotonic() - (best.seconds if best else 0.0), Checkpoints(path)
        trials, is_stopped = list(best.trials) if best else [], False

        def overall(record: Record, status: Status) -> Record:
            return replace(record, status=status, trials=tuple(trials), seconds=time.monotonic() - began)

        while not is_stopped and (duration := _next_duration(job.problem.basis.duration, trials)):
            record, iterations = _attempt(job, duration, best, ranks, stop)
            is_stopped = record.status == "stopped"
            if best is None or (not is_stopped and _is_better(record, best)):
                best = record
            if not is_stopped:
                assert record.score is not None
                score = record.score
                trials.append(
                    Trial(duration, score.infidelity, score.guard_population, record.status == "met", iterations)
                )
                if progress and ranks.is_root:
                    progress(trials[-1])
            if ranks.is_root:
                checkpoints.save(functools.partial(overall, best, "running"))

        assert best is not None
        best = ranks.broadcast(overall(best, "stopped" if is_stopped else "met" if _is_met(best) else "missed"))
        save_result(path, best, replay(best.job.problem, best.coefficients, ranks), ranks)
    return Result(best, path)


def _earlier(path: Path, job: Job) -> Record | None:
    if not path.exists():
        return None
    record = load_record(path)
    changed = [key for keys in job.differences(record.request) for key in keys if not key.startswith(_DERIVED)]
    if changed or (record.status in ("met", "missed") and not record.trials):
        cause = f"had another {changed[0]}" if changed else "was a plain optimisation"
        raise InputError(f"{path}: the run that wrote it {cause}. Choose another path, or use --overwrite.")
    return record


def _is_met(record: Record) -> bool:
    return record.score is not None and record.score.meets(record.job.settings.target)


def _is_better(record: Record, best: Record) -> bool:
    """A met duration is always shorter than the last. Until there is one, the least objective counts."""
    return _is_met(record) or (not _is_met(best) and record.terms.objective < best.terms.objective)


def _next_duration(first: float, trials: list[Trial]) -> float | None:
    if not trials:
        return first
    met = [trial.duration_ns for trial in trials if trial.met]
    if not met:
        return _rounded(trials[-1].duration_ns * _GROW) if len(trials) <= _MOST_GROWTHS else None
    missed = [trial.duration_ns for trial in trials if not trial.met and trial.duration_ns < min(met)]
    if not missed:
        return _rounded(min(met) * _SHRINK) if len(met) <= _MOST_SHRINKS else None
    return _rounded((min(met) + max(missed)) / 2) if max(missed) < (1 - _RESOLUTION) * min(met) else None


def _rounded(duration: float) -> float:
    return float(f"{duration:.4g}")


def _attempt(job: Job, duration: float, best: Record | None, ranks: Ranks, stop: Stop) -> tuple[Record, int]:
    """From the shortest pulse so far, squeezed; and if that misses, from the job's own start."""
    starts = [{"start.file": Result(best)}, {}] if best is not None and _is_met(best) else [{}]
    records: list[Record] = []
    for start in starts:
        with ranks.together():
            trial = job.updated({"target.duration_ns": duration, **start})
        records.append(solve(trial, None, None, ranks, stop))
        if records[-1].status != "missed":
            break
    nearest = records[-1] if records[-1].status != "missed" else min(records, key=lambda one: one.terms.objective)
    return nearest, sum(len(record.history) for record in records)
