"""A QuTiP Qobj knows the sizes of its qudits, and those have to be the job's."""

import itertools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from hpcqc.runtime.errors import InputError


def qudit_sizes(given: Any) -> Iterator[list[int]]:
    """Yield the `dims` of a Qobj's rows and columns, or of each Qobj in a list or a mapping."""
    if isinstance(given, Mapping):
        given = list(given.values())
    if isinstance(given, list | tuple):
        for item in given:
            yield from qudit_sizes(item)
    elif getattr(given, "type", None) in ("ket", "bra", "oper"):
        yield from given.dims


def require_qudits(given: Any, *allowed: Sequence[int]) -> None:
    """Refuse a Qobj that has the dimension of one of the allowed lists of qudits, but divides it otherwise.

    Either side may take neighbouring qudits together, as [4, 3] does [2, 2, 3]. The caller refuses other dimensions.
    """
    for dims in qudit_sizes(given):
        for sizes in allowed:
            if math.prod(dims) == math.prod(sizes) and not _is_regrouping(dims, sizes):
                raise InputError(
                    f"is a Qobj on qudits of {dims} levels, and the job's have {list(sizes)}. "
                    "Put them in the same order, with Qobj.permute or in the job."
                )


def _is_regrouping(first: Sequence[int], second: Sequence[int]) -> bool:
    """Whether one list of sizes comes from the other by merging neighbours, which only drops running products."""
    first_products = {1, *itertools.accumulate(first, operator.mul)}
    second_products = {1, *itertools.accumulate(second, operator.mul)}
    return first_products <= second_products or second_products <= first_products
