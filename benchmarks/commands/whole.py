"""Whole commands, as users run them."""

import statistics
import tempfile
from pathlib import Path

from benchmarks.harness import JOBS, ROOT, Run, best_of, command, header, median_and_range, python, row
from benchmarks.released import RELEASES, released_tree
from hpcqc.runtime.files import hdf5

_SHIPPED = (
    "cnot",
    "swap3",
    "swap4",
    "swap5",
    "swap6",
    "qft8",
    "swap15",
    "swap31",
    "two-qubit-cnot",
    "exchange-cnot",
    "dressed-cz",
)
_PARTS = {"evaluations": "sweeps", "jacobians": "J", "newton": "steps", "optimizer": "IPOPT", "replays": "checks"}


def startup() -> None:
    """the time to the first output, and to compile"""
    with tempfile.TemporaryDirectory() as empty:
        cache = {"NUMBA_CACHE_DIR": empty}
        first = python(1, "-m", "hpcqc", "evaluate", JOBS / "cnot.toml", environment=cache)
        sparse = python(1, "-m", "hpcqc", "evaluate", JOBS / "two-qubit-cnot.toml", environment=cache)
    help_seconds, evaluate_seconds = best_of(
        4, lambda: python(1, "-m", "hpcqc", "--help"), lambda: command(1, "evaluate", JOBS / "cnot.toml")
    )
    print(f"--help: {help_seconds:.2f} s; evaluate jobs/cnot.toml: {evaluate_seconds:.2f} s")
    print(f"the same on an empty cache: {first.seconds:.0f} s", end="; ")
    print(f"the first sparse system after that: {sparse.seconds:.0f} s")


def _optimize(name: str, ranks: int, folder: str, *options: str) -> Run:
    return command(ranks, "optimize", JOBS / f"{name}.toml", "-o", Path(folder, "result.h5"), "--overwrite", *options)


def jobs() -> None:
    """the shipped jobs on two ranks, and where the search's time goes"""
    header("job", "infidelity", "guard", "MHz", "iterations", "Newton's", "command, s", "MB a rank", *_PARTS.values())
    for name in _SHIPPED:
        with tempfile.TemporaryDirectory() as folder:
            _optimize(name, 2, folder)  # compiles what this job needs
            run = _optimize(name, 2, folder)
            with hdf5.opened(Path(folder, "result.h5")) as file:
                spent = hdf5.get_attributes(file, "provenance")
        times = [spent.get(f"seconds_in_{part}", 0.0) for part in _PARTS]
        figures = run.figures
        row(
            name if figures["status"] == "met" else f"{name} (missed)",
            f"{figures['infidelity']:.2e}",
            f"{figures['guard_population']:.2e}",
            f"{figures['amplitude_mhz']:.2f}",
            figures["iterations"],
            figures["newton_steps"],
            f"{run.seconds:.1f}",
            f"{run.megabytes:.0f}",
            *(f"{time / sum(times):.0%}" for time in times),
        )
        if name == "cnot":
            papers_objective = figures["discrete_infidelity"] + figures["guard_penalty"]
    print(f"\ncnot: J₁ + J₂ = {papers_objective:.3e}")


def latest_release() -> None:
    """the commands of `jobs`, in turn with those of the latest release"""
    header("job", "then, s", "now, s", "times as long")
    released = released_tree(RELEASES[-1])
    median_ratios = []
    for name in _SHIPPED:
        _seconds_in_tree(released, name)  # These two compile what the job needs.
        _seconds_in_tree(ROOT, name)
        then = []
        now = []
        for _ in range(5):
            then.append(_seconds_in_tree(released, name))
            now.append(_seconds_in_tree(ROOT, name))
        ratios = [new / old for old, new in zip(then, now, strict=True)]
        median_ratios.append(statistics.median(ratios))
        row(name, f"{statistics.median(then):.2f}", f"{statistics.median(now):.2f}", median_and_range(ratios))
    print(f"\nthe geometric mean: {statistics.geometric_mean(median_ratios):.3f}")


def _seconds_in_tree(tree: Path, name: str) -> float:
    """Time `optimize` of a shipped job on two ranks, with the source in this folder."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = ("optimize", JOBS / f"{name}.toml", "-o", Path(folder, "result.h5"))
        return python(2, "-P", "-m", "hpcqc", *arguments, environment={"PYTHONPATH": str(tree)}).seconds


def optimizers() -> None:
    """the three optimisers on jobs/swap6.toml"""
    header("method", "ranks", "status", "infidelity", "evaluations", "search, s", "command, s")
    for method in ("ipopt", "tao", "lbfgsb"):
        for ranks in (1, 2):
            with tempfile.TemporaryDirectory() as folder:
                run = min(_optimize("swap6", ranks, folder, "--set", f"optimizer.method={method}") for _ in range(3))
            figures = run.figures
            times = (f"{figures['seconds']:.2f}", f"{run.seconds:.1f}")
            row(method, ranks, figures["status"], f"{figures['infidelity']:.1e}", figures["evaluations"], *times)
