"""The sweeps: against the core's peak, and in memory."""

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
    objective, start = hpcqc.Objective(job), job.start()
    return lambda: objective.value_and_gradient(start)


def tables_of(job: "hpcqc.Job") -> Callable[[], object]:
    """A gradient of no columns, which is all tables."""
    nothing, start = job.problem.initial[:, :0], job.start()
    sweeper = Sweeper(job.problem, nothing)
    return lambda: (sweeper.forward(start), sweeper.backward(start, nothing))


def ladder() -> None:
    """one core's gradient of a SWAP, at 140 flops for each level, column and step"""
    header("d", "scheme", "µs a step", "Gflop/s", "of the FMA peak", "tables' share", "time at 10 × the steps")
    for d, steps in _STEPS.items():
        for scheme in ("plain", "interaction"):
            job, longer = (
                swap_job(
                    d, 0.002 * count, {"integrator.steps": count, "integrator.scheme": scheme, "pulse.splines": 20}
                )
                for count in (steps, 10 * steps)
            )
            burn, one, tables = best_of(60, peak.burn, gradient_of(job), tables_of(job))
            short, long = best_of(8, gradient_of(job), gradient_of(longer))
            rate = _LADDER_FLOPS * (d + 2) * (d + 1) * steps / one
            share = f"{rate * burn / peak.FLOPS:.0%} of {peak.FLOPS / burn / 1e9:.1f}"
            row(
                d,
                scheme,
                f"{one / steps * 1e6:.2f}",
                f"{rate / 1e9:.1f}",
                share,
                f"{tables / one:.0%}",
                f"× {long / short:.1f}",
            )


def sparse() -> None:
    """the sparse kernel on chains of three-level qudits, at 2 flops for each multiply-add with a nonzero"""
    header("qudits", "N", "E", "nonzeros", "passes a solve", "µs a step", "ns a nonzero and column", "of the FMA peak")
    ensure_kernels("one qudit", Ranks.alone())
    for count, steps in ((3, 2000), (4, 300), (5, 40), (6, 20)):
        job = qudits_job(count, 3, steps)
        problem, start = job.problem, job.start()
        sweeper = Sweeper(problem, problem.initial)
        sweeper.forward(start)
        sweeper.backward(start, problem.target.final)
        assert isinstance(sweeper.matrices, Sparse)
        nonzeros, blocks = len(sweeper.matrices.values), -(-problem.columns // sweeper.width)
        # Each half step has three solves, of two products and some passes each, and two products for the gradient.
        passes = sweeper.matrices.passes[0] / (3 * 2 * steps * blocks)
        flops = 2 * nonzeros * problem.columns * 2 * steps * (3 * (2 + passes) + 2)
        burn, one = best_of(30, peak.burn, gradient_of(job))
        each = one / (steps * nonzeros * problem.columns) * 1e9
        sizes = (count, problem.system.levels, problem.columns, nonzeros)
        row(
            *sizes, f"{passes:.1f}", f"{one / steps * 1e6:.1f}", f"{each:.1f}", f"{flops / one * burn / peak.FLOPS:.0%}"
        )


def memory() -> None:
    """the peak memory of a process that takes one gradient"""
    for is_ladder in (True, False):
        ensure_kernels("one qudit" if is_ladder else "sparse systems", Ranks.alone())
    few, many = (
        python(1, "-m", "benchmarks.kernels.gradient", "ladder", steps).megabytes for steps in (80_000, 800_000)
    )
    print(f"d = 31: {few:.0f} MB at 80,000 steps and {many:.0f} MB at 800,000, or {many / few - 1:+.1%}")
    large = python(1, "-m", "benchmarks.kernels.gradient", "sparse", 250)
    print(f"N = 1,024 and E = 32: {large.megabytes:.0f} MB, and {float(large.output):.2f} s for 250 steps")
