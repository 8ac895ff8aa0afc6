"""Keeps BLAS and OpenMP to one thread, since our matrices are small and the other cores belong to other ranks."""

import functools
from contextlib import AbstractContextManager
from typing import Any, cast

from threadpoolctl import ThreadpoolController


@functools.cache
def _thread_pools(caller: str) -> Any:
    """Find the loaded libraries once for each caller. That is slow, but a new caller may have loaded another."""
    return ThreadpoolController()


def one_thread(caller: str) -> AbstractContextManager[None]:
    """Return a context in which every library uses one thread."""
    return cast(AbstractContextManager[None], _thread_pools(caller).limit(limits=1))
