"""The command that validates a job or a campaign, and does none of its work."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hpcqc.commands.cli import report
from hpcqc.commands.cli.common import PATH, job_or_record, json_option, set_option
from hpcqc.search.results import text

if TYPE_CHECKING:
    from hpcqc.job.job import Job

_CASE_COLUMNS = ("name", "levels", "columns", "coefficients", "duration_ns", "steps", "memory_mb")


@click.command()
@click.argument("path", metavar="JOB_OR_CAMPAIGN", type=PATH)
@click.option("--ranks", "count", type=click.IntRange(1, 10**6), metavar="R", help="Plan for so many [these].")
@click.option("--toml", "as_toml", is_flag=True, help="Print the job with every default filled in.")
@set_option
@json_option
def check(path: Path, count: int | None, as_toml: bool, overrides: dict[str, Any], as_json: bool) -> None:
    """Validate a job and say what it will take; or validate every case of a campaign."""
    from hpcqc.runtime.files.hdf5 import require_kind
    from hpcqc.runtime.files.kinds import FileKind
    from hpcqc.runtime.mpi.ranks import Ranks

    ranks = Ranks()

    def work() -> None:
        if require_kind(path, FileKind.JOB, FileKind.CAMPAIGN, FileKind.RESULT) is FileKind.CAMPAIGN:
            _check_campaign(path, overrides, as_json)
        else:
            _check_job(job_or_record(path, overrides, as_requested=True)[0], count or ranks.size, as_toml, as_json)

    ranks.on_root(work)


def _check_job(job: "Job", ranks: int, as_toml: bool, as_json: bool) -> None:
    from hpcqc.commands.cli.overview import overview
    from hpcqc.studies.sizes import checked

    figures = checked(job, ranks)
    job.announce()
    report.emit(figures, as_json, lambda _: job.to_toml().rstrip() if as_toml else overview(job, figures))


def _check_campaign(path: Path, overrides: dict[str, Any], as_json: bool) -> None:
    from hpcqc.studies.campaign.cases import Campaign, Case, announce
    from hpcqc.studies.sizes import sizes_of

    campaign, rows = Campaign.load(path, overrides), []
    notes: dict[str, Case] = {}
    for case in campaign.cases:
        job = campaign.job(case)
        with campaign.located(case):
            rows.append({"name": case.name, **case.varied, **sizes_of(job, ranks=1)})
        notes |= dict.fromkeys(job.notes, case)
    announce(notes, most=len(notes))
    columns = dict.fromkeys(_CASE_COLUMNS, "{}")
    report.emit({"cases": rows}, as_json, lambda _: f"{text.table(rows, columns)}\n\n{len(rows)} valid")
