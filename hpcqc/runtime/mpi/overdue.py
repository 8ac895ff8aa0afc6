"""Giving up long work that is still running some time after a stop was asked for.

Kernels are called in `stretches`, which end early once the work is *overdue*. A rank that ends early still makes all
the calls that other ranks wait for, so none hangs, but its numbers mean nothing from then on. So whoever runs kernels
calls `abandon_if_overdue` before their numbers are used, and that raises on all ranks together.
"""

import contextvars
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np

from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.mpi.stopping import Interrupted, Stop
from hpcqc.runtime.units import RealArray

# Adds up an array over the parts of a state, whose kernels swap messages and so have to end at the same step.
Summed: TypeAlias = Callable[[RealArray], RealArray]

GRACE_SECONDS = 2.0  # in which a small job ends its iteration and replays its pulse
_POLL_SECONDS = 0.05
_STRETCH_PRODUCTS = 3e7  # of a matrix entry with an amplitude: some hundredths of a second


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
            self._next_poll = now + _POLL_SECONDS
            if self._stop.requested():
                self._end = now + GRACE_SECONDS
        return now >= self._end


_grace: contextvars.ContextVar[_Grace | None] = contextvars.ContextVar("grace", default=None)


@contextmanager
def abandonable(stop: Stop) -> Iterator[None]:
    """Every rank enters this. Work inside is overdue `GRACE_SECONDS` after the stop; outside, it never is."""
    token = _grace.set(_Grace(stop))
    try:
        yield
    finally:
        _grace.reset(token)


def is_overdue(summed: Summed | None = None) -> bool:
    """On this rank; or, collectively, on any of those that the sum is over."""
    if (grace := _grace.get()) is None:
        return False
    if summed is None:
        return grace.is_over()
    return bool(summed(np.array([float(grace.is_over())]))[0])


def interruptible_chunks(items: range, products: float, summed: Summed | None = None) -> Iterator[range]:
    """The items in order, some at a time, until the work is overdue. Each takes about so many products.

    Ranks that ask together have to give the same items and products.
    """
    length = max(int(_STRETCH_PRODUCTS / max(products, 1)), 1)
    for first in range(0, len(items), length):
        if is_overdue(summed):
            return
        yield items[first : first + length]


def abandon_if_overdue(ranks: Ranks) -> None:
    """Collective."""
    if is_overdue(ranks.sum if ranks.size > 1 else None):
        with ranks.together():
            raise Abandoned
