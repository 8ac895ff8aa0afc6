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

POLL_SECONDS = 0.05
_SECONDS_AFTER_SIGNAL = 5.0  # as long as a user or a scheduler will wait for a stop

_caught_signals: list[int] = []
_command_start: float | None = None  # by time.monotonic()


def _record_signal(number: int, frame: FrameType | None) -> None:
    _caught_signals.append(number)
    if number == signal.SIGINT:
        signal.signal(number, signal.SIG_DFL)  # A second Ctrl-C ends the process at once.


def catch_signals() -> None:
    """Make signals ask for a stop, instead of ending the process. hpcqc leaves them alone unless this is called.

    The first call also marks the start of the command, from which a wall time counts.
    """
    global _command_start
    if _command_start is None:
        _command_start = time.monotonic()
    for number in (signal.SIGUSR1, signal.SIGUSR2, signal.SIGTERM, signal.SIGINT):
        signal.signal(number, _record_signal)


def has_caught_signal() -> bool:
    return bool(_caught_signals)


def end_on_interrupt() -> None:
    """Let Ctrl-C end the process at once, even inside compiled code. This suits work with nothing to save."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)


class Interrupted(Exception):
    """Work was given up for a stop. Work that cannot stop is then still running in its thread."""


def run_abandonable(work: Callable[[], None]) -> None:
    """Do long work that cannot ask for a stop, and raise Interrupted as soon as a signal is caught."""
    if signal.getsignal(signal.SIGUSR1) is not _record_signal:
        contextvars.Context().run(work)  # In an empty context, as in a new thread, it is never overdue.
        return
    future = ThreadPoolExecutor(1).submit(work)
    while wait([future], POLL_SECONDS).not_done:
        if has_caught_signal():
            raise Interrupted
    future.result()


class Stop:
    """Whether this process should stop. Callers reduce `requested` over their ranks, so that all stop together."""

    def __init__(self, seconds: float = math.inf) -> None:
        self._deadline = time.monotonic() + seconds

    def requested(self) -> bool:
        return has_caught_signal() or time.monotonic() >= self._deadline

    def seconds_left(self) -> float:
        """Return the time until the deadline, but only a few seconds once a signal has been caught."""
        seconds = self._deadline - time.monotonic()
        return min(seconds, _SECONDS_AFTER_SIGNAL) if has_caught_signal() else seconds

    def is_out_of_time(self) -> bool:
        return self.seconds_left() <= 0


def seconds_allowed(walltime: float | None) -> float:
    """Return what is left of the wall time; without one, a little less than a Slurm job has left; or infinity."""
    if walltime is not None:
        elapsed = 0.0 if _command_start is None else time.monotonic() - _command_start
        return walltime - elapsed
    left = _slurm_seconds_left()
    if math.isinf(left):
        return left
    margin = min(max(0.05 * left, 10.0), 120.0)  # seconds, for saving and for the replay
    return left - min(margin, left / 2)


def _slurm_seconds_left() -> float:
    job = os.environ.get("SLURM_JOB_ID", "")
    if not job.isdigit():
        return math.inf
    end = os.environ.get("SLURM_JOB_END_TIME", "")
    if end.isdigit():
        return max(0.0, int(end) - time.time())
    try:
        # For the last task of an array, its job id names the whole array.
        command = ["squeue", "--noheader", "--jobs", job, "--format", "%A %L"]
        listing = subprocess.run(command, capture_output=True, text=True, timeout=10, check=True).stdout
        time_left_by_job = dict(line.split() for line in listing.splitlines())
        return parse_time(time_left_by_job[job])
    except (OSError, subprocess.SubprocessError, KeyError, ValueError):  # Also where the time is UNLIMITED.
        return math.inf


def parse_time(text: str) -> float:
    """Return the seconds in a time of one of Slurm's forms: M, M:S, H:M:S, D-H, D-H:M and D-H:M:S."""
    match = re.fullmatch(r"(?:(\d{1,6})-)?(\d{1,9}(?::\d{1,9}){0,2}(?:\.\d+)?)", text.strip())
    if match is None:
        raise InputError(f"`{text}` is not a time. Write it as H:M:S, like 0:30:00.")
    days, clock = match.groups()
    fields = [float(field) for field in clock.split(":")]
    starts_with_hours = days is not None or len(fields) == 3
    units = (3600, 60, 1) if starts_with_hours else (60, 1)
    return 86400 * int(days or 0) + sum(field * unit for field, unit in zip(fields, units, strict=False))
