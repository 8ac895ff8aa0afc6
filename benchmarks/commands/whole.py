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
        cold = [
            python(1, "-m", "hpcqc", "evaluate", JOBS / f"{name}.toml", environment={"NUMBA_CACHE_DIR": empty}).seconds
            for name in ("cnot", "two-qubit-cnot")
        ]
    helping, evaluating = best_of(
        4, lambda: python(1, "-m", "hpcqc", "--help"), lambda: command(1, "evaluate", JOBS / "cnot.toml")
    )
    print(f"--help: {helping:.2f} s; evaluate jobs/cnot.toml: {evaluating:.2f} s")
    print(f"the same on an empty cache: {cold[0]:.0f} s; the first sparse system after that: {cold[1]:.0f} s")


def _optimize(name: str, ranks: int, folder: str, *more: str) -> Run:
    return command(ranks, "optimize", JOBS / f"{name}.toml", "-o", Path(folder, "result.h5"), "--overwrite", *more)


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
            *(f"{figures['infidelity']:.2e}", f"{figures['guard_population']:.2e}", f"{figures['amplitude_mhz']:.2f}"),
            *(figures["iterations"], figures["newton_steps"], f"{run.seconds:.1f}", f"{run.megabytes:.0f}"),
            *(f"{time / sum(times):.0%}" for time in times),
        )
        if name == "cnot":
            paper = figures["discrete_infidelity"] + figures["guard_penalty"]
    print(f"\ncnot: J₁ + J₂ = {paper:.3e}")


def latest_release() -> None:
    """the commands of `jobs`, in turn with those of the latest release"""
    header("job", "then, s", "now, s", "times as long")
    trees, medians = (released_tree(RELEASES[-1]), ROOT), []
    for name in _SHIPPED:
        with tempfile.TemporaryDirectory() as folder:
            arguments = (
                "-P",
                "-m",
                "hpcqc",
                "optimize",
                JOBS / f"{name}.toml",
                "-o",
                Path(folder, "x.h5"),
                "--overwrite",
            )
            rounds = [
                [python(2, *arguments, environment={"PYTHONPATH": str(tree)}) for tree in trees] for _ in range(6)
            ]
        pairs = [(then.seconds, now.seconds) for then, now in rounds[1:]]  # The first round compiles.
        medians.append(statistics.median(ratios := [now / then for then, now in pairs]))
        row(name, *(f"{statistics.median(own):.2f}" for own in zip(*pairs, strict=True)), median_and_range(ratios))
    print(f"\nthe geometric mean: {statistics.geometric_mean(medians):.3f}")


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
