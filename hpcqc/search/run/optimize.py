"""`optimize`: claim the output, pick up where an earlier run left off, search, and save."""

import functools
import math
import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hpcqc.job.job import Job, as_job
from hpcqc.problem.stage import Stage
from hpcqc.runtime.compiled.threads import one_thread
from hpcqc.runtime.files.atomic import followed
from hpcqc.runtime.mpi.overdue import Abandoned, abandonable
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.mpi.stopping import Stop, seconds_allowed
from hpcqc.runtime.mpi.tickets import SharedStop, tickets
from hpcqc.runtime.units import RealArray
from hpcqc.search.advice.caveats import note_no_iteration, note_unfinished_check, warn_of_caveats
from hpcqc.search.checkpoints import Checkpoints
from hpcqc.search.evaluator import Evaluator
from hpcqc.search.journal import Journal, Progress
from hpcqc.search.opening import first_stage, may_start_from_patches
from hpcqc.search.optimizers.choice import expected_name
from hpcqc.search.results.record import Record
from hpcqc.search.results.result import Result, has_every_figure, with_every_figure, with_replay
from hpcqc.search.results.store.claim import claimed
from hpcqc.search.results.store.result_file import save_result
from hpcqc.search.run.patchwork import patchwork
from hpcqc.search.run.resuming import is_finished, previous_record
from hpcqc.search.search import Search, Tactics, is_worth_replaying
from hpcqc.search.state import SearchState, Snapshot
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
        previous = None
        if path and resume:
            previous = ranks.on_root(lambda: previous_record(path, job))
        if ranks.is_root:
            job.announce()
        record = solve(job, previous, path, ranks, stop, progress, is_alone=True)
    if ranks.is_root:
        warn_of_caveats(record)
    return Result(record, path)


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
    """Collective. Search for the job's pulse, going on from any previous record. The caller holds the path's lock.

    A run that `is_alone`, and not one of many small ones, also takes a checkpoint at its start and at its end.
    """
    if previous is not None:
        job = job.with_basis_of(previous.request)
        if previous.status == "met" and not has_every_figure(previous):  # It is of an earlier format.
            try:
                with abandonable(stop):
                    previous = with_every_figure(previous, ranks)
            except Abandoned:
                return replace(previous, status="stopped")
            if path is not None and is_finished(previous, job):
                save_result(path, previous, Checks.of(previous.job, previous.coefficients, ranks).played, ranks)
        if is_finished(previous, job):
            return previous

    run = _Run(job, previous, path, ranks.size, progress, is_alone, tactics or Tactics())
    working = ranks.on_root(lambda: searching_ranks(job.problem, ranks.size))
    if working == ranks.size:
        return run.on_working_ranks(stop, ranks)
    # The other ranks sleep, and pass on any signal that comes to them.
    with tickets(ranks, first=0) as desk:
        work = functools.partial(run.on_working_ranks, SharedStop(stop, desk))
        sleep = functools.partial(desk.leave, stop.requested)
        return ranks.on_first(working, work, sleep)


@dataclass
class _Run:
    """One run of a search. All working ranks prepare it and save it; in between, the root leads and the rest serve."""

    job: Job
    previous: Record | None
    path: Path | None
    launched_ranks: int
    progress: Progress | None
    is_alone: bool
    tactics: Tactics
    start: RealArray | None = None  # (D,) in place of the job's own

    def on_working_ranks(self, stop: Stop, ranks: Ranks) -> Record:
        """Collective. Choose the first stage and the start, search, and write the result file."""
        optimizer = ranks.on_root(lambda: expected_name(self.job.settings.optimizer))
        stage = self._first_stage(ranks)
        journal = Journal(self.previous, optimizer, self.launched_ranks, self.progress)
        evaluator = Evaluator(self.job, stage, ranks, stop)
        try:
            with one_thread("search"), abandonable(stop):
                self.job = with_start_error(self.job, ranks)
                swept, _ = evaluator.problems()
                # A run that was stopped before its first iteration may not have finished its patches.
                if stage.is_newton and not journal.iterations and may_start_from_patches(self.job, swept):
                    with journal.timed("patches"):
                        self.start = patchwork(self.job, swept, ranks, stop)
                record = ranks.lead(evaluator, functools.partial(self._search_on_root, stage, journal, stop))
        except Abandoned:  # before the first evaluation was over
            if ranks.is_root and self.is_alone and stop.is_out_of_time():
                note_no_iteration(self.job)
            if self.previous is not None:
                return replace(self.previous, status="stopped", score=None)
            return ranks.lead(evaluator, functools.partial(self._save_start_on_root, stage, journal))
        if self.path and self.tactics.saves_result and record.score is not None:  # A stop may leave no time for one.
            save_result(self.path, record, evaluator.checks(record.coefficients).played, ranks)
        return record

    def _first_stage(self, ranks: Ranks) -> Stage:
        """The root decides. The other ranks compute it too, so that they have built the stage's models by then."""
        with ranks.together():
            stage = first_stage(self.job, self.previous, ranks.size, is_silent=not ranks.is_root)
        if self.previous is None:
            stage = self.tactics.opening(stage)
        return ranks.broadcast(stage)

    def _search_on_root(self, stage: Stage, journal: Journal, stop: Stop, evaluator: Evaluator) -> Record:
        earlier_iterations = journal.iterations
        state = SearchState(self.job, stage, self.previous, evaluator, journal, self.start)
        checkpoints = Checkpoints(self.path)
        if self.is_alone:
            checkpoints.save_state(state)

        search = Search(state, checkpoints, self.tactics, is_resumed=self.previous is not None)
        record = search.run()

        if record.status != "stopped":
            if self.is_alone:  # The disk may have room for this, and not for the whole file.
                checkpoints.save(replace(record, status="running", score=None))
        elif stop.is_out_of_time():
            has_advanced = record.stage != stage or journal.iterations > earlier_iterations
            # A new run that had time for a replay will have time for an iteration when it is resumed.
            is_quick = self.previous is None and record.score is not None
            if (check_seconds := search.unfinished_check_seconds()) is not None:
                note_unfinished_check(self.job, check_seconds)
            elif self.is_alone and not has_advanced and not is_quick:
                note_no_iteration(self.job)
        return record

    def _save_start_on_root(self, stage: Stage, journal: Journal, evaluator: Evaluator) -> Record:
        """Save and return the record of a run that was stopped before it had any figure."""
        record = Snapshot.of_start(self.job, stage, self.start, evaluator).record(self.job, journal, evaluator.layout())
        Checkpoints(self.path).save(record)
        return record


def with_quick_replay(record: Record, ranks: Ranks) -> Record:
    """Collective. A stopped run's record with the replay's figures, which are NaN unless they come within moments."""
    if record.score is not None:
        return record
    if ranks.on_root(lambda: is_worth_replaying(record.job.problem, ranks.size)):
        with suppress(Abandoned), abandonable(Stop(0)):
            return with_replay(record, ranks)
    return replace(record, score=Score(math.nan, math.nan, math.nan))


def saved_with_replay(path: Path, record: Record, ranks: Ranks, stop: Stop) -> Record:
    """Collective. Write the whole result file; or, if a stop leaves no time for the replay, a stopped checkpoint."""
    try:
        with abandonable(stop):
            played = replay(record.job.problem, record.coefficients, ranks)
    except Abandoned:
        stopped = replace(record, status="stopped", score=None)
        ranks.on_root(lambda: Checkpoints(path).save(stopped))
        return stopped
    save_result(path, record, played, ranks)
    return record
