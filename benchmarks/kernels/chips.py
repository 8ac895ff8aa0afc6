"""Chips and cavities: the split scheme's kernel, and whole searches."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import hpcqc
from benchmarks.harness import JOBS, best_of, command, header, python, row
from benchmarks.kernels import peak
from benchmarks.kernels.gradient import chain_job
from benchmarks.kernels.sweeps import gradient_of
from benchmarks.oracles import datasheet, independent

# For each entry, column and step: two half steps, each a rotation forwards (20), two back (40) and the slopes (24).
_FLOPS = 168
_SHIPPED = ("chain-cnot", "chain-layer", "chain-ghz", "cavity-qft")


def kernel() -> None:
    """one core's gradient on chains of transmons in the split scheme, at 168 flops for each entry, column and step"""
    header("transmons", "N", "E", "entries", "µs a step", "ns a level and column", "of the FMA peak")
    for count, steps in ((3, 2000), (4, 400), (5, 120), (6, 30)):
        job = chain_job(count, 3, steps, {"gate": "identity"})
        levels = job.problem.system.levels
        columns = job.problem.columns
        entries = job.problem.system.places.count
        burn_seconds, seconds = best_of(20, peak.burn, gradient_of(job))
        rate = _FLOPS * entries * columns * steps / seconds
        row(
            count,
            levels,
            columns,
            entries,
            f"{seconds / steps * 1e6:.1f}",
            f"{seconds / steps / levels / columns * 1e9:.0f}",
            f"{rate * burn_seconds / peak.FLOPS:.0%}",
        )


def one_column() -> None:
    """one core's gradient of one state on chains of four-level transmons, each in a process of its own"""
    header("transmons", "N", "ns a level and step", "and for each transmon", "MB", "bytes a level and transmon")
    gradient_of(chain_job(3, 4, 10, {"gate": "identity"}))()  # compiles
    empty = python(1, "-m", "benchmarks.kernels.gradient", "state", 10, 3).megabytes
    for count, steps in ((6, 400), (8, 60), (10, 15)):
        run = python(1, "-m", "benchmarks.kernels.gradient", "state", steps, count)
        levels = 4**count
        nanoseconds = float(run.output) / steps / levels * 1e9
        state_bytes = (run.megabytes - empty) * 1e6
        row(
            count,
            f"{levels:,}",
            f"{nanoseconds:,.0f}",
            f"{nanoseconds / count:.1f}",
            f"{run.megabytes:,.0f}",
            f"{state_bytes / levels / count:,.0f}",
        )


def searches(paths: Sequence[Path] = (), seed: int = 0) -> None:
    """the shipped chips and cavities, or JOBS, as whole commands on two ranks; and by an independent simulation"""
    header(
        "job", "status", "N", "states", "iterations", "command, s", "MB a rank", "guard", "infidelity", "independently"
    )
    for path in paths or [JOBS / f"{name}.toml" for name in _SHIPPED]:
        with tempfile.TemporaryDirectory() as folder:
            output = Path(folder, "result.h5")
            run = command(2, "optimize", path, "-o", output, f"--set=start.seed={seed}")
            result = hpcqc.Result.load(output)
            figures = run.figures
            is_closed_and_met = "decoherence" not in figures and figures["status"] == "met"
            confirmed = f"{_independent_infidelity(result):.2e}" if is_closed_and_met else ""
        row(
            path.stem,
            figures["status"],
            f"{result.job.problem.system.levels:,}",
            figures["states"],
            figures["iterations"],
            f"{run.seconds:.1f}",
            f"{run.megabytes:,.0f}",
            f"{figures['guard_population']:.2g}",
            f"{figures['infidelity']:.2e}",
            confirmed,
        )


def _independent_infidelity(result: "hpcqc.Result") -> float:
    """Simulate more levels: of Kerr oscillators under the rotating-wave approximation, or else in the lab frame."""
    if result.job.settings.system.rotating_wave:
        return independent.infidelity(result)
    problem = result.job.problem
    essential = problem.system.essential
    charges = [[0.25] * problem.basis.controls]
    final, initial = problem.target.final[essential], problem.target.initial[essential]
    return float(datasheet.infidelities(result, final, charges, more=1, initial=initial)[0])
