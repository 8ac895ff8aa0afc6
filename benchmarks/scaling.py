"""One optimisation on many ranks: measured by processor time, modelled beyond that, and on two cores by the clock."""

import math
import statistics
import tempfile
from pathlib import Path
from typing import Any

import hpcqc
from benchmarks.harness import JOBS, header, median_and_range, python, row
from benchmarks.metered import IN_WINDOWS, WORKS
from hpcqc.output.canvas import GUIDE, drawing
from hpcqc.resources.layout import Layout

_RANKS = (1, 2, 4, 8, 16, 32)
_MODELLED = (1, 4, 16, 32, 64, 256, 1024)
_LATENCY, _BANDWIDTH = 2e-6, 12.5e9  # seconds, and bytes a second
_FIGURE = Path(tempfile.gettempdir(), "hpcqc-scaling.png")
_SHIPPED = ("swap3", "swap6", "qft8", "cnot", "exchange-cnot", "dressed-cz", "robust-swap6", "swap15", "swap31")
_PAIRS = """
import json, sys, hpcqc
from mpi4py import MPI
from hpcqc.cluster.ranks import Ranks
job, world, ratios = hpcqc.Job.load(sys.argv[1]), Ranks(), []
hpcqc.optimize(job.updated({"optimizer.max_iterations": 0}) if job.posed.columns > 20 else job)
for _ in range(5):
    alone = hpcqc.optimize(job, comm=MPI.COMM_SELF).seconds if world.is_root else 0
    world.wait_idly()
    ratios.append(alone / hpcqc.optimize(job).seconds)
if world.is_root:
    print(json.dumps(ratios))
"""


def ranks() -> None:
    """the busiest rank's processor time outside MPI on 1 to 32 ranks, three times in turn, and a model for more"""
    rounds = [{count: _metered(count) for count in _RANKS} for _ in range(3)]
    alone = {name: statistics.median(runs[1][name]["seconds"] for runs in rounds) for name in WORKS}
    gains = {}
    header("work", "on one rank, s", *map(str, _RANKS[1:]), "collectives on 32", "MB on 32")
    for name in WORKS:
        ratios = [[runs[1][name]["seconds"] / runs[count][name]["seconds"] for runs in rounds] for count in _RANKS]
        gains[name] = list(map(statistics.median, ratios))
        traffic = rounds[0][32][name]["collectives"], f"{rounds[0][32][name]['bytes'] / 1e6:.1f}"
        row(name, f"{alone[name]:.3g}", *map(median_and_range, ratios[1:]), *traffic)
    modelled = _model(alone["gradient, d = 31"])
    with drawing(_FIGURE, "The busiest rank's work, against one rank's", 3.2) as figure:
        _draw(figure, gains, modelled)
    print(f"\nthe plot is {_FIGURE}")


def _metered(count: int) -> Any:
    return python(count, "-m", "benchmarks.metered", *WORKS, environment={"OMPI_MCA_mpi_yield_when_idle": "1"}).figures


def _model(gradient_seconds: float) -> list[float]:
    """A gradient at d = 63: the layout's own cost, at the rate measured at d = 31, and three ring allreduces."""
    measured, problem = (hpcqc.Job.load(JOBS / f"swap{d}.toml", IN_WINDOWS).posed for d in (31, 63))
    rate, times = gradient_seconds / Layout().time(measured), []
    print()
    header("ranks at d = 63", "layout", "computing, ms", "network, ms", "times as fast")
    for count in _MODELLED:
        layout = Layout.best(problem, count)
        size = layout.bytes(problem) / 2 + 16 * problem.initial.size + 8 * problem.basis.size
        network = 2 * (3 * _LATENCY * math.log2(count) + size / _BANDWIDTH * (1 - 1 / count))
        times.append((computing := rate * layout.time(problem)) + network)
        shape = " × ".join(map(str, layout))
        row(f"{count:,}", shape, f"{computing * 1e3:,.0f}", f"{network * 1e3:.1f}", f"{times[0] / times[-1]:.0f}")
    return [times[0] / time for time in times]


def _draw(figure: Any, gains: dict[str, list[float]], modelled: list[float]) -> None:
    left, right = figure.subplots(1, 2)
    for name, own in gains.items():
        left.plot(_RANKS, own, "o-", label=name)
    right.plot(_MODELLED, modelled, "s:", label="gradient, d = 63")
    for axes, counts, title in (
        (left, _RANKS, "Measured, outside MPI"),
        (right, _MODELLED, "Modelled, with a network"),
    ):
        axes.plot(counts, counts, label="ideal", **GUIDE)
        axes.set(title=title, xlabel="ranks", ylabel="times as fast", xscale="log", yscale="log")
        axes.minorticks_off()
        axes.set_xticks(counts, map(str, counts))
        axes.set_yticks(counts, map(str, counts))
        axes.legend()


def two_cores() -> None:
    """searches by the clock, on two ranks against one, five times in turn"""
    header("job", "two ranks are this many times as fast")
    for name in _SHIPPED:
        row(name, median_and_range(python(2, "-c", _PAIRS, JOBS / f"{name}.toml").figures))
