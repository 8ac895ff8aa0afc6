"""How reliably, and in how short a pulse, the default settings reach 1e-4."""

import statistics
from typing import Any

from scipy.stats import unitary_group

import hpcqc
from benchmarks.harness import JOBS, ROOT, header, python, row, swap_job
from benchmarks.released import RELEASES, released_tree

_SEEDS = 10
_PAPER_DURATIONS = {3: 140, 4: 215, 5: 265, 6: 425}
_SHORTEST = """
import json, pathlib, sys, tempfile, time, hpcqc
from hpcqc.studies.shortest import Ranks, shortest  # Releases keep Ranks in different modules.
job = hpcqc.Job.load(sys.argv[1], {"system.essential": int(sys.argv[2]) + 1, "target.duration_ns": int(sys.argv[3])})
hpcqc.optimize(job.updated({"target.duration_ns": 50, "optimizer.max_iterations": 40}))  # loads what a miss needs
with tempfile.TemporaryDirectory() as folder:
    began = time.process_time()
    result = shortest(job, pathlib.Path(folder, "result.h5"), Ranks.alone())
    print(json.dumps(result.summary() | {"seconds": time.process_time() - began}))
"""


def seeds() -> None:
    """ten seeds of each problem, with default settings, on one rank"""
    problems: dict[str, tuple[int, int, dict[str, Any]]] = {
        "SWAP, d = 6": (6, 425, {}),
        "SWAP, d = 6, fast": (6, 200, {}),
        "SWAP, d = 10": (10, 700, {}),
        "qft on 8 levels": (7, 400, {"target.gate": "qft"}),
        "x on 12 levels": (11, 600, {"target.gate": "x"}),
        "Haar-random on 6 levels": (5, 300, {"target.file": unitary_group.rvs(6, random_state=0)}),
    }
    header("gate", "ns", "seeds that met 1e-4", "median iterations", "median seconds")
    for name, (d, duration, changes) in problems.items():
        results = [hpcqc.optimize(swap_job(d, duration, changes | {"start.seed": seed})) for seed in range(_SEEDS)]
        met = sum(result.status == "met" for result in results)
        iterations, seconds = (
            statistics.median(getattr(one, key) for one in results) for key in ("iterations", "seconds")
        )
        row(name, duration, f"{met} of {_SEEDS}", f"{iterations:.0f}", f"{seconds:.2f}")


def shortest_durations() -> None:
    """the shortest SWAPs at 9 MHz and 1e-4, on one rank, beside the releases, in processor seconds"""
    trees = [*map(released_tree, RELEASES), ROOT]
    names = [f"{name}, {unit}" for name in (*RELEASES, "now") for unit in ("ns", "s")]
    header("d", "the paper, ns", *names, "guard population", f"time over {RELEASES[0]}'s")
    seconds = []
    for d, duration in _PAPER_DURATIONS.items():
        arguments = ("-P", "-c", _SHORTEST, JOBS / "swap15.toml", d, duration)
        runs = [python(1, *arguments, environment={"PYTHONPATH": str(tree)}).figures for tree in trees]
        seconds.append([run["seconds"] for run in runs])
        cells = [cell for run in runs for cell in (_found(run), f"{run['seconds']:.1f}")]
        row(d, duration, *cells, f"{runs[-1]['guard_population']:.1e}", f"{seconds[-1][-1] / seconds[-1][0]:.2f}")
    totals = [sum(column) for column in zip(*seconds, strict=True)]
    row("all", "", *(cell for total in totals for cell in ("", f"{total:.1f}")), "", f"{totals[-1] / totals[0]:.2f}")


def _found(figures: dict[str, Any]) -> str:
    return f"{figures['duration_ns']:g}" if figures["status"] == "met" else "none"
