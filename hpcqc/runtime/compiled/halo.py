"""Pieces of an array that a kernel swaps with those that work on its other parts, without going back to Python."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hpcqc.runtime.compiled.jit import inlined
from hpcqc.runtime.units import IndexArray, RealArray

_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic

# From an outbox and how many of its floats go to each part, and an inbox likewise: the calls that move them.
Standing: TypeAlias = Callable[[RealArray, Sequence[int], RealArray, Sequence[int]], IndexArray]
NO_CALLS = np.zeros(0, np.intp)


class Halo(NamedTuple):
    """The kernel fills the outbox, and may do other work between `send` and `receive`."""

    sent: IndexArray  # the numbers of the pieces that go into the outbox
    outbox: RealArray
    inbox: RealArray
    calls: IndexArray  # as `Ranks.standing_messages` gives them; empty if there is nothing to swap


NO_HALO = Halo(np.zeros(0, np.intp), np.zeros(0), np.zeros(0), NO_CALLS)
# From the sorted numbers of the pieces that a part wants, how many numbers each part has, and the floats in a piece.
Connect: TypeAlias = Callable[[IndexArray, int, int], Halo]


@_intrinsic
def _call(_: Any, function: Any, count: Any, addresses: Any) -> Any:
    """The C function `int function(int count, void *, …)` at an address."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        integer, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        pointers = [builder.inttoptr(builder.extract_value(values[2], k), pointer) for k in range(len(addresses))]
        kind = ir.FunctionType(integer, [integer, *[pointer] * len(pointers)])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), [builder.trunc(values[1], integer), *pointers])

    return types.none(function, count, addresses), emit


@inlined
def send(calls: IndexArray) -> None:
    _call(calls[0], calls[2], (calls[3],))


@inlined
def receive(calls: IndexArray) -> None:
    _call(calls[1], calls[2], (calls[3], calls[4]))


@inlined
def swap(calls: IndexArray) -> None:
    if len(calls):
        send(calls)
        receive(calls)
