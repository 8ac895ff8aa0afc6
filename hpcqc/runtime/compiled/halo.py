"""Halo exchange from inside a kernel, without going back to Python.

A kernel works on one *part* of a distributed array. It starts and completes persistent MPI requests by calling the C
functions at the addresses in `calls`, which `Ranks.persistent_requests` gives:

    calls = [MPI_Startall, MPI_Waitall, number of requests, the requests, the statuses]
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hpcqc.runtime.compiled.jit import inlined
from hpcqc.runtime.units import IndexArray, RealArray

_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic

# Sets up persistent messages: (outbox, floats to each part, inbox, floats from each part) -> calls.
Standing: TypeAlias = Callable[[RealArray, Sequence[int], RealArray, Sequence[int]], IndexArray]
NO_CALLS = np.zeros(0, np.intp)


class Halo(NamedTuple):
    """The buffers of one exchange. A kernel fills the outbox, and may do other work between `send` and `receive`."""

    sent: IndexArray  # the indices of the local items that go into the outbox
    outbox: RealArray
    inbox: RealArray
    calls: IndexArray  # empty if there is nothing to exchange


NO_HALO = Halo(np.zeros(0, np.intp), np.zeros(0), np.zeros(0), NO_CALLS)
# Sets up an exchange: (sorted global indices of the items that this part needs, items in a part, floats in an item).
Connect: TypeAlias = Callable[[IndexArray, int, int], Halo]


@_intrinsic
def _call(_: Any, function: Any, count: Any, addresses: Any) -> Any:
    """Call the C function `int function(int count, void *, …)` at an address, and ignore its result."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        function_address, count_value, address_tuple = values
        integer = ir.IntType(32)
        pointer = ir.IntType(8).as_pointer()
        pointers = [builder.inttoptr(builder.extract_value(address_tuple, k), pointer) for k in range(len(addresses))]
        function_type = ir.FunctionType(integer, [integer] + [pointer] * len(pointers))
        callee = builder.inttoptr(function_address, function_type.as_pointer())
        builder.call(callee, [builder.trunc(count_value, integer), *pointers])

    return types.none(function, count, addresses), emit


@inlined
def send(calls: IndexArray) -> None:
    """Start all the messages."""
    _call(calls[0], calls[2], (calls[3],))


@inlined
def receive(calls: IndexArray) -> None:
    """Wait until the inbox is full and the outbox is free."""
    _call(calls[1], calls[2], (calls[3], calls[4]))


@inlined
def swap(calls: IndexArray) -> None:
    """Do a whole exchange, if there is one."""
    if len(calls):
        send(calls)
        receive(calls)
