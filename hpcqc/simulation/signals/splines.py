"""The unknowns are the weights of quadratic B-splines on carrier waves."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hpcqc.kernels.drive.excess import Excess
from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.model.pulse.peak import peak_shares
from hpcqc.model.pulse.splines import Pulse, spline_shapes
from hpcqc.problem.constraints.cuts import KeptSign
from hpcqc.problem.constraints.cutting_planes import CuttingPlanes
from hpcqc.problem.constraints.damped import Linearized
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Limiter, Shape
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray

# The true peak passes the samples by at most 1 − cos(π/24), under 1%, and as a rule by far less.
_SAMPLES_PER_PERIOD = 24
_INSIDE = 1 - 1e-8  # so that the bound on a shrunk pulse's peak, which has some slack, is within the limit
_WEIGHT_OVER_PEAK = 4 / 3  # at most, among weights of one sign, since a spline's own peak is 3/4
# Of the far limit. Newton steps aim at 4% of this from 0; with less, they would take more rounds of cuts.
_SIGN_WIDTH = 0.05


class Splines(Shape):
    """The coefficients are the real and imaginary weights of each spline on each carrier."""

    def bounds(self, problem: Problem) -> RealArray:
        box = np.full(self.basis.controls, np.inf) if problem.coefficient_limits is None else problem.coefficient_limits
        by_control = np.array([-box, box])
        if limits := problem.amplitude_limits:
            implied = np.clip(_WEIGHT_OVER_PEAK * np.array(limits.extent), -box, box)
            by_control = np.where(limits.signs != 0, implied, by_control)
        bounds = np.repeat(by_control[..., None], self.basis.splines, axis=2)
        bounds[:, self.has_zero_ends, :2] = 0
        bounds[:, self.has_zero_ends, -2:] = 0
        return bounds

    def limiter(self, problem: Problem, ranks: Ranks) -> Limiter:
        return _Shrinking(problem, problem.amplitude_limits, ranks) if problem.amplitude_limits else Limiter()

    def limited_steps(self, problem: Problem, linearized: Linearized) -> CuttingPlanes:
        signs = list(self._kept_signs(problem))
        return CuttingPlanes(self.basis, problem.coefficient_limits, signs, problem.unknowns.projected_cuts, linearized)

    def _kept_signs(self, problem: Problem) -> Iterator[KeptSign]:
        limits = problem.amplitude_limits
        if limits is None:
            return
        widths = _SIGN_WIDTH * limits.signs * problem.drive_sizes
        for control in np.flatnonzero(widths * problem.is_played).tolist():
            weights = self.lines[control].inner_weights(self.basis)
            real_part = 2 * self.basis.zero_carrier(control)
            yield KeptSign(real_part, weights, widths[control])
            if limits.has_q[control]:
                yield KeptSign(real_part + 1, weights, widths[control])

    def roughness(self, weights: tuple[float, float]) -> Callable[[ComplexArray], ComplexArray]:
        """Add up one quadratic form for each knot interval, on the three splines of each carrier at its phase there."""
        basis = self.basis
        forms = [self._interval_form(np.array(carriers), weights) for carriers in basis.carriers]
        phases = np.exp(1j * np.outer(basis.frequencies, np.arange(basis.intervals) * basis.knot_spacing))

        def applied(values: ComplexArray) -> ComplexArray:
            triples = sliding_window_view(values, 3, axis=1) * phases[..., None]  # (F, intervals, 3)
            total = np.zeros_like(values)
            for form, carriers in zip(forms, basis.carrier_slices, strict=True):
                by_interval = np.tensordot(form, triples[carriers], ((2, 3), (0, 2))) * phases[carriers, None].conj()
                for spline in range(3):
                    total[carriers, spline : spline + basis.intervals] += by_interval[:, spline]
            return total / basis.intervals

        return applied

    def _interval_form(self, carriers: RealArray, weights: tuple[float, float]) -> ComplexArray:
        """One control's form (F, 3, F, 3) on the first interval, by a Gauss rule that is exact to round-off."""
        spacing = self.basis.knot_spacing
        pieces = math.ceil(np.ptp(carriers) * spacing / 4 + 1e-9)  # on each, two carriers part by at most 4 rad
        nodes, node_weights = np.polynomial.legendre.leggauss(12)
        x = (np.add.outer(np.arange(pieces), (nodes + 1) / 2) / pieces).ravel()

        values = spline_shapes(x)
        slopes = np.array([x - 1, 1 - 2 * x, x]) / spacing
        curvatures = np.array([[1], [-2], [1]]) / spacing**2
        rates = 1j * carriers[:, None, None]
        waves = np.exp(rates * spacing * x) * np.sqrt(np.tile(node_weights, pieces) / (2 * pieces))
        first = waves * (slopes + rates * values)
        second = waves * (curvatures + 2 * rates * slopes + rates**2 * values)
        first_form = np.tensordot(first.conj(), first, (2, 2))
        second_form = np.tensordot(second.conj(), second, (2, 2))
        return np.asarray(weights[0] * first_form + weights[1] * second_form)


class _Shrinking(Limiter):
    """A control that passes a limit is shrunk towards the centre."""

    def __init__(self, problem: Problem, limits: AmplitudeLimits, ranks: Ranks) -> None:
        self._basis = problem.basis
        self._limits = limits
        self._centre = problem.centre
        self._ranks = ranks
        self._excess = Excess(problem.basis, limits, problem.basis.sample_count(_SAMPLES_PER_PERIOD))

    def penalty(self, coefficients: RealArray, threshold: float) -> tuple[float, RealArray]:
        return self._excess.measure(coefficients, threshold, self._ranks.share(self._excess.tiles))

    def within(self, coefficients: RealArray) -> tuple[RealArray, float]:
        knots = self._ranks.share(self._basis.intervals)
        by_control = self._ranks.max(peak_shares(Pulse(self._basis, coefficients), self._limits, knots))
        shares = self._basis.per_coefficient(by_control)
        shrunk = self._centre + (coefficients - self._centre) * (_INSIDE / np.maximum(shares, 1))
        return np.where(shares > 1, shrunk, coefficients), float(shares.max())
