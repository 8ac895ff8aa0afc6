"""[objective] as costs."""

from collections.abc import Iterator

import numpy as np

from hpcqc.costs.guard import GuardLevels
from hpcqc.costs.smoothness import Smoothness
from hpcqc.costs.tikhonov import Tikhonov
from hpcqc.errors import InputError
from hpcqc.job.schema import Settings
from hpcqc.model.decoherence import Decoherence
from hpcqc.model.defaults import default_guard_weights
from hpcqc.problem.cost import Cost
from hpcqc.problem.problem import Problem


def build_costs(settings: Settings, problem: Problem, decoherence: Decoherence) -> Iterator[Cost]:
    """The guard levels' comes first."""
    table, levels = settings.objective, problem.system.levels
    default = default_guard_weights(problem.system, problem.device, decoherence)
    weights = default if table.guard_weights is None else np.array(table.guard_weights)
    if len(weights) != levels:
        raise InputError(
            f"objective.guard_weights: has {len(weights)} values for {levels} levels. "
            "Give one for each, with 0 on the essential ones."
        )
    yield GuardLevels(weights, np.array_equal(weights, default))
    if table.tikhonov:
        yield Tikhonov(table.tikhonov)
    if any(table.smoothness):
        yield Smoothness((table.smoothness[0], table.smoothness[1]))
