"""The best point so far that keeps every limit."""

import numpy as np

from hpcqc.arrays import RealArray
from hpcqc.discrete import Terms
from hpcqc.model.peak import scaled_into
from hpcqc.model.problem import Problem
from hpcqc.model.pulse import Pulse
from hpcqc.search.workers import Point, Workers


class Best:
    """Bounding a pulse's peak costs more than a small evaluation, so candidates wait until `settle`."""

    def __init__(self, problem: Problem, workers: Workers, coefficients: RealArray) -> None:
        self._problem, self._workers = problem, workers
        self._waiting: dict[bool, Point] = {}  # the best that the penalty touches, and the best that it does not
        self.coefficients = self._within_limit(coefficients)
        self.terms = workers.terms(self.coefficients)

    def offer(self, point: Point) -> None:
        rival = self._waiting.get(point.amplitude_penalty > 0)
        if point.terms.objective < self.terms.objective and (rival is None or point.merit < rival.merit):
            self._waiting[point.amplitude_penalty > 0] = point

    def settle(self) -> None:
        while self._waiting:
            _, point = self._waiting.popitem()
            if point.terms.objective < self.terms.objective:
                coefficients, terms = self.admissible(point)
                if terms.objective < self.terms.objective:
                    self.coefficients, self.terms = coefficients, terms

    def admissible(self, point: Point) -> tuple[RealArray, Terms]:
        """The point, scaled down if it passes the amplitude limit."""
        coefficients = self._within_limit(point.coefficients)
        is_unchanged = np.array_equal(coefficients, point.coefficients)
        return coefficients, point.terms if is_unchanged else self._workers.terms(coefficients)

    def impose(self, coefficients: RealArray, terms: Terms) -> None:
        """A point that meets the goal beats any that merely has a lower objective."""
        self._waiting.clear()
        self.coefficients, self.terms = coefficients, terms

    def _within_limit(self, coefficients: RealArray) -> RealArray:
        limits = self._problem.amplitude_limits
        return coefficients if limits is None else scaled_into(Pulse(self._problem.basis, coefficients), limits)
