"""A Newton step for samples, with each sample within its limits.

Thousands may lie on a limit, which would be too many cuts. But for a given residual y, each sample is found alone:
x(y) is the allowed step that is nearest to (Jy − slope)/λ. The y with y = r − Jᵀx(y) maximises the concave dual, and
Newton's method finds it among the residuals. Every x(y) keeps the limits, so it may stop at any time.
"""

from typing import NamedTuple

import numpy as np

from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.problem.constraints.damped import Damped, Linearized, Units
from hpcqc.runtime.units import RealArray

_MOST_ROUNDS, _MOST_TRIALS = 25, 12
_SETTLED = 0.03  # of the residual that the step leaves
_ROUND_OFF = 1e-4  # of the one that it began with
_FLAT = 0.1  # of the dual's first slope along a line


class _Allowed(NamedTuple):
    step: RealArray
    freedom: RealArray  # how much of a small change gets past the limits, from 0 to 1


class Projection:
    def __init__(self, limits: AmplitudeLimits, linearized: Linearized) -> None:
        self._limits, self._linearized = limits, linearized

    def entry(self, start: RealArray, units: Units) -> RealArray | None:
        return self._allowed(start, units, np.zeros_like(start)).step

    def solve(self, model: Damped, start: RealArray, units: Units, residuals: RealArray, slope: RealArray) -> RealArray:
        damping, left = model.damping, np.zeros_like(residuals)
        wanted = -slope / damping
        allowed = self._allowed(start, units, wanted)
        for round_ in range(_MOST_ROUNDS):
            slope = residuals - self._linearized.image(allowed.step) - left
            if np.linalg.norm(slope) <= _SETTLED * np.linalg.norm(left) + _ROUND_OFF * np.linalg.norm(residuals):
                break
            if round_:
                model = Damped(self._linearized, damping, allowed.freedom)
            change = damping * model.solved(slope)
            moved, before = self._linearized.preimage(change), allowed.step
            first, low, high, length = change @ slope, 0.0, np.inf, 1.0
            for trial in range(_MOST_TRIALS):
                allowed = self._allowed(start, units, wanted + length / damping * moved)
                now = first - length * (change @ change) - np.vdot(moved, allowed.step - before)
                if abs(now) <= _FLAT * first or trial == _MOST_TRIALS - 1:
                    break
                low, high = (length, high) if now > 0 else (low, length)
                length = min(3 * low, (low + high) / 2) if low else high / 3
            left, wanted = left + length * change, wanted + length / damping * moved
        return allowed.step

    def _allowed(self, start: RealArray, units: Units, wanted: RealArray) -> _Allowed:
        each = units.each()
        values = np.ascontiguousarray(start + each * wanted)
        nearest = np.ascontiguousarray(self._limits.nearest(values.view(complex).T).T)
        freedom = (nearest.view(float) == values).astype(float)
        if self._limits.has_modulus:  # A sample on that limit can still slide along it, which is one way of two.
            sizes = np.abs(nearest)
            sliding = sizes / np.maximum(2 * np.abs(values.view(complex)), sizes + 1e-300)
            freedom = np.maximum(freedom, np.repeat(sliding * (sizes > 0.999 * self._limits.modulus), 2, axis=1))
        return _Allowed((nearest.view(float) - start) / np.where(each > 0, each, np.inf), freedom)
