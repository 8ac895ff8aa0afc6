"""One run of an optimiser, on unknowns of order one."""

import math
from collections.abc import Callable

import numpy as np

from hpcqc.arrays import RealArray
from hpcqc.job.job import Job
from hpcqc.search.optimizers.choice import Optimizer
from hpcqc.search.optimizers.task import Task
from hpcqc.search.workers import Point

_OVERFLOW = 1e6  # stands for a merit that is not finite, so that the line search backs off


class Descent:
    """The optimiser sees the movable coefficients, each divided by its control's limit."""

    def __init__(self, job: Job, optimizer: Optimizer, evaluate: Callable[[RealArray], Point]) -> None:
        problem = job.problem
        self._table, self._optimizer, self._evaluate = job.settings.optimizer, optimizer, evaluate
        self._movable = problem.movable
        self._box = problem.box[self._movable]
        self._scale = np.minimum(problem.basis.per_coefficient(problem.drive_sizes)[self._movable], self._box)
        self._last: tuple[RealArray, Point] | None = None

    def run(self, start: Point, proceed: Callable[[Point], bool]) -> bool:
        """Until the optimiser ends, or `proceed`, which gets each iterate, says no. Returns whether it broke down."""
        x = start.coefficients[self._movable] / self._scale
        self._last = x.copy(), start
        task = Task(
            function=self._function,
            on_iteration=lambda x: proceed(self._point(x)),
            start=x,
            bound=self._box / self._scale,
            tolerance=self._table.tolerance * float(self._scale.min()),
            options=self._table.options,
        )
        return self._optimizer.minimize(task)

    def dual_infeasibility(self, point: Point) -> float:
        """The largest entry of the merit's gradient, per rad/ns, that the box does not hold back."""
        x, gradient = point.coefficients[self._movable] / self._scale, point.merit_gradient[self._movable]
        bound = self._box / self._scale
        return float(np.abs((x - np.clip(x - gradient * self._scale, -bound, bound)) / self._scale).max())

    def _point(self, x: RealArray) -> Point:
        # Optimisers ask for the value and the gradient separately.
        if self._last is None or not np.array_equal(x, self._last[0]):
            coefficients = np.zeros(len(self._movable))
            coefficients[self._movable] = np.clip(x * self._scale, -self._box, self._box)
            self._last = x.copy(), self._evaluate(coefficients)
        return self._last[1]

    def _function(self, x: RealArray) -> tuple[float, RealArray]:
        point = self._point(x)
        gradient = point.merit_gradient[self._movable] * self._scale
        if not (point.merit < _OVERFLOW and math.isfinite(gradient.sum())):
            return _OVERFLOW, np.zeros_like(x)
        return point.merit, gradient
