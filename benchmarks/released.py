"""Today's code beside earlier releases, which are taken from the repository's history."""

import statistics
import subprocess
import tempfile
from pathlib import Path

from benchmarks.harness import JOBS, ROOT, Run, header, median_and_range, python, row

RELEASES = ("473dd7a", "bfaf1f3")  # the oldest first
_ROUNDS = {"swap6": 5, "qft8": 5, "swap15": 3, "swap31": 1}
_SEARCH = """
import json, sys, hpcqc
job = hpcqc.Job.load(sys.argv[1])
hpcqc.optimize(job.updated({"system.essential": 3, "target.duration_ns": 100}))  # loads the kernels
print(json.dumps(hpcqc.optimize(job).summary()))
"""


def released_tree(commit: str = RELEASES[0]) -> Path:
    """In a lasting place, so that its kernels are compiled once."""
    folder = ROOT / ".venv" / f"release-{commit}"
    if not (folder / "hpcqc").is_dir():
        folder.mkdir(exist_ok=True)
        archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def _both(*arguments: object) -> list[Run]:
    return [python(1, "-P", *arguments, environment={"PYTHONPATH": str(tree)}) for tree in (released_tree(), ROOT)]


def compare() -> None:
    """searches on one core, warm, against commit 473dd7a"""
    header("job", "iterations then", "now", "seconds then", "now", "times as fast")
    medians = []
    for name, count in _ROUNDS.items():
        rounds = [[run.figures for run in _both("-c", _SEARCH, JOBS / f"{name}.toml")] for _ in range(count)]
        ratios = [then["seconds"] / now["seconds"] for then, now in rounds]
        medians.append(statistics.median(ratios))
        seconds = (f"{statistics.median(run['seconds'] for run in runs):.3g}" for runs in zip(*rounds, strict=True))
        row(name, *(run["iterations"] for run in rounds[0]), *seconds, median_and_range(ratios))
    print(f"\nthe geometric mean: {statistics.geometric_mean(medians):.1f}")
    with tempfile.TemporaryDirectory() as folder:
        arguments = ("-m", "hpcqc", "optimize", JOBS / "swap6.toml", "-o", Path(folder, "x.h5"), "--overwrite")
        commands = [[run.seconds for run in _both(*arguments)] for _ in range(9)]
    then, now = map(statistics.median, zip(*commands, strict=True))
    gains = median_and_range([first / second for first, second in commands])
    print(f"the whole swap6 command: {then:.2f} s then and {now:.2f} s now, or {gains} times as fast")
