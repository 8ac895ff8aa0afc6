"""A Newton step for samples, with each sample within its limits.

Thousands may lie on a limit, which would be too many cuts. But for a given residual y, each sample is found alone:
x(y) is the allowed step that is nearest to (Jy − slope)/λ. The y with y = r − Jᵀx(y) maximises the concave dual, and
Newton's method finds it among the residuals. Every x(y) keeps the limits, so it may stop at any time.
"""

from typing import NamedTuple

import numpy as np

from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.problem.constraints.damped import Damped, Linearized, StepScale
from hpcqc.runtime.units import RealArray

_MOST_ITERATIONS = 25
_MOST_TRIALS = 12  # of a line search
# The dual's gradient has vanished once it is within the sum of these shares:
_TOLERANCE = 0.03  # of the residual that the step leaves
_ROUND_OFF = 1e-4  # of the residual before the step
_FLAT = 0.1  # A line search ends at this share of its first derivative.


class _Allowed(NamedTuple):
    """The allowed step (splines, 2F) that is nearest to a wanted one."""

    step: RealArray
    freedom: RealArray  # how much of a small change of each wanted entry gets past the limits, from 0 to 1


class Projection:
    """The `LimitedSteps` of samples."""

    def __init__(self, limits: AmplitudeLimits, linearized: Linearized) -> None:
        self._limits = limits
        self._linearized = linearized

    def into_limits(self, start: RealArray, scale: StepScale) -> RealArray | None:
        return self._allowed(start, scale, np.zeros_like(start)).step

    def solve(
        self, model: Damped, start: RealArray, scale: StepScale, residuals: RealArray, slope: RealArray
    ) -> RealArray:
        damping = model.damping
        dual = np.zeros_like(residuals)  # y
        wanted = -slope / damping  # (Jy − slope)/λ
        allowed = self._allowed(start, scale, wanted)
        for iteration in range(_MOST_ITERATIONS):
            gradient = residuals - self._linearized.image(allowed.step) - dual
            if np.linalg.norm(gradient) <= _TOLERANCE * np.linalg.norm(dual) + _ROUND_OFF * np.linalg.norm(residuals):
                break
            if iteration > 0:
                model = Damped(self._linearized, damping, allowed.freedom)
            direction = damping * model.solved(gradient)
            preimage = self._linearized.preimage(direction)

            # Search along that direction for where the dual's derivative vanishes.
            first_derivative = direction @ gradient
            step_before = allowed.step
            low, high = 0.0, np.inf
            length = 1.0
            for trial in range(1, _MOST_TRIALS + 1):
                allowed = self._allowed(start, scale, wanted + length / damping * preimage)
                derivative = first_derivative - length * (direction @ direction)
                derivative -= np.vdot(preimage, allowed.step - step_before)
                if abs(derivative) <= _FLAT * first_derivative or trial == _MOST_TRIALS:
                    break
                if derivative > 0:
                    low = length
                else:
                    high = length
                length = min(3 * low, (low + high) / 2) if low else high / 3
            dual = dual + length * direction
            wanted = wanted + length / damping * preimage
        return allowed.step

    def _allowed(self, start: RealArray, scale: StepScale, wanted: RealArray) -> _Allowed:
        coefficients = np.ascontiguousarray(start + scale.by_coefficient() * wanted)
        samples = coefficients.view(complex)  # (M, C)
        nearest = np.ascontiguousarray(self._limits.nearest(samples.T).T)
        freedom = (nearest.view(float) == coefficients).astype(float)
        if self._limits.has_modulus:  # A sample on that limit can still slide along it, which is one way of two.
            moduli = np.abs(nearest)
            is_on_circle = moduli > 0.999 * self._limits.modulus
            sliding = moduli / np.maximum(2 * np.abs(samples), moduli + 1e-300)
            freedom = np.maximum(freedom, np.repeat(np.where(is_on_circle, sliding, 0.0), 2, axis=1))
        return _Allowed(scale.step_for(nearest.view(float) - start), freedom)
