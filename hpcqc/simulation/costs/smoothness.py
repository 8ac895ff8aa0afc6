"""The mean over time of w₁·|(p + iq)'|² + w₂·|(p + iq)''|², summed over the controls."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcqc.problem.cost import Cost, Term
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import RealArray

# By degree: the overlaps of a B-spline with itself and with its neighbours on both sides.
_OVERLAPS = {0: [1.0], 2: [33 / 60, 26 / 60, 1 / 60]}


@dataclass(frozen=True)
class Smoothness(Cost):
    name = "smoothness"
    weights: tuple[float, float]  # w₁, w₂

    def term(self, ensemble: Sequence[Problem], ranks: Ranks) -> Term:
        basis = ensemble[0].basis
        roughness = ensemble[0].signal.shape.roughness(self.weights)

        def value_and_gradient(coefficients: RealArray, _: bool) -> tuple[float, RealArray]:
            half_gradient = basis.to_real(roughness(basis.to_complex(coefficients)))
            return float(coefficients @ half_gradient), 2 * half_gradient

        return value_and_gradient

    def newton_weights(self, problem: Problem) -> RealArray:
        """Return the cost (splines, F) of a unit cosine wave along the splines, on each carrier."""
        basis = problem.basis
        angles = np.arange(basis.splines)[:, None] * (math.pi / basis.splines)
        # The squared frequencies of the envelope and of the carrier give the means of (carrier ± envelope)² and ⁴.
        envelope = (2 * np.sin(angles / 2) / basis.knot_spacing) ** 2
        carrier = basis.frequencies**2
        slope = envelope + carrier
        curvature = envelope**2 + 6 * envelope * carrier + carrier**2
        overlap = sum(share * np.cos(lag * angles) for lag, share in enumerate(_OVERLAPS[basis.degree]))
        return np.asarray(overlap * (self.weights[0] * slope + self.weights[1] * curvature) / basis.intervals)
