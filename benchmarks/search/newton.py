"""Newton steps: how many they take, what a Jacobian costs, and how far they reach."""

import functools
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import unitary_group

import hpcqc
from benchmarks.harness import JOBS, best_of, command, header, row, swap_job
from benchmarks.kernels import peak
from hpcqc.kernels.split.sweeper import CostateSweeper
from hpcqc.kernels.verlet.sweeper import Sweeper
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import RealArray
from hpcqc.simulation.linearization import Linearization
from hpcqc.simulation.objective import DiscreteObjective

_SEEDS = 5
_GATES: dict[str, tuple[int, int, dict[str, Any], bool]] = {  # d, duration, changes, and whether to try 1e-8
    "SWAP, d = 3": (3, 140, {}, True),
    "SWAP, d = 6": (6, 425, {}, True),
    "SWAP, d = 6, fast": (6, 200, {}, False),
    "Haar-random on 6 levels": (5, 300, {"target.file": unitary_group.rvs(6, random_state=0)}, False),
    "qft on 8 levels": (7, 400, {"target.gate": "qft"}, True),
    "x on 12 levels": (11, 600, {"target.gate": "x"}, False),
    "SWAP, d = 15": (15, 600, {}, True),
    "qft on 16 levels": (15, 1000, {"target.gate": "qft"}, False),
    "SWAP, d = 31": (31, 2000, {}, False),
}


def iterations() -> None:
    """five seeds of each gate, with default settings, on one rank"""
    header("gate", "ns", "seeds that met 1e-4", "median iterations", "median seconds", "iterations to 1e-8")
    for name, (d, duration, changes, is_tightened) in _GATES.items():
        job = swap_job(d, duration, changes)
        results = [hpcqc.optimize(job.updated({"start.seed": seed})) for seed in range(_SEEDS)]
        tight = _count(hpcqc.optimize(job.updated({"target.max_infidelity": 1e-8}))) if is_tightened else ""
        met = sum(result.status == "met" for result in results)
        count = statistics.median(result.iterations for result in results)
        seconds = statistics.median(result.seconds for result in results)
        row(name, duration, f"{met} of {_SEEDS}", count, f"{seconds:.2f}", tight)
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "swap6.toml", {"target.max_infidelity": 1e-10}))
    print(f"\nswap6 to 1e-10: {_count(result)} iterations, {result.seconds:.1f} s, {result.infidelity:.1e}")


def _count(result: "hpcqc.Result") -> str:
    return str(result.iterations) if result.status == "met" else "missed"


def jacobian() -> None:
    """one core's Jacobian of a SWAP, against the FMA peak in single precision"""
    header(
        "d",
        "D × R",
        "Jacobian, ms",
        "its sweep's share",
        "the rest, of the peak",
        "JᵀJ, ms",
        "of the peak",
        "a step's, ms",
    )
    for d, duration in ((6, 425), (15, 600), (31, 2000)):
        job = swap_job(d, duration)
        problem = job.problem
        start = job.start()
        residuals = problem.dynamics.jacobian_cost(problem).residuals
        objective = DiscreteObjective(problem, Ranks.alone())
        linearization = Linearization(objective, Ranks.alone(), is_whole=True)
        burn, whole, for_a_step, sweep, gram = best_of(
            5 if d > 20 else 30,
            peak.burn,
            functools.partial(linearization.move_to, start),
            functools.partial(Linearization(objective, Ranks.alone()).move_to, start),
            _sweep_of(problem, start),
            functools.partial(linearization.rescale, problem.basis.by_spline(np.ones(len(start)))),
        )
        rate = 2 * peak.FLOPS / burn
        products = problem.dynamics.jacobian_cost(problem, is_whole=True).flops / (whole - sweep) / rate
        squares = len(start) * residuals**2 / gram / rate
        cells = (f"{whole * 1e3:.1f}", f"{sweep / whole:.0%}", f"{products:.0%}", f"{gram * 1e3:.1f}", f"{squares:.0%}")
        row(d, f"{len(start):,} × {residuals:,}", *cells, f"{for_a_step * 1e3:.1f}")


def _sweep_of(problem: Problem, start: RealArray) -> Callable[[], object]:
    """A function that makes just the sweep that the problem's Jacobian has within it."""
    frame = np.eye(problem.system.levels, dtype=np.complex128)
    if problem.scheme != "split":
        return functools.partial(Sweeper(problem, frame).forward, start)
    sweeper = CostateSweeper(problem, len(frame))

    def sweep() -> None:
        sweeper.begin(frame, problem.steps + 1)
        sweeper.visit(start, np.array([0]))

    return sweep


def large() -> None:
    """jobs/swap63.toml on two ranks, whole and stopped halfway; and the Gauss-Newton study at d = 31"""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "result.h5")
        arguments = ("optimize", JOBS / "swap63.toml", "-o", path, "--overwrite")
        run = command(2, *arguments)
        outcome = "{status} at {infidelity:.1e} in {iterations} iterations".format_map(run.figures)
        print(f"swap63: {outcome}, {run.seconds:.0f} s and {run.megabytes:.0f} MB a rank")
        stopped = command(2, *arguments, "--walltime", f"0:{run.seconds / 2:.0f}")
        saved = hpcqc.Result.load(path)
        iterates = ", ".join(f"{infidelity:.2e}" for infidelity in saved.history["discrete_infidelity"]) or "none"
        print(f"given half that time: {saved.status} after {stopped.seconds:.0f} s", end="; ")
        print(f"saved {saved.infidelity:.2e}; its iterates: {iterates}")
        hpcqc.optimize(hpcqc.Job.load(JOBS / "swap31.toml"), path, overwrite=True)
        study = command(2, "hessian", path, "--method=gauss-newton", "-o", Path(folder, "study.h5"))
        print(f"the Gauss-Newton study of swap31: {study.seconds:.1f} s and {study.megabytes:.0f} MB")
