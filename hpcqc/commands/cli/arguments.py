"""The options that several commands share, and the jobs and paths that their arguments stand for."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hpcqc.runtime.errors import located

if TYPE_CHECKING:
    from hpcqc.job.job import Job
    from hpcqc.runtime.mpi.ranks import Ranks
    from hpcqc.search.results.result import Result

PATH = click.Path(path_type=Path, readable=False)
# These commands save their work when they are stopped. A campaign goes on by itself, and the others with --resume.
RESUMED_BY_FLAG = ("optimize", "shortest", "hessian", "calibrate")

_EXIT_SECONDS = 1.0  # for saving, and for the interpreter and the launcher to leave


def _to_overrides(context: click.Context, parameter: click.Parameter, given: tuple[str, ...]) -> dict[str, Any]:
    from hpcqc.job.schema.tables import parse_overrides

    return parse_overrides(given)


def _to_seconds(context: click.Context, parameter: click.Parameter, given: str | None) -> float | None:
    from hpcqc.runtime.mpi.stopping import parse_time

    if given is None:
        return None
    with located("--walltime"):
        return parse_time(given) - _EXIT_SECONDS


set_option = click.option(
    "--set", "overrides", multiple=True, metavar="TABLE.KEY=VALUE", callback=_to_overrides, help="Override a key."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
walltime_option = click.option(
    "--walltime", metavar="H:M:S", callback=_to_seconds, help="Stop and save after this long [a Slurm job's limit]."
)
group_option = click.option("--ranks-per-group", type=int, metavar="K", help="Ranks that share one gradient.")


def resumable_options(command: Any) -> Any:
    """Add --resume, --overwrite and --walltime to a command whose output file is also its checkpoint."""
    resume_option = click.option("--resume", is_flag=True, help="Continue from the output if it exists.")
    return resume_option(overwrite_option(walltime_option(command)))


def output_option(metavar: str, text: str, required: bool = False) -> Callable[[Any], Any]:
    return click.option("-o", "--output", type=PATH, metavar=metavar, required=required, help=text)


def default_output(command: str, source: Path) -> Path:
    """Name the file that a command writes in the working directory if it has no -o."""
    if command == "optimize":
        return Path(f"{source.stem}.h5")
    return Path(f"{source.stem}-{command}.h5")


def is_result(path: Path) -> bool:
    """Tell a result from a job file, and refuse any other kind of file."""
    from hpcqc.runtime.files.file_types import FileType
    from hpcqc.runtime.files.hdf5 import require_type

    return require_type(path, FileType.JOB, FileType.RESULT) is FileType.RESULT


def read_job(path: Path, overrides: dict[str, Any], as_solved: bool = False) -> "Job":
    """Read a job file, or the job in a result: as the user requested it, or else with what its search chose."""
    from hpcqc.job.job import Job
    from hpcqc.search.results.store.result_file import load_record

    if not is_result(path):
        return Job.load(path, overrides)
    record = load_record(path)
    with located(path):
        return record.varied(overrides) if as_solved else record.requested(overrides)


def read_result(path: Path, ranks: "Ranks") -> "Result":
    """Read a result on the root, and give it to every rank."""
    from hpcqc.search.results.result import Result

    return ranks.on_root(lambda: Result.load(path))
