"""Hands out numbered tasks among ranks that all do work themselves.

It uses plain messages, since some MPI libraries have no one-sided access across nodes. The root answers them whenever
it asks whether to stop, which a search does at every evaluation. No other call waits for it but `take`.
"""

import enum
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from hpcqc.runtime.mpi.ranks import Mailbox, Ranks
from hpcqc.runtime.mpi.stopping import Stop

_PAUSE_SECONDS, _SLEEP_SECONDS = 0.0005, 0.005


class _Word(enum.IntEnum):
    """The root's own messages are a task's number, or one of the last three."""

    TAKE, DONE, STOP, READY, LEAVE = range(-5, 0)


class Tickets:
    def __init__(self, ranks: Ranks, mailbox: Mailbox, first: int) -> None:
        self._ranks, self._mailbox = ranks, mailbox
        self._next, self._left = first, 0
        self._ticket: int | None = None
        self._is_stopping = self._is_ready = self._has_left = False
        self.done = 0  # on the root: how many tasks are over

    def take(self) -> int:
        """The next number that nobody has had."""
        self._ticket = None
        self._tell(_Word.TAKE)
        while self._ticket is None:
            self._wait()
        return self._ticket

    def finish(self) -> None:
        self._tell(_Word.DONE)

    def is_stopping(self, is_asked_to: bool) -> bool:
        """Whether this rank or any other has been asked to stop."""
        if is_asked_to and not self._is_stopping:
            self._tell(_Word.STOP)
            self._is_stopping = True
        self._read()
        return self._is_stopping

    def leave(self, is_asked_to_stop: Callable[[], bool] = bool) -> None:
        """Sleep until all have left. Messages keep their order, so none is on its way after that.

        A rank that has a stop to pass on stays until the root is ready.
        """
        if self._has_left:
            return
        self._has_left = True
        if self._ranks.is_root:
            self._announce(_Word.READY)
        while not (self._is_ready or self._ranks.is_root):
            self.is_stopping(is_asked_to_stop())
            time.sleep(_SLEEP_SECONDS)
        self._tell(_Word.LEAVE)
        while self._left < (self._ranks.size if self._ranks.is_root else 1):
            self._wait()
        if self._ranks.is_root:
            self._announce(_Word.LEAVE)

    def _wait(self) -> None:
        time.sleep(_PAUSE_SECONDS)
        self._read()

    def _read(self) -> None:
        for sender, word in self._mailbox.received():
            self._hear(sender, word)

    def _tell(self, word: _Word) -> None:
        if self._ranks.is_root:
            self._hear(0, word)
        else:
            self._mailbox.send(0, word)

    def _announce(self, word: _Word) -> None:
        for rank in range(1, self._ranks.size):
            self._mailbox.send(rank, word)

    def _hear(self, sender: int, word: int) -> None:
        if word == _Word.TAKE:
            number, self._next = self._next, self._next + 1
            if sender:
                self._mailbox.send(sender, number)
            else:
                self._ticket = number
        elif word == _Word.DONE:
            self.done += 1
        elif word == _Word.STOP:
            if self._ranks.is_root and not self._is_stopping:
                self._announce(_Word.STOP)
            self._is_stopping = True
        elif word == _Word.READY:
            self._is_ready = True
        elif word == _Word.LEAVE:
            self._left += 1
        else:
            self._ticket = word


class SharedStop(Stop):
    """A signal to any rank reaches all. Asking is also when the root hands out tasks."""

    def __init__(self, own: Stop, desk: Tickets) -> None:
        self._own, self._desk = own, desk

    def requested(self) -> bool:
        return self._desk.is_stopping(self._own.requested())

    def seconds_left(self) -> float:
        return self._own.seconds_left()


@contextmanager
def tickets(ranks: Ranks, first: int) -> Iterator[Tickets]:
    """Collective. The numbers below `first` are taken to be dealt out already."""
    with ranks.mailbox() as mailbox:
        desk = Tickets(ranks, mailbox, first)
        yield desk
        desk.leave()
