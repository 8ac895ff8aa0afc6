"""Whole commands by the clock, on as many ranks as the machine has cores."""

import functools
import os
import statistics
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from benchmarks.harness import JOBS, Run, command, header, row

_SEARCHES = [JOBS / f"{name}.toml" for name in ("chain-ghz", "swap31", "swap63")]


def searches(paths: Sequence[Path] = (), rounds: int = 5) -> None:
    """the largest shipped searches, or JOBS, by the clock on 1, 2, 4, … ranks"""
    header("job", "of the", *(f"{count}" for count in _rank_counts()), "gain")
    for path in paths or _SEARCHES:
        with tempfile.TemporaryDirectory() as folder:
            arguments = "optimize", path, "-o", Path(folder, "result.h5"), "--overwrite"
            runs = _in_turn(functools.partial(_command, arguments), rounds)
        _print(path.stem, "search", [[run.figures["seconds"] for run in own] for own in runs])
        _print("", "command", [[run.seconds for run in own] for own in runs])
        row("", "iterations", *(own[0].figures["iterations"] for own in runs), "")


def studies(rounds: int = 5) -> None:
    """the Hessian of swap15 by differences, and the 60 cases of swap-campaign, by the clock on 1, 2, 4, … ranks"""
    header("study", "of the", *(f"{count}" for count in _rank_counts()), "gain")
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "swap15.h5")
        command(1, "optimize", JOBS / "swap15.toml", "-o", result)

        def hessian(count: int) -> Run:
            return command(count, "hessian", result, "-o", Path(folder, "study.h5"), "--overwrite")

        def campaign(count: int) -> Run:
            return command(count, "campaign", JOBS / "swap-campaign.toml", "-o", tempfile.mkdtemp(dir=folder))

        for study in (hessian, campaign):
            _print(study.__name__, "command", [[run.seconds for run in own] for own in _in_turn(study, rounds)])


def _command(arguments: Sequence[object], count: int) -> Run:
    return command(count, *arguments)


def _rank_counts() -> list[int]:
    return [1 << power for power in range(len(os.sched_getaffinity(0)).bit_length())]


def _in_turn(run: Callable[[int], Run], rounds: int) -> list[tuple[Run, ...]]:
    """For each number of ranks, its runs. They take turns, so that all see the machine in the same moods."""
    run(_rank_counts()[-1])  # which compiles
    return list(zip(*([run(count) for count in _rank_counts()] for _ in range(rounds)), strict=True))


def _print(name: str, part: str, seconds: list[list[float]]) -> None:
    medians = list(map(statistics.median, seconds))
    row(name, part, *(f"{median:.3g}" for median in medians), f"{medians[0] / medians[-1]:.1f}")
