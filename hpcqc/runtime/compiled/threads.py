"""Our matrices are small, and the other cores belong to the other ranks."""

import functools
from contextlib import AbstractContextManager
from typing import Any, cast

from threadpoolctl import ThreadpoolController


@functools.cache
def _pools(user: str) -> Any:
    """Finding the libraries is slow, and each user may have loaded another."""
    return ThreadpoolController()


def one_thread(user: str) -> AbstractContextManager[None]:
    return cast(AbstractContextManager[None], _pools(user).limit(limits=1))
