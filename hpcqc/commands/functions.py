"""The public functions that only check their arguments, and hand the work to a study or to the exports.

Each imports the code that does its work, so that a small command does not wait for that of the others.
"""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from hpcqc.commands.exports import EXPORT_FORMATS
from hpcqc.job.job import Job, as_job
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files.file_types import FileType
from hpcqc.runtime.files.hdf5 import require_type
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.search.results.record import Trial
from hpcqc.search.results.result import Result, require_result


def example(name: str, overrides: Mapping[str, Any] | None = None) -> Job:
    """Load one of the shipped jobs that `hpcqc example` lists. `overrides` maps "table.key" to a new value."""
    from hpcqc.job.examples import example_file

    return Job.load(example_file(name), overrides)


def check(
    job: Job | str | os.PathLike[str], ranks: int = 1, *, overrides: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Validate a job, and return its sizes and its rough time and memory on so many ranks.

    The keys are those of `hpcqc check --json`. For a campaign file, `cases` lists the sizes of each case on one rank.
    `overrides` change the job first, as `--set` does.
    """
    from hpcqc.studies.sizes import checked

    if ranks < 1:
        raise InputError(f"ranks: {ranks} is not allowed. Give 1 or more.")
    if not isinstance(job, str | os.PathLike):
        job = as_job(job, "check", Ranks.alone()).updated(overrides or {})
    elif require_type(Path(job), FileType.JOB, FileType.CAMPAIGN) is FileType.CAMPAIGN:
        return _check_campaign(Path(job), overrides or {})
    else:
        job = Job.load(job, overrides)
    sizes = checked(job, ranks)
    job.announce()
    return sizes


def _check_campaign(path: Path, overrides: Mapping[str, Any]) -> dict[str, Any]:
    from hpcqc.studies.campaign.cases import Campaign, Case, announce
    from hpcqc.studies.sizes import sizes_of

    campaign = Campaign.load(path, overrides)
    rows = []
    case_by_note: dict[str, Case] = {}
    for case in campaign.cases:
        job = campaign.job(case)
        with campaign.located(case):
            rows.append({"name": case.name, **case.varied, **sizes_of(job, ranks=1)})
        case_by_note |= dict.fromkeys(job.notes, case)
    announce(case_by_note, most=len(case_by_note))
    return {"cases": rows}


def evaluate(
    subject: Job | Result | str | os.PathLike[str],
    coefficients: ArrayLike | str | os.PathLike[str] | None = None,
    comm: Any = None,
    *,
    check_gradient: bool = False,
) -> dict[str, Any]:
    """Return a pulse's objective, its gradient and its replayed figures, by the keys of `hpcqc evaluate --json`.

    Every rank of `comm` calls this. `coefficients` are (D,) in rad/ns, where D is the job's own number of them, or any
    file that could be the job's `start.file`. Without them, the pulse is the result's own, or the job's start.
    """
    from hpcqc.commands.objective import checked_for_job
    from hpcqc.studies import evaluation

    ranks = Ranks(comm)
    job = subject.job if isinstance(subject, Result) else as_job(subject, "evaluate", ranks)
    if isinstance(coefficients, str | os.PathLike):
        path = Path(coefficients)
        job, vector = ranks.on_root(lambda: evaluation.read_coefficients(path, job))
    elif coefficients is not None:
        with ranks.together():
            vector = checked_for_job(coefficients, job)
    elif isinstance(subject, Result):
        vector = subject.coefficients
    else:
        vector = ranks.on_root(job.start)
    if ranks.is_root:
        job.announce()
    return evaluation.evaluate(job, vector, ranks, check_gradient)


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
    from hpcqc.studies.shortest import bisection

    ranks = Ranks(comm)
    job = as_job(job, "shortest", ranks)
    path = None if output is None else Path(output)
    return bisection.shortest(job, path, ranks, resume, overwrite, walltime, progress)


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

    Every rank of `comm` calls this. If the pulse as written would miss the goal, it raises a `ValueError` and writes
    nothing. With `force` it writes the pulse, and says so in the file. "hdawg" needs the `sideband`, "upper" or
    "lower", in which your mixer puts the test tone.

    Returns the names of the `files`, their `status`, any free `phases`, and where the pulse is sampled and held, its
    `infidelity` as such.
    """
    from hpcqc.commands.exports import export as exports

    require_result(result, "export")
    format_name = str(format).lower()
    if format_name not in EXPORT_FORMATS:
        raise InputError(f"format: {format!r} is unknown. Choose from {', '.join(EXPORT_FORMATS)}.")
    return exports.export(result, format_name, Path(output), Ranks(comm), rate_ghz, overwrite, force, sideband)
