"""One search on many ranks: on two by the clock, on up to 16 by its critical path, and beyond that by the model."""

import os
import statistics
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hpcqc
from benchmarks.harness import JOBS, ROOT, header, median_and_range, python, row, seconds_of
from benchmarks.kernels.gradient import state_job
from hpcqc.kernels.split.local_sweeper import LocalSweeper
from hpcqc.runtime.compiled.halo import NO_CALLS
from hpcqc.search.opening import forecast_of

_RANKS, _TRANSMONS = 16, 8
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
world, fixed = Ranks(), swap_job(31, 100)
load_kernels()
objective, start = hpcqc.Objective(fixed, MPI.COMM_SELF), fixed.start()
def sweeps():
    return seconds_of(lambda: [objective.value_and_gradient(start) for _ in range(3)])
for path in sys.argv[2:]:
    job, rounds = hpcqc.Job.load(path), []
    for _ in range(int(sys.argv[1])):
        alone, lone = (hpcqc.optimize(job, comm=MPI.COMM_SELF).record, sweeps()) if world.is_root else (None, 0)
        world.wait_idly()
        both, ceiling = hpcqc.optimize(job).record, 2 * lone / max(world.allgather(sweeps()))
        rounds += [[alone.seconds, both.seconds, len(alone.history), len(both.history), ceiling]] if alone else []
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
        alone, both, first, second, ceilings = zip(*python(2, "-c", _PAIRS, rounds, path).figures, strict=True)
        gains = median_and_range([one / two for one, two in zip(alone, both, strict=True)])
        times = f"{statistics.median(alone):.3g}", f"{first[0]}, {second[0]}"
        row(path.stem, *times, gains, f"{statistics.median(ceilings):.2f}")


def searches(paths: Sequence[Path] = ()) -> None:
    """whole searches, or those of JOBS, by their critical path on 16 ranks and on one, and by `check`'s forecast"""
    header(
        "job", "ranks", "iterations", "s", *_ACTIVITIES, "the rest", "network, ms", "messages", "MB", "gain", "forecast"
    )
    for path in paths or _LARGE:
        forecast = forecast_of(hpcqc.Job.load(path), _RANKS)
        runs = {count: _metered(count, f"0:{path}") for count in (1, _RANKS)}
        for count, run in runs.items():
            parts = [run["timings"].get(activity, 0.0) for activity in _ACTIVITIES]
            times = (f"{seconds:.2f}" for seconds in (run["seconds"], *parts, run["seconds"] - sum(parts)))
            gains = f"{runs[1]['seconds'] / run['seconds']:.1f}", f"{forecast.gain(count):.1f}"
            row(path.stem, count, run["iterations"], *times, *_traffic(run), *gains)


def gradients(paths: Sequence[Path] = ()) -> None:
    """a gradient of one state of 4⁸ levels, and of readout-reset or JOBS, by its critical path on 16 ranks"""
    header("gradient", "one rank, s", "16 ranks, s", "network, ms", "messages", "MB", "gain")
    for work in [f"state:{_TRANSMONS}", *(f"gradient:{path}" for path in paths or [JOBS / "readout-reset.toml"])]:
        one, many = _metered(1, work), _metered(_RANKS, work)
        times = f"{one['seconds']:.3g}", f"{many['seconds']:.3g}"
        row(Path(work).stem, *times, *_traffic(many), f"{one['seconds'] / many['seconds']:.1f}")
    print(f"\nwith a core to itself and no messages, a rank's part of the state takes {_portion_seconds():.3g} s")


def _portion_seconds() -> float:
    """Ranks that take turns on a core find its caches cold after every message, which a cluster's do not."""
    job = state_job(_TRANSMONS)
    sweeper, start = LocalSweeper(job.problem, job.problem.initial, 0, _RANKS), job.start()
    sweeper.connect(lambda *_: NO_CALLS)
    return min(seconds_of(lambda: (sweeper.forward(start), sweeper.backward(start, sweeper.states))) for _ in range(3))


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


def _metered(count: int, work: str) -> Any:
    """The ranks take turns on one core, in long slices, so that none slows another as two threads of a core do."""
    turns = ["taskset", "-c", str(max(os.sched_getaffinity(0))), "chrt", "--batch", "0"]
    with tempfile.TemporaryDirectory() as folder:
        meter = Path(folder, "meter.so")
        subprocess.run(
            ["mpicc", "-O2", "-shared", "-fPIC", ROOT / "benchmarks/simulation/meter.c", "-o", meter, "-lm"], check=True
        )
        under = [*turns, "env", f"LD_PRELOAD={meter}"]
        environment = {"OMPI_MCA_mpi_yield_when_idle": "1"}
        return python(count, "-m", "benchmarks.simulation.metered", work, environment=environment, under=under).figures[
            work
        ]


def model(paths: Sequence[Path] = ()) -> None:
    """`check`'s forecast of a whole search's gain on up to 1,024 ranks, for the largest shipped jobs or JOBS"""
    header("job", *(f"{count:,}" for count in _MODELLED), "worth asking for")
    for path in paths or _LARGE:
        forecast = forecast_of(hpcqc.Job.load(path), _RANKS)
        gains = map(forecast.gain, _MODELLED)
        row(path.stem, *(f"{gain:.{1 if gain < 20 else 0}f}" for gain in gains), forecast.useful_ranks())
