"""When to save, and what to do if saving fails."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpcqc.runtime.errors import NOTE, InputError
from hpcqc.search.results.record import Record
from hpcqc.search.results.store.result_file import save_checkpoint
from hpcqc.search.state import SearchState

_log = logging.getLogger(__name__)

_INTERVAL_SECONDS = 2.0
_LARGEST_SHARE = 0.03  # of the run's time, that goes into saving
_SILENT_SECONDS = 3.0  # of a check, before the user is told of it


def next_interval(seconds_to_save: float) -> float:
    """The seconds until the next checkpoint. A slow disk lengthens them, so that saving stays a small share."""
    return max(_INTERVAL_SECONDS, seconds_to_save / _LARGEST_SHARE)


class Checkpoints:
    """The root saves its records through this. Without a path, nothing is saved."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._due = time.monotonic() + next_interval(0)
        self._is_failing = False

    def is_due(self) -> bool:
        return self.path is not None and time.monotonic() >= self._due

    def save(self, record: Record) -> None:
        """Save the record. A failure is reported once, and the run goes on: there may be room by the next time."""
        if self.path is None:
            return
        try:
            save_checkpoint(self.path, record)
            self._is_failing = False
        except InputError as error:
            if not self._is_failing:
                _log.warning("no checkpoint was saved: %s The run goes on", error)
            self._is_failing = True

    def save_state(self, state: SearchState) -> None:
        """Save a running search, and set the time of its next checkpoint."""
        if self.path is None:
            return
        started = time.monotonic()
        self.save(state.record())
        now = time.monotonic()
        self._due = now + next_interval(now - started)

    @contextmanager
    def announcing_long_check(self) -> Iterator[None]:
        """Surround the check of a saved pulse. If it takes long, the user hears what is going on."""
        timer = threading.Timer(_SILENT_SECONDS, self._note_check)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def _note_check(self) -> None:
        if not self._is_failing:
            _log.warning("the pulse is saved in %s, and is now being checked", self.path, extra=NOTE)
