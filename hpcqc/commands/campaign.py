"""`campaign`: many variations of a job, solved into one folder."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hpcqc.job.job import Job
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.studies.campaign.cases import Campaign
from hpcqc.studies.campaign.folder import Folder
from hpcqc.studies.campaign.run import Outcome, run_campaign


@dataclass(frozen=True, repr=False)
class CampaignRun(Folder):
    """A campaign's folder, with the outcome of the run that has just written to it."""

    outcome: Outcome = field(compare=False)


def campaign(
    base: Job | str | os.PathLike[str],
    output: str | os.PathLike[str],
    comm: Any = None,
    *,
    cases: Sequence[Mapping[str, Any]] | None = None,
    grid: Mapping[str, Any] | None = None,
    overrides: Mapping[str, Any] | None = None,
    ranks_per_group: int | None = None,
    shard: str | None = None,
    walltime: float | None = None,
    progress: Callable[[int, int], None] | None = None,
    overwrite: bool = False,
) -> CampaignRun:
    """Solve many variations of a job into the folder `output`. Called again, it goes on.

    Every rank of `comm` calls this, and gets the `Folder`. Its `outcome.stopped` says whether a signal or the wall time
    left cases undone.

    `base` is a campaign file, or a job with the `cases` and the `grid` that such a file would have. `overrides` change
    the base job, and `shard` is "I/N". The root calls `progress` with the number of cases done and of all.
    `overwrite` replaces the files in the way that hpcqc did not write, and never a result.
    """
    ranks = Ranks(comm)
    source: Campaign | Path
    with ranks.together():
        if isinstance(base, Job):
            source = Campaign.of(base.updated(overrides or {}), cases, grid)
        elif cases is None and grid is None:
            source = Path(base)
        else:
            raise InputError(f"{base}: a campaign file has its own cases and grid. To give them here, pass a Job.")
    folder = Path(output)
    outcome = run_campaign(source, folder, ranks, overrides, ranks_per_group, shard, walltime, progress, overwrite)
    return CampaignRun(folder, outcome)
