"""The unknowns are the weights of quadratic B-splines on carrier waves."""

import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hpcqc.kernels.drive.excess import Excess
from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.model.pulse.peak import peak_shares
from hpcqc.model.pulse.splines import Pulse, spline_shapes
from hpcqc.problem.constraints.damped import Linearized
from hpcqc.problem.constraints.subproblem import CuttingPlanes
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Limiter, Shape
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray

# The true peak passes the samples by at most 1 − cos(π/24), under 1%, and as a rule by far less.
_SAMPLES_PER_PERIOD = 24
_INSIDE = 1 - 1e-8


class Splines(Shape):
    def bounds(self, problem: Problem) -> RealArray:
        box = np.full(self.basis.controls, np.inf) if problem.coefficient_limits is None else problem.coefficient_limits
        bounds = np.repeat(np.array([-box, box])[..., None], self.basis.splines, axis=2)
        bounds[:, self.has_zero_ends, :2] = 0
        bounds[:, self.has_zero_ends, -2:] = 0
        return bounds

    def limiter(self, problem: Problem, ranks: Ranks) -> Limiter:
        return _Shrinking(problem, problem.amplitude_limits, ranks) if problem.amplitude_limits else Limiter()

    def limited_steps(self, problem: Problem, linearized: Linearized) -> CuttingPlanes:
        return CuttingPlanes(self.basis, problem.coefficient_limits, problem.unknowns.projected_cuts, linearized)

    def roughness(self, weights: tuple[float, float]) -> Callable[[ComplexArray], ComplexArray]:
        """Between any two knots it is one form, on the three splines of each carrier at the carrier's phase."""
        basis = self.basis
        forms = [self._knot_form(np.array(carriers), weights) for carriers in basis.carriers]
        phases = np.exp(1j * np.outer(basis.frequencies, np.arange(basis.intervals) * basis.knot_spacing))

        def applied(values: ComplexArray) -> ComplexArray:
            total, triples = np.zeros_like(values), sliding_window_view(values, 3, axis=1) * phases[..., None]
            for form, own in zip(forms, basis.carrier_slices, strict=True):
                local = np.tensordot(form, triples[own], ((2, 3), (0, 2))) * phases[own, None].conj()
                for place in range(3):
                    total[own, place : place + basis.intervals] += local[:, place]
            return total / basis.intervals

        return applied

    def _knot_form(self, carriers: RealArray, weights: tuple[float, float]) -> ComplexArray:
        """(F, 3, F, 3) by Gauss's rule, which is exact to round-off."""
        spacing, rates = self.basis.knot_spacing, 1j * carriers[:, None, None]
        pieces = math.ceil(np.ptp(carriers) * spacing / 4 + 1e-9)
        nodes, shares = np.polynomial.legendre.leggauss(12)
        x = (np.add.outer(np.arange(pieces), (nodes + 1) / 2) / pieces).ravel()
        value, slope = spline_shapes(x), np.array([x - 1, 1 - 2 * x, x]) / spacing
        bend = np.array([[1], [-2], [1]]) / spacing**2
        waves = np.exp(rates * spacing * x) * np.sqrt(np.tile(shares, pieces) / (2 * pieces))
        derivatives = waves * (slope + rates * value), waves * (bend + 2 * rates * slope + rates**2 * value)
        pairs = zip(weights, derivatives, strict=True)
        return np.asarray(sum(weight * np.tensordot(one.conj(), one, (2, 2)) for weight, one in pairs))


class _Shrinking(Limiter):
    """A control that passes a limit is shrunk towards the centre."""

    def __init__(self, problem: Problem, limits: AmplitudeLimits, ranks: Ranks) -> None:
        self._basis, self._limits, self._centre, self._ranks = problem.basis, limits, problem.centre, ranks
        self._excess = Excess(problem.basis, limits, problem.basis.sample_count(_SAMPLES_PER_PERIOD))

    def penalty(self, coefficients: RealArray, threshold: float) -> tuple[float, RealArray]:
        return self._excess.measure(coefficients, threshold, self._ranks.share(self._excess.tiles))

    def within(self, coefficients: RealArray) -> tuple[RealArray, float]:
        knots = self._ranks.share(self._basis.intervals)
        shares = self._basis.per_coefficient(
            self._ranks.max(peak_shares(Pulse(self._basis, coefficients), self._limits, knots))
        )
        shrunk = self._centre + (coefficients - self._centre) * (_INSIDE / np.maximum(shares, 1))
        return np.where(shares > 1, shrunk, coefficients), float(shares.max())
