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
            runs_by_count = _in_turn(functools.partial(_command, arguments), rounds)
        _print_medians(path.stem, "search", [[run.figures["seconds"] for run in runs] for runs in runs_by_count])
        _print_medians("", "command", [[run.seconds for run in runs] for runs in runs_by_count])
        row("", "iterations", *(runs[0].figures["iterations"] for runs in runs_by_count), "")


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
            seconds = [[run.seconds for run in runs] for runs in _in_turn(study, rounds)]
            _print_medians(study.__name__, "command", seconds)


def _command(arguments: Sequence[object], count: int) -> Run:
    return command(count, *arguments)


def _rank_counts() -> list[int]:
    """Return the powers of two up to the number of cores."""
    cores = len(os.sched_getaffinity(0))
    return [2**power for power in range(cores.bit_length())]


def _in_turn(run: Callable[[int], Run], rounds: int) -> list[tuple[Run, ...]]:
    """Return the runs for each number of ranks. They take turns, so that a change in the machine's load hits all."""
    run(_rank_counts()[-1])  # This one compiles.
    by_round = [[run(count) for count in _rank_counts()] for _ in range(rounds)]
    return list(zip(*by_round, strict=True))


def _print_medians(name: str, part: str, seconds_by_count: list[list[float]]) -> None:
    medians = [statistics.median(seconds) for seconds in seconds_by_count]
    row(name, part, *(f"{median:.3g}" for median in medians), f"{medians[0] / medians[-1]:.1f}")
