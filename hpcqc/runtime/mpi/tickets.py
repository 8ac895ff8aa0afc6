"""A counter that hands out numbered tasks among ranks that all do work themselves, and passes on a stop.

It uses plain messages, since some MPI libraries have no one-sided access across nodes. The root answers them whenever
it asks whether to stop, which a search does at every evaluation. Only `take` waits for that answer.
"""

import enum
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from hpcqc.runtime.mpi.mailbox import Mailbox
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.mpi.stopping import Stop

_REPLY_POLL_SECONDS = 0.0005
_IDLE_POLL_SECONDS = 0.005  # longer, since an idle rank may wait for hours beside a busy one


class _Message(enum.IntEnum):
    """These are negative, since any other message is the number of a task."""

    TAKE = -1  # to the root: send me the next number
    DONE = -2  # to the root: my task is over
    STOP = -3  # to the root, and from there to all: a rank was asked to stop
    READY = -4  # from the root: it has no more work, so no stop need be passed on
    LEAVE = -5  # to the root: this is my last message. From the root: every rank has said so


class Tickets:
    """One rank's access to the counter, which the root keeps."""

    def __init__(self, ranks: Ranks, mailbox: Mailbox, first: int) -> None:
        self._ranks = ranks
        self._mailbox = mailbox
        self._next_ticket = first
        self._ticket: int | None = None
        self._leave_messages = 0
        self._is_stopping = False
        self._is_root_ready = False
        self._has_left = False
        self.done = 0  # on the root: how many tasks are over

    def take(self) -> int:
        """Return the next number that no rank has had."""
        self._ticket = None
        self._send_to_root(_Message.TAKE)
        while self._ticket is None:
            self._wait()
        return self._ticket

    def finish(self) -> None:
        """Tell the root that one more task is over."""
        self._send_to_root(_Message.DONE)

    def is_stopping(self, is_asked_to: bool) -> bool:
        """Whether this rank or any other has been asked to stop."""
        if is_asked_to and not self._is_stopping:
            self._send_to_root(_Message.STOP)
            self._is_stopping = True
        self._read_messages()
        return self._is_stopping

    def leave(self, is_asked_to_stop: Callable[[], bool] = lambda: False) -> None:
        """Sleep until every rank has left. Messages keep their order, so none is on its way after that.

        While the root is still working, a sleeping rank passes on a stop that only it was asked for.
        """
        if self._has_left:
            return
        self._has_left = True
        if self._ranks.is_root:
            self._send_to_others(_Message.READY)
            while self._leave_messages < self._ranks.size - 1:
                self._wait()
            self._send_to_others(_Message.LEAVE)
        else:
            while not self._is_root_ready:
                self.is_stopping(is_asked_to_stop())
                time.sleep(_IDLE_POLL_SECONDS)
            self._send_to_root(_Message.LEAVE)
            while not self._leave_messages:
                self._wait()

    def _wait(self) -> None:
        time.sleep(_REPLY_POLL_SECONDS)
        self._read_messages()

    def _read_messages(self) -> None:
        for sender, message in self._mailbox.received():
            self._handle(sender, message)

    def _send_to_root(self, message: _Message) -> None:
        if self._ranks.is_root:
            self._handle(0, message)
        else:
            self._mailbox.send(0, message)

    def _send_to_others(self, message: _Message) -> None:
        for rank in range(1, self._ranks.size):
            self._mailbox.send(rank, message)

    def _handle(self, sender: int, message: int) -> None:
        match message:
            case _Message.TAKE:
                if sender == 0:
                    self._ticket = self._next_ticket
                else:
                    self._mailbox.send(sender, self._next_ticket)
                self._next_ticket += 1
            case _Message.DONE:
                self.done += 1
            case _Message.STOP:
                if self._ranks.is_root and not self._is_stopping:
                    self._send_to_others(_Message.STOP)
                self._is_stopping = True
            case _Message.READY:
                self._is_root_ready = True
            case _Message.LEAVE:
                self._leave_messages += 1
            case _:
                self._ticket = message


class SharedStop(Stop):
    """A stop that reaches every rank if it reaches any. Whenever the root asks for it, it also hands out tasks."""

    def __init__(self, local: Stop, counter: Tickets) -> None:
        self._local = local
        self._counter = counter

    def requested(self) -> bool:
        return self._counter.is_stopping(self._local.requested())

    def seconds_left(self) -> float:
        return self._local.seconds_left()


@contextmanager
def tickets(ranks: Ranks, first: int) -> Iterator[Tickets]:
    """Open a counter that starts from `first`. Every rank enters this, and none leaves it before the others."""
    mailbox = Mailbox(ranks)
    counter = Tickets(ranks, mailbox, first)
    yield counter
    counter.leave()
    mailbox.close()
