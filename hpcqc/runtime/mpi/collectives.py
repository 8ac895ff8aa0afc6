"""MPI's collective operations, on arrays and on Python objects. With one process they are local and need no MPI."""

import functools
import math
import pickle
import time
import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from hpcqc.runtime.mpi.library import function_address, load_mpi
from hpcqc.runtime.mpi.partition import part
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray, SingleArray

Value = TypeVar("Value")
Numbers = TypeVar("Numbers", RealArray, SingleArray, ComplexArray)
Counts = Sequence[int]  # one for each rank

# mpi4py's plain pickled collectives are the quicker ones for small values, but fail at 2 GiB in all.
_PLAIN_PICKLE_BYTES = 2**30


class Collectives:
    """The operations of one communicator. Every rank has to make the same calls, in the same order."""

    def __init__(self, comm: Any) -> None:
        """`comm` is an mpi4py communicator, or None for one process."""
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def share(self, count: int) -> slice:
        """Return this rank's part of range(count), which may be empty. This needs no communication."""
        return part(count, self.rank, self.size)

    def _shares(self, count: int) -> list[slice]:
        return [part(count, rank, self.size) for rank in range(self.size)]

    def _share_sizes(self, array: Numbers) -> list[int]:
        """Return how many entries each rank's share of the array's rows has."""
        return [array[rows].size for rows in self._shares(len(array))]

    # Reductions

    def sum(self, values: Numbers) -> Numbers:
        return self._allreduce(values, "SUM")

    def max(self, values: RealArray) -> RealArray:
        return self._allreduce(values, "MAX")

    def any(self, flag: bool) -> bool:
        return bool(self.max(np.array([float(flag)]))[0])

    def _allreduce(self, values: Numbers, operation: str) -> Numbers:
        if self.size == 1:
            return values
        mpi = load_mpi()
        reduced = values.copy()
        self.comm.Allreduce(mpi.IN_PLACE, reduced, getattr(mpi, operation))
        return reduced

    def sum_on_root(self, values: Numbers) -> Numbers:
        """Overwrite the root's values with the sum over the ranks. The other ranks' values stay as they are."""
        if self.size == 1:
            return values
        if self.is_root:
            self.comm.Reduce(load_mpi().IN_PLACE, values)
        else:
            self.comm.Reduce(values, None)
        return values

    def share_of_sum(self, values: Numbers) -> Numbers:
        """Sum an array over the ranks, and return this rank's share of the rows."""
        if self.size == 1:
            return values
        local = np.empty_like(values[self.share(len(values))], order="C")
        self.comm.Reduce_scatter(np.ascontiguousarray(values), local, self._share_sizes(values))
        return local

    def scan(self, local: Numbers, after: Callable[[Numbers, Numbers], Numbers], sense: int = 1) -> Numbers:
        """Return the prefix product of the ranks' values up to this rank's, under after(later, earlier).

        With `sense` −1 the product starts from the last rank. It takes log₂(ranks) messages and products.
        """
        product = local
        distance = 1
        while distance < self.size:
            earlier = self.shifted(product, sense * distance)
            if earlier is not None:
                product = after(product, earlier)
            distance *= 2
        return product

    # Moving arrays

    def shifted(self, local: Numbers, distance: int) -> Numbers | None:
        """Return the array of rank − distance, or None if there is no such rank. All arrays have one shape."""
        if self.size == 1:
            return None
        target = self.rank + distance
        source = self.rank - distance
        has_source = 0 <= source < self.size
        if not has_source:
            source = load_mpi().PROC_NULL
        if not 0 <= target < self.size:
            target = load_mpi().PROC_NULL
        received = np.empty_like(local, order="C")
        self.comm.Sendrecv(np.ascontiguousarray(local), target, 0, received, source, 0)
        return received if has_source else None

    def joined(self, local: Numbers, count: int) -> Numbers:
        """Return the whole array of `count` rows, of which each rank gives its share."""
        if self.size == 1:
            return local
        whole = np.empty((count, *local.shape[1:]), local.dtype)
        self.comm.Allgatherv(np.ascontiguousarray(local), [whole, self._share_sizes(whole)])
        return whole

    def redistribute(self, values: Numbers, sent: Counts, received: Counts) -> Numbers:
        """Send the next sent[r] of the flat values to each rank r, and return the received[r] from each, in order."""
        arrived = np.empty(sum(received), values.dtype)
        if self.size == 1:
            arrived[:] = values
        else:
            self.comm.Alltoallv([values, sent], [arrived, received])
        return arrived

    def transposed(self, rows: Numbers, counts: Counts) -> Numbers:
        """Return this rank's share of the columns of a matrix, of which each rank r gives counts[r] whole rows."""
        if self.size == 1:
            return rows
        blocks = [rows[:, columns] for columns in self._shares(rows.shape[1])]
        packed = np.empty(rows.size, rows.dtype)
        start = 0
        for block in blocks:
            packed[start : start + block.size].reshape(block.shape)[:] = block
            start += block.size
        width = blocks[self.rank].shape[1]
        sent = [block.size for block in blocks]
        received = [count * width for count in counts]
        return self.redistribute(packed, sent, received).reshape(sum(counts), width)

    def persistent_requests(self, outbox: RealArray, sent: Counts, inbox: RealArray, received: Counts) -> IndexArray:
        """Set up `redistribute` as persistent requests, which compiled code starts and waits for.

        Only ranks that have something to exchange get a request. The result holds the addresses of MPI_Startall and
        MPI_Waitall, the number of requests, and the addresses of the requests and of their statuses. It is empty if
        there is no request. The requests are freed along with it.
        """
        requests = _create_requests(self.comm.Recv_init, inbox, received)
        requests += _create_requests(self.comm.Send_init, outbox, sent)
        if not requests:
            return np.zeros(0, np.intp)
        mpi = load_mpi()
        handle_type = f"u{mpi._sizeof(mpi.Request)}"  # an int in MPICH, and a pointer in Open MPI
        handles = np.array([request.handle for request in requests], np.uintp).astype(handle_type)
        statuses = np.zeros(len(requests) * mpi._sizeof(mpi.Status), np.uint8)
        functions = [function_address("MPI_Startall"), function_address("MPI_Waitall")]
        calls = np.array([*functions, len(requests), handles.ctypes.data, statuses.ctypes.data], np.intp)
        cleanup = weakref.finalize(calls, _free_requests, requests, kept_alive=(handles, statuses))
        cleanup.atexit = False
        return calls

    # Moving Python objects

    @functools.cached_property
    def _large_comm(self) -> Any:
        """The same communicator, for pickles of any size."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.comm)

    def broadcast(self, value: Value, root: int = 0) -> Value:
        if self.size == 1:
            return value
        return cast(Value, self._large_comm.bcast(value, root))

    def _broadcast_usually_small(self, value: object) -> Any:
        """Broadcast from the root, by a way that is quicker than `broadcast` unless the value is huge."""
        pickled = self.comm.bcast(_pickled_within(value, _PLAIN_PICKLE_BYTES))
        if pickled is None:
            return self.broadcast(value)
        return pickle.loads(pickled)

    def gather(self, value: Value) -> list[Value]:
        """Return every rank's value on the root, and an empty list elsewhere."""
        if self.size == 1:
            return [value]
        return self._large_comm.gather(value) or []

    def allgather(self, value: Value) -> list[Value]:
        if self.size == 1:
            return [value]
        pickles = self.comm.allgather(_pickled_within(value, _PLAIN_PICKLE_BYTES // self.size))
        if None in pickles:
            return list(self._large_comm.allgather(value))
        return [pickle.loads(pickled) for pickled in pickles]

    def exchange(self, values: list[Value]) -> list[Value]:
        """Send values[r] to each rank r, and return what each rank has sent to this one."""
        if self.size == 1:
            return values
        outgoing: list[Value | None] = list(values)
        outgoing[self.rank] = None  # This rank's value need not be copied.
        received: list[Value] = self._large_comm.alltoall(outgoing)
        received[self.rank] = values[self.rank]
        return received

    def wait_idly(self, seconds: float = math.inf) -> bool:
        """Wait at a barrier without keeping the core busy. Return whether every rank came within the time."""
        if self.size == 1:
            return True
        request = self.comm.Ibarrier()
        deadline = time.monotonic() + seconds
        while not request.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.001)
        return True


def _pickled_within(value: object, limit: int) -> bytes | None:
    pickled = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    return pickled if len(pickled) <= limit else None


def _create_requests(create: Callable[..., Any], buffer: RealArray, counts: Counts) -> list[Any]:
    """Create a request for each rank that has a part of the buffer. The tag keeps them apart from `shifted`."""
    parts = np.split(buffer, np.cumsum(counts)[:-1])
    return [create(values, rank, tag=1) for rank, values in enumerate(parts) if len(values)]


def _free_requests(requests: list[Any], kept_alive: object) -> None:
    if not load_mpi().Is_finalized():
        for request in requests:
            request.Free()
