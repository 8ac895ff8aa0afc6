"""The group of all commands, and those that save no checkpoint.

Each command imports the function that it calls, so that `--help` waits for none of them.
"""

import sys
from pathlib import Path
from typing import Any

import click

from hpcqc.commands.cli import report, solve, submit
from hpcqc.commands.cli.arguments import (
    PATH,
    is_result,
    json_option,
    output_option,
    overwrite_option,
    read_job,
    read_result,
    set_option,
)
from hpcqc.commands.cli.progress import progress
from hpcqc.commands.exports import EXPORT_FORMATS, SIDEBANDS
from hpcqc.runtime.version import __version__
from hpcqc.search.results import text


@click.group(
    commands=[solve.optimize, solve.shortest, solve.calibrate, solve.hessian, solve.campaign, submit.submit],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="hpcqc")
def commands() -> None:
    """Find the microwave pulse for a gate on superconducting qudits. Runs alone, or under mpirun or srun.

    \b
    To begin:  hpcqc example swap6 > swap6.toml
               hpcqc optimize swap6.toml
    Exit codes: 0 done, 1 fault, 2 bad input, 3 goal missed, 75 stopped and saved.
    """


@commands.command()
@click.argument("path", metavar="JOB_OR_CAMPAIGN", type=PATH)
@click.option("--ranks", "planned_ranks", type=click.IntRange(1, 10**6), metavar="R", help="Plan for so many [these].")
@click.option("--toml", "as_toml", is_flag=True, help="Print the job with every default filled in.")
@set_option
@json_option
def check(path: Path, planned_ranks: int | None, as_toml: bool, overrides: dict[str, Any], as_json: bool) -> None:
    """Validate a job and say what it will take; or validate every case of a campaign."""
    from hpcqc.commands.cli.overview import campaign_overview, job_overview
    from hpcqc.commands.functions import check
    from hpcqc.runtime.files.file_types import FileType
    from hpcqc.runtime.files.hdf5 import require_type
    from hpcqc.runtime.mpi.ranks import Ranks

    ranks = Ranks()

    def check_and_print() -> None:
        if require_type(path, FileType.JOB, FileType.CAMPAIGN, FileType.RESULT) is FileType.CAMPAIGN:
            report.emit(check(path, overrides=overrides), as_json, campaign_overview)
            return
        job = read_job(path, overrides)
        sizes = check(job, planned_ranks or ranks.size)
        report.emit(sizes, as_json, lambda _: job.to_toml().rstrip() if as_toml else job_overview(job, sizes))

    ranks.on_root(check_and_print)


@commands.command()
@click.argument("path", metavar="JOB_OR_RESULT", type=PATH)
@click.option("--coefficients", type=PATH, metavar="FILE", help="Else the result's, or the job's start.")
@click.option("--check-gradient", is_flag=True, help="Compare the gradient with centred differences.")
@set_option
@json_option
def evaluate(
    path: Path, coefficients: Path | None, check_gradient: bool, overrides: dict[str, Any], as_json: bool
) -> None:
    """Print the objective, the gradient and the replayed figures of a pulse."""
    from hpcqc.commands.functions import evaluate
    from hpcqc.runtime.mpi.ranks import Ranks

    ranks = Ranks()
    job = ranks.on_root(lambda: read_job(path, overrides, as_solved=True))
    if coefficients is None and ranks.on_root(lambda: is_result(path)):
        coefficients = path
    figures = evaluate(job, coefficients, check_gradient=check_gradient)
    if ranks.is_root:
        report.emit(figures, as_json, text.pulse_text)


@commands.command()
@click.argument("path", metavar="RESULT", type=PATH)
@output_option("FIGURE", "Also draw the infidelity against each offset, as .png, .pdf or .svg.")
@overwrite_option
@set_option
@json_option
def assess(path: Path, output: Path | None, overwrite: bool, overrides: dict[str, Any], as_json: bool) -> None:
    """Print what a result's pulse loses on a real device, cause by cause."""
    from hpcqc.runtime.files import pictures
    from hpcqc.runtime.mpi.ranks import Ranks
    from hpcqc.studies.assessment import assess

    ranks = Ranks()
    if output:
        ranks.on_root(lambda: pictures.require_free(output, overwrite))
    result = read_result(path, ranks)
    with progress("parameter") as display:
        assessment = assess(result, overrides, curves=output is not None, progress=display)
    if ranks.is_root:
        report.emit(assessment.summary(), as_json, text.assessment_text)
    if output:
        from hpcqc.commands.plots.plot import plot

        ranks.on_root(lambda: plot(assessment).save(output, overwrite=overwrite))


@commands.command()
@click.argument("path", metavar="RESULT", type=PATH)
@output_option("DIR", "The folder for plan.csv and the waveforms.", required=True)
@click.option("--shots", type=int, default=2000, metavar="N", help="Of each experiment [2000].")
@overwrite_option
@set_option
@json_option
def experiments(path: Path, output: Path, as_json: bool, **options: Any) -> None:
    """Plan measurements that pin down what the job's [calibrate] names."""
    from hpcqc.commands.experiments import experiments
    from hpcqc.runtime.mpi.ranks import Ranks

    ranks = Ranks()
    plan = experiments(read_result(path, ranks), output, **options)
    if ranks.is_root:
        report.emit(plan.summary(), as_json, text.plan_text)


@commands.command()
@click.argument("path", type=PATH)
@json_option
def show(path: Path, as_json: bool) -> None:
    """Print the figures of a result, a Hessian study or a campaign folder."""
    from hpcqc.runtime.mpi.ranks import Ranks
    from hpcqc.search.advice.misses import missed_advice
    from hpcqc.search.results.result import Result
    from hpcqc.studies.campaign.folder import load

    def load_and_print() -> None:
        saved = load(path)
        figures = saved.summary() if as_json else {}  # A campaign's summary may take replays, which its text does not.
        report.emit(figures, as_json, lambda _: str(saved))
        if isinstance(saved, Result) and saved.status == "missed" and not as_json:
            report.tell(missed_advice(saved.record, path))

    Ranks().on_root(load_and_print)


@commands.command()
@click.argument("path", type=PATH)
@output_option("FIGURE", "A .png, .pdf or .svg file.", required=True)
@overwrite_option
def plot(path: Path, output: Path, overwrite: bool) -> None:
    """Draw a result, a Hessian study, a campaign folder, or a job with flux lines."""
    from hpcqc.commands.plots.plot import plot
    from hpcqc.runtime.mpi.ranks import Ranks

    def draw() -> None:  # It returns nothing, since `on_root` would send the figure to every rank.
        plot(path, output, overwrite=overwrite)

    Ranks().on_root(draw)


@commands.command()
@click.argument("path", metavar="RESULT", type=PATH)
@click.option("--format", required=True, type=click.Choice(EXPORT_FORMATS, case_sensitive=False))
@output_option("PATH", "The file; for quandary, a folder.", required=True)
@click.option("--rate-ghz", type=float, metavar="R", help="Samples per ns [enough to keep the goal].")
@click.option("--sideband", type=click.Choice(SIDEBANDS), help="For hdawg: where your mixer puts the test tone.")
@click.option("--force", is_flag=True, help="Write it even if it misses the goal, and say so in the file.")
@overwrite_option
@json_option
def export(path: Path, as_json: bool, **options: Any) -> None:
    """Write a result's pulse for an instrument or another tool."""
    from hpcqc.commands.functions import export
    from hpcqc.runtime.mpi.ranks import Ranks

    ranks = Ranks()
    figures = export(read_result(path, ranks), **options)
    if ranks.is_root:
        report.emit(figures, as_json, text.pulse_text)


@commands.command()
@click.argument("name", required=False)
def example(name: str | None) -> None:
    """List the shipped jobs, or print one."""
    from hpcqc.job.examples import example_file, examples, first_sentence
    from hpcqc.runtime.mpi.launcher import launched_rank

    chosen = None if name is None else example_file(name)  # Every rank refuses a wrong name.
    if launched_rank() != 0:
        return
    if chosen is None:
        print(text.aligned([(key, first_sentence(file)) for key, file in examples().items()]))
    else:
        sys.stdout.buffer.write(chosen.read_bytes())


@commands.command()
@json_option
def doctor(as_json: bool) -> None:
    """Say which MPI, HDF5, IPOPT, PETSc and vector width are in use, and how to get what is missing."""
    from hpcqc.commands.cli.doctor import examine
    from hpcqc.runtime.mpi.ranks import Ranks

    ranks = Ranks()
    findings = examine(ranks)
    if ranks.is_root:
        report.emit(findings, as_json, lambda _: text.aligned(list(findings.items())))
