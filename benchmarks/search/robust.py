"""What it costs to make a goal hold on the device."""

import statistics
import tempfile
from pathlib import Path
from typing import Any

import hpcqc
from benchmarks.harness import JOBS, command, header, median_and_range, row

_BOTH = {"robust.frequency_khz": 100, "robust.amplitude_percent": 1}
_QUBIT = {"system.essential": 2, "target.gate": "x", "target.duration_ns": 40, "pulse.max_amplitude_mhz": 30}
_GATES: dict[str, dict[str, Any]] = {
    "Qubit x, 40 ns, 30 MHz; ±1 MHz, ±2%": _QUBIT | {"robust.frequency_khz": 1000, "robust.amplitude_percent": 2},
    "SWAP, d = 3, 300 ns; ±100 kHz, ±1%": _BOTH | {"system.essential": 4, "target.duration_ns": 300},
    "SWAP, d = 6, 425 ns; ±100 kHz": {},
    "SWAP, d = 6, 425 ns; ±100 kHz, ±1%; to 2e-4": _BOTH | {"target.max_infidelity": 2e-4},
}


def levels() -> None:
    """the search with the check of more levels against the search without it, on one rank"""
    header("job", "without, s", "with, s", "ratio")
    for name, count in (("swap6", 41), ("swap31", 3)):
        jobs = [hpcqc.Job.load(JOBS / f"{name}.toml", {"system.more_levels": flag}) for flag in (False, True)]
        pairs = [[hpcqc.optimize(job).seconds for job in jobs] for _ in range(count)]
        medians = (f"{statistics.median(seconds):.3g}" for seconds in zip(*pairs, strict=True))
        row(name, *medians, median_and_range([checked / plain for plain, checked in pairs]))


def gates() -> None:
    """robust gates with default settings, as whole commands on two ranks"""
    header("gate and ranges", "an ordinary pulse's worst", "the robust one's", "iterations", "members", "command, s")
    for name, changes in _GATES.items():
        job = hpcqc.Job.load(JOBS / "robust-swap6.toml", changes)
        ranges = {f"robust.{key}": size for key, size in job.settings.tables()["robust"].items()}
        ordinary = hpcqc.assess(hpcqc.optimize(job.updated(dict.fromkeys(ranges))), ranges).score.worst_infidelity
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "x.h5")
            settings = [f"--set={key}={value}" for key, value in changes.items()]
            run = command(2, "optimize", JOBS / "robust-swap6.toml", "-o", path, *settings)
            result = hpcqc.Result.load(path)
        worst = f"{result.worst_infidelity:.1e}"
        if result.status != "met":
            worst += " (missed)"
        row(name, f"{ordinary:.1e}", worst, result.iterations, len(result.job.problem.ensemble()), f"{run.seconds:.1f}")
