"""How reliably, and in how short a pulse, the default settings reach 1e-4."""

import statistics
from typing import Any

from scipy.stats import unitary_group

import hpcqc
from benchmarks.harness import header, row, swap_job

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
        iterations = statistics.median(result.iterations for result in results)
        seconds = statistics.median(result.seconds for result in results)
        row(name, duration, f"{met} of {_SEEDS}", f"{iterations:.0f}", f"{seconds:.2f}")


def shortest_durations() -> None:
    """the shortest SWAPs at 9 MHz and 1e-4, on one rank"""
    header("d", "the paper, ns", "ours, ns", "seconds", "guard population")
    hpcqc.optimize(swap_job(3, 50, {"optimizer.max_iterations": 40}))  # loads what a miss needs
    for d, duration in _PAPER_DURATIONS.items():
        result = hpcqc.shortest(swap_job(d, duration))
        shortest_ns = f"{result.pulse.basis.duration:g}" if result.status == "met" else "none"
        row(d, duration, shortest_ns, f"{result.seconds:.1f}", f"{result.guard_population:.1e}")
