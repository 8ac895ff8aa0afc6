"""The best point so far that keeps every limit."""

import numpy as np

from hpcqc.job.job import Job
from hpcqc.runtime.units import RealArray
from hpcqc.search.evaluator import Evaluator, Point
from hpcqc.search.verification.score import Score
from hpcqc.simulation.objective import Terms


class Best:
    """The least objective, unless the replay has shown another point to come nearer to the goal.

    Bounding a pulse's peak costs more than a small evaluation, so candidates wait until `settle`.
    """

    def __init__(self, job: Job, evaluator: Evaluator, coefficients: RealArray) -> None:
        self._goal, self._pursued, self._evaluator = job.settings.target, job.pursued, evaluator
        self._waiting: dict[bool, Point] = {}  # the best that the penalty touches, and the best that it does not
        self._proven: tuple[RealArray, Score] | None = None  # of those with the infidelity, the nearest to the rest
        self.take(self._evaluator.within_limits(coefficients)[0])

    @property
    def has_met_goal(self) -> bool:
        """With all that the search pursues beyond it."""
        return self._proven is not None and self._proven[1].meets(self._pursued)

    @property
    def passable(self) -> RealArray | None:
        """A point that the verdict would accept, if there has been one."""
        return self._proven[0] if self._proven is not None and self._proven[1].meets(self._goal) else None

    def take(self, coefficients: RealArray) -> None:
        """Also for the same point again, after the grid or the weights have changed."""
        self._waiting.clear()
        self._iterate: Point | None = None
        self.coefficients, self.terms = coefficients, self._evaluator.terms(coefficients)

    def offer(self, point: Point) -> None:
        if not point.terms.is_stable:
            return
        rival = self._waiting.get(point.amplitude_penalty > 0)
        if point.terms.objective < self.terms.objective and (rival is None or point.merit < rival.merit):
            self._waiting[point.amplitude_penalty > 0] = point

    def offer_iterate(self, point: Point) -> None:
        """Of Newton steps, which keep the limits and aim at the infidelity alone."""
        rival = self._iterate.terms if self._iterate else self.terms
        if point.terms.discrete_infidelity < rival.discrete_infidelity:
            self._iterate = point

    def note(self, coefficients: RealArray, score: Score) -> None:
        def shortfall(one: Score) -> float:
            return one.largest if self._pursued.max_guard_population is None else one.peak_guard_population

        is_nearer = self._proven is None or shortfall(score) < shortfall(self._proven[1])
        if score.meets_infidelity(self._goal) and is_nearer:
            self._proven = coefficients, score

    def settle(self) -> None:
        if self._iterate:
            (self.coefficients, self.terms, _), self._iterate = self.admissible(self._iterate), None
        while self._waiting:
            _, point = self._waiting.popitem()
            if point.terms.objective < self.terms.objective:
                coefficients, terms, _ = self.admissible(point)
                if terms.objective < self.terms.objective:
                    self.coefficients, self.terms = coefficients, terms

    def conclude(self) -> Score:
        """Decide by the replay, for the last time."""
        self.settle()
        score = self._evaluator.score(self.coefficients)
        if not score.meets(self._pursued):
            self.note(self.coefficients, score)
            if self._proven is not None:
                self.take(self._proven[0])
                score = self._evaluator.score(self.coefficients)
        return score

    def admissible(self, point: Point) -> tuple[RealArray, Terms, float]:
        """The point, brought within the amplitude limits; its terms; and its peak before, as a share."""
        coefficients, peak = self._evaluator.within_limits(point.coefficients)
        is_unchanged = np.array_equal(coefficients, point.coefficients)
        return coefficients, point.terms if is_unchanged else self._evaluator.terms(coefficients), peak
