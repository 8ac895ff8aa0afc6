"""The command that hands another to Slurm."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from hpcqc.commands.cli import report
from hpcqc.commands.cli.common import default_output, job_or_record, json_option
from hpcqc.commands.cli.exits import Exit
from hpcqc.runtime.errors import InputError

if TYPE_CHECKING:
    from hpcqc.job.job import Job

_MASK = "\0"
_FAR_MORE = 4  # times the ranks that are worth asking for


class _SplitAtDashes(click.Command):
    """Click would drop the `--`, and with it the line between sbatch's options and the command."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        split = args.index("--") if "--" in args else len(args)
        ctx.meta["command"] = args[split + 1 :]
        # It would also take sbatch's -qnormal for a cluster of our own short options, so such words are masked.
        own = {name for parameter in self.params for name in parameter.opts} | {"--"}
        super().parse_args(ctx, [word if word[:1] != "-" or word[:2] in own else _MASK + word for word in args[:split]])
        ctx.args = [word.removeprefix(_MASK) for word in ctx.args]
        return ctx.args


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

    command = context.meta["command"][context.meta["command"][:1] == ["hpcqc"] :]
    given = _parse(context, command)
    options = [f"--{name}={value.removeprefix(_MASK)}" for name, value in slurm.items() if value is not None]
    if context.args and not context.args[0].startswith("-"):
        raise InputError(f"{context.args[0]!r} is no sbatch option. Put the command after `--`.")

    def work() -> None:
        submission = Submission(command, [*options, *context.args], launcher, requeues)
        script = submission.script(Exit.STOPPED)
        with _only_warning(dry_run):
            submission.require_mpi()
        # A script for later, or a job that waits for another, may need a file that is yet to be written.
        with _only_warning(dry_run or any(word.startswith(("-d", "--dependency")) for word in context.args)):
            _check_files(command[0], given, submission.ranks())
        if dry_run:
            report.emit({"script": script}, as_json, lambda _: script.rstrip("\n"))
        else:
            job, path, remarks = submit(script, submission)
            text = f"Submitted batch job {job} from {path}" if job else f"Nothing was submitted from {path}. {remarks}"
            report.emit({"job_id": job, "file": str(path)}, as_json, lambda _: text)

    Ranks().on_root(work)


@contextmanager
def _only_warning(is_lenient: bool) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not is_lenient:
            raise
        logging.getLogger(__name__).warning("as things are, the job would be refused: %s", str(error).rstrip("."))


def _parse(context: click.Context, command: list[str]) -> dict[str, Any]:
    root = context.find_root()
    assert isinstance(root.command, click.Group)
    inner = root.command.get_command(root, command[0]) if command and command[0] != "submit" else None
    if inner is None:
        raise InputError("the command to submit is missing or unknown. End with, say, `-- optimize job.toml`.")
    return inner.make_context(command[0], command[1:], parent=root).params


def _check_files(command: str, given: dict[str, Any], ranks: int) -> None:
    """A slip should show now, not after hours in the queue."""
    from hpcqc.job.job import Job
    from hpcqc.search.results.store.claim import require_output
    from hpcqc.search.results.store.result_file import load_record

    if command == "campaign":
        _check_campaign(given)
    if command not in ("optimize", "shortest", "hessian", "calibrate"):
        return
    path = given["path"]
    if command == "optimize":
        job = job_or_record(path, given["overrides"], as_requested=True)[0]
    elif command == "shortest":
        job = Job.load(path, given["overrides"])
    else:
        job = load_record(path).job
    require_output(given["output"] or default_output(command, path), given["resume"] or given["overwrite"])
    if command in ("optimize", "shortest") and ranks >= _FAR_MORE:
        _warn_of_idle_ranks(job, ranks)


def _check_campaign(given: dict[str, Any]) -> None:
    from hpcqc.studies.campaign.cases import Campaign
    from hpcqc.studies.campaign.folder import Folder

    campaign = Campaign.load(given["path"], given["overrides"])
    for case in campaign.cases:
        campaign.job(case)
    if not given["overwrite"]:
        Folder(given["output"]).require_only_ours(campaign.cases)


def _warn_of_idle_ranks(job: "Job", ranks: int) -> None:
    from hpcqc.search.opening import forecast_of

    forecast = forecast_of(job, ranks)
    if ranks >= _FAR_MORE * (useful := forecast.useful_ranks()):
        logging.getLogger(__name__).warning(
            "this search should be about %.1f times as fast on %d ranks as on one, and %.1f times on %d. Ask for "
            "--ntasks %d, unless it needs the memory of more nodes",
            *(forecast.gain(ranks), ranks, forecast.gain(useful), useful, useful),
        )
