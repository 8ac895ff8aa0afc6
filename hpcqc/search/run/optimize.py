"""`optimize`: claim the output, pick up where an earlier run left off, search, and save."""

import functools
import math
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hpcqc.job.job import Job, as_job
from hpcqc.model.pulse.splines import Pulse
from hpcqc.problem.stage import Stage
from hpcqc.runtime.compiled.threads import one_thread
from hpcqc.runtime.files.atomic import followed
from hpcqc.runtime.mpi.overdue import Abandoned, abandonable
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.mpi.stopping import Stop, seconds_allowed
from hpcqc.runtime.mpi.tickets import SharedStop, tickets
from hpcqc.runtime.units import RealArray
from hpcqc.search.advice.caveats import warn_of_caveats
from hpcqc.search.checkpoints import Checkpoints
from hpcqc.search.evaluator import Evaluator
from hpcqc.search.journal import Journal, Progress
from hpcqc.search.opening import first_stage, may_start_from_patches
from hpcqc.search.optimizers.choice import expected_name
from hpcqc.search.results.record import Record
from hpcqc.search.results.result import Result, has_every_figure, with_every_figure, with_replay
from hpcqc.search.results.store.claim import claimed
from hpcqc.search.results.store.result_file import save_result
from hpcqc.search.run.patchwork import Drive, patchwork
from hpcqc.search.run.resuming import is_finished, previous_record
from hpcqc.search.search import Search
from hpcqc.search.state import SearchState
from hpcqc.search.stops import NOT_SWEPT, Standing, carried, is_worth_replaying, note_lack_of_time
from hpcqc.search.tactics import Tactics
from hpcqc.search.verification.checks import Checks
from hpcqc.search.verification.given_start import with_start_error
from hpcqc.search.verification.replay import replay
from hpcqc.search.verification.score import Score
from hpcqc.simulation.resources.layout import searching_ranks


def optimize(
    job: Job | str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    comm: Any = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    walltime: float | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find the pulse of a job, or of a job file. Every rank of `comm` calls this, and gets the result.

    `output` is the result file, and the checkpoint while the run lasts; None writes nothing. `resume` continues
    from it if it exists. After `walltime` seconds the run stops and saves; in a Slurm job the default is the
    job's own. The root calls `progress` with the count and the row of each iteration.
    """
    ranks = Ranks(comm)
    job = as_job(job, "optimize", ranks)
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


def with_quick_replay(record: Record, ranks: Ranks) -> Record:
    """Collective. A stopped run's record with the replay's figures, which are NaN unless they come within moments."""
    if record.score is not None:
        return record
    if ranks.on_root(lambda: is_worth_replaying(record.job.problem, ranks.size)):
        with suppress(Abandoned), abandonable(Stop(0)):
            return with_replay(record, ranks)
    return replace(record, score=Score(math.nan, math.nan, math.nan))


def saved_with_replay(path: Path, record: Record, ranks: Ranks, stop: Stop) -> Record:
    """The file has the pulse already. If there is no time for the replay, that is all that it keeps."""
    try:
        with abandonable(stop):
            played = replay(record.job.problem, record.coefficients, ranks)
    except Abandoned:
        stopped = replace(record, status="stopped", score=None)
        ranks.on_root(lambda: Checkpoints(path).save(lambda: stopped))
        return stopped
    save_result(path, record, played, ranks)
    return record


def solve(
    job: Job,
    previous: Record | None,
    path: Path | None,
    ranks: Ranks,
    stop: Stop,
    progress: Progress | None = None,
    is_alone: bool = False,
    tactics: Tactics | None = None,
) -> Record:
    """The search itself. The caller holds the path's lock.

    A run that `is_alone`, and not one of many small ones, also takes a checkpoint at its start and at its end.
    """
    job = job.with_basis_of(previous.request) if previous else job
    if previous is not None and previous.status == "met" and not has_every_figure(previous):
        try:
            with abandonable(stop):
                previous = with_every_figure(previous, ranks)
        except Abandoned:
            return replace(previous, status="stopped")
        if path is not None and is_finished(previous, job):
            save_result(path, previous, Checks.of(previous.job, previous.coefficients, ranks).played, ranks)
    if previous is not None and is_finished(previous, job):
        return previous
    count = ranks.on_root(lambda: searching_ranks(job.problem, ranks.size))
    search = functools.partial(_search, job, previous, path, ranks.size, progress, is_alone, tactics or Tactics())
    if count == ranks.size:
        return search(stop, ranks)
    with tickets(ranks, first=0) as desk:  # A signal may come to a rank that sleeps.
        shared = SharedStop(stop, desk)
        return ranks.on_first(count, functools.partial(search, shared), functools.partial(desk.leave, stop.requested))


@dataclass(frozen=True)
class _Team:
    ranks: Ranks
    stop: Stop

    def lead(self, job: Job, stage: Stage, drive: Drive) -> Pulse:
        def solved(ranks: Ranks) -> Pulse:
            return ranks.lead(Evaluator(job, stage, ranks, self.stop), drive)

        count = self.ranks.on_root(lambda: searching_ranks(job.problem, self.ranks.size))
        return solved(self.ranks) if count == self.ranks.size else self.ranks.on_first(count, solved, lambda: None)

    def share(self, solve: Callable[[Job, "_Team"], Pulse], jobs: list[Job]) -> list[Pulse]:
        return self.ranks.spread(lambda job, group: solve(job, _Team(group, self.stop)), jobs)


def _search(
    job: Job,
    previous: Record | None,
    path: Path | None,
    launched: int,
    progress: Progress | None,
    is_alone: bool,
    tactics: Tactics,
    stop: Stop,
    ranks: Ranks,
) -> Record:
    optimizer = ranks.on_root(lambda: expected_name(job.settings.optimizer))
    with ranks.together():  # The root decides. The others reckon along, and so have built the stage's models by then.
        stage = first_stage(job, previous, ranks.size, is_silent=not ranks.is_root)
    stage = ranks.broadcast(stage if previous else tactics.opening(stage))
    journal, evaluator = Journal(previous, optimizer, launched, progress), Evaluator(job, stage, ranks, stop)
    start: RealArray | None = None
    swept = evaluator.problems()[0]
    earlier_iterations = journal.iterations

    def drive(evaluator: Evaluator) -> Record:
        state, checkpoints = SearchState(job, stage, previous, evaluator, journal, start), Checkpoints(path)
        if is_alone:
            checkpoints.save(state.record)
        search = Search(state, checkpoints, tactics, is_resumed=previous is not None)
        record = search.run()
        if record.status == "stopped" and stop.is_out_of_time():
            has_advanced = record.stage != stage or journal.iterations > earlier_iterations
            is_quick = previous is None and record.score is not None  # Then a resumed run has time for an iteration.
            note_lack_of_time(job, search.unfinished_check(), is_stuck=is_alone and not (has_advanced or is_quick))
        if is_alone and record.status != "stopped":  # The disk may have room for this, and not for the whole file.
            checkpoints.save(lambda: replace(record, status="running", score=None))
        return record

    try:
        with one_thread("search"), abandonable(stop):
            job = with_start_error(job, ranks)
            # A run that was stopped before its first iteration may not have finished its patches.
            if stage.is_newton and not journal.iterations and may_start_from_patches(job, swept):
                with journal.timed("patches"):
                    start = patchwork(job, swept, _Team(ranks, stop))
            record = ranks.lead(evaluator, drive)
    except Abandoned:  # before the first evaluation was over
        if ranks.is_root and stop.is_out_of_time():
            note_lack_of_time(job, None, is_stuck=is_alone)
        if previous is not None:
            return replace(previous, status="stopped", score=None)
        return ranks.lead(evaluator, lambda own: _saved_start(job, stage, start, own, journal, path))
    if path and tactics.saves_result and record.score is not None:  # A stop may leave no time for a score.
        save_result(path, record, evaluator.checks(record.coefficients).played, ranks)
    return record


def _saved_start(
    job: Job, stage: Stage, start: RealArray | None, evaluator: Evaluator, journal: Journal, path: Path | None
) -> Record:
    """The record of a run that has no figures yet."""
    swept, whole = evaluator.problems()
    if start is None:
        start = carried(Pulse(job.problem.basis, job.start()), swept)
    standing = Standing(stage, swept, whole, evaluator.within_limits(start)[0], NOT_SWEPT, start)
    record = standing.record(job, journal, evaluator.layout())
    Checkpoints(path).save(lambda: record)
    return record
