"""The commands as Python functions, where they have no such form of their own.

Those that take a `comm` are called by every rank of it, as `optimize` is.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcqc.commands.exports import EXPORT_FORMATS
from hpcqc.commands.exports import export as exports
from hpcqc.job.examples import example_file
from hpcqc.job.job import Job, as_job
from hpcqc.job.starts.coefficients import as_coefficients
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.search.results.record import Trial
from hpcqc.search.results.result import Result, require_result
from hpcqc.studies import evaluation, sizes
from hpcqc.studies.campaign.cases import Campaign
from hpcqc.studies.campaign.folder import Folder
from hpcqc.studies.campaign.run import run_campaign
from hpcqc.studies.shortest import bisection as durations


def example(name: str, overrides: Mapping[str, Any] | None = None) -> Job:
    """One of the shipped jobs that `hpcqc example` lists, with any changes."""
    return Job.load(example_file(name), overrides)


def check(job: Job | str | os.PathLike[str], ranks: int = 1) -> dict[str, Any]:
    """The job's sizes, and its rough time and memory on so many ranks, as `hpcqc check --json` prints them."""
    job = as_job(job, "check", Ranks.alone())
    if ranks < 1:
        raise InputError(f"ranks: {ranks} is not allowed. Give 1 or more.")
    return sizes.checked(job, ranks)


def evaluate(
    subject: Job | Result | str | os.PathLike[str],
    coefficients: ArrayLike | None = None,
    comm: Any = None,
    *,
    check_gradient: bool = False,
) -> dict[str, Any]:
    """The objective, its gradient and the replayed figures, as `hpcqc evaluate --json` prints them.

    They are at `coefficients` (D,) in rad/ns, or else at the result's own or the job's start.
    """
    ranks = Ranks(comm)
    job = subject.job if isinstance(subject, Result) else as_job(subject, "evaluate", ranks)
    if coefficients is None:
        coefficients = subject.coefficients if isinstance(subject, Result) else ranks.on_root(job.start)
    with ranks.together(), located("coefficients"):
        job = job.in_basis(job.bases.by_size.get(np.size(coefficients), job.problem.basis))
        checked = as_coefficients(np.asarray(coefficients), job.problem.basis)
    return evaluation.evaluate(job, checked, ranks, check_gradient)


def shortest(
    job: Job | str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    comm: Any = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    walltime: float | None = None,
    progress: Callable[[Trial], None] | None = None,
) -> Result:
    """Find the shortest duration that meets the job's goal. `summary()["durations"]` of the result lists those tried.

    The root calls `progress` after each duration. The other arguments are those of `optimize`.
    """
    ranks, path = Ranks(comm), None if output is None else Path(output)
    return durations.shortest(as_job(job, "shortest", ranks), path, ranks, resume, overwrite, walltime, progress)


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
) -> Folder:
    """Solve many variations of a job into the folder `output`. Called again, it goes on.

    `base` is a campaign file, or a job with the `cases` and the `grid` that such a file would have. `overrides` change
    the base job, and `shard` is "I/N". The root calls `progress` with the number of cases done and of all.
    `overwrite` replaces the files in the way that hpcqc did not write, and never a result.
    """
    ranks = Ranks(comm)
    with ranks.together():
        if not isinstance(base, Job) and (cases is not None or grid is not None):
            raise InputError(f"{base}: a campaign file has its own cases and grid. To give them here, pass a Job.")
        source = Campaign.of(base.updated(overrides or {}), cases, grid) if isinstance(base, Job) else Path(base)
    run_campaign(source, Path(output), ranks, overrides, ranks_per_group, shard, walltime, progress, overwrite)
    return Folder(Path(output))


def export(
    result: Result,
    format: str,
    output: str | os.PathLike[str],
    comm: Any = None,
    *,
    rate_ghz: float | None = None,
    overwrite: bool = False,
    force: bool = False,
    sideband: str | None = None,
) -> dict[str, Any]:
    """Write the pulse in one of the formats of `hpcqc export`, such as "csv" or "qua".

    If what it would write misses the goal, it raises a `ValueError` and writes nothing. With `force` it writes it, and
    says so in the file. "hdawg" needs the `sideband`, "upper" or "lower", in which your mixer puts the test tone.

    Returns the names of the `files`, their `status`, any free `phases`, and where the pulse is sampled and held, its
    `infidelity` as such.
    """
    require_result(result, "export")
    if (form := str(format).lower()) not in EXPORT_FORMATS:
        raise InputError(f"format: {format!r} is unknown. Choose from {', '.join(EXPORT_FORMATS)}.")
    return exports.export(result, form, Path(output), Ranks(comm), rate_ghz, overwrite, force, sideband)
