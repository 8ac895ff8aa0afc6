"""Giving up long work that is still running some time after a stop was asked for.

Kernels are called in `interruptible_chunks`, which end early once the work is *overdue*. A rank that ends early still
makes all the calls that other ranks wait for, so none hangs, but its numbers mean nothing from then on. So whoever runs
kernels calls `abandon_if_overdue` before their numbers are used, and that raises on all ranks together.
"""

import contextvars
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np

from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.mpi.stopping import POLL_SECONDS, Interrupted, Stop
from hpcqc.runtime.units import RealArray

# Sums an array over the ranks that share a state. Their kernels exchange halos, so they have to end at the same step.
Summed: TypeAlias = Callable[[RealArray], RealArray]

GRACE_SECONDS = 2.0  # in which a small job ends its iteration and replays its pulse
_PRODUCTS_PER_CHUNK = 3e7  # of a matrix entry with an amplitude, which take some hundredths of a second


class Abandoned(Interrupted):
    """Overdue work was given up, on all of its ranks."""


class _Grace:
    """The time that work is allowed after a stop, counted from when the stop is noticed."""

    def __init__(self, stop: Stop) -> None:
        self._stop = stop
        self._next_poll = 0.0
        self._end = math.inf

    def is_over(self) -> bool:
        now = time.monotonic()
        if self._end == math.inf and now >= self._next_poll:
            self._next_poll = now + POLL_SECONDS
            if self._stop.requested():
                self._end = now + GRACE_SECONDS
        return now >= self._end


_grace: contextvars.ContextVar[_Grace | None] = contextvars.ContextVar("grace", default=None)


@contextmanager
def abandonable(stop: Stop) -> Iterator[None]:
    """Make the enclosed work overdue `GRACE_SECONDS` after the stop. Every rank enters this."""
    token = _grace.set(_Grace(stop))
    try:
        yield
    finally:
        _grace.reset(token)


def is_overdue(summed: Summed | None = None) -> bool:
    """Whether the work is overdue on this rank; or, given a collective sum, on any of its ranks."""
    grace = _grace.get()
    if grace is None:
        return False
    if summed is None:
        return grace.is_over()
    overdue_ranks = summed(np.array([float(grace.is_over())]))
    return bool(overdue_ranks[0])


def interruptible_chunks(items: range, products: float, summed: Summed | None = None) -> Iterator[range]:
    """Yield the items in chunks, until the work is overdue. An item costs about `products` multiplications.

    Ranks that ask together have to give the same items and products.
    """
    length = max(int(_PRODUCTS_PER_CHUNK / max(products, 1)), 1)
    for first in range(0, len(items), length):
        if is_overdue(summed):
            return
        yield items[first : first + length]


def abandon_if_overdue(ranks: Ranks) -> None:
    """Raise Abandoned on every rank if the work is overdue on any. This is collective."""
    if is_overdue(ranks.sum if ranks.size > 1 else None):
        with ranks.together():
            raise Abandoned
