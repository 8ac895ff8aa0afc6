"""`optimize`: claim the output, pick up where an earlier run left off, search, and save."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcqc.advice import warn_of_caveats
from hpcqc.errors import InputError
from hpcqc.files.atomic import OutputLock, followed, require_usable
from hpcqc.job.job import Job
from hpcqc.parallel import Ranks
from hpcqc.record import Record
from hpcqc.result import Result
from hpcqc.search import policy
from hpcqc.search.checkpoints import Checkpoints
from hpcqc.search.optimizers.choice import choose
from hpcqc.search.search import Progress, Search
from hpcqc.search.workers import Workers
from hpcqc.stopping import Stop, seconds_allowed
from hpcqc.store.result_file import load_record


def optimize(
    job: Job,
    output: str | os.PathLike[str] | None = None,
    comm: Any = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    walltime: float | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find the job's pulse. Every rank of `comm` calls this, and gets the result; see its `status`.

    `output` is the result file, and the checkpoint while the run lasts; None writes nothing. `resume` continues
    from it if it exists. After `walltime` seconds the run stops and saves; in a Slurm job the default is the
    job's own. The root calls `progress` with the count and the row of each iteration.
    """
    if not isinstance(job, Job):
        raise TypeError("optimize takes a Job. Make one with Job.load or Job.from_dict.")
    ranks = Ranks(comm)
    stop = Stop(ranks.on_root(lambda: seconds_allowed(walltime)))
    path = None if output is None else followed(output)
    with claimed(path, ranks, resume or overwrite):
        previous = ranks.on_root(lambda: previous_record(path, job)) if path and resume else None
        if ranks.is_root:
            job.announce()
        record = solve(job, previous, path, ranks, stop, progress, is_alone=True)
    if ranks.is_root:
        warn_of_caveats(record)
    return Result(record, path)


@contextmanager
def claimed(path: Path | None, ranks: Ranks, may_exist: bool) -> Iterator[None]:
    """Hold the output against other runs, having checked that it can be written."""
    if path is None:
        yield
        return
    lock = OutputLock(path)

    def claim() -> None:
        require_output(path, may_exist)
        lock.require()
        require_output(path, may_exist)  # Whoever had the lock may have written it meanwhile.

    try:
        ranks.on_root(claim)
        yield
    finally:
        lock.release()


def require_output(path: Path, may_exist: bool) -> None:
    remedies = "Continue it with --resume, replace it with --overwrite, or choose another path with -o."
    require_usable(path, may_exist, remedies)


def previous_record(path: Path, job: Job) -> Record | None:
    """What the file holds, if there is one and it is of this problem."""
    if not path.exists():
        return None
    record = load_record(path)
    if record.origin is not None:
        raise InputError(f"{path}: was written by `shortest`. Continue it with that, or name it as a job's start.file.")
    if changed := job.differences(record.request)[0]:
        raise InputError(
            f"{path}: was made from a job with another {changed[0]}, which alters the problem. Undo that change, "
            "or write to another path, with start.file naming this result if it should be the start."
        )
    return record


def is_finished(previous: Record, job: Job) -> bool:
    """Whether running again would ask for nothing new."""
    if previous.status == "met" and job.settings.optimizer.stop_at_goal and previous.score is not None:
        return previous.score.meets(job.settings.target)
    return previous.status in ("met", "missed") and not job.differences(previous.request)[1]


def solve(
    job: Job,
    previous: Record | None,
    path: Path | None,
    ranks: Ranks,
    stop: Stop,
    progress: Progress | None = None,
    is_alone: bool = False,
) -> Record:
    """The search itself. The caller holds the path's lock.

    A run that `is_alone`, and not one of many small ones, also takes a checkpoint at its start and at its end.
    """
    if previous is not None and is_finished(previous, job):
        return previous
    with ranks.together():
        optimizer = choose(job.settings.optimizer) if ranks.is_root else None
    workers = Workers(job.problem, previous.stage if previous else policy.first_stage(job.problem), ranks, stop)

    def drive(workers: Workers) -> Record:
        assert optimizer is not None
        checkpoints = Checkpoints(path)
        search = Search(job, previous, workers, optimizer, checkpoints, ranks.size, progress)
        if is_alone:
            checkpoints.save(search.record)
        record = search.run()
        if is_alone and record.status != "stopped":  # The disk may have room for this, and not for the whole file.
            checkpoints.save(lambda: replace(record, status="running", score=None))
        if path is not None:
            workers.save(path, record)
        return record

    return ranks.lead(workers, drive)
