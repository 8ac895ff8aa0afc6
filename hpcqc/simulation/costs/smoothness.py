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
    weights: tuple[float, float]

    def term(self, ensemble: Sequence[Problem], ranks: Ranks) -> Term:
        basis, form = ensemble[0].basis, ensemble[0].signal.shape.roughness(self.weights)

        def value_and_gradient(coefficients: RealArray, _: bool) -> tuple[float, RealArray]:
            half = basis.to_real(form(basis.to_complex(coefficients)))
            return float(coefficients @ half), 2 * half

        return value_and_gradient

    def newton_weights(self, problem: Problem) -> RealArray:
        basis = problem.basis
        angles = np.arange(basis.splines)[:, None] * (math.pi / basis.splines)
        own, carried = (2 * np.sin(angles / 2) / basis.knot_spacing) ** 2, basis.frequencies**2
        overlap = sum(share * np.cos(lag * angles) for lag, share in enumerate(_OVERLAPS[basis.degree]))
        rates = self.weights[0] * (own + carried) + self.weights[1] * (own**2 + 6 * own * carried + carried**2)
        return np.asarray(overlap * rates / basis.intervals)
