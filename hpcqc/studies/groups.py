"""How many ranks should share one gradient, when there are many gradients to share out."""

from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import InputError
from hpcqc.simulation.resources.layout import ranks_for_each


def group_size(requested: int | None, ranks: int, tasks: int, problem: Problem) -> int:
    """The size asked for, or the smallest that finishes this many tasks like this one soonest.

    It depends on the processor, so one rank has to decide for all.
    """
    if requested is not None:
        if requested < 1:
            raise InputError(f"--ranks-per-group: {requested} is not allowed. Give 1 or more.")
        return min(requested, ranks)
    # Tasks differ and ranks wait for each other, so while there are tasks for all, each rank keeps to itself.
    return 1 if tasks >= ranks else ranks_for_each(problem, tasks, ranks)
