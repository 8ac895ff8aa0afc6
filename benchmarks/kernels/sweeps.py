"""The sweeps: against the core's peak, and in memory."""

import math
from collections.abc import Callable

import hpcqc
from benchmarks.harness import best_of, header, python, row, swap_job
from benchmarks.kernels import peak
from benchmarks.kernels.gradient import qudits_job
from hpcqc.kernels.verlet.sparse import Sparse
from hpcqc.kernels.verlet.sweeper import Sweeper
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.simulation.resources.warm_up import ensure_kernels

_LADDER_FLOPS = 140  # for each level, column and step of a gradient
_STEPS = {3: 30_000, 6: 20_000, 15: 8000, 31: 2500}  # about 10 ms each, like one burn of the peak


def gradient_of(job: "hpcqc.Job") -> Callable[[], object]:
    """A function that takes one gradient at the job's start."""
    objective = hpcqc.Objective(job)
    start = job.start()
    return lambda: objective.value_and_gradient(start)


def _tables_of(job: "hpcqc.Job") -> Callable[[], object]:
    """A function that takes a gradient of no columns, and so only fills the tiles' tables."""
    no_columns = job.problem.initial[:, :0]
    start = job.start()
    sweeper = Sweeper(job.problem, no_columns)
    return lambda: (sweeper.forward(start), sweeper.backward(start, no_columns))


def _ladder_job(d: int, steps: int, scheme: str) -> "hpcqc.Job":
    return swap_job(d, 0.002 * steps, {"integrator.steps": steps, "integrator.scheme": scheme, "pulse.splines": 20})


def ladder() -> None:
    """one core's gradient of a SWAP, at 140 flops for each level, column and step"""
    header("d", "scheme", "µs a step", "Gflop/s", "of the FMA peak", "tables' share", "time at 10 × the steps")
    for d, steps in _STEPS.items():
        for scheme in ("plain", "interaction"):
            job = _ladder_job(d, steps, scheme)
            burn_seconds, seconds, table_seconds = best_of(60, peak.burn, gradient_of(job), _tables_of(job))
            short, long = best_of(8, gradient_of(job), gradient_of(_ladder_job(d, 10 * steps, scheme)))
            rate = _LADDER_FLOPS * (d + 2) * (d + 1) * steps / seconds
            peak_rate = peak.FLOPS / burn_seconds
            row(
                d,
                scheme,
                f"{seconds / steps * 1e6:.2f}",
                f"{rate / 1e9:.1f}",
                f"{rate / peak_rate:.0%} of {peak_rate / 1e9:.1f}",
                f"{table_seconds / seconds:.0%}",
                f"× {long / short:.1f}",
            )


def sparse() -> None:
    """the sparse kernel on chains of three-level qudits, at 2 flops for each multiply-add with a nonzero"""
    header("qudits", "N", "E", "nonzeros", "passes a solve", "µs a step", "ns a nonzero and column", "of the FMA peak")
    ensure_kernels("one qudit", Ranks.alone())
    for count, steps in ((3, 2000), (4, 300), (5, 40), (6, 20)):
        job = qudits_job(count, 3, steps)
        problem = job.problem
        sweeper = Sweeper(problem, problem.initial)
        sweeper.forward(job.start())
        sweeper.backward(job.start(), problem.target.final)
        assert isinstance(sweeper.matrices, Sparse)
        nonzeros = len(sweeper.matrices.values)
        blocks = math.ceil(problem.columns / sweeper.width)
        # Each half step has three solves, of two products and some passes each, and two products for the gradient.
        passes = sweeper.matrices.passes[0] / (3 * 2 * steps * blocks)
        flops = 2 * nonzeros * problem.columns * 2 * steps * (3 * (2 + passes) + 2)
        burn_seconds, seconds = best_of(30, peak.burn, gradient_of(job))
        row(
            count,
            problem.system.levels,
            problem.columns,
            nonzeros,
            f"{passes:.1f}",
            f"{seconds / steps * 1e6:.1f}",
            f"{seconds / (steps * nonzeros * problem.columns) * 1e9:.1f}",
            f"{flops / seconds * burn_seconds / peak.FLOPS:.0%}",
        )


def memory() -> None:
    """the peak memory of a process that takes one gradient"""
    ensure_kernels("one qudit", Ranks.alone())
    ensure_kernels("sparse systems", Ranks.alone())
    few = python(1, "-m", "benchmarks.kernels.gradient", "ladder", 80_000).megabytes
    many = python(1, "-m", "benchmarks.kernels.gradient", "ladder", 800_000).megabytes
    print(f"d = 31: {few:.0f} MB at 80,000 steps and {many:.0f} MB at 800,000, or {many / few - 1:+.1%}")
    large = python(1, "-m", "benchmarks.kernels.gradient", "sparse", 250)
    print(f"N = 1,024 and E = 32: {large.megabytes:.0f} MB, and {float(large.output):.2f} s for 250 steps")
