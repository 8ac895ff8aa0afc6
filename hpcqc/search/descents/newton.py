"""Damped Gauss-Newton steps on the infidelity, after Levenberg and Marquardt. Every iterate keeps every limit.

They lower the *distance*: the squared distance of the final states from the target's, which is a sum of squared
residuals. A step's *merit* is that distance plus the regularisation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcqc.job.starts.noise import useful_sizes
from hpcqc.problem.constraints.damped import Damped, StepScale
from hpcqc.problem.levels import is_large
from hpcqc.runtime.units import RealArray
from hpcqc.search.descents.regularization import Regularization, newton_weights
from hpcqc.search.evaluator import Point
from hpcqc.search.state import SearchState

_FIRST_DAMPING = 0.1  # of the mean eigenvalue of JᵀJ
_DAMPING_GROWTH = 4.0  # after a step that gains nothing
_MOST_DAMPINGS = 6  # that are tried with one Jacobian
_WORTH_CORRECTING = 0.7  # A correction that leaves more of the merit than this is the last.
_PATIENCE = 5  # steps, over which the progress is judged
_SLOW = 0.5  # A step that leaves more of the distance than this is one of many in much the same direction.


class _Tuning(NamedTuple):
    """How hard the steps try before they give way to the optimiser."""

    least_progress: float  # They go on while `_PATIENCE` of them remove this share of the distance.
    momentum: float  # The damping draws a step towards this share of a slow one before it, and not towards zero.
    most_corrections: int  # of second order, to one step


_FOR_SMALL_PROBLEMS = _Tuning(least_progress=0.2, momentum=0.0, most_corrections=2)
# On a large problem the optimiser is slower still than slow steps are, and a Jacobian takes as long as many sweeps.
_FOR_LARGE_PROBLEMS = _Tuning(least_progress=0.02, momentum=0.5, most_corrections=5)


class _Model(NamedTuple):
    """The quadratic model of the merit about one point. Steps are scaled such that their damping is 1."""

    start: RealArray  # (splines, 2F) the point's coefficients
    distance: float
    residuals: RealArray  # (R,)
    scale: StepScale
    regularization: Regularization
    slope: RealArray  # (splines, 2F) half of the regularisation's gradient by the step

    def coefficients_after(self, step: RealArray) -> RealArray:
        return self.start + self.scale.by_coefficient() * step

    def merit(self, step: RealArray, distance: float) -> float:
        """The merit after this step, if that leaves this distance."""
        return distance + self.regularization.cost(self.coefficients_after(step))


class _Trial(NamedTuple):
    step: RealArray  # (splines, 2F) in the model's scale
    point: Point  # that it reaches
    merit: float


class Newton:
    """The descent by Newton steps. Its damping and its active cuts carry over from one run to the next."""

    def __init__(self, state: SearchState) -> None:
        problem = state.solved
        self.basis = problem.basis
        self._state = state
        self._evaluator = state.evaluator
        self._limited_steps = problem.signal.shape.limited_steps(problem, state.evaluator)
        self._unknowns = problem.unknowns
        self._tuning = _FOR_LARGE_PROBLEMS if is_large(problem) else _FOR_SMALL_PROBLEMS
        self._useful_scale = StepScale(
            by_spline=problem.basis.by_spline(problem.movable.astype(float)).max(axis=1),
            by_component=np.repeat(useful_sizes(problem)[problem.basis.owners], 2),
        )
        self._attempt = -1  # the start that the damping belongs to
        self._damping = math.nan  # of steps in the useful scale; NaN until that start's first Jacobian

    def run(self, proceed: Callable[[Point], bool]) -> bool:
        """Step until there is too little progress, or `proceed`, which gets each iterate, says no.

        Returns whether the descent broke down, which this one never does.
        """
        state = self._state
        if state.stage.attempt != self._attempt:
            self._attempt = state.stage.attempt
            self._damping = math.nan
        with state.journal.timed("newton"):
            self._weights = self._unknowns.shared_weights(newton_weights(state.solved))
            point = self._within_limits(state.leader)
            state.leader = point
            distances = [self._distance(point)]
            momentum = np.zeros_like(point.coefficients)
            while self._is_worth_going_on(distances, point):
                outcome = self._iterate(point, momentum)
                if outcome is None:
                    break
                previous = point
                point, largest_gradient = outcome
                state.step_to(point, largest_gradient)
                distances.append(self._distance(point))
                is_slow = distances[-1] > _SLOW * distances[-2]
                share = self._tuning.momentum if is_slow else 0.0
                momentum = share * (point.coefficients - previous.coefficients)
                if not proceed(point):
                    break
        return False

    def _is_worth_going_on(self, distances: list[float], point: Point) -> bool:
        """Judge the progress by the distances of all iterates so far, of which this point's is the last."""
        terms = point.terms
        if terms.room(self._state.job.pursued.max_infidelity) <= 0 and terms.largest < 0.1 * terms.loss:
            return False  # Only a lower loss would help, and the steps may well raise it.
        now = distances[-1]
        if len(distances) <= _PATIENCE:
            return 0 < now < math.inf
        before = distances[-1 - _PATIENCE]
        # Far from the target, it is the overlap's growth that counts, and no overlap at all is a distance of 2.
        reference = min(before, abs(2 - before))
        return now > 0 and before - now > self._tuning.least_progress * reference

    def _within_limits(self, point: Point) -> Point:
        """The nearest point that keeps the limits."""
        start = self.basis.by_spline(point.coefficients)
        step = self._limited_steps.into_limits(start, self._useful_scale)
        if step is None:
            return self._state.evaluate(self._state.best.admissible(point)[0])
        if not step.any():
            return point
        return self._point_at(start + self._useful_scale.by_coefficient() * step)

    def _point_at(self, coefficients: RealArray) -> Point:
        """Evaluate coefficients (splines, 2F). Steps are of single precision, and keep the ties no better than that."""
        return self._state.evaluate(self._unknowns.projected(coefficients.T.ravel()))

    def _iterate(self, point: Point, momentum: RealArray) -> tuple[Point, float] | None:
        """The next point, and the largest entry of the infidelity's gradient there; or None if no step gains.

        The first damping draws the step towards the momentum (D,), and any later one towards zero.
        """
        with self._state.journal.timed("jacobians"):
            model = self._model_at(point)
        if model is None:
            return None
        with_momentum = model._replace(slope=model.slope - model.scale.step_for(self.basis.by_spline(momentum)))
        for growth in _DAMPING_GROWTH ** np.arange(_MOST_DAMPINGS):
            outcome = self._step(with_momentum if growth == 1 else model, Damped(self._evaluator, growth))
            if outcome is not None:
                reached, gain_ratio = outcome
                self._damping *= growth * max(0.1, 1 - (2 * min(gain_ratio, 1) - 1) ** 3)  # Nielsen's rule
                slopes = 2 * self._evaluator.preimage(self._evaluator.residuals(reached.coefficients))
                return reached, float(np.abs(slopes / model.scale.by_component).max())
            if self._state.stop_requested:
                break
        return None

    def _model_at(self, point: Point) -> _Model | None:
        """Take the Jacobian at this point. Returns None where a step could gain nothing."""
        start = self.basis.by_spline(point.coefficients)
        distance = self._distance(point)
        squared_norms = self._evaluator.linearize(point.coefficients)
        residuals = self._evaluator.residuals(point.coefficients)
        is_movable, sizes = self._useful_scale
        if math.isnan(self._damping):
            self._damping = _FIRST_DAMPING * float(np.sum(squared_norms * sizes**2)) / len(residuals)
        # What the residuals leave out is the scheme's loss of unitarity. Near the target, only a finer grid removes it.
        is_mostly_grid_error = residuals @ residuals < 0.2 * distance < 1e-3
        if not self._damping > 0 or is_mostly_grid_error:
            return None

        regularization = Regularization(self._weights, start, distance)
        scale = StepScale(is_movable, (self._damping / sizes**2 + regularization.least) ** -0.5)
        slope = regularization.slope(start, scale.by_component) * scale.by_coefficient()
        self._evaluator.rescale(scale.by_coefficient())
        return _Model(start, distance, residuals, scale, regularization, self._unknowns.projected_steps(slope))

    def _step(self, model: _Model, damped: Damped) -> tuple[Point, float] | None:
        """A better point, and its gain over the gain that the model promised; or None if this damping gives none."""
        first = self._trial(model, damped, model.residuals)
        if first is None:
            return None
        best = self._corrected(model, damped, first)

        remaining = model.residuals - self._evaluator.image(first.step)
        predicted_distance = model.distance + float(remaining @ remaining - model.residuals @ model.residuals)
        merit_before = model.merit(np.zeros_like(first.step), model.distance)
        promised = merit_before - model.merit(first.step, predicted_distance)
        if best.merit < merit_before and promised > 0:
            return best.point, (merit_before - best.merit) / promised
        return None

    def _trial(self, model: _Model, damped: Damped, residuals: RealArray) -> _Trial | None:
        """Solve for the step that removes these residuals within the limits, and evaluate it, if there is one."""
        step = self._limited_steps.solve(damped, model.start, model.scale, residuals, model.slope)
        if step is None:
            return None
        reached = self._point_at(model.coefficients_after(step))
        return _Trial(step, reached, model.merit(step, self._distance(reached)))

    def _corrected(self, model: _Model, damped: Damped, best: _Trial) -> _Trial:
        """Make second-order corrections, each of which solves again with what the model missed added to the residuals.

        That follows a curved valley at the price of a sweep.
        """
        goal = self._state.job.pursued.max_infidelity
        for _ in range(self._tuning.most_corrections):
            terms = best.point.terms
            is_worth_correcting = terms.room(goal) / 2 < terms.largest < math.inf
            if not is_worth_correcting or self._state.stop_requested:
                break
            merit_before = best.merit
            residuals = self._evaluator.residuals(best.point.coefficients) + self._evaluator.image(best.step)
            corrected = self._trial(model, damped, residuals)
            if corrected is not None and corrected.merit < best.merit:
                best = corrected
            if best.merit > _WORTH_CORRECTING * merit_before:
                break
        return best

    def _distance(self, point: Point) -> float:
        if not point.terms.is_stable:
            return math.inf
        return self._state.solved.target.distance(point.terms.discrete_infidelity + point.terms.margin)
