"""Ranks that work on one thing: how they fail together, follow their root, and split into groups.

An exception is *shared* when every rank raises it, as `together` and `lead` arrange. Any other would leave
the remaining ranks waiting, so it aborts them all.
"""

import functools
import traceback
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.collectives import Collectives
from hpcqc.runtime.mpi.library import abort, abort_on_uncaught_exceptions, load_mpi, world_communicator
from hpcqc.runtime.mpi.stopping import Interrupted

Value = TypeVar("Value")
Item = TypeVar("Item")
Server = TypeVar("Server")


class Ranks(Collectives):
    """The processes that work on one thing. Every method is collective, and with one process needs no MPI."""

    def __init__(self, comm: Any = None) -> None:
        """`comm` is an mpi4py communicator. None means the world under a launcher, and otherwise one process."""
        super().__init__(world_communicator() if comm is None else comm)
        if self.size > 1:
            abort_on_uncaught_exceptions()

    @classmethod
    def alone(cls) -> "Ranks":
        """Return this process by itself, even under a launcher."""
        ranks = cls.__new__(cls)
        Collectives.__init__(ranks, None)
        return ranks

    # Failing together

    @contextmanager
    def together(self) -> Iterator[None]:
        """Enclose local work, which must not communicate. If it fails on any rank, all ranks raise."""
        try:
            yield
        except Exception as error:
            self.allgather(_picklable(error, self.rank))
            raise _marked_shared(error) from error.__cause__
        for failure in self.allgather(cast(Exception | None, None)):
            if failure is not None:
                raise failure

    @contextmanager
    def abort_unless_shared(self) -> Iterator[None]:
        """Enclose collective work, so that any exception that comes out of it has come out on every rank."""
        try:
            yield
        except Exception as error:
            if self.size > 1 and not _is_shared(error):
                traceback.print_exc()
                abort()
            raise

    # Following the root

    def on_root(self, work: Callable[[], Value]) -> Value:
        """Do the work on the root alone. Every rank gets its value, or its exception."""
        with self.together():
            value = work() if self.is_root else None
        return cast(Value, self.broadcast(value))

    def lead(self, server: Server, drive: Callable[[Server], Value]) -> Value:
        """Run `drive` on the root, while the other ranks repeat each method call that it makes on the server."""
        if self.size == 1:
            return drive(server)

        def call_on_every_rank(method: str, *arguments: Any) -> Any:
            # The root too uses the copies that were sent, so that all ranks have the very same arguments.
            method, arguments = self._broadcast_usually_small((method, arguments))
            return self._call(server, method, arguments)

        def drive_and_dismiss() -> Value:
            try:
                return drive(cast(Server, _Proxy(call_on_every_rank)))
            finally:
                self._broadcast_usually_small(None)

        if not self.is_root:
            self._follow(server)
        return self.on_root(drive_and_dismiss)

    def _follow(self, server: object) -> None:
        """Repeat the root's calls on the server, until the root sends None."""
        while (call := self._broadcast_usually_small(None)) is not None:
            with suppress(Exception):  # It is shared, so the root decides what follows.
                self._call(server, *call)

    def _call(self, server: object, method: str, arguments: tuple[Any, ...]) -> Any:
        with self.abort_unless_shared():
            return getattr(server, method)(*arguments)

    # Groups

    def split(self, name: Hashable, color: int) -> "Ranks":
        """Return the ranks that give the same color, in their order. A split is made once, and kept under its name."""
        if self.size == 1:
            return self
        splits = self.comm.Get_attr(_splits_key())
        if splits is None:
            splits = {}
            self.comm.Set_attr(_splits_key(), splits)
        if name not in splits:
            splits[name] = self.comm.Split(color, self.rank)
        return Ranks(splits[name])

    @contextmanager
    def groups(self, size: int, most: int | None = None) -> Iterator["Ranks"]:
        """Split into at most `most` groups of at least `size` neighbouring ranks, and give this rank's group."""
        count = max(1, self.size // size)
        if most:
            count = min(count, most)
        if count == 1:
            yield self
        elif count == self.size:
            yield Ranks.alone()
        else:
            comm = self.comm.Split(self.rank * count // self.size, self.rank)
            yield Ranks(comm)
            comm.Free()

    def place_of(self, group: "Ranks") -> tuple[int, int]:
        """Return the index of this rank's group, and the number of groups."""
        is_group_root = self.allgather(group.is_root)
        return sum(is_group_root[: self.rank + 1]) - 1, sum(is_group_root)

    def spread(self, work: Callable[[Item, "Ranks"], Value], items: Sequence[Item], size: int = 1) -> list[Value]:
        """Deal the items to groups of at least `size` ranks. Every rank gets work(item, group) for every item."""
        with self.groups(size, most=len(items)) as group:
            index, count = self.place_of(group)
            # A failure reaches every rank of its group first, so that all of them can tell the other groups.
            with self.together(), group.abort_unless_shared():
                local = [work(item, group) for item in items[index::count]]
        by_rank = self.broadcast(self.gather(local if group.is_root else None))
        by_group = [values for values in by_rank if values is not None]
        return [by_group[number % count][number // count] for number in range(len(items))]

    def on_first(self, count: int, work: Callable[["Ranks"], Value], leave: Callable[[], None]) -> Value:
        """Do the work on the first `count` ranks. Every rank gets its value, or its exception.

        Every rank calls `leave` once it has nothing to do, so the idle ranks can sleep there.
        """
        is_idle = self.rank >= count
        comm = self.comm.Split(is_idle, self.rank)
        value = None
        failure = None
        if not is_idle:
            group = Ranks(comm)
            try:
                with group.abort_unless_shared():
                    value = work(group)
            except Exception as error:
                failure = error
        leave()
        comm.Free()
        with self.together():
            if failure is not None:
                raise failure
        return cast(Value, self.broadcast(value))


class _Proxy:
    """An object that turns each call `proxy.method(*arguments)` into `forward("method", *arguments)`."""

    def __init__(self, forward: Callable[..., Any]) -> None:
        self._forward = forward

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return functools.partial(self._forward, method)


def _is_shared(error: BaseException) -> bool:
    return hasattr(error, "raised_on_every_rank")


def _marked_shared(error: Exception) -> Exception:
    vars(error)["raised_on_every_rank"] = True
    return error


def _picklable(error: Exception, rank: int) -> Exception:
    """Return what the other ranks raise in place of this error, which may not survive pickling."""
    if isinstance(error, InputError | Interrupted):
        return _marked_shared(type(error)(str(error)))
    trace = "".join(traceback.format_exception(error))
    return _marked_shared(RuntimeError(f"rank {rank} failed:\n{trace}"))


@functools.cache
def _splits_key() -> int:
    """Return the key of the MPI attribute that holds a communicator's splits, so that MPI frees them along with it."""

    def free(comm: Any, key: int, splits: dict[Hashable, Any]) -> None:
        for split in splits.values():
            split.Free()

    return int(load_mpi().Comm.Create_keyval(delete_fn=free))
