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
from hpcqc.runtime.files.hdf5 import DamagedError
from hpcqc.runtime.files.kinds import WrongKindError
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
from hpcqc.studies.groups import group_size

_log = logging.getLogger(__name__)

_POLL_SECONDS = 0.1
_MOST_NOTES = 3


class Outcome(NamedTuple):
    rows: list[dict[str, Any]]  # of every case in the folder
    own: list[dict[str, Any]]  # of this shard
    stopped: bool


class _Survey(NamedTuple):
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
    """Every rank calls this. `shard` is "I/N": with the cases sorted by cost, every N-th from the I-th.

    `overwrite` replaces the files in the way that hpcqc did not write, and never a result.
    """
    seconds = ranks.on_root(lambda: seconds_allowed(walltime))
    deadline, folder = time.monotonic() + seconds, Folder(output)
    index, shards = ranks.on_root(lambda: _parse_shard(shard or "0/1"))
    campaign = source if isinstance(source, Campaign) else ranks.on_root(lambda: Campaign.load(source, overrides or {}))
    with ranks.together():
        share = campaign.cases[ranks.share(len(campaign.cases))]
        if not overwrite:
            folder.require_only_ours(share)
        part = [_survey(campaign, case, folder) for case in share]
    surveys = [survey for part in ranks.allgather(part) for survey in part]

    own = sorted(range(len(surveys)), key=lambda number: -surveys[number].cost)[index::shards]
    waiting = [number for number in own if not surveys[number].is_finished]
    costliest = campaign.cases[waiting[0] if waiting else 0]
    per_group = ranks.on_root(
        lambda: group_size(ranks_per_group, ranks.size, len(waiting), campaign.job(costliest).problem)
    )
    ranks.on_root(lambda: folder.create(campaign.cases))
    if ranks.is_root:
        announce({note: campaign.cases[number] for number in waiting for note in surveys[number].notes}, _MOST_NOTES)
    for kind in sorted({surveys[number].kernels for number in waiting}):
        ensure_kernels(kind, ranks)

    with ranks.groups(per_group) as group:
        first, groups = ranks.place_of(group)
        with tickets(ranks, first=groups) as desk:
            stop = SharedStop(Stop(deadline - time.monotonic()), desk)

            def report() -> None:
                if progress and ranks.is_root:
                    progress(len(own) - len(waiting) + desk.done, len(own))

            with ranks.abort_unless_shared():
                runner = _Runner(campaign, folder, group, desk, stop, report, overwrite)
                runner.work_through([campaign.cases[number] for number in waiting], first)
            while ranks.is_root and desk.done < len(waiting) and not stop.requested():
                report()
                time.sleep(_POLL_SECONDS / 100)
        report()
        counted = ranks.broadcast(desk.done)

    rows = ranks.on_root(lambda: folder.write_table(overwrite))
    names = {campaign.cases[number].name for number in own}
    return Outcome(rows, [row for row in rows if row["name"] in names], stopped=counted < len(waiting))


def _parse_shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text.strip())
    if match is None or not 0 <= int(match[1]) <= int(match[2]) > 0:
        raise InputError(f"--shard: `{text}` is not allowed. Give I/N, with I from 0 to N − 1, or from 1 to N.")
    return int(match[1]) % int(match[2]), int(match[2])


def _survey(campaign: Campaign, case: Case, folder: Folder) -> _Survey:
    """Everything that could refuse the case is asked now, before any case starts."""
    job = campaign.job(case)
    with campaign.located(case):
        expected_name(job.settings.optimizer)
    result = folder.result(case)
    previous = None
    with suppress(DamagedError):
        previous = previous_record(result, job) if _is_readable(result) else None
    needs_tidying = atomic.OutputLock(result).has_file() or folder.failure(case).exists()
    is_done = previous is not None and is_finished(previous, job) and not needs_tidying
    problem, notes = job.problem, job.notes + (IDLE_OPTIONS,) * has_idle_options(job)
    return _Survey(relative_cost(problem), kernel_kind(problem), is_done, notes)


def _is_readable(path: Path) -> bool:
    """If not, that concerns one case, and not the campaign."""
    with suppress(InputError):
        return path.exists() and bool(load_summary(path))
    return False


@dataclass
class _Runner:
    """One group's part of the campaign."""

    campaign: Campaign
    folder: Folder
    group: Ranks
    desk: Tickets
    stop: Stop
    report: Callable[[], None]
    overwrite: bool

    def work_through(self, cases: list[Case], number: int) -> None:
        """From this case on. One that another run holds is put off and then waited for: that run may be killed."""
        put_off = []
        while number < len(cases) and not self._is_stopping():
            if not self._try(cases[number]):
                put_off.append(cases[number])
            number = self.group.on_root(self.desk.take)
        while put_off and not self._is_stopping():
            time.sleep(_POLL_SECONDS)
            put_off = [case for case in put_off if not self._try(case)]

    def _is_stopping(self) -> bool:
        return self.group.any(self.stop.requested())

    def _try(self, case: Case) -> bool:
        """Whether the case is over: finished or failed."""
        lock = atomic.OutputLock(self.folder.result(case))
        try:
            with self.group.abort_unless_shared():
                if not self.group.on_root(lock.acquire):
                    return False
                if self._solve(case).status == "stopped":  # Perhaps for lack of time, which then holds for all.
                    self.desk.is_stopping(is_asked_to=True)
                    return False
        except Exception as error:
            if self.group.is_root:
                self._record_failure(case, error)
        finally:
            lock.release()
        if self.group.is_root:
            self.desk.finish()
        self.report()
        return True

    def _solve(self, case: Case) -> Record:
        path = self.folder.result(case)

        def prepare() -> tuple[Job, Record | None]:
            atomic.discard(self.folder.failure(case))
            job = self.campaign.job(case)
            return job, self._previous(case, job)

        return solve(*self.group.on_root(prepare), path, self.group, self.stop)

    def _previous(self, case: Case, job: Job) -> Record | None:
        try:
            return previous_record(self.folder.result(case), job)
        except DamagedError:
            kept = self.folder.set_aside(case)
            _log.warning("case %r is solved again, since its result was damaged. That is now %s", case.name, kept)
        except WrongKindError:
            if not self.overwrite:
                raise
        return None

    def _record_failure(self, case: Case, error: Exception) -> None:
        cause = str(error) if isinstance(error, InputError) else "".join(traceback.format_exception(error))
        _log.warning("case %r failed, and the rest go on: %s", case.name, cause.strip().splitlines()[-1])
        self.folder.record_failure(case, cause)
