"""Any jobs, with their defaults."""

import json
import statistics
from pathlib import Path
from typing import Any

from benchmarks.harness import JOBS, header, python, row
from benchmarks.released import released_tree

_SECONDS = 120
# For either tree. The first three solves load the kernels and the optimiser.
_SOLVE = """
import json, logging, sys, time, hpcqc
logging.disable()
seconds, seed, *paths = sys.argv[1:]
for path in paths[:3]:
    hpcqc.optimize(hpcqc.Job.load(path, {"optimizer.max_iterations": 2, "optimizer.method": "auto"}))
for path in paths[3:]:
    started = time.perf_counter()
    try:
        result = hpcqc.optimize(hpcqc.Job.load(path, {"start.seed": int(seed)}), walltime=float(seconds))
        figures = result.summary()
    except ValueError:
        figures = {"status": "refused"}
    print(json.dumps(figures | {"seconds": time.perf_counter() - started}))
"""


def _solved(paths: list[Path], seed: int, tree: Path = JOBS.parent) -> list[dict[str, Any]]:
    arguments = _SECONDS, seed, JOBS / "cnot.toml", JOBS / "two-qubit-cnot.toml", JOBS / "cavity-qft.toml", *paths
    run = python(1, "-P", "-c", _SOLVE, *arguments, environment={"PYTHONPATH": str(tree)})
    return list(map(json.loads, run.output.splitlines()))


def solve(paths: list[Path], seed: int = 0, release: str | None = None) -> None:
    """JOBS with their defaults, on one core, warm, within two minutes each"""
    today = _solved(paths, seed)
    earlier = _solved(paths, seed, released_tree(release)) if release else [{}] * len(paths)
    columns = {
        "status": "{}",
        "infidelity": "{:.1e}",
        "infidelity_more_levels": "{:.1e}",
        "guard_population": "{:.2g}",
        "splines": "{}",
        "iterations": "{}",
        "seconds": "{:.2f}",
    }
    titles = ["job", *columns]
    if release:
        titles.append(release)
    header(*titles)
    for path, now, then in zip(paths, today, earlier, strict=True):
        cells = [form.format(now[key]) if key in now else "" for key, form in columns.items()]
        if then:
            cells.append(f"{then['status']}, {then['seconds']:.2f} s")
        row(path.stem, *cells)
    print(f"\n{sum(now['status'] == 'met' for now in today)} of {len(paths)} met")
    pairs = zip(today, earlier, strict=True)
    gains = [then["seconds"] / now["seconds"] for now, then in pairs if then.get("status") == "met"]
    if gains:
        mean = statistics.geometric_mean(gains)
        print(f"the {len(gains)} that it met are now {mean:.2f} times as fast, in the geometric mean")
