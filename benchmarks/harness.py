"""Timing, launching and printing."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import hpcqc

ROOT = Path(__file__).parent.parent
JOBS = ROOT / "jobs"

# A child's peak memory starts from its parent's, so a small process stands between it and this large one.
_METER = """
import resource, subprocess, sys, time
started = time.perf_counter()
status = subprocess.call(sys.argv[1:])
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)
sys.exit(status)
"""


class Run(NamedTuple):
    """A finished process, or a launch of several."""

    seconds: float
    megabytes: float  # the most that any one process held
    output: str

    @property
    def figures(self) -> Any:
        return json.loads(self.output)


def seconds_of(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def best_of(repeats: int, *works: Callable[[], object]) -> list[float]:
    """Return the least seconds of each piece of work. They take turns, so that all meet the same outside load."""
    times = [[seconds_of(work) for work in works] for _ in range(repeats)]
    return [min(column) for column in zip(*times, strict=True)]


def median_and_range(values: Sequence[float]) -> str:
    spread = f" ({min(values):.3g} to {max(values):.3g})" if len(values) > 1 else ""
    return f"{statistics.median(values):.3g}{spread}"


def python(
    ranks: int, *arguments: object, environment: Mapping[str, str] | None = None, under: Sequence[str] = ()
) -> Run:
    """Run and measure Python on so many ranks. Each rank is started `under` a command, if one is given."""
    launcher = [str(ROOT / "tools/launch"), str(ranks)] if ranks > 1 else []
    measured = [*launcher, *under, sys.executable, *map(str, arguments)]
    metered = [sys.executable, "-S", "-c", _METER, *measured]
    process = subprocess.run(metered, capture_output=True, text=True, env={**os.environ, **(environment or {})})
    if process.returncode not in (0, 3, 75):  # done, missed or stopped
        raise RuntimeError(f"exit {process.returncode} from {measured}:\n{process.stderr}")
    seconds, kibibytes = map(float, process.stderr.split()[-2:])
    return Run(seconds, kibibytes * 1024 / 1e6, process.stdout)


def command(ranks: int, *arguments: object) -> Run:
    """Run and measure an hpcqc command with --json."""
    return python(ranks, "-m", "hpcqc", *arguments, "--json")


def swap_job(d: int, duration: float, changes: Mapping[str, Any] | None = None) -> "hpcqc.Job":
    """Make the SWAP of levels 0 and d on the paper's device, within 9 MHz and to 1e-4."""
    return hpcqc.Job.load(
        JOBS / "swap15.toml", {"system.essential": d + 1, "target.duration_ns": duration, **(changes or {})}
    )


def load_kernels() -> None:
    """Load the kernels and all that a search imports late, so that no timed one pays. Every rank calls this."""
    for name, changes in (("swap15", {"system.essential": 24}), ("exchange-cnot", {})):
        overrides = {"target.duration_ns": 60, "optimizer.max_iterations": 1, **changes}
        hpcqc.optimize(hpcqc.Job.load(JOBS / f"{name}.toml", overrides))


def header(*names: str) -> None:
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    """Print a row of a Markdown table, as docs/performance.md has them."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)
