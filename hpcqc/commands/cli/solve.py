"""The commands that do long work, and can be stopped and resumed."""

from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hpcqc.commands.cli import report
from hpcqc.commands.cli.arguments import (
    PATH,
    default_output,
    group_option,
    is_result,
    json_option,
    output_option,
    read_job,
    read_result,
    resumable_options,
    set_option,
    walltime_option,
)
from hpcqc.commands.cli.progress import clock, progress
from hpcqc.commands.cli.report import Exit
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.mpi.stopping import Stop, has_caught_signal
from hpcqc.search.results import text

if TYPE_CHECKING:
    from hpcqc.job.job import Job
    from hpcqc.runtime.mpi.ranks import Ranks
    from hpcqc.search.results.record import Iteration, Trial
    from hpcqc.search.results.result import Result


@click.command()
@click.argument("path", metavar="JOB", type=PATH)
@output_option("RESULT", "The result file [the job's name with .h5].")
@resumable_options
@set_option
@json_option
def optimize(path: Path, output: Path | None, overrides: dict[str, Any], as_json: bool, **options: Any) -> Exit:
    """Find the pulse for a job. A result may stand in for JOB: with --resume, or with --set and another -o."""
    from hpcqc.runtime.mpi.ranks import Ranks
    from hpcqc.search.run.optimize import optimize

    ranks = Ranks()
    is_in_place = output is None or output.resolve() == path.resolve()
    if not ranks.on_root(lambda: is_result(path)):
        job = ranks.on_root(lambda: read_job(path, overrides))
        output = _output_path("optimize", path, output, ranks)
    elif is_in_place and options["resume"]:
        job = ranks.on_root(lambda: read_job(path, overrides))
    elif overrides and output and not is_in_place:
        job, options["resume"] = ranks.on_root(
            lambda: _job_from_result(path, overrides, output, options["resume"], options["overwrite"])
        )
    else:
        raise InputError(
            f"{path}: this is a result, not a job. Continue it in place, with --resume and no -o; "
            "or start from it, with another -o and the changes in --set."
        )

    history: list[Iteration] = []
    with progress("iteration", show_time_left=False) as display:

        def on_iteration(count: int, iteration: "Iteration") -> None:
            history.append(iteration)
            detail = _iteration_text(history, job.settings.target.max_infidelity)
            display(count, job.settings.optimizer.max_iterations, detail)

        result = optimize(job, output or path, progress=on_iteration, **options)
    return _report_result(result, ranks, as_json)


def _job_from_result(
    path: Path, overrides: dict[str, Any], output: Path, resume: bool, overwrite: bool
) -> "tuple[Job, bool]":
    """Return a result's job with these changes, and whether the search is to resume from `output`.

    If the overrides change nothing, the result is copied to `output` and resumed there.
    """
    from hpcqc.search.results.result import Result
    from hpcqc.search.results.store.claim import require_output
    from hpcqc.search.results.store.result_file import load_record

    record = load_record(path)
    with located(path):
        job = record.continued(overrides)
    if record.origin is not None or record.is_changed_by(overrides):
        return job, resume
    if not (resume and output.exists()):
        require_output(output, overwrite)
        Result(record).save(output, overwrite=True)
    return record.request, True


def _iteration_text(history: "list[Iteration]", goal: float) -> str:
    """Describe the latest iteration, with the time to the goal if that is long enough to be worth telling."""
    from hpcqc.search.stall import seconds_to_goal

    latest = history[-1]
    parts = [f"objective {latest.objective:.2e}", f"grid infidelity {latest.discrete_infidelity:.2e}"]
    if latest.newton:
        parts.append("by a Newton step")
    seconds_left = seconds_to_goal(history, goal)
    if seconds_left is not None and seconds_left >= 5:
        parts.append(f"some {clock(seconds_left)} to the goal")
    return "  ".join(parts)


@click.command()
@click.argument("path", metavar="JOB", type=PATH)
@output_option("RESULT", "The result file [the job's name with -shortest.h5].")
@resumable_options
@set_option
@json_option
def shortest(path: Path, output: Path | None, overrides: dict[str, Any], as_json: bool, **options: Any) -> Exit:
    """Find the shortest duration that meets a job's goal."""
    from hpcqc.commands.functions import shortest
    from hpcqc.job.job import Job
    from hpcqc.runtime.mpi.ranks import Ranks

    ranks = Ranks()
    job = ranks.on_root(lambda: Job.load(path, overrides))
    output = _output_path("shortest", path, output, ranks)

    def on_trial(trial: "Trial") -> None:
        status = "met" if trial.met else "missed"
        _tell(ranks, f"{trial.duration_ns:g} ns: {status}, infidelity {trial.infidelity:.2e}")

    result = shortest(job, output, progress=on_trial, **options)
    return _report_result(result, ranks, as_json)


@click.command()
@click.argument("path", metavar="RESULT", type=PATH)
@click.argument("counts", type=PATH)
@output_option("NEW", "The new result [the result's name with -calibrate.h5].")
@resumable_options
@set_option
@json_option
def calibrate(path: Path, counts: Path, output: Path | None, as_json: bool, **options: Any) -> Exit:
    """Fit the device to measured counts, and solve the result's job again for it."""
    from hpcqc.runtime.files.file_types import FileType
    from hpcqc.runtime.files.hdf5 import require_type
    from hpcqc.runtime.mpi.ranks import Ranks
    from hpcqc.studies.calibration.calibrate import calibrate

    ranks = Ranks()
    result = read_result(path, ranks)
    ranks.on_root(lambda: require_type(counts, FileType.TABLE))
    output = output or default_output("calibrate", path)
    max_iterations = result.job.settings.optimizer.max_iterations
    with progress("iteration", show_time_left=False) as display:

        def on_iteration(count: int, iteration: "Iteration") -> None:
            display(count, max_iterations, f"grid infidelity {iteration.discrete_infidelity:.2e}")

        calibrated = calibrate(result, counts, output, progress=on_iteration, **options)
    return _report_result(calibrated, ranks, as_json)


@click.command()
@click.argument("path", metavar="RESULT", type=PATH)
@output_option("FILE", "The study's file [the result's name with -hessian.h5].")
@click.option(
    "--method",
    type=click.Choice(["differences", "gauss-newton"], case_sensitive=False),
    default="differences",
    help="2D exact gradients [default], or one Jacobian of the infidelity alone.",
)
@click.option(
    "--epsilon", "epsilons", type=float, multiple=True, metavar="E", help="A step in a coefficient; repeatable."
)
@group_option
@resumable_options
@json_option
def hessian(path: Path, output: Path | None, as_json: bool, **options: Any) -> Exit:
    """Study the Hessian of a result's objective."""
    from hpcqc.runtime.mpi.ranks import Ranks
    from hpcqc.studies.hessian.run import hessian

    ranks = Ranks()
    result = read_result(path, ranks)
    output = _output_path("hessian", path, output, ranks)
    with progress("column") as display:
        study = hessian(result, output=output, progress=display, **options)
    if ranks.is_root:
        report.emit(study.summary(), as_json, text.hessian_text)
    if study.status != "done":
        _tell_of_stop(ranks, output)
        return Exit.STOPPED
    _tell(ranks, f"saved in {output}")
    return Exit.DONE


@click.command()
@click.argument("path", metavar="CAMPAIGN", type=PATH)
@output_option("DIR", "The folder for the results.", required=True)
@group_option
@click.option("--shard", metavar="I/N", help="Do only the I-th of N equal parts, as one task of a job array.")
@click.option("--overwrite", is_flag=True, help="Replace files in the way that no campaign wrote. Results are kept.")
@walltime_option
@set_option
@json_option
def campaign(path: Path, output: Path, as_json: bool, **options: Any) -> Exit:
    """Run many jobs. Run again, it continues."""
    from hpcqc.commands.campaign import campaign
    from hpcqc.runtime.mpi.overdue import Abandoned, abandonable
    from hpcqc.runtime.mpi.ranks import Ranks

    ranks = Ranks()
    with progress("case", show_time_left=False) as display:
        run = campaign(path, output, progress=display, **options)
    if ranks.is_root:
        rows = run.outcome.rows
        if as_json:
            with suppress(Abandoned), abandonable(Stop(0)):  # The stopped cases' figures, if they come within moments.
                rows = run.replayed(rows)
        report.emit({"cases": rows}, as_json, text.campaign_text)
    if run.outcome.stopped:
        _tell_of_stop(ranks, output, "Run the same command again to continue.")
        return Exit.STOPPED

    counts = Counter(row["status"] for row in run.outcome.shard_rows)
    if counts["failed"]:
        _tell(ranks, f"{counts['failed']} of the cases failed. Each has a .failed file in {output} that says why.")
    if counts["missed"]:
        _tell(
            ranks,
            f"{counts['missed']} of the cases missed their goal. `hpcqc show` on a case's result names the likely "
            "cause. Run again with a higher optimizer.max_iterations, or add cases with a longer target.duration_ns.",
        )
    return Exit.MISSED if counts["failed"] or counts["missed"] else Exit.DONE


def _output_path(command: str, source: Path, given: Path | None, ranks: "Ranks") -> Path:
    """Return the path in -o, or else the command's default. It must not be the input."""
    output = given or default_output(command, source)

    def require_distinct() -> None:
        if output.resolve() == source.resolve():
            raise InputError(f"{output}: this is the input itself. Choose another path with -o.")

    ranks.on_root(require_distinct)
    return output


def _report_result(result: "Result", ranks: "Ranks", as_json: bool) -> Exit:
    """Print a search's figures and what became of it, and return its exit code. Every rank calls this."""
    from hpcqc.search.advice.misses import missed_advice
    from hpcqc.search.run.optimize import with_quick_replay

    # Programs count on the replay's keys. The pulse is saved by now, so being killed meanwhile loses nothing.
    record = with_quick_replay(result.saved, ranks) if as_json else result.saved
    if ranks.is_root:
        report.emit(record.summary(), as_json, text.pulse_text)
    if result.status == "stopped":
        _tell_of_stop(ranks, result.path)
        return Exit.STOPPED
    if result.status == "missed":
        _tell(ranks, missed_advice(result.record, result.path))
        return Exit.MISSED
    _tell(ranks, f"saved in {result.path}")
    return Exit.DONE


def _tell_of_stop(ranks: "Ranks", path: Path | None, advice: str = "Continue with --resume.") -> None:
    """Say why the run stopped. Every rank calls this, since a signal may have come to one of them alone."""
    cause = "A signal asked for that." if ranks.any(has_caught_signal()) else "The wall time ran out."
    _tell(ranks, f"stopped, and saved in {path}. {cause} {advice}")


def _tell(ranks: "Ranks", message: str) -> None:
    if ranks.is_root:
        report.tell(message)
