"""The smoothness term: the mean over time of w₁·|(p + iq)'|² + w₂·|(p + iq)''|², summed over the controls."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hpcqc.model.pulse import PulseBasis, spline_shapes
from hpcqc.units import ComplexArray, RealArray


class Roughness:
    """It is α·Pα for the coefficients α. Of samples, the derivatives are differences."""

    def __init__(self, basis: PulseBasis, weights: tuple[float, float]) -> None:
        self._basis, self._weights = basis, weights
        if any(weights) and not basis.is_held:
            self._forms = [self._knot_form(np.array(carriers)) for carriers in basis.carriers]
            self._turns = np.exp(1j * np.outer(basis.frequencies, np.arange(basis.intervals) * basis.knot_spacing))

    def pull(self, coefficients: RealArray) -> RealArray:
        """(D,) Pα, which is half the gradient."""
        if not any(self._weights):
            return np.zeros_like(coefficients)
        values = self._basis.to_complex(coefficients)
        return self._basis.to_real(self._of_samples(values) if self._basis.is_held else self._of_splines(values))

    def spectrum(self) -> RealArray:
        """(splines, F) about what P does to each cosine wave along a carrier's coefficients."""
        basis = self._basis
        angles = np.arange(basis.splines)[:, None] * (math.pi / basis.splines)
        own, carried = (2 * np.sin(angles / 2) / basis.knot_spacing) ** 2, basis.frequencies**2
        overlap = 1.0 if basis.is_held else (33 + 26 * np.cos(angles) + np.cos(2 * angles)) / 60
        rates = self._weights[0] * (own + carried) + self._weights[1] * (own**2 + 6 * own * carried + carried**2)
        return np.asarray(overlap * rates / basis.intervals)

    def _of_samples(self, samples: ComplexArray) -> ComplexArray:
        pull = np.zeros_like(samples)
        for order, weight in enumerate(self._weights[: samples.shape[1] - 1], start=1):
            padded = np.pad(np.diff(samples, order), ((0, 0), (order, order)))
            pull += weight * (-(self._basis.knot_spacing**-2)) ** order * np.diff(padded, order)
        return pull / self._basis.intervals

    def _of_splines(self, weights: ComplexArray) -> ComplexArray:
        """Between any two knots it is one form, on the three splines of each carrier at the carrier's phase."""
        pull, triples = np.zeros_like(weights), sliding_window_view(weights, 3, axis=1) * self._turns[..., None]
        for form, own in zip(self._forms, self._basis.carrier_slices, strict=True):
            local = np.tensordot(form, triples[own], ((2, 3), (0, 2))) * self._turns[own, None].conj()
            for place in range(3):
                pull[own, place : place + self._basis.intervals] += local[:, place]
        return pull / self._basis.intervals

    def _knot_form(self, carriers: RealArray) -> ComplexArray:
        """(F, 3, F, 3) by Gauss's rule, which is exact to round-off."""
        spacing, rates = self._basis.knot_spacing, 1j * carriers[:, None, None]
        pieces = math.ceil(np.ptp(carriers) * spacing / 4 + 1e-9)
        nodes, shares = np.polynomial.legendre.leggauss(12)
        x = (np.add.outer(np.arange(pieces), (nodes + 1) / 2) / pieces).ravel()
        value, slope = spline_shapes(x), np.array([x - 1, 1 - 2 * x, x]) / spacing
        bend = np.array([[1], [-2], [1]]) / spacing**2
        waves = np.exp(rates * spacing * x) * np.sqrt(np.tile(shares, pieces) / (2 * pieces))
        derivatives = waves * (slope + rates * value), waves * (bend + 2 * rates * slope + rates**2 * value)
        pairs = zip(self._weights, derivatives, strict=True)
        return np.asarray(sum(weight * np.tensordot(one.conj(), one, (2, 2)) for weight, one in pairs))
