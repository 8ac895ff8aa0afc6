"""Damped Gauss-Newton steps on the infidelity, after Levenberg and Marquardt. Every iterate keeps every limit."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcqc.job.starts.noise import useful_sizes
from hpcqc.problem.constraints.damped import Damped, Units
from hpcqc.problem.levels import is_large
from hpcqc.runtime.units import RealArray
from hpcqc.search.descents.regularization import Regularization, newton_weights
from hpcqc.search.evaluator import Point
from hpcqc.search.state import SearchState

_FIRST_DAMPING = 0.1  # of the mean eigenvalue
_RETREAT = 4.0
_WORTH_CORRECTING = 0.7  # A correction that leaves more of the merit than this is the last.
_LEAST_REMOVABLE, _NEAR = 0.2, 1e-3
_PATIENCE = 5
_DWARFED = 0.1
_SLOW = 0.5  # A step that leaves more of the distance than this is one of many in much the same direction.


class Manner(NamedTuple):
    least_gain: float  # Steps pay while `_PATIENCE` of them remove this share of the infidelity.
    momentum: float  # The damping draws a step towards this share of a slow one before it, and not towards zero.
    most_corrections: int
    most_retreats: int  # to more damping, after a step that gains nothing


# On a large problem the optimiser is slower still than slow steps are, and a Jacobian takes as long as many sweeps.
_SMALL, _LARGE = Manner(0.2, 0.0, 2, 6), Manner(0.02, 0.5, 5, 10)


class Move(NamedTuple):
    step: RealArray  # (splines, 2F) in the model's units
    point: Point
    merit: float


class _Model(NamedTuple):
    """The objective about one point."""

    start: RealArray  # (splines, 2F)
    distance: float
    residuals: RealArray
    units: Units
    regularization: Regularization
    slope: RealArray  # half of its gradient

    def merit(self, step: RealArray, distance: float) -> float:
        return distance + self.regularization.cost(self.start + self.units.each() * step)


class Newton:
    def __init__(self, state: SearchState) -> None:
        problem = state.solved
        self._state, self._evaluator, self.basis = state, state.evaluator, problem.basis
        self._subproblem = problem.signal.shape.limited_steps(problem, state.evaluator)
        self._unknowns = problem.unknowns
        self._movable = problem.basis.by_spline(problem.movable.astype(float)).max(axis=1)
        self._sizes = np.repeat(useful_sizes(problem)[problem.basis.owners], 2)
        self._manner = _LARGE if is_large(problem) else _SMALL
        self._attempt, self._damping = -1, math.nan

    def run(self, proceed: Callable[[Point], bool]) -> bool:
        """Until the steps stop paying, or `proceed`, which gets each iterate, says no. They never break down."""
        state = self._state
        if state.stage.attempt != self._attempt:
            self._attempt, self._damping = state.stage.attempt, math.nan
        with state.journal.timed("newton"):
            self._weights = self._unknowns.shared_weights(newton_weights(state.solved))
            state.leader = point = self._within_limits(state.leader)
            distances, drift = [self._distance(point)], np.zeros_like(point.coefficients)
            while self._is_paying(distances, point) and (outcome := self._iterate(point, drift)):
                before, point = point, outcome[0]
                state.step_to(*outcome)
                distances.append(self._distance(point))
                momentum = self._manner.momentum * (distances[-1] > _SLOW * distances[-2])
                drift = momentum * (point.coefficients - before.coefficients)
                if not proceed(point):
                    break
        return False

    def _is_paying(self, distances: list[float], point: Point) -> bool:
        """Far from the target, it is the overlap's growth that counts."""
        terms, goal = point.terms, self._state.job.pursued.max_infidelity
        if terms.room(goal) <= 0 and terms.largest < _DWARFED * terms.loss:
            return False  # Only a lower loss would help, and the steps may well raise it.
        if len(distances) <= _PATIENCE:
            return 0 < distances[-1] < math.inf
        before, now = distances[-1 - _PATIENCE], distances[-1]
        return now > 0 and before - now > self._manner.least_gain * min(before, abs(2 - before))

    def _within_limits(self, point: Point) -> Point:
        start, units = self.basis.by_spline(point.coefficients), Units(self._movable, self._sizes)
        step = self._subproblem.entry(start, units)
        if step is None:
            return self._state.evaluate(self._state.best.admissible(point)[0])
        return self._point_at(start + units.each() * step) if step.any() else point

    def _point_at(self, coefficients: RealArray) -> Point:
        """Evaluate coefficients (splines, 2F). Steps are of single precision, and keep the ties no better than that."""
        return self._state.evaluate(self._unknowns.projected(coefficients.T.ravel()))

    def _iterate(self, point: Point, drift: RealArray) -> tuple[Point, float] | None:
        """The next point, and the largest entry of the infidelity's gradient there; or None if no step gains."""
        with self._state.journal.timed("jacobians"):
            model = self._linearized(point)
        if model is None:
            return None
        units = model.units.each()
        drawn = model._replace(slope=model.slope - self.basis.by_spline(drift) / np.where(units > 0, units, np.inf))
        for retreat in _RETREAT ** np.arange(self._manner.most_retreats):
            if found := self._step(drawn if retreat == 1 else model, Damped(self._evaluator, retreat)):
                best, agreement = found
                self._damping *= retreat * max(0.1, 1 - (2 * min(agreement, 1) - 1) ** 3)  # Nielsen's rule
                slopes = 2 * self._evaluator.preimage(self._evaluator.residuals(best.coefficients))
                return best, float(np.abs(slopes / model.units.by_wave).max())
            if self._state.stop_requested:
                break
        return None

    def _linearized(self, point: Point) -> _Model | None:
        """None where a step could gain nothing."""
        start, distance = self.basis.by_spline(point.coefficients), self._distance(point)
        norms = self._evaluator.linearize(point.coefficients)
        residuals = self._evaluator.residuals(point.coefficients)
        if math.isnan(self._damping):
            self._damping = _FIRST_DAMPING * float(np.sum(norms * self._sizes**2)) / len(residuals)
        # What the residuals leave out is the scheme's loss of unitarity, which only a finer grid removes.
        if not self._damping > 0 or residuals @ residuals < _LEAST_REMOVABLE * distance < _NEAR:
            return None
        regularization = Regularization(self._weights, start, distance)
        units = Units(self._movable, (self._damping / self._sizes**2 + regularization.least) ** -0.5)
        slope = self._unknowns.projected_steps(regularization.slope(start, units.by_wave) * units.each())
        self._evaluator.rescale(units.each())
        return _Model(start, distance, residuals, units, regularization, slope)

    def _step(self, model: _Model, damped: Damped) -> tuple[Point, float] | None:
        """A better point, and its gain over the gain that the model promised."""

        def move(residuals: RealArray) -> Move | None:
            step = self._subproblem.solve(damped, model.start, model.units, residuals, model.slope)
            if step is None:
                return None
            reached = self._point_at(model.start + model.units.each() * step)
            return Move(step, reached, model.merit(step, self._distance(reached)))

        if (first := move(model.residuals)) is None:
            return None
        best, left = self._corrected(first, move), model.residuals - self._evaluator.image(first.step)
        now = model.merit(0 * first.step, model.distance)
        promised = now - model.merit(
            first.step, model.distance + float(left @ left - model.residuals @ model.residuals)
        )
        return (best.point, (now - best.merit) / promised) if best.merit < now and promised > 0 else None

    def _corrected(self, best: Move, move: Callable[[RealArray], Move | None]) -> Move:
        """Aim off by what the model missed, which follows a curved valley at the price of a sweep."""
        goal = self._state.job.pursued.max_infidelity
        for _ in range(self._manner.most_corrections):
            if not best.point.terms.room(goal) / 2 < best.point.terms.largest < math.inf or self._state.stop_requested:
                break
            before = best
            other = move(self._evaluator.residuals(best.point.coefficients) + self._evaluator.image(best.step))
            best = other if other and other.merit < best.merit else best
            if best.merit > _WORTH_CORRECTING * before.merit:
                break
        return best

    def _distance(self, point: Point) -> float:
        """The squared distance of the final states from the target's, which the residuals' squares add up to."""
        terms = point.terms
        return (
            self._state.solved.target.distance(terms.discrete_infidelity + terms.margin)
            if terms.is_stable
            else math.inf
        )
