"""How reliably, and in how short a pulse, the default settings reach 1e-4."""

import statistics
import tempfile
from pathlib import Path
from typing import Any

from scipy.stats import unitary_group

import hpcqc
from benchmarks.harness import header, row, swap_job
from hpcqc.cluster.ranks import Ranks
from hpcqc.studies.shortest import shortest

_SEEDS = 10
_PAPER_DURATIONS = {3: 140, 4: 215, 5: 265, 6: 425}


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
    """the shortest SWAPs at 9 MHz and 1e-4, on one rank"""
    header("d", "the paper's duration, ns", "shortest found, ns", "guard population", "durations tried", "seconds")
    for d, duration in _PAPER_DURATIONS.items():
        with tempfile.TemporaryDirectory() as folder:
            result = shortest(swap_job(d, duration), Path(folder, "result.h5"), Ranks.alone())
        found = f"{result.pulse.basis.duration:g}" if result.status == "met" else "none"
        row(d, duration, found, f"{result.guard_population:.1e}", len(result.record.trials), f"{result.seconds:.0f}")
