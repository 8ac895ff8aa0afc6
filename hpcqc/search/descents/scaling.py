"""The unknowns that an optimiser sees, which should be of order one and about equally stiff."""

import numpy as np

from hpcqc.job.starts.automatic import start_for
from hpcqc.job.starts.noise import useful_sizes
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import RealArray
from hpcqc.search.evaluator import Evaluator

_KNEE = 0.1  # of the mean eigenvalue: directions that are stiffer than this are brought down to it


class Scaling:
    """The problem's unknowns, from the middle of their box, each divided by its line's useful size."""

    def __init__(self, problem: Problem, origin: RealArray) -> None:
        self._unknowns = problem.unknowns
        leading = self._unknowns.leading
        self._bounds = problem.bounds[:, leading]
        lower, upper = self._bounds
        sizes = problem.basis.per_coefficient(useful_sizes(problem)) * start_for(problem).freedoms()
        self.scale = np.minimum(sizes[leading], (upper - lower) / 2)
        self._middle = (lower + upper) / 2 if np.isfinite(upper).all() else 0.0
        self.start = self._scaled(origin)
        self.bound = (upper - lower) / (2 * self.scale)

    def _scaled(self, coefficients: RealArray) -> RealArray:
        return np.asarray((self._unknowns.values(coefficients) - self._middle) / self.scale)

    def coefficients(self, x: RealArray) -> RealArray:
        return self._unknowns.coefficients(np.clip(self._middle + x * self.scale, *self._bounds))

    def slopes(self, gradient: RealArray) -> RealArray:
        """The gradient (D,) with respect to the optimiser's variables."""
        return np.asarray(self._unknowns.gradient(gradient) * self.scale)

    def dual_infeasibility(self, coefficients: RealArray, gradient: RealArray) -> float:
        """The largest entry of the gradient, per rad/ns, that the box does not hold back."""
        x = self._scaled(coefficients)
        slopes = self._unknowns.gradient(gradient) * self.scale
        return float(np.abs((x - np.clip(x - slopes, -self.bound, self.bound)) / self.scale).max())


class Preconditioner(Scaling):
    """Those unknowns, moved from the start by (I + JJᵀ/μ)^−½ times the optimiser's own. A box would not stay one.

    Near the goal, the infidelity is a narrow valley along which the guard term falls. This widens it.
    It needs each unknown to be one coefficient.
    """

    def __init__(self, problem: Problem, origin: RealArray, evaluator: Evaluator) -> None:
        super().__init__(problem, origin)
        self.bound, self._bounds = np.inf * self.bound, np.array([-np.inf, np.inf])  # The penalty keeps samples in.
        self._evaluator, self._by_spline = evaluator, problem.basis.by_spline
        evaluator.linearize(origin)
        evaluator.rescale(self._by_spline(self._unknowns.coefficients(self.scale)))
        values, vectors = np.linalg.eigh(evaluator.lower_gram())
        knee = _KNEE * max(float(values.mean()), 1e-30)
        roots = np.sqrt(1 + np.maximum(values, 0) / knee)
        self._core = vectors / (knee * roots * (1 + roots)) @ vectors.T  # (1 − 1/root)/value, with no 0/0

    def coefficients(self, x: RealArray) -> RealArray:
        return super().coefficients(self.start + self._shrunk(x - self.start))

    def slopes(self, gradient: RealArray) -> RealArray:
        return self._shrunk(super().slopes(gradient))

    def _shrunk(self, x: RealArray) -> RealArray:
        image = self._evaluator.image(self._by_spline(self._unknowns.coefficients(x)))
        stiff_part = self._evaluator.preimage(self._core @ image.astype(np.float32)).T.ravel()
        return np.asarray(x - self._unknowns.gradient(stiff_part))
