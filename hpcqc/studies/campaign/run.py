"""Runs a campaign's cases, the costliest first, on groups of ranks that each take the next as they finish.

Within a run, the root hands out the cases. Between runs on one folder, each result's lock does.
"""

import logging
import re
import time
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from hpcqc.job.job import Job
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files import atomic
from hpcqc.runtime.files.file_types import WrongTypeError
from hpcqc.runtime.files.hdf5 import DamagedError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.mpi.stopping import Stop, seconds_allowed
from hpcqc.runtime.mpi.tickets import SharedStop, Tickets, tickets
from hpcqc.search.advice.caveats import IDLE_OPTIONS, has_idle_options
from hpcqc.search.optimizers.choice import expected_name
from hpcqc.search.results.record import Record
from hpcqc.search.results.store.result_file import load_summary
from hpcqc.search.run.optimize import solve
from hpcqc.search.run.resuming import is_finished, previous_record
from hpcqc.simulation.resources.footprint import relative_cost
from hpcqc.simulation.resources.warm_up import ensure_kernels, kernel_kind
from hpcqc.studies.campaign.cases import Campaign, Case, announce
from hpcqc.studies.campaign.folder import Folder
from hpcqc.studies.sizes import group_size

_log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    rows: list[dict[str, Any]]  # of every case in the folder
    shard_rows: list[dict[str, Any]]  # of the cases that this run was asked for
    stopped: bool


class _Survey(NamedTuple):
    """What is known of a case before any is solved."""

    case: Case
    cost: float
    kernels: str
    is_finished: bool
    notes: tuple[str, ...]


def run_campaign(
    source: Path | Campaign,
    output: Path,
    ranks: Ranks,
    overrides: Mapping[str, Any] | None = None,
    ranks_per_group: int | None = None,
    shard: str | None = None,
    walltime: float | None = None,
    progress: Callable[[int, int], None] | None = None,
    overwrite: bool = False,
) -> Outcome:
    """Solve the campaign's cases that the folder `output` does not hold yet. Every rank calls this.

    `shard` is "I/N": with the cases sorted by cost, this run takes every N-th from the I-th. `overwrite` replaces
    the files in the way that hpcqc did not write, and never a result.
    """
    seconds = ranks.on_root(lambda: seconds_allowed(walltime))
    deadline = time.monotonic() + seconds
    folder = Folder(output)
    shard_index, shards = ranks.on_root(lambda: _parse_shard(shard or "0/1"))
    campaign = source if isinstance(source, Campaign) else ranks.on_root(lambda: Campaign.load(source, overrides or {}))

    by_cost = sorted(_survey_all(campaign, folder, ranks, overwrite), key=lambda survey: -survey.cost)
    in_shard = by_cost[shard_index::shards]
    waiting = [survey for survey in in_shard if not survey.is_finished]
    costliest = waiting[0].case if waiting else campaign.cases[0]
    per_group = ranks.on_root(
        lambda: group_size(ranks_per_group, ranks.size, len(waiting), campaign.job(costliest).problem)
    )
    ranks.on_root(lambda: folder.create(campaign.cases))
    if ranks.is_root:
        announce({note: survey.case for survey in waiting for note in survey.notes}, most=3)
    for kernels in sorted({survey.kernels for survey in waiting}):
        ensure_kernels(kernels, ranks)

    with ranks.groups(per_group) as group:
        # Each group begins with the case of its own number, and the queue hands out the rest.
        group_number, groups = ranks.place_of(group)
        with tickets(ranks, first=groups) as queue:
            stop = SharedStop(Stop(deadline - time.monotonic()), queue)

            def report() -> None:
                if progress and ranks.is_root:
                    progress(len(in_shard) - len(waiting) + queue.done, len(in_shard))

            with ranks.abort_unless_shared():
                worker = _Worker(campaign, folder, group, queue, stop, report, overwrite)
                worker.work_through([survey.case for survey in waiting], first=group_number)
            # The root goes on serving the queue until the other groups are done.
            while ranks.is_root and queue.done < len(waiting) and not stop.requested():
                report()
                time.sleep(0.001)
        report()
        done = ranks.broadcast(queue.done)

    rows = ranks.on_root(lambda: folder.write_table(overwrite))
    names_in_shard = {survey.case.name for survey in in_shard}
    shard_rows = [row for row in rows if row["name"] in names_in_shard]
    return Outcome(rows, shard_rows, stopped=done < len(waiting))


def _parse_shard(text: str) -> tuple[int, int]:
    """Return the shard's index from 0, and the number of shards. N/N is 0/N, so that either way of counting works."""
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text.strip())
    if match:
        index, shards = map(int, match.groups())
        if shards > 0 and index <= shards:
            return index % shards, shards
    raise InputError(f"--shard: `{text}` is not allowed. Give I/N, with I from 0 to N − 1, or from 1 to N.")


def _survey_all(campaign: Campaign, folder: Folder, ranks: Ranks, overwrite: bool) -> list[_Survey]:
    """Survey the cases, shared out among the ranks. Whatever could refuse one does so now, before any starts."""
    with ranks.together():
        local_cases = campaign.cases[ranks.share(len(campaign.cases))]
        if not overwrite:
            folder.require_only_ours(local_cases)
        local_surveys = [_survey(campaign, case, folder) for case in local_cases]
    return [survey for surveys in ranks.allgather(local_surveys) for survey in surveys]


def _survey(campaign: Campaign, case: Case, folder: Folder) -> _Survey:
    job = campaign.job(case)
    with campaign.located(case):
        expected_name(job.settings.optimizer)  # It refuses an optimiser that is not installed.

    result = folder.result(case)
    previous = None
    if _is_readable(result):  # An unreadable result fails its own case later, and not the campaign.
        with suppress(DamagedError):
            previous = previous_record(result, job)
    needs_tidying = atomic.OutputLock(result).has_file() or folder.failure(case).exists()
    is_done = previous is not None and is_finished(previous, job) and not needs_tidying

    notes = job.notes
    if has_idle_options(job):
        notes = (*notes, IDLE_OPTIONS)
    return _Survey(case, relative_cost(job.problem), kernel_kind(job.problem), is_done, notes)


def _is_readable(result: Path) -> bool:
    try:
        return result.exists() and bool(load_summary(result))
    except InputError:
        return False


@dataclass
class _Worker:
    """One group of ranks, which solves one case at a time."""

    campaign: Campaign
    folder: Folder
    group: Ranks
    queue: Tickets
    stop: Stop
    report: Callable[[], None]
    overwrite: bool

    def work_through(self, cases: list[Case], first: int) -> None:
        """Solve the case with the number `first`, and then each that the queue hands out.

        A case that another run has locked is put off and then waited for, since that run may be killed.
        """
        put_off = []
        number = first
        while number < len(cases) and not self._is_stopping():
            if not self._attempt(cases[number]):
                put_off.append(cases[number])
            number = self.group.on_root(self.queue.take)
        while put_off and not self._is_stopping():
            time.sleep(0.1)
            put_off = [case for case in put_off if not self._attempt(case)]

    def _is_stopping(self) -> bool:
        return self.group.any(self.stop.requested())

    def _attempt(self, case: Case) -> bool:
        """Solve the case unless it is locked. Return whether it is over, by finishing or by failing."""
        lock = atomic.OutputLock(self.folder.result(case))
        try:
            with self.group.abort_unless_shared():
                if not self.group.on_root(lock.acquire):
                    return False
                if self._solve(case).status == "stopped":  # Perhaps for lack of time, which then holds for all.
                    self.queue.is_stopping(is_asked_to=True)
                    return False
        except Exception as error:
            if self.group.is_root:
                self._record_failure(case, error)
        finally:
            lock.release()
        if self.group.is_root:
            self.queue.finish()
        self.report()
        return True

    def _solve(self, case: Case) -> Record:
        def prepare() -> tuple[Job, Record | None]:
            atomic.discard(self.folder.failure(case))
            job = self.campaign.job(case)
            return job, self._previous_record(case, job)

        job, previous = self.group.on_root(prepare)
        return solve(job, previous, self.folder.result(case), self.group, self.stop)

    def _previous_record(self, case: Case, job: Job) -> Record | None:
        """Return the record to resume the case from. A damaged result is set aside."""
        try:
            return previous_record(self.folder.result(case), job)
        except DamagedError:
            kept = self.folder.set_aside(case)
            _log.warning("case %r is solved again, since its result was damaged. That is now %s", case.name, kept)
        except WrongTypeError:
            if not self.overwrite:
                raise
        return None

    def _record_failure(self, case: Case, error: Exception) -> None:
        cause = str(error) if isinstance(error, InputError) else "".join(traceback.format_exception(error))
        _log.warning("case %r failed, and the rest go on: %s", case.name, cause.strip().splitlines()[-1])
        self.folder.record_failure(case, cause)
