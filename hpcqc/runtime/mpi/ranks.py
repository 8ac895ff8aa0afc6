"""The only module that imports mpi4py, and only under a launcher.

An exception is *shared* when every rank raises it, as `together` and `lead` arrange. Any other would leave
the remaining ranks waiting, so it aborts them all.
"""

import ctypes
import functools
import pickle
import sys
import time
import traceback
import warnings
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from types import TracebackType
from typing import Any, NoReturn, TypeVar, cast

import numpy as np

from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.launcher import (
    EXACT_SIZES,
    launched_size,
    launched_with_process_manager,
    launching_advice,
    open_mpi_would_abort,
)
from hpcqc.runtime.mpi.partition import part
from hpcqc.runtime.mpi.stopping import Interrupted
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray, SingleArray

Value = TypeVar("Value")
Item = TypeVar("Item")
Server = TypeVar("Server")
Numbers = TypeVar("Numbers", RealArray, SingleArray, ComplexArray)
Counts = Sequence[int]
_STANDING_TAG = 1
_PLAIN_BYTES = 2**30  # for a plain pickled collective, which is quicker for small values, but stops at 2 GiB in all


@functools.cache
def _library() -> Any:
    """mpi4py's MPI, or None if there is no MPI library. It is not initialised by this call."""
    import mpi4py

    settings = mpi4py.rc.initialize, mpi4py.rc.finalize
    mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    finally:
        mpi4py.rc.initialize, mpi4py.rc.finalize = settings
    return MPI


def library_version() -> str | None:
    """The MPI library's name and release, if there is one."""
    return " ".join(_library().Get_library_version().split(",")[0].splitlines()[0].split()) if _library() else None


def _running() -> bool:
    return "mpi4py.MPI" in sys.modules and bool(_library().Is_initialized())


def own_fortran_handle() -> int | None:
    """MPI_COMM_SELF for a Fortran library that would otherwise wait for the world, if MPI is running."""
    return int(_library().COMM_SELF.py2f()) if _running() else None


def has_company() -> bool:
    """Whether MPI is running, with other ranks in the world."""
    return _running() and _library().COMM_WORLD.size > 1


def own_communicator() -> Any:
    return _library().COMM_SELF


@functools.cache
def _world() -> Any:
    """The world's communicator, or None for a lone process."""
    variable, claimed = launched_size()
    if claimed <= 1 and not _running() and (variable in EXACT_SIZES or not launched_with_process_manager()):
        return None
    mpi = _library()
    can_connect = launched_with_process_manager() and not (
        "Open MPI" in str(library_version()) and open_mpi_would_abort()
    )
    if mpi and not mpi.Is_initialized() and can_connect:
        with warnings.catch_warnings(action="ignore"):  # of a launcher that does not match, as is said below
            mpi.Init_thread(mpi.THREAD_FUNNELED)
    size = mpi.COMM_WORLD.size if _running() else 1
    if size == 1 and claimed > 1:
        found = f"{library_version()} sees only one" if mpi else "no MPI library was found"
        raise InputError(
            f"the launcher started {claimed} processes ({variable}), but {found}, so each would run alone. "
            + launching_advice(library_version())
        )
    return mpi.COMM_WORLD if size > 1 else None


def finalize() -> None:
    """Leave MPI in order, as an ordinary exit would."""
    if _running():
        _library().Finalize()


def abort(status: int = 1) -> NoReturn:
    """End every rank."""
    sys.stdout.flush()
    sys.stderr.flush()
    if _running():
        _library().COMM_WORLD.Abort(status)
    sys.exit(status)


@functools.cache
def _abort_on_uncaught_exceptions() -> None:
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        previous(kind, error, trace)
        abort()

    sys.excepthook = hook


def is_shared(error: BaseException) -> bool:
    return hasattr(error, "raised_on_every_rank")


def _share(error: Exception) -> Exception:
    setattr(error, "raised_on_every_rank", True)  # noqa: B010 (any exception's class)
    return error


def _portable(error: Exception, rank: int) -> Exception:
    """A stand-in that is sure to survive pickling."""
    if isinstance(error, InputError | Interrupted):
        return _share(type(error)(str(error)))
    return _share(RuntimeError(f"rank {rank} failed:\n{''.join(traceback.format_exception(error))}"))


@functools.cache
def _splits_key() -> int:
    """Of the attribute that holds a communicator's splits, which MPI frees along with it."""

    def free(comm: Any, key: int, splits: dict[Hashable, Any]) -> None:
        for split in splits.values():
            split.Free()

    return int(_library().Comm.Create_keyval(delete_fn=free))


def _function_address(name: str) -> int:
    """As mpi4py's own calls find it: a profiler's first, and then the library's."""
    function = getattr(ctypes.CDLL(None), name, None) or getattr(ctypes.CDLL(_library().__file__), name)
    return int(ctypes.cast(function, ctypes.c_void_p).value or 0)


def _free(requests: list[Any], *_: object) -> None:
    for request in () if _library().Is_finalized() else requests:
        request.Free()


def _pickled_within(value: object, limit: int) -> bytes | None:
    pickled = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    return pickled if len(pickled) <= limit else None


class Ranks:
    """The processes that work on one thing. With one process, every operation is local and needs no MPI."""

    def __init__(self, comm: Any = None) -> None:
        """`comm` is an mpi4py communicator. None means the world under a launcher, and else one process."""
        self.comm = _world() if comm is None else comm
        self.rank: int = 0 if self.comm is None else self.comm.rank
        self.size: int = 1 if self.comm is None else self.comm.size
        if self.size > 1:
            _abort_on_uncaught_exceptions()

    @classmethod
    def alone(cls) -> "Ranks":
        ranks = cls.__new__(cls)
        ranks.comm, ranks.rank, ranks.size = None, 0, 1
        return ranks

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def share(self, count: int) -> slice:
        """This rank's part of range(count), which may be empty."""
        return part(count, self.rank, self.size)

    def sum(self, values: Numbers) -> Numbers:
        return self._reduce(values, "SUM")

    def sum_on_root(self, values: Numbers) -> Numbers:
        """In their place. Elsewhere they stay as they are."""
        if self.size > 1:
            self.comm.Reduce(*((_library().IN_PLACE, values) if self.is_root else (values, None)))
        return values

    def share_of_sum(self, values: Numbers) -> Numbers:
        """This rank's share of the rows of the sum."""
        if self.size == 1:
            return values
        own = np.empty_like(values[self.share(len(values))], order="C")
        self.comm.Reduce_scatter(np.ascontiguousarray(values), own, [one.size for one in self._shares(values)])
        return own

    def joined(self, own: Numbers, count: int) -> Numbers:
        """All of so many rows, from each rank's share."""
        if self.size == 1:
            return own
        whole = np.empty((count, *own.shape[1:]), own.dtype)
        self.comm.Allgatherv(np.ascontiguousarray(own), [whole, [one.size for one in self._shares(whole)]])
        return whole

    def transposed(self, rows: Numbers, counts: Counts) -> Numbers:
        """From so many whole rows of a matrix on each rank, to a share of the columns of all those rows."""
        if self.size == 1:
            return rows
        parts, width = [one.T for one in self._shares(rows.T)], len(rows.T[self.share(rows.shape[1])])
        sent, sizes = np.empty(rows.size, rows.dtype), [one.size for one in parts]
        for one, place in zip(parts, np.split(sent, np.cumsum(sizes)[:-1]), strict=True):
            place.reshape(one.shape)[:] = one
        return self.redistribute(sent, sizes, [count * width for count in counts]).reshape(sum(counts), width)

    def _shares(self, values: Numbers) -> list[Numbers]:
        return [values[part(len(values), rank, self.size)] for rank in range(self.size)]

    def scan(self, own: Numbers, after: Callable[[Numbers, Numbers], Numbers], sense: int = 1) -> Numbers:
        """This rank's value joined by after(later, earlier) to all before it, or with the sense −1 to all behind it.

        It takes log₂(ranks) messages and products.
        """
        for power in range((self.size - 1).bit_length()):
            if (earlier := self.shifted(own, sense << power)) is not None:
                own = after(own, earlier)
        return own

    def shifted(self, own: Numbers, distance: int) -> Numbers | None:
        """The value of the rank that is so far before this one, if there is one. All are of one shape."""
        if self.size == 1:
            return None
        ahead, behind = self.rank + distance, self.rank - distance
        target, source = (one if 0 <= one < self.size else _library().PROC_NULL for one in (ahead, behind))
        received = np.empty_like(own, order="C")
        self.comm.Sendrecv(np.ascontiguousarray(own), target, 0, received, source, 0)
        return received if source == behind >= 0 else None

    def max(self, values: RealArray) -> RealArray:
        return self._reduce(values, "MAX")

    def _reduce(self, values: Numbers, operation: str) -> Numbers:
        if self.size == 1:
            return values
        reduced = values.copy()
        self.comm.Allreduce(_library().IN_PLACE, reduced, getattr(_library(), operation))
        return reduced

    def place_of(self, group: "Ranks") -> tuple[int, int]:
        """Collective. The number of this rank's group, and how many groups there are."""
        roots = self.allgather(group.is_root)
        return sum(roots[: self.rank + 1]) - 1, sum(roots)

    def any(self, flag: bool) -> bool:
        return bool(self.max(np.array([float(flag)]))[0])

    @functools.cached_property
    def _large(self) -> Any:
        """The communicator for objects of any size. A plain pickle stops at 2 GiB."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.comm)

    def broadcast(self, value: Value, root: int = 0) -> Value:
        return value if self.size == 1 else cast(Value, self._large.bcast(value, root))

    def gather(self, value: Value) -> list[Value]:
        """Every rank's value on the root, and nothing elsewhere."""
        return [value] if self.size == 1 else self._large.gather(value) or []

    def redistribute(self, values: Numbers, sent: Counts, received: Counts) -> Numbers:
        """Flat values go to the ranks in turn, so many to each. Returns what came, likewise."""
        out = np.empty(sum(received), values.dtype)
        if self.size == 1:
            out[:] = values
        else:
            self.comm.Alltoallv([values, sent], [out, received])
        return out

    def standing_messages(self, outbox: RealArray, sent: Counts, inbox: RealArray, received: Counts) -> IndexArray:
        """As `redistribute`, for compiled code to repeat, and only between the ranks that have something to swap.

        Returns the addresses of MPI_Startall and MPI_Waitall, the count of the requests, and the addresses of those and
        of their statuses; or nothing if there are none. They last as long as that array does.
        """
        mpi, sides = _library(), ((self.comm.Recv_init, inbox, received), (self.comm.Send_init, outbox, sent))
        requests = [
            prepare(piece, rank, _STANDING_TAG)
            for prepare, box, counts in sides
            for rank, piece in enumerate(np.split(box, np.cumsum(counts)[:-1]))
            if len(piece)
        ]
        if not requests:
            return np.zeros(0, np.intp)
        handles = np.array([request.handle for request in requests], np.uintp).astype(f"u{mpi._sizeof(mpi.Request)}")
        statuses = np.zeros(len(requests) * mpi._sizeof(mpi.Status), np.uint8)
        functions = map(_function_address, ("MPI_Startall", "MPI_Waitall"))
        calls = np.array([*functions, len(requests), handles.ctypes.data, statuses.ctypes.data], np.intp)
        weakref.finalize(calls, _free, requests, handles, statuses).atexit = False
        return calls

    def split(self, name: Hashable, color: int) -> "Ranks":
        """The ranks of this one's color, in their order. The name stands for all the colors, and is split once."""
        if self.size == 1:
            return self
        if (splits := self.comm.Get_attr(_splits_key())) is None:
            self.comm.Set_attr(_splits_key(), splits := {})
        if name not in splits:
            splits[name] = self.comm.Split(color, self.rank)
        return Ranks(splits[name])

    def exchange(self, values: list[Value]) -> list[Value]:
        """Give each rank its own of these, and get what each has for this one."""
        if self.size == 1:
            return values
        received = self._large.alltoall([None if rank == self.rank else one for rank, one in enumerate(values)])
        return [*received[: self.rank], values[self.rank], *received[self.rank + 1 :]]  # Its own is not copied.

    def allgather(self, value: Value) -> list[Value]:
        if self.size == 1:
            return [value]
        pickles = self.comm.allgather(_pickled_within(value, _PLAIN_BYTES // self.size))
        return list(self._large.allgather(value) if None in pickles else map(pickle.loads, pickles))

    @contextmanager
    def together(self) -> Iterator[None]:
        """Local work that may fail. If it does on any rank, all raise. It must hold no communication."""
        try:
            yield
        except Exception as error:
            self.allgather(_portable(error, self.rank))
            raise _share(error) from error.__cause__
        for failure in self.allgather(cast(Exception | None, None)):
            if failure is not None:
                raise failure

    def on_root(self, work: Callable[[], Value]) -> Value:
        """Do the work on the root alone. Every rank gets its value, or its exception."""
        with self.together():
            value = work() if self.is_root else None
        return cast(Value, self.broadcast(value))

    def lead(self, server: Server, drive: Callable[[Server], Value]) -> Value:
        """Run `drive` on the root, while the other ranks repeat each method call that it makes on the server."""
        if self.size == 1:
            return drive(server)
        while not self.is_root and (call := self._announce(None)) is not None:
            try:
                self._serve(server, *call)
            except Exception:
                continue  # It is shared, and the root decides what follows.
        return self.on_root(lambda: self._drive(server, drive))

    def _drive(self, server: Server, drive: Callable[[Server], Value]) -> Value:
        ranks = self

        class Relay:
            def __getattr__(self, method: str) -> Callable[..., Any]:
                return lambda *arguments: ranks._serve(server, *ranks._announce((method, arguments)))

        try:
            return drive(cast(Server, Relay()))
        finally:
            self._announce(None)

    def _announce(self, call: tuple[str, tuple[Any, ...]] | None) -> Any:
        """`broadcast`, for the root's calls, which are many and nearly always small."""
        pickled = self.comm.bcast(_pickled_within(call, _PLAIN_BYTES))
        return self.broadcast(call) if pickled is None else pickle.loads(pickled)

    def _serve(self, server: object, method: str, arguments: tuple[Any, ...]) -> Any:
        with self.abort_unless_shared():
            return getattr(server, method)(*arguments)

    @contextmanager
    def abort_unless_shared(self) -> Iterator[None]:
        """Around collective work, so that whatever exception comes out has come out on every rank."""
        try:
            yield
        except Exception as error:
            if self.size > 1 and not is_shared(error):
                traceback.print_exc()
                abort()
            raise

    @contextmanager
    def groups(self, size: int, most: int | None = None) -> Iterator["Ranks"]:
        """This rank's group of about `size` neighbours. Ranks left over are spread among the groups."""
        count = min(max(1, self.size // size), most or self.size)
        if count in (1, self.size):
            yield self if count == 1 else Ranks.alone()
            return
        comm = self.comm.Split(self.rank * count // self.size, self.rank)
        yield Ranks(comm)
        comm.Free()

    def spread(self, work: Callable[[Item, "Ranks"], Value], items: Sequence[Item], size: int = 1) -> list[Value]:
        """Collective. Groups of at least so many ranks share out the items, and every rank gets all the values."""
        with self.groups(size, most=len(items)) as group:
            index, count = self.place_of(group)
            with self.together(), group.abort_unless_shared():  # So every rank of a group that fails gets here.
                own = [work(item, group) for item in items[index::count]]
        parts = [values for values in self.broadcast(self.gather(own if group.is_root else None)) if values is not None]
        return [parts[number % count][number // count] for number in range(len(items))]

    def on_first(self, count: int, work: Callable[["Ranks"], Value], leave: Callable[[], None]) -> Value:
        """Do the work on so many ranks, while the rest sleep in `leave`. All get its value, or its exception."""
        comm = self.comm.Split(self.rank >= count, self.rank)
        value, failure = None, None
        if self.rank < count:
            try:
                with (team := Ranks(comm)).abort_unless_shared():
                    value = work(team)
            except Exception as error:
                failure = error
        leave()
        comm.Free()
        with self.together():
            if failure is not None:
                raise failure
        return cast(Value, self.broadcast(value))

    @contextmanager
    def mailbox(self) -> Iterator["Mailbox"]:
        """Collective. Every message has to be received before the end."""
        mailbox = Mailbox(self.comm.Dup() if self.size > 1 else None)
        yield mailbox
        mailbox.close()

    def wait_idly(self, seconds: float = np.inf) -> bool:
        """A barrier that leaves the core to others. Says whether every rank came in time."""
        if self.size == 1:
            return True
        request, deadline = self.comm.Ibarrier(), time.monotonic() + seconds
        while not request.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.001)
        return True


class Mailbox:
    """Integers from one rank to another, on a communicator of their own. Neither call waits."""

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self._sent: list[Any] = []

    def send(self, rank: int, word: int) -> None:
        self._sent = [request for request in self._sent if not request.Test()]
        self._sent.append(self._comm.isend(int(word), rank))

    def received(self) -> Iterator[tuple[int, int]]:
        """The sender and the word of each message that has come."""
        status = self._comm and _library().Status()
        # A probe may only set the library to work, so it takes two to find that nothing has come.
        while self._comm and any(self._comm.Iprobe(status=status) for _ in range(2)):
            yield status.source, self._comm.recv(source=status.source)

    def close(self) -> None:
        if self._comm:
            _library().Request.Waitall(self._sent)
            self._comm.Free()
