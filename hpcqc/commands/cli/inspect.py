"""The commands that look at jobs, results and the installation."""

import sys
from pathlib import Path
from typing import Any

import click

from hpcqc.commands.cli import report
from hpcqc.commands.cli.common import PATH, job_or_record, json_option, output_option, overwrite_option, set_option
from hpcqc.commands.cli.progress import progress
from hpcqc.commands.exports import EXPORT_FORMATS, SIDEBANDS
from hpcqc.search.results import text


@click.command()
@click.argument("path", metavar="JOB_OR_RESULT", type=PATH)
@click.option("--coefficients", "file", type=PATH, metavar="FILE", help="Else the result's, or the job's start.")
@click.option("--check-gradient", is_flag=True, help="Compare the gradient with centred differences.")
@set_option
@json_option
def evaluate(path: Path, file: Path | None, check_gradient: bool, overrides: dict[str, Any], as_json: bool) -> None:
    """Print the objective, the gradient and the replayed figures of a pulse."""
    from hpcqc.runtime.mpi.ranks import Ranks
    from hpcqc.studies.evaluation import evaluate, read_coefficients

    ranks = Ranks()
    job, record = ranks.on_root(lambda: job_or_record(path, overrides, as_requested=False))
    source = file or (path if record else None)
    job, coefficients = ranks.on_root(lambda: read_coefficients(source, job) if source else (job, job.start()))
    if ranks.is_root:
        job.announce()
    figures = evaluate(job, coefficients, ranks, check_gradient)
    if ranks.is_root:
        report.emit(figures, as_json, text.pulse_text)


@click.command()
@click.argument("path", metavar="RESULT", type=PATH)
@output_option("FIGURE", "Also draw the infidelity against each offset, as .png, .pdf or .svg.")
@overwrite_option
@set_option
@json_option
def assess(path: Path, output: Path | None, overwrite: bool, overrides: dict[str, Any], as_json: bool) -> None:
    """Print what a result's pulse loses on a real device, cause by cause."""
    from hpcqc.runtime.mpi.ranks import Ranks
    from hpcqc.search.results.result import Result
    from hpcqc.studies.assessment import assess

    ranks = Ranks()
    if output:
        from hpcqc.commands.plots.plot import plot
        from hpcqc.runtime.files.pictures import require_free

        ranks.on_root(lambda: require_free(output, overwrite))
    result = ranks.on_root(lambda: Result.load(path))
    with progress("parameter") as show:
        assessment = assess(result, overrides, curves=bool(output), progress=lambda done, total: show(done, total, ""))
    if ranks.is_root:
        report.emit(assessment.summary(), as_json, text.assessment_text)
    if output:
        ranks.on_root(lambda: plot(assessment).save(output, overwrite=overwrite))


@click.command()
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
    from hpcqc.search.results.result import Result

    ranks = Ranks()
    plan = experiments(ranks.on_root(lambda: Result.load(path)), output, **options)
    if ranks.is_root:
        report.emit(plan.summary(), as_json, text.plan_text)


@click.command()
@click.argument("path", type=PATH)
@json_option
def show(path: Path, as_json: bool) -> None:
    """Print the figures of a result, a Hessian study or a campaign folder."""
    from hpcqc.runtime.mpi.ranks import Ranks
    from hpcqc.search.advice.misses import missed_advice
    from hpcqc.search.results.result import Result
    from hpcqc.studies.saved import load

    def work() -> None:
        saved = load(path)
        report.emit(saved.summary() if as_json else {}, as_json, lambda _: str(saved))
        if isinstance(saved, Result) and saved.status == "missed" and not as_json:
            print(missed_advice(saved.record, path), file=sys.stderr)

    Ranks().on_root(work)


@click.command()
@click.argument("path", type=PATH)
@output_option("FIGURE", "A .png, .pdf or .svg file.", required=True)
@overwrite_option
def plot(path: Path, output: Path, overwrite: bool) -> None:
    """Draw a result, a Hessian study or a campaign folder."""
    from hpcqc.commands.plots.plot import plot
    from hpcqc.runtime.mpi.ranks import Ranks

    def work() -> None:
        plot(path, output, overwrite=overwrite)

    Ranks().on_root(work)


@click.command()
@click.argument("path", metavar="RESULT", type=PATH)
@click.option(
    "--format",
    "form",
    required=True,
    type=click.Choice(EXPORT_FORMATS, case_sensitive=False),
)
@output_option("PATH", "The file; for quandary, a folder.", required=True)
@click.option("--rate-ghz", type=float, metavar="R", help="Samples per ns [enough to keep the goal].")
@click.option("--sideband", type=click.Choice(SIDEBANDS), help="For hdawg: where your mixer puts the test tone.")
@click.option("--force", is_flag=True, help="Write it even if it misses the goal, and say so in the file.")
@overwrite_option
@json_option
def export(path: Path, form: str, output: Path, as_json: bool, **options: Any) -> None:
    """Write a result's pulse for an instrument or another tool."""
    from hpcqc.commands.exports.export import export
    from hpcqc.runtime.mpi.ranks import Ranks
    from hpcqc.search.results.result import Result

    ranks = Ranks()
    figures = export(ranks.on_root(lambda: Result.load(path)), form, output, ranks, **options)
    if ranks.is_root:
        report.emit(figures, as_json, text.pulse_text)


@click.command()
@click.argument("name", required=False)
def example(name: str | None) -> None:
    """List the shipped jobs, or print one."""
    from hpcqc.job.examples import example_file, examples, first_sentence
    from hpcqc.runtime.mpi.launcher import launched_rank

    chosen = None if name is None else example_file(name)
    if launched_rank():
        return
    if chosen is None:
        print(text.aligned([(key, first_sentence(file)) for key, file in examples().items()]))
    else:
        sys.stdout.buffer.write(chosen.read_bytes())


@click.command()
@json_option
def doctor(as_json: bool) -> None:
    """Say which MPI, HDF5, IPOPT, PETSc and vector width are in use, and how to get what is missing."""
    from hpcqc.commands.cli.doctor import examine
    from hpcqc.runtime.mpi.ranks import Ranks

    ranks = Ranks()
    findings = examine(ranks)
    if ranks.is_root:
        report.emit(findings, as_json, lambda _: text.aligned(list(findings.items())))
