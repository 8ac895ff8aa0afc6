"""When to save, and what to do if saving fails."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from hpcqc.runtime.errors import NOTE, InputError
from hpcqc.search.results.record import Record
from hpcqc.search.results.store.result_file import save_checkpoint

_log = logging.getLogger(__name__)

_INTERVAL_SECONDS = 2.0
_LARGEST_SHARE = 0.03
_SILENT_SECONDS = 3.0  # of a check


def next_interval(seconds_to_save: float) -> float:
    """A slow disk lengthens the interval, so that saving stays a small share of the run."""
    return max(_INTERVAL_SECONDS, seconds_to_save / _LARGEST_SHARE)


class Checkpoints:
    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._due = time.monotonic() + next_interval(0)
        self._failing = False

    def is_due(self) -> bool:
        return self.path is not None and time.monotonic() >= self._due

    def save(self, make_record: Callable[[], Record]) -> None:
        """A failure is reported, and the run goes on: there may be room again by the next time."""
        if self.path is None:
            return
        started = time.monotonic()
        record = make_record()
        try:
            save_checkpoint(self.path, record)
            self._failing = False
        except InputError as error:
            if not self._failing:
                _log.warning("no checkpoint was saved: %s The run goes on", error)
            self._failing = True
        now = time.monotonic()
        self._due = now + next_interval(now - started)

    @contextmanager
    def saved_before_check(self, make_record: Callable[[], Record]) -> Iterator[None]:
        """Around a check that may be long. If it is, the user hears what is going on."""
        self.save(make_record)
        timer = threading.Timer(_SILENT_SECONDS, self._note_check)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def _note_check(self) -> None:
        if not self._failing:
            _log.warning("the pulse is saved in %s, and is now being checked", self.path, extra=NOTE)
