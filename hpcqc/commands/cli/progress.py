"""Progress on stderr: a live bar on a terminal, and plain lines at a limited rate in a log."""

import datetime
import os
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Protocol

from hpcqc.commands.cli.report import tell

if TYPE_CHECKING:
    from rich.progress import Progress


class Display(Protocol):
    """A function that shows how much of the work is done."""

    def __call__(self, done: int, total: int, detail: str = "") -> None: ...


def clock(seconds: float) -> str:
    """Write a duration as H:MM:SS."""
    return str(datetime.timedelta(seconds=round(seconds)))


@contextmanager
def progress(unit: str, show_time_left: bool = True) -> Iterator[Display]:
    """Give a display that counts in this unit. It shows nothing before its first call, so only the root need call it.

    A launcher hides the terminal from its ranks, so HPCQC_PROGRESS may choose "bar" or "lines".
    """
    default_style = "bar" if sys.stderr.isatty() else "lines"
    if os.environ.get("HPCQC_PROGRESS", default_style) == "bar":
        with closing(_Bar(unit, show_time_left)) as bar:
            yield bar
    else:
        yield _LogLines(unit, show_time_left)


class _Bar:
    """A bar that rich keeps up to date, and removes at the end."""

    def __init__(self, unit: str, show_time_left: bool) -> None:
        self._unit = unit
        self._show_time_left = show_time_left
        self._progress: Progress | None = None

    def __call__(self, done: int, total: int, detail: str = "") -> None:
        if self._progress is None:
            self._progress = self._new_progress()
            self._progress.add_task(detail, total=total, completed=done)
            self._progress.start()
        (task,) = self._progress.task_ids
        self._progress.update(task, completed=done, total=total, description=detail)

    def _new_progress(self) -> "Progress":
        from rich.console import Console
        from rich.progress import BarColumn, MofNCompleteColumn, Progress, ProgressColumn, TimeRemainingColumn

        columns: list[str | ProgressColumn] = [self._unit, MofNCompleteColumn(), BarColumn(16), "{task.description}"]
        if self._show_time_left:
            columns += [TimeRemainingColumn(), "left"]
        return Progress(
            *columns,
            console=Console(stderr=True, force_terminal=True),
            speed_estimate_period=float("inf"),  # One unit of work may outlast the default of 30 s.
            transient=True,
            redirect_stdout=False,
        )

    def close(self) -> None:
        if self._progress is not None:
            self._progress.stop()


class _LogLines:
    """Plain lines for a log, a second apart at first and half a minute apart in a long run."""

    def __init__(self, unit: str, show_time_left: bool) -> None:
        self._unit = unit
        self._show_time_left = show_time_left
        self._first_call: tuple[float, int] | None = None  # its time, and how much a resumed run had done by then
        self._next_line_due = 0.0

    def __call__(self, done: int, total: int, detail: str = "") -> None:
        now = time.monotonic()
        if self._first_call is None:
            self._first_call = (now, done)
        if now < self._next_line_due:
            return
        began, first_done = self._first_call
        elapsed = now - began

        parts = [f"{self._unit} {done}/{total}"]
        if detail:
            parts.append(detail)
        if self._show_time_left and done > first_done:
            parts.append(f"{clock(elapsed * (total - done) / (done - first_done))} left")
        tell("  ".join(parts))
        self._next_line_due = now + min(max(elapsed / 4, 1.0), 30.0)
