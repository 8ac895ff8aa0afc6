"""The best point so far that keeps every limit."""

from typing import NamedTuple

import numpy as np

from hpcqc.job.job import Job
from hpcqc.runtime.units import RealArray
from hpcqc.search.evaluator import Evaluator, Point
from hpcqc.search.verification.score import Score
from hpcqc.simulation.objective import Terms


class _Verified(NamedTuple):
    """Of the points whose replay met the infidelity's goal, the one that is nearest to the rest of the goal."""

    coefficients: RealArray
    score: Score


class Best:
    """The point of least objective, unless the replay has shown another to come nearer to the goal.

    Bounding a pulse's peak costs more than a small evaluation, so candidates wait until `settle`.
    """

    def __init__(self, job: Job, evaluator: Evaluator, coefficients: RealArray) -> None:
        self._goal = job.settings.target
        self._pursued = job.pursued
        self._evaluator = evaluator
        self._optimizer_candidate: Point | None = None
        self._newton_candidate: Point | None = None
        self._verified: _Verified | None = None
        admissible, _ = evaluator.within_limits(coefficients)
        self.take(admissible)

    @property
    def has_met_goal(self) -> bool:
        """Whether a point has met all that the search pursues, which may be more than the job's goal."""
        return self._verified is not None and self._verified.score.meets(self._pursued)

    @property
    def passable(self) -> RealArray | None:
        """A point that the verdict would accept, if there has been one."""
        if self._verified is not None and self._verified.score.meets(self._goal):
            return self._verified.coefficients
        return None

    def take(self, coefficients: RealArray) -> None:
        """Make this point the best, and sweep it. It may be the same again, after the objective has changed."""
        self._optimizer_candidate = None
        self._newton_candidate = None
        self.terms = self._evaluator.terms(coefficients)
        self.coefficients = coefficients

    def offer(self, point: Point) -> None:
        """Consider a point that the optimiser has evaluated."""
        if not (point.terms.is_stable and point.terms.objective < self.terms.objective):
            return
        rival = self._optimizer_candidate
        if rival is None or point.merit < rival.merit:
            self._optimizer_candidate = point

    def offer_iterate(self, point: Point) -> None:
        """Consider an iterate of Newton steps, which keep the limits and aim at the infidelity alone."""
        rival = self._newton_candidate.terms if self._newton_candidate else self.terms
        if point.terms.discrete_infidelity < rival.discrete_infidelity:
            self._newton_candidate = point

    def note(self, coefficients: RealArray, score: Score) -> None:
        """Consider a point that has been replayed."""
        is_nearer = self._verified is None or self._shortfall(score) < self._shortfall(self._verified.score)
        if score.meets_infidelity(self._goal) and is_nearer:
            self._verified = _Verified(coefficients, score)

    def _shortfall(self, score: Score) -> float:
        return score.largest if self._pursued.max_guard_population is None else score.peak_guard_population

    def settle(self) -> None:
        """Bring the waiting candidates within the limits, and keep the best."""
        if self._newton_candidate:
            self.coefficients, self.terms, _ = self.admissible(self._newton_candidate)
            self._newton_candidate = None
        point = self._optimizer_candidate
        self._optimizer_candidate = None
        if point and point.terms.objective < self.terms.objective:
            coefficients, terms, _ = self.admissible(point)
            if terms.objective < self.terms.objective:
                self.coefficients = coefficients
                self.terms = terms

    def conclude(self) -> Score:
        """Choose the best point for the last time, by the replay, and return its score."""
        self.settle()
        score = self._evaluator.score(self.coefficients)
        if not score.meets(self._pursued):
            self.note(self.coefficients, score)
            if self._verified is not None:
                self.take(self._verified.coefficients)
                score = self._evaluator.score(self.coefficients)
        return score

    def admissible(self, point: Point) -> tuple[RealArray, Terms, float]:
        """The point, brought within the amplitude limits; its terms; and its peak before, as a share of the limits."""
        coefficients, peak = self._evaluator.within_limits(point.coefficients)
        if np.array_equal(coefficients, point.coefficients):
            return coefficients, point.terms, peak
        return coefficients, self._evaluator.terms(coefficients), peak
