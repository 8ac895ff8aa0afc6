"""One search on many ranks: on two by the clock, on up to 16 by its critical path, and beyond that by the model."""

import os
import statistics
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hpcqc
from benchmarks.harness import JOBS, header, median_and_range, python, row, seconds_of
from benchmarks.kernels.gradient import state_job
from hpcqc.kernels.split.local_sweeper import LocalSweeper
from hpcqc.runtime.compiled.halo import NO_CALLS
from hpcqc.search.opening import forecast_of

_RANKS = 16
_TRANSMONS = 8
_MODELLED = (2, 4, 8, 16, 32, 64, 128, 256, 512, 1024)
_LARGE = [JOBS / f"{name}.toml" for name in ("chain-cnot", "swap31", "swap63")]
_ACTIVITIES = ("evaluations", "jacobians", "newton", "replays", "patches")
# A round is a search on the root alone, one on both ranks, and then some fixed work on the root and on each at once.
_PAIRS = """
import gc, json, sys, hpcqc
from mpi4py import MPI
from benchmarks.harness import load_kernels, seconds_of, swap_job
from hpcqc.runtime.mpi.ranks import Ranks
gc.set_threshold(200_000)
world = Ranks()
load_kernels()
fixed = swap_job(31, 100)
objective = hpcqc.Objective(fixed, MPI.COMM_SELF)
start = fixed.start()

def fixed_work_seconds():
    return seconds_of(lambda: [objective.value_and_gradient(start) for _ in range(3)])

job = hpcqc.Job.load(sys.argv[2])
rounds = []
for _ in range(int(sys.argv[1])):
    if world.is_root:
        alone = hpcqc.optimize(job, comm=MPI.COMM_SELF).record
        undisturbed = fixed_work_seconds()
    world.wait_idly()
    both = hpcqc.optimize(job).record
    side_by_side = max(world.allgather(fixed_work_seconds()))
    if world.is_root:
        ceiling = 2 * undisturbed / side_by_side
        rounds.append([alone.seconds, both.seconds, len(alone.history), len(both.history), ceiling])
if world.is_root:
    print(json.dumps(rounds), flush=True)
"""
_STATE = """
import sys, hpcqc
from benchmarks.kernels.gradient import state_job
job = state_job(int(sys.argv[1]), steps=4)
hpcqc.Objective(job).value_and_gradient(job.start())
"""


def two_cores(paths: Sequence[Path] = (), rounds: int = 5) -> None:
    """the shipped searches, or JOBS, by the clock on two ranks against one, in turn, beside what two cores can give"""
    header(
        "job", "one rank, s", "iterations on one and two", "two are this many times as fast", "two lone sweeps at once"
    )
    for path in paths or [path for path in sorted(JOBS.glob("*.toml")) if "campaign" not in path.name]:
        by_round = python(2, "-c", _PAIRS, rounds, path).figures
        seconds_on_one, seconds_on_two, iterations_on_one, iterations_on_two, ceilings = zip(*by_round, strict=True)
        gains = [one / two for one, two in zip(seconds_on_one, seconds_on_two, strict=True)]
        row(
            path.stem,
            f"{statistics.median(seconds_on_one):.3g}",
            f"{iterations_on_one[0]}, {iterations_on_two[0]}",
            median_and_range(gains),
            f"{statistics.median(ceilings):.2f}",
        )


def searches(paths: Sequence[Path] = ()) -> None:
    """whole searches, or those of JOBS, by their critical path on 16 ranks and on one, and by `check`'s forecast"""
    header(
        "job", "ranks", "iterations", "s", *_ACTIVITIES, "the rest", "network, ms", "messages", "MB", "gain", "forecast"
    )
    for path in paths or _LARGE:
        forecast = forecast_of(hpcqc.Job.load(path), _RANKS)
        runs = {count: _metered(count, "search", path) for count in (1, _RANKS)}
        for count, run in runs.items():
            parts = [run["timings"].get(activity, 0.0) for activity in _ACTIVITIES]
            times = (f"{seconds:.2f}" for seconds in (run["seconds"], *parts, run["seconds"] - sum(parts)))
            gains = f"{runs[1]['seconds'] / run['seconds']:.1f}", f"{forecast.gain(count):.1f}"
            row(path.stem, count, run["iterations"], *times, *_traffic(run), *gains)


def gradients(paths: Sequence[Path] = ()) -> None:
    """a gradient of one state of 4⁸ levels, and of readout-reset or JOBS, by its critical path on 16 ranks"""
    header("gradient", "one rank, s", "16 ranks, s", "network, ms", "messages", "MB", "gain")
    _print_gradient(f"state:{_TRANSMONS}", "state", _TRANSMONS)
    for path in paths or [JOBS / "readout-reset.toml"]:
        _print_gradient(path.stem, "gradient", path)
    print(f"\nwith a core to itself and no messages, a rank's part of the state takes {_local_part_seconds():.3g} s")


def _print_gradient(name: str, work: str, argument: object) -> None:
    serial = _metered(1, work, argument)
    parallel = _metered(_RANKS, work, argument)
    times = f"{serial['seconds']:.3g}", f"{parallel['seconds']:.3g}"
    row(name, *times, *_traffic(parallel), f"{serial['seconds'] / parallel['seconds']:.1f}")


def _local_part_seconds() -> float:
    """Time one rank's part alone. Ranks that take turns on a core find its caches cold, which a cluster's do not."""
    job = state_job(_TRANSMONS)
    start = job.start()
    sweeper = LocalSweeper(job.problem, job.problem.initial, 0, _RANKS)
    sweeper.connect(lambda *_: NO_CALLS)

    def gradient() -> None:
        sweeper.forward(start)
        sweeper.backward(start, sweeper.states)

    return min(seconds_of(gradient) for _ in range(3))


def memory() -> None:
    """the most memory that a rank takes for a gradient of one state of 4¹⁰ levels, less what it takes for 4²"""
    header("ranks", "start-up, MB", "more for the state, MB", "share of one rank's")
    added = {}
    for count in (1, 2, 8):
        small, large = (python(count, "-c", _STATE, transmons).megabytes for transmons in (2, 10))
        added[count] = large - small
        row(count, f"{small:.0f}", f"{added[count]:.0f}", f"{added[count] / added[1]:.2f}")


def _traffic(run: Any) -> tuple[str, ...]:
    return f"{run['network'] * 1e3:.0f}", f"{run['calls']:,.0f}", f"{run['bytes'] / 1e6:,.0f}"


def _metered(ranks: int, work: str, argument: object) -> Any:
    """Return the figures of metered.py. The ranks take long turns on one core, so that none slows another."""
    on_one_core = ["taskset", "-c", str(max(os.sched_getaffinity(0))), "chrt", "--batch", "0"]
    source = Path(__file__).with_name("meter.c")
    with tempfile.TemporaryDirectory() as folder:
        meter = Path(folder, "meter.so")
        subprocess.run(["mpicc", "-O2", "-shared", "-fPIC", source, "-o", meter, "-lm"], check=True)
        under = [*on_one_core, "env", f"LD_PRELOAD={meter}"]
        environment = {"OMPI_MCA_mpi_yield_when_idle": "1"}
        run = python(ranks, "-m", "benchmarks.simulation.metered", work, argument, environment=environment, under=under)
    return run.figures


def model(paths: Sequence[Path] = ()) -> None:
    """`check`'s forecast of a whole search's gain on up to 1,024 ranks, for the largest shipped jobs or JOBS"""
    header("job", *(f"{count:,}" for count in _MODELLED), "worth asking for")
    for path in paths or _LARGE:
        forecast = forecast_of(hpcqc.Job.load(path), _RANKS)
        cells = [f"{gain:.1f}" if gain < 20 else f"{gain:.0f}" for gain in map(forecast.gain, _MODELLED)]
        row(path.stem, *cells, forecast.useful_ranks())
