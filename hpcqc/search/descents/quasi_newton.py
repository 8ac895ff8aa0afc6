"""One run of the job's optimiser, on the exact gradient of the objective and the amplitude penalty."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from hpcqc.objective.evaluator import Point
from hpcqc.search.course import Course
from hpcqc.search.descents.charts import JacobianChart, PlainChart
from hpcqc.search.opening import takes_jacobians
from hpcqc.search.optimizers.choice import Optimizer, choose
from hpcqc.search.optimizers.task import Task
from hpcqc.units import RealArray

_OVERFLOW = 1e6  # stands for a merit that is not finite, so that the line search backs off
_NEAR_ENOUGH = 1e-3  # the infidelity under which one Jacobian holds for a whole descent


class QuasiNewton:
    def __init__(self, course: Course) -> None:
        self._course, self._table = course, course.job.settings.optimizer

    @cached_property
    def _optimizer(self) -> Optimizer:
        return choose(self._table)

    def run(self, proceed: Callable[[Point], bool]) -> bool:
        """Until the optimiser ends, or `proceed`, which gets each iterate, says no. Returns whether it broke down."""
        course, chart = self._course, self._chart()
        last = chart.start.copy(), course.leader

        def point_at(x: RealArray) -> Point:
            nonlocal last
            if not np.array_equal(x, last[0]):  # Optimisers ask for the value and the gradient separately.
                last = x.copy(), course.evaluate(chart.coefficients(x))
            return last[1]

        def function(x: RealArray) -> tuple[float, RealArray]:
            point = point_at(x)
            if not (point.merit < _OVERFLOW and math.isfinite(_gradient(point).sum())):
                return _OVERFLOW, np.zeros_like(x)
            return point.merit, chart.slopes(_gradient(point))

        def on_iteration(x: RealArray) -> bool:
            point = point_at(x)
            course.step_to(point, chart.dual_infeasibility(point.coefficients, _gradient(point)))
            return proceed(point)

        tolerance = self._table.tolerance * float(chart.scale.min())
        task = Task(function, on_iteration, chart.start.copy(), chart.bound, tolerance, self._table.options)
        course.journal.optimizer = self._optimizer.name
        with course.journal.timed("optimizer"):
            return self._optimizer.minimize(task)

    def _chart(self) -> PlainChart:
        course = self._course
        problem, start = course.solved.problem, course.leader
        is_suited = problem.coefficient_limits is None and start.terms.discrete_infidelity < _NEAR_ENOUGH
        if not (is_suited and takes_jacobians(course.solved, course.evaluator.size())):
            return PlainChart(problem, start.coefficients)
        with course.journal.timed("jacobians"):
            return JacobianChart(problem, start.coefficients, course.evaluator)


def _gradient(point: Point) -> RealArray:
    assert point.merit_gradient is not None
    return point.merit_gradient
