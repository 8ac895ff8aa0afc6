"""The command that hands another to Slurm."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from hpcqc.commands.cli import report
from hpcqc.commands.cli.arguments import RESUMED_BY_FLAG, default_output, json_option, read_job
from hpcqc.commands.cli.report import Exit
from hpcqc.runtime.errors import InputError

if TYPE_CHECKING:
    from hpcqc.job.job import Job

_log = logging.getLogger(__name__)

_MASK = "\0"  # which no real argument can hold
_WASTEFUL_FACTOR = 4  # A request for so many times the useful ranks gets a warning.


class _SplitAtDashes(click.Command):
    """A command that keeps the words after `--` in `meta["command"]`, and sbatch's options in `args`.

    Click would drop the `--`, and with it the line between the two.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        dashes = args.index("--") if "--" in args else len(args)
        ctx.meta["command"] = args[dashes + 1 :]
        super().parse_args(ctx, [self._masked(word) for word in args[:dashes]])
        ctx.args = [word.removeprefix(_MASK) for word in ctx.args]
        return ctx.args

    def _masked(self, word: str) -> str:
        """Hide a short option of sbatch's, such as -qnormal, which click would take for a cluster of ours."""
        is_short_option = word.startswith("-") and not word.startswith("--")
        is_ours = any(word[:2] in parameter.opts for parameter in self.params)
        return _MASK + word if is_short_option and not is_ours else word


@click.command(
    cls=_SplitAtDashes,
    context_settings={"ignore_unknown_options": True, "allow_extra_args": True, "help_option_names": ["--help"]},
    options_metavar="[OPTIONS] -- COMMAND...",
)
@click.option("-N", "--nodes", metavar="N")
@click.option("-n", "--ntasks", "--tasks", metavar="N", help="Ranks.")
@click.option("-t", "--time", metavar="H:M:S", help="The limit of each run; the job is requeued until it is done.")
@click.option("-p", "--partition")
@click.option("-A", "--account")
@click.option("-a", "--array", metavar="FIRST-LAST", help="Share a campaign among the tasks of an array.")
@click.option("--launcher", metavar="COMMAND", help="In place of the srun or mpirun that suits the MPI library.")
@click.option("--max-requeues", "requeues", type=click.IntRange(0), metavar="N", help="After exit 75.")
@click.option("--dry-run", is_flag=True, help="Print the script, and submit nothing.")
@json_option
@click.pass_context
def submit(
    context: click.Context, /, launcher: str | None, requeues: int | None, dry_run: bool, as_json: bool, **slurm: Any
) -> None:
    """Write an sbatch script for an hpcqc command, and submit it. Other options go to sbatch as they are."""
    from hpcqc.commands.cli.slurm import Submission, submit
    from hpcqc.runtime.mpi.ranks import Ranks

    command = context.meta["command"]
    if command[:1] == ["hpcqc"]:
        command = command[1:]
    arguments = _parse_command(context, command)
    named_options = [f"--{name}={value.removeprefix(_MASK)}" for name, value in slurm.items() if value is not None]
    other_options = context.args
    if other_options and not other_options[0].startswith("-"):
        raise InputError(f"{other_options[0]!r} is no sbatch option. Put the command after `--`.")
    has_dependency = any(word.startswith(("-d", "--dependency")) for word in other_options)

    def submit_and_print() -> None:
        submission = Submission(command, [*named_options, *other_options], launcher, requeues)
        script = submission.script(Exit.STOPPED)
        with _refusals_as_warnings(dry_run):
            submission.require_mpi()
        # A script for later, or a job that waits for another, may need a file that is yet to be written.
        with _refusals_as_warnings(dry_run or has_dependency):
            _check_files(command[0], arguments, submission.ranks())
        if dry_run:
            report.emit({"script": script}, as_json, lambda _: script.rstrip("\n"))
            return
        job_id, path, remarks = submit(script, submission)
        if job_id:
            message = f"Submitted batch job {job_id} from {path}"
        else:
            message = f"Nothing was submitted from {path}. {remarks}"
        report.emit({"job_id": job_id, "file": str(path)}, as_json, lambda _: message)

    Ranks().on_root(submit_and_print)


@contextmanager
def _refusals_as_warnings(enabled: bool) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not enabled:
            raise
        _log.warning("as things are, the job would be refused: %s", str(error).rstrip("."))


def _parse_command(context: click.Context, words: list[str]) -> dict[str, Any]:
    """Parse the command that is to be submitted, as the job will, and return its arguments by name."""
    root = context.find_root()
    assert isinstance(root.command, click.Group)
    if not words or words[0] == "submit" or words[0] not in root.command.commands:
        raise InputError("the command to submit is missing or unknown. End with, say, `-- optimize job.toml`.")
    name, *rest = words
    return root.command.commands[name].make_context(name, rest, parent=root).params


def _check_files(command: str, arguments: dict[str, Any], ranks: int) -> None:
    """Refuse a bad input or output now, and not after hours in the queue."""
    from hpcqc.job.job import Job
    from hpcqc.search.results.store.claim import require_output
    from hpcqc.search.results.store.result_file import load_record

    if command == "campaign":
        _check_campaign(arguments)
    if command not in RESUMED_BY_FLAG:
        return
    path = arguments["path"]
    if command == "optimize":
        job = read_job(path, arguments["overrides"])
    elif command == "shortest":
        job = Job.load(path, arguments["overrides"])
    else:
        job = load_record(path).job
    output = arguments["output"] or default_output(command, path)
    require_output(output, arguments["resume"] or arguments["overwrite"])
    if command in ("optimize", "shortest") and ranks >= _WASTEFUL_FACTOR:
        _warn_of_idle_ranks(job, ranks)


def _check_campaign(arguments: dict[str, Any]) -> None:
    from hpcqc.studies.campaign.cases import Campaign
    from hpcqc.studies.campaign.folder import Folder

    campaign = Campaign.load(arguments["path"], arguments["overrides"])
    for case in campaign.cases:
        campaign.job(case)  # which refuses a bad case
    if not arguments["overwrite"]:
        Folder(arguments["output"]).require_only_ours(campaign.cases)


def _warn_of_idle_ranks(job: "Job", ranks: int) -> None:
    from hpcqc.search.opening import forecast_of

    forecast = forecast_of(job, ranks)
    useful = forecast.useful_ranks()
    if ranks >= _WASTEFUL_FACTOR * useful:
        _log.warning(
            f"this search should be about {forecast.gain(ranks):.1f} times as fast on {ranks} ranks as on one, and "
            f"{forecast.gain(useful):.1f} times on {useful}. Ask for --ntasks {useful}, unless it needs the memory of "
            "more nodes"
        )
