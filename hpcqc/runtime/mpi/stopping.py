"""Why a run should stop and save: a signal, or the wall time."""

import contextvars
import math
import os
import re
import signal
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from types import FrameType

from hpcqc.runtime.errors import InputError

_SIGNALS = (signal.SIGUSR1, signal.SIGUSR2, signal.SIGTERM, signal.SIGINT)
_received: list[int] = []
_began: list[float] = []
_POLL_SECONDS = 0.05
_PATIENCE_SECONDS = 5.0

# Before Slurm's limit: a share of the time left, within these bounds in seconds, for saving and the replay.
_MARGIN_SHARE, _MARGIN_BOUNDS = 0.05, (10.0, 120.0)


def _note(number: int, frame: FrameType | None) -> None:
    _received.append(number)
    if number == signal.SIGINT:
        signal.signal(number, signal.SIG_DFL)  # A second Ctrl-C means now.


def catch_signals() -> None:
    """From now on a signal only asks for a stop. The library leaves signals alone unless this is called.

    It marks the start of a command, so a wall time counts from here too.
    """
    _began.append(time.monotonic())
    for number in _SIGNALS:
        signal.signal(number, _note)


def end_on_interrupt() -> None:
    """For work with nothing to save: let Ctrl-C end the process at once, even inside compiled code."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)


class Interrupted(Exception):
    """Work was given up for a stop. Work that cannot stop is then still running in its thread."""


def run_abandonable(work: Callable[[], None]) -> None:
    """Do long work that has no place to ask for a stop. Raises Interrupted as soon as a signal is caught."""
    if signal.getsignal(signal.SIGUSR1) is not _note:
        return contextvars.Context().run(work)  # As in a thread of its own, it is never overdue.
    running = ThreadPoolExecutor(1).submit(work)
    while wait([running], _POLL_SECONDS).not_done:
        if _received:
            raise Interrupted
    return running.result()


class Stop:
    """One process's view. Callers reduce `requested` over their ranks, so that all stop together."""

    def __init__(self, seconds: float = math.inf) -> None:
        self._deadline = time.monotonic() + seconds

    def requested(self) -> bool:
        return bool(_received) or time.monotonic() >= self._deadline

    def seconds_left(self) -> float:
        """After a signal, as long as a user or a scheduler will wait."""
        return min(self._deadline - time.monotonic(), _PATIENCE_SECONDS if _received else math.inf)

    def is_out_of_time(self) -> bool:
        return self.seconds_left() <= 0


def has_caught_signal() -> bool:
    return bool(_received)


def seconds_allowed(walltime: float | None) -> float:
    """The wall time if given; else, inside a Slurm job, a little less than the job has left; else no limit."""
    if walltime is not None:
        return walltime - (time.monotonic() - _began[0] if _began else 0.0)
    left = _slurm_seconds_left()
    low, high = _MARGIN_BOUNDS
    return left - min(max(_MARGIN_SHARE * left, low), high, left / 2) if math.isfinite(left) else left


def _slurm_seconds_left() -> float:
    job = os.environ.get("SLURM_JOB_ID", "")
    if not job.isdigit():
        return math.inf
    if (end := os.environ.get("SLURM_JOB_END_TIME", "")).isdigit():
        return max(0.0, int(end) - time.time())
    try:
        # For the last task of an array, its job id names the whole array.
        command = ["squeue", "--noheader", "--jobs", job, "--format", "%A %L"]
        listing = subprocess.run(command, capture_output=True, text=True, timeout=10, check=True).stdout
        return parse_time(dict(line.split() for line in listing.splitlines())[job])
    except (OSError, subprocess.SubprocessError, KeyError, ValueError):  # Also where the time is UNLIMITED.
        return math.inf


def parse_time(text: str) -> float:
    """Seconds, from Slurm's forms: M, M:S, H:M:S, D-H, D-H:M and D-H:M:S."""
    match = re.fullmatch(r"(?:(\d{1,6})-)?(\d{1,9}(?::\d{1,9}){0,2}(?:\.\d+)?)", text.strip())
    if match is None:
        raise InputError(f"`{text}` is not a time. Write it as H:M:S, like 0:30:00.")
    parts = [float(part) for part in match[2].split(":")]
    units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
    return 86400 * int(match[1] or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False))
