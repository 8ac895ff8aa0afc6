"""Whether the defaults hold on a real device, and what they cost."""

import statistics
import tempfile
from collections import Counter
from pathlib import Path

import tomli_w

import hpcqc
from benchmarks.harness import ROOT, header, median_and_range, python, row
from benchmarks.oracles import datasheet
from benchmarks.released import RELEASES, released_tree
from hpcqc.runtime.errors import InputError

_JOBS = 100
_SECONDS = 60
_REPEATS = 9
# The essential levels, the gate, its duration in ns and the limit in MHz.
_GATES = [(2, "x", 40, 30), (3, "qft", 100, 15), (4, "swap", 140, 9), (5, "swap", 215, 9)]


def datasheets(seed: int = 0) -> None:
    """100 random jobs of one to three transmons with default settings, each within 60 s; and independently"""
    header("seed", "levels", "status", "search, s", "our worst figure", "the independent one")
    statuses = Counter[str]()
    ratios = []
    for number in range(seed * _JOBS, (seed + 1) * _JOBS):
        tables, gate = datasheet.random_job(number)
        essential = tables["system"]["essential"]
        try:
            result = hpcqc.optimize(hpcqc.Job.from_dict(tables), walltime=_SECONDS)
        except InputError:
            statuses["refused"] += 1
            row(number, essential, "refused", "", "", "")
            continue
        statuses[result.status] += 1
        figures = ["", ""]
        if result.status == "met":
            true = datasheet.infidelities(result, gate, more=2 if len(essential) < 3 else 1).max()
            ratios.append(true / result.job.settings.target.max_infidelity)
            figures = [f"{result.score.highest:.2e}", f"{true:.2e}"]
        row(number, essential, result.status, f"{result.seconds:.1f}", *figures)
    print("\n" + ", ".join(f"{count} {status}" for status, count in statuses.items()))
    lost = sum(ratio > 1 for ratio in ratios)
    print(f"{lost} of those that are met lose the goal. The worst has {max(ratios):.1%} of it")


def cost() -> None:
    """whole commands on one transmon with default settings, in turn with the latest release, on one rank"""
    header("levels", "gate", "then, s", "now, s", "times as long")
    for essential, gate, duration, limit in _GATES:
        tables = {
            "system": {"essential": essential, "frequency_ghz": 4.8, "self_kerr_ghz": 0.22},
            "target": {"gate": gate, "duration_ns": duration},
            "pulse": {"max_amplitude_mhz": limit},
        }
        with tempfile.TemporaryDirectory() as folder:
            job = Path(folder, "job.toml")
            job.write_text(tomli_w.dumps(tables))
            arguments = "-P", "-m", "hpcqc", "optimize", job, "-o", job.with_suffix(".h5"), "--overwrite"
            trees = [{"PYTHONPATH": str(tree)} for tree in (released_tree(RELEASES[-1]), ROOT)]
            pairs = [[python(1, *arguments, environment=tree).seconds for tree in trees] for _ in range(_REPEATS + 1)]
        then, now = zip(*pairs[1:], strict=True)  # The first pair compiles.
        ratios = median_and_range([new / old for old, new in zip(then, now, strict=True)])
        row(essential, gate, f"{statistics.median(then):.2f}", f"{statistics.median(now):.2f}", ratios)
