"""What the commands share: options, and reading a job on the root."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hpcqc.runtime.errors import located

if TYPE_CHECKING:
    from hpcqc.job.job import Job
    from hpcqc.search.results.record import Record


def _to_overrides(context: click.Context, parameter: click.Parameter, given: tuple[str, ...]) -> dict[str, Any]:
    from hpcqc.job.schema.tables import parse_overrides

    return parse_overrides(given)


def _to_seconds(context: click.Context, parameter: click.Parameter, given: str | None) -> float | None:
    from hpcqc.runtime.mpi.stopping import parse_time

    with located("--walltime"):
        return None if given is None else parse_time(given) - _EXIT_SECONDS


_EXIT_SECONDS = 1.0  # for saving, and for the interpreter and the launcher to leave

PATH = click.Path(path_type=Path, readable=False)

set_option = click.option(
    "--set", "overrides", multiple=True, metavar="TABLE.KEY=VALUE", callback=_to_overrides, help="Override a key."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
_resume_option = click.option("--resume", is_flag=True, help="Continue from the output if it exists.")
walltime_option = click.option(
    "--walltime", metavar="H:M:S", callback=_to_seconds, help="Stop and save after this long [a Slurm job's limit]."
)
group_option = click.option("--ranks-per-group", type=int, metavar="K", help="Ranks that share one gradient.")


def resumable_options(command: Any) -> Any:
    """Of a command whose one output file is also its checkpoint."""
    return _resume_option(overwrite_option(walltime_option(command)))


def output_option(metavar: str, text: str, required: bool = False) -> Callable[[Any], Any]:
    return click.option("-o", "--output", type=PATH, metavar=metavar, required=required, help=text)


def default_output(command: str, source: Path) -> Path:
    return Path(source.stem + (".h5" if command == "optimize" else f"-{command}.h5"))


def job_or_record(path: Path, overrides: dict[str, Any], as_requested: bool) -> "tuple[Job, Record | None]":
    """From a job file, or from a result: its job as the user requested it, or as it was solved."""
    from hpcqc.job.job import Job
    from hpcqc.runtime.files.hdf5 import require_kind
    from hpcqc.runtime.files.kinds import FileKind
    from hpcqc.search.results.store.result_file import load_record

    if require_kind(path, FileKind.JOB, FileKind.RESULT) is not FileKind.RESULT:
        return Job.load(path, overrides), None
    record = load_record(path)
    with located(path):
        return record.requested(overrides) if as_requested else record.varied(overrides), record
