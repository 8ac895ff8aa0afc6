"""Damped Gauss-Newton steps on the infidelity, after Levenberg and Marquardt. Every iterate keeps every limit."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcqc.model.starts import useful_sizes
from hpcqc.objective.evaluator import Point
from hpcqc.search.course import Course
from hpcqc.search.descents.projection import Projection
from hpcqc.search.descents.restraint import Restraint
from hpcqc.search.descents.subproblem import Damped, Subproblem, Units
from hpcqc.units import RealArray

_FIRST_DAMPING = 0.1  # of the mean eigenvalue
_RETREAT, _MOST_RETREATS = 4.0, 6
_MOST_CORRECTIONS = 2
_WORTH_CORRECTING = 0.7  # A correction that leaves more of the merit than this is the last.
_LEAST_REMOVABLE, _NEAR = 0.2, 1e-3
_PATIENCE, _LEAST_GAIN = 5, 0.2  # Steps pay while so many of them remove this share of the infidelity.


class Move(NamedTuple):
    step: RealArray  # (splines, 2F) in the model's units
    point: Point
    merit: float


class Newton:
    def __init__(self, course: Course) -> None:
        problem = course.solved.problem
        self._course, self._evaluator, self.basis = course, course.evaluator, problem.basis
        self._subproblem = (Projection if problem.basis.is_held else Subproblem)(problem, course.evaluator)
        self._movable = problem.basis.by_spline(problem.movable.astype(float)).max(axis=1)
        self._sizes = np.repeat(useful_sizes(problem)[problem.basis.owners], 2)
        self._attempt, self._damping = -1, math.nan

    def run(self, proceed: Callable[[Point], bool]) -> bool:
        """Until the steps stop paying, or `proceed`, which gets each iterate, says no. They never break down."""
        course = self._course
        if course.stage.attempt != self._attempt:
            self._attempt, self._damping = course.stage.attempt, math.nan
        with course.journal.timed("newton"):
            course.leader = point = self._within_limits(course.leader)
            distances = [_distance(point)]
            while self._is_paying(distances) and (outcome := self._iterate(point)):
                point = outcome[0]
                course.step_to(*outcome)
                distances.append(_distance(point))
                if not proceed(point):
                    break
        return False

    def _is_paying(self, distances: list[float]) -> bool:
        """Far from the target, it is the overlap's growth that counts."""
        if len(distances) <= _PATIENCE:
            return 0 < distances[-1] < math.inf
        before, now = distances[-1 - _PATIENCE], distances[-1]
        return now > 0 and before - now > _LEAST_GAIN * min(before, 2 - before)

    def _within_limits(self, point: Point) -> Point:
        start, units = self.basis.by_spline(point.coefficients), Units(self._movable, self._sizes)
        step = self._subproblem.entry(start, units)
        if step is None:
            return self._course.evaluate(self._course.best.admissible(point)[0])
        return self._course.evaluate((start + units.each() * step).T.ravel()) if step.any() else point

    def _iterate(self, point: Point) -> tuple[Point, float] | None:
        """The next point, and the largest entry of the infidelity's gradient there; or None if no step gains."""
        course, start = self._course, self.basis.by_spline(point.coefficients)
        restraint = Restraint(course.solved.problem, start, _distance(point))
        with course.journal.timed("jacobians"):
            norms = self._evaluator.linearize(point.coefficients)
            residuals = self._evaluator.residuals(point.coefficients)
            if math.isnan(self._damping):
                self._damping = _FIRST_DAMPING * float(np.sum(norms * self._sizes**2)) / len(residuals)
            # What the residuals leave out is the scheme's loss of unitarity, which only a finer grid removes.
            if not self._damping > 0 or residuals @ residuals < _LEAST_REMOVABLE * _distance(point) < _NEAR:
                return None
            units = Units(self._movable, (self._damping / self._sizes**2 + restraint.least) ** -0.5)
            gram = self._evaluator.gram(units.each())
        pull = restraint.pull(start, units.by_wave) * units.each()

        def merit(coefficients: RealArray, distance: float) -> float:
            return distance + restraint.cost(coefficients)

        def move(model: Damped, aim: RealArray) -> Move | None:
            step = self._subproblem.solve(model, start, units, aim, pull)
            if step is None:
                return None
            reached = course.evaluate((moved := start + units.each() * step).T.ravel())
            return Move(step, reached, merit(moved, _distance(reached)))

        now = merit(start, _distance(point))
        for damping in _RETREAT ** np.arange(_MOST_RETREATS):
            model = Damped(self._evaluator, gram, damping)
            if first := move(model, residuals):
                best = self._corrected(first, lambda aim: move(model, aim))  # noqa: B023 (called at once)
                left = residuals - self._evaluator.image(first.step)
                expected = _distance(point) + float(left @ left - residuals @ residuals)
                promised = now - merit(start + units.each() * first.step, expected)
                if best.merit < now and promised > 0:
                    self._damping *= damping * max(0.1, 1 - (2 * min((now - best.merit) / promised, 1) - 1) ** 3)
                    slopes = 2 * self._evaluator.preimage(self._evaluator.residuals(best.point.coefficients))
                    return best.point, float(np.abs(slopes / units.by_wave).max())
            if course.stop_requested:
                break
        return None

    def _corrected(self, best: Move, move: Callable[[RealArray], Move | None]) -> Move:
        """Aim off by what the model missed, which follows a curved valley at the price of a sweep."""
        goal = self._course.job.settings.target.max_infidelity
        for _ in range(_MOST_CORRECTIONS):
            if not best.point.terms.room(goal) / 2 < best.point.terms.largest < math.inf or self._course.stop_requested:
                break
            before = best
            other = move(self._evaluator.residuals(best.point.coefficients) + self._evaluator.image(best.step))
            best = other if other and other.merit < best.merit else best
            if best.merit > _WORTH_CORRECTING * before.merit:
                break
        return best


def _distance(point: Point) -> float:
    """‖U − e^{iφ}V‖²/E at the best φ, which tends to the infidelity from above."""
    infidelity = point.terms.discrete_infidelity
    return 2 * infidelity / (1 + math.sqrt(max(1 - infidelity, 0))) if point.terms.is_stable else math.inf
