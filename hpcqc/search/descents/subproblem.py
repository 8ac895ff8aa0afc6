"""A Newton step's subproblem for splines: minimise ‖r − Jᵀx‖² + 2·pull·x + λ‖x‖², keeping every limit.

Without limits, x = J(JᵀJ + λ)⁻¹(r + Jᵀ·pull/λ) − pull/λ, which is a solve among the residuals, the smaller space.
The limits come in as cuts. Their multipliers solve a small dual problem and add to the pull, and the pulse that
results is searched for the crests that the cuts have missed.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from hpcqc.compiled.quadratic import minimize_nonnegative
from hpcqc.model.cuts import Cuts, cuts_above
from hpcqc.model.problem import Problem
from hpcqc.objective.evaluator import Evaluator
from hpcqc.units import RealArray, SingleArray

# As shares of a limit. A crest moves a little when it is pressed down, and the gap between the two allows for that.
_AIM, _ALLOWED = 0.96, 0.995
_MOST_ROUNDS, _MOST_CUTS = 12, 3000
_SOFTNESS = 1e-3  # of the cuts, since two of them may be all but the same
_ROUND_OFF = 1e-5  # of the Gram matrix, in single precision


class Flat:
    """No model at all: with it, the step is the shortest that comes within the limits."""

    damping = 1.0

    def step(self, residuals: RealArray, pull: RealArray) -> RealArray:
        return -pull

    def absorbed(self, cuts: Cuts) -> SingleArray:
        return np.zeros((0, len(cuts)), np.float32)


class Damped:
    """The linear model at one damping."""

    def __init__(self, evaluator: Evaluator, gram: SingleArray, damping: float) -> None:
        self._evaluator, self.damping = evaluator, damping
        shifted = gram.copy()
        np.fill_diagonal(shifted, (1 + _ROUND_OFF) * gram.diagonal() + damping)
        self._factor = cho_factor(shifted.T, lower=True, overwrite_a=True, check_finite=False)

    def step(self, residuals: RealArray, pull: RealArray) -> RealArray:
        drift = pull / self.damping
        return self._evaluator.preimage(self.solved(residuals + self._evaluator.image(drift))) - drift

    def solved(self, right: RealArray) -> RealArray:
        """(JᵀJ + λ)⁻¹·right"""
        return np.asarray(cho_solve(self._factor, right.astype(np.float32), check_finite=False), float)

    def absorbed(self, cuts: Cuts) -> SingleArray:
        """(R, K) Y, such that a multiplier moves the cuts by (CCᵀ − YᵀY)/λ, where without a model it would be CCᵀ/λ."""
        images = self._evaluator.cut_images(cuts)
        return np.asarray(solve_triangular(self._factor[0], images.T, lower=True, check_finite=False))


class Units(NamedTuple):
    """Of the unknowns, in rad/ns: a product of (splines,) and (2F,). It is zero where a coefficient is pinned."""

    by_spline: RealArray
    by_wave: RealArray

    def each(self) -> RealArray:
        return np.outer(self.by_spline, self.by_wave)


class _Held(NamedTuple):
    """The cuts that held a step."""

    model: Flat | Damped | None
    cuts: Cuts
    absorbed: SingleArray
    multipliers: RealArray


class Subproblem:
    """It keeps the cuts that held the last step, since most of them will hold the next."""

    def __init__(self, problem: Problem, evaluator: Evaluator) -> None:
        self._problem, self._evaluator = problem, evaluator
        self._held = _Held(None, Cuts.none(problem.basis), np.zeros((0, 0), np.float32), np.zeros(0))

    def entry(self, start: RealArray, units: Units) -> RealArray | None:
        """The shortest step that comes within the limits, if one is found."""
        return self.solve(Flat(), start, units, np.zeros(0), np.zeros_like(start))

    def solve(
        self, model: Flat | Damped, start: RealArray, units: Units, residuals: RealArray, pull: RealArray
    ) -> RealArray | None:
        """The step x from the start, all (splines, 2F); or None if the limits bind in too many places."""
        each = units.each()
        step = unlimited = model.step(residuals, pull)
        last, cuts, absorbed, multipliers = self._held
        if model is not last:
            absorbed, multipliers = model.absorbed(cuts.scaled(*units)), np.zeros(len(cuts))
        for _ in range(_MOST_ROUNDS):
            if len(cuts):
                scaled = cuts.scaled(*units)
                response = scaled.gram()
                response.flat[:: len(cuts) + 1] *= 1 + _SOFTNESS
                response -= absorbed.T.copy() @ absorbed
                excess = (cuts.heights(start + each * unlimited) - _AIM).astype(np.float32)
                slack = excess - response @ multipliers.astype(np.float32)
                minimize_nonnegative(response, slack, multipliers, (_ALLOWED - _AIM) / 8)
                step = model.step(residuals, pull + model.damping * scaled.combined(multipliers))
                held = multipliers > 0
                cuts, absorbed, multipliers = cuts[held], absorbed[:, held], multipliers[held]
            reached = start + each * step
            crests = self._evaluator.crests(reached, _AIM)
            found = cuts_above(self._problem, reached, crests, _AIM, _MOST_CUTS - len(cuts))
            if found.heights(reached).max(initial=0) <= _ALLOWED and len(cuts) < _MOST_CUTS:
                self._held = _Held(model, cuts, absorbed, multipliers)
                return step
            cuts, absorbed = cuts + found, np.hstack([absorbed, model.absorbed(found.scaled(*units))])
            multipliers = np.append(multipliers, np.zeros(len(found)))
        return None
