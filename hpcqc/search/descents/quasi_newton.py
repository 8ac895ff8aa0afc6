"""One run of an optimiser, on unknowns of order one."""

import math
from collections.abc import Callable

import numpy as np

from hpcqc.objective.evaluator import Point
from hpcqc.search.course import Course
from hpcqc.search.optimizers.choice import Optimizer
from hpcqc.search.optimizers.task import Task
from hpcqc.units import RealArray

_OVERFLOW = 1e6  # stands for a merit that is not finite, so that the line search backs off


class QuasiNewton:
    """The optimiser sees the movable coefficients, each divided by its control's limit."""

    def __init__(self, course: Course, optimizer: Optimizer) -> None:
        problem = course.job.problem
        self._course, self._table, self._optimizer = course, course.job.settings.optimizer, optimizer
        self._movable = problem.movable
        self._box = problem.box[self._movable]
        self._scale = np.minimum(problem.basis.per_coefficient(problem.drive_sizes)[self._movable], self._box)
        self._last: tuple[RealArray, Point] | None = None

    def run(self, proceed: Callable[[Point], bool]) -> bool:
        """Until the optimiser ends, or `proceed`, which gets each iterate, says no. Returns whether it broke down."""

        def on_iteration(x: RealArray) -> bool:
            point = self._point(x)
            self._course.step_to(point, self.dual_infeasibility(point))
            return proceed(point)

        start = self._course.leader
        x = start.coefficients[self._movable] / self._scale
        self._last = x.copy(), start
        task = Task(
            function=self._function,
            on_iteration=on_iteration,
            start=x,
            bound=self._box / self._scale,
            tolerance=self._table.tolerance * float(self._scale.min()),
            options=self._table.options,
        )
        with self._course.journal.timed("optimizer"):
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
            self._last = x.copy(), self._course.evaluate(coefficients)
        return self._last[1]

    def _function(self, x: RealArray) -> tuple[float, RealArray]:
        point = self._point(x)
        gradient = point.merit_gradient[self._movable] * self._scale
        if not (point.merit < _OVERFLOW and math.isfinite(gradient.sum())):
            return _OVERFLOW, np.zeros_like(x)
        return point.merit, gradient
