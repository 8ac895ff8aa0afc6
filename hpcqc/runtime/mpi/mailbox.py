"""Messages of one integer between ranks, which neither the sender nor the receiver waits for."""

from collections.abc import Iterator
from typing import Any

from hpcqc.runtime.mpi.collectives import Collectives
from hpcqc.runtime.mpi.library import load_mpi


class Mailbox:
    """A communicator for such messages alone. Creating it and closing it are collective."""

    def __init__(self, ranks: Collectives) -> None:
        self._comm: Any = ranks.comm.Dup() if ranks.size > 1 else None
        self._pending_sends: list[Any] = []

    def send(self, rank: int, message: int) -> None:
        self._pending_sends = [request for request in self._pending_sends if not request.Test()]
        self._pending_sends.append(self._comm.isend(int(message), rank))

    def received(self) -> Iterator[tuple[int, int]]:
        """Yield the sender and the content of each message that has arrived."""
        if self._comm is None:
            return
        status = load_mpi().Status()
        # A probe may only set the library to work, so it takes two to find that nothing has come.
        while self._comm.Iprobe(status=status) or self._comm.Iprobe(status=status):
            yield status.source, self._comm.recv(source=status.source)

    def close(self) -> None:
        """Free the communicator. Every message has to be received by then."""
        if self._comm is not None:
            load_mpi().Request.Waitall(self._pending_sends)
            self._comm.Free()
