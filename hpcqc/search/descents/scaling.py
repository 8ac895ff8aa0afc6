"""The variables x that an optimiser sees, which should be of order one and about equally stiff."""

import numpy as np

from hpcqc.job.starts.automatic import start_for
from hpcqc.job.starts.noise import useful_sizes
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import RealArray
from hpcqc.search.evaluator import Evaluator

_KNEE = 0.1  # μ over the mean eigenvalue: directions that are stiffer than this are brought down to it


class Scaling:
    """x (n,) has the unknowns, from the middle of their box and in units of their lines' useful sizes."""

    def __init__(self, problem: Problem, origin: RealArray) -> None:
        """The optimiser starts from the coefficients `origin` (D,)."""
        self._unknowns = problem.unknowns
        leading = self._unknowns.leading
        self._bounds = problem.bounds[:, leading]
        lower, upper = self._bounds
        sizes = problem.basis.per_coefficient(useful_sizes(problem)) * start_for(problem).freedoms()
        self.scale = np.minimum(sizes[leading], (upper - lower) / 2)
        self._middle = np.where(np.isfinite(upper), self._bounds, 0.0).mean(axis=0)
        self.start = self._variables(origin)
        self.bound = (upper - lower) / (2 * self.scale)  # on |x|

    def _variables(self, coefficients: RealArray) -> RealArray:
        return np.asarray((self._unknowns.values(coefficients) - self._middle) / self.scale)

    def coefficients(self, x: RealArray) -> RealArray:
        """The coefficients (D,) at x."""
        return self._unknowns.coefficients(np.clip(self._middle + x * self.scale, *self._bounds))

    def slopes(self, gradient: RealArray) -> RealArray:
        """The gradient (n,) by x, from that (D,) by the coefficients."""
        return np.asarray(self._unknowns.gradient(gradient) * self.scale)

    def dual_infeasibility(self, coefficients: RealArray, gradient: RealArray) -> float:
        """The largest entry of the gradient, per rad/ns, that the box does not hold back."""
        x = self._variables(coefficients)
        slopes = self._unknowns.gradient(gradient) * self.scale
        projected_slopes = x - np.clip(x - slopes, -self.bound, self.bound)
        return float(np.abs(projected_slopes / self.scale).max())


class Preconditioner(Scaling):
    """The scaled unknowns move from the start by (I + JJᵀ/μ)^−½ times as far as x does.

    Near the goal, the infidelity is a narrow valley along which the guard term falls. This widens it. It needs each
    unknown to be one coefficient, and it drops their box, which would not stay one. The penalty keeps samples in.
    """

    def __init__(self, problem: Problem, origin: RealArray, evaluator: Evaluator) -> None:
        super().__init__(problem, origin)
        self.bound = np.full_like(self.bound, np.inf)
        self._bounds = np.array([-np.inf, np.inf])
        self._evaluator = evaluator
        self._basis = problem.basis

        # That root is I − J·K·Jᵀ. K has the eigenvectors of JᵀJ, and for each eigenvalue v, (1 − 1/√(1 + v/μ))/v.
        evaluator.linearize(origin)
        evaluator.rescale(self._by_spline(self.scale))
        values, vectors = np.linalg.eigh(evaluator.lower_gram())
        knee = _KNEE * max(float(values.mean()), 1e-30)
        roots = np.sqrt(1 + np.maximum(values, 0) / knee)
        self._core = vectors / (knee * roots * (1 + roots)) @ vectors.T  # K, in a form that has no 0/0

    def coefficients(self, x: RealArray) -> RealArray:
        return super().coefficients(self.start + self._preconditioned(x - self.start))

    def slopes(self, gradient: RealArray) -> RealArray:
        return self._preconditioned(super().slopes(gradient))

    def _by_spline(self, values: RealArray) -> RealArray:
        """Arrange a value (n,) for each unknown as the Jacobian has its rows, (splines, 2F)."""
        return self._basis.by_spline(self._unknowns.coefficients(values))

    def _preconditioned(self, x: RealArray) -> RealArray:
        image = self._evaluator.image(self._by_spline(x))
        stiff_part = self._evaluator.preimage(self._core @ image.astype(np.float32))
        return np.asarray(x - self._unknowns.gradient(stiff_part.T.ravel()))
