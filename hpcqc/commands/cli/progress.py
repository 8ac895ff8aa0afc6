"""Progress on stderr: a live bar on a terminal, and plain lines at a limited rate in a log."""

import datetime
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

Report = Callable[[int, int, str], None]

_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0  # seconds between lines; the pause grows as the run goes on
_FRAME_SECONDS = 0.1


def clock(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(seconds)))


def _is_terminal() -> bool:
    """A launcher hides the terminal from its ranks, so HPCQC_PROGRESS may say "bar" or "lines"."""
    return os.environ.get("HPCQC_PROGRESS", "bar" if sys.stderr.isatty() else "lines") == "bar"


@contextmanager
def progress(unit: str, show_time_left: bool = True) -> Iterator[Report]:
    """Yields report(done, total, detail). Nothing shows before its first call."""
    began, first_done, due = time.monotonic(), None, 0.0
    draw: Report | None = None

    def report(done: int, total: int, detail: str) -> None:
        nonlocal began, first_done, due, draw
        now = time.monotonic()
        if first_done is None:
            began, first_done = now, done
        if now < due:
            return
        if show_time_left and done > first_done:
            left = (now - began) * (total - done) / (done - first_done)
            detail = f"{detail}  {clock(left)} left".strip()
        if _is_terminal():
            draw = draw or stack.enter_context(_bar(unit))
            draw(done, total, detail)
            due = now + _FRAME_SECONDS
        else:
            print(f"{unit} {done}/{total}  {detail}".rstrip(), file=sys.stderr, flush=True)
            due = now + min(max(_FIRST_PAUSE, (now - began) / 4), _LONGEST_PAUSE)

    with ExitStack() as stack:
        yield report


@contextmanager
def _bar(unit: str) -> Iterator[Report]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress

    console = Console(stderr=True, force_terminal=True)
    columns = (unit, MofNCompleteColumn(), BarColumn(bar_width=16), "{task.description}")
    with Progress(*columns, console=console, auto_refresh=False, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("")
        yield lambda done, total, detail: bar.update(
            task, completed=done, total=total, description=detail, refresh=True
        )
