"""One run of the job's optimiser, on the exact gradient of the objective and the amplitude penalty."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from hpcqc.runtime.units import RealArray
from hpcqc.search.descents.scaling import Preconditioner, Scaling
from hpcqc.search.evaluator import Point
from hpcqc.search.opening import takes_jacobians
from hpcqc.search.optimizers.choice import Optimizer, choose
from hpcqc.search.optimizers.task import LONG_HISTORY, Task
from hpcqc.search.state import SearchState
from hpcqc.simulation.resources.footprint import relative_cost

_OVERFLOW = 1e6  # stands for a merit that is not finite, so that the line search backs off
_DEAR = 2e4  # a gradient's relative cost for each unknown, at which it outweighs the algebra of a long history
_NEAR_ENOUGH = 1e-3  # the infidelity under which one Jacobian holds for a whole descent


class QuasiNewton:
    """The descent by the job's optimiser: IPOPT, TAO or L-BFGS-B."""

    def __init__(self, state: SearchState) -> None:
        self._state = state
        self._settings = state.job.settings.optimizer

    @cached_property
    def _optimizer(self) -> Optimizer:
        return choose(self._settings)

    def run(self, proceed: Callable[[Point], bool]) -> bool:
        """Iterate until the optimiser ends, or `proceed`, which gets each iterate, says no.

        Returns whether the optimiser broke down.
        """
        state = self._state
        scaling = self._scaling()
        last_x = scaling.start.copy()
        last_point = state.leader

        def point_at(x: RealArray) -> Point:
            nonlocal last_x, last_point
            if not np.array_equal(x, last_x):  # Optimisers ask for the value and the gradient separately.
                last_point = state.evaluate(scaling.coefficients(x))
                last_x = x.copy()
            return last_point

        def merit_and_slopes(x: RealArray) -> tuple[float, RealArray]:
            point = point_at(x)
            if not (point.merit < _OVERFLOW and math.isfinite(_gradient(point).sum())):
                return _OVERFLOW, np.zeros_like(x)
            return point.merit, scaling.slopes(_gradient(point))

        def on_iteration(x: RealArray) -> bool:
            point = point_at(x)
            state.step_to(point, scaling.dual_infeasibility(point.coefficients, _gradient(point)))
            return proceed(point)

        tolerance = self._settings.tolerance * float(scaling.scale.min())
        history = LONG_HISTORY if relative_cost(state.solved) > _DEAR * len(scaling.start) else None
        options = self._settings.options
        task = Task(merit_and_slopes, on_iteration, scaling.start.copy(), scaling.bound, tolerance, options, history)
        state.journal.optimizer = self._optimizer.name
        with state.journal.timed("optimizer"):
            return self._optimizer.minimize(task)

    def _scaling(self) -> Scaling:
        """The optimiser's variables, which are preconditioned where that is possible and pays."""
        state = self._state
        problem = state.solved
        start = state.leader
        has_ties = len(problem.unknowns) != problem.movable.sum()
        is_near = start.terms.discrete_infidelity < _NEAR_ENOUGH
        limits = problem.amplitude_limits
        needs_box = problem.coefficient_limits is not None or (limits is not None and limits.signs.any())
        may_precondition = is_near and not needs_box and not has_ties
        if may_precondition and takes_jacobians(state.job, problem, state.evaluator.size()):
            with state.journal.timed("jacobians"):
                return Preconditioner(problem, start.coefficients, state.evaluator)
        return Scaling(problem, start.coefficients)


def _gradient(point: Point) -> RealArray:
    assert point.merit_gradient is not None
    return point.merit_gradient
