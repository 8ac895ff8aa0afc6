"""How many ranks should share one gradient, when there are many gradients to share out."""

import math

from hpcqc.compiled.lanes import WIDTH_COSTS, best_width
from hpcqc.errors import InputError


def group_size(requested: int | None, ranks: int, tasks: int, columns: int) -> int:
    """The size asked for, or the smallest that finishes this many equal tasks soonest.

    It depends on the processor, so one rank has to decide for all.
    """
    if requested is not None:
        if requested < 1:
            raise InputError(f"--ranks-per-group: {requested} is not allowed. Give 1 or more.")
        return min(requested, ranks)

    def duration(size: int) -> float:
        own = math.ceil(columns / size)
        width = best_width(own)
        return math.ceil(tasks / (ranks // size)) * math.ceil(own / width) * WIDTH_COSTS[width]

    return min(range(1, min(ranks, columns) + 1), key=duration)
