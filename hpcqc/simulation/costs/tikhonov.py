"""A weight times the mean of the squared coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass

from hpcqc.problem.cost import Cost, Term
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import RealArray


@dataclass(frozen=True)
class Tikhonov(Cost):
    name = "tikhonov"
    weight: float

    def term(self, ensemble: Sequence[Problem], ranks: Ranks) -> Term:
        factor = self.newton_weights(ensemble[0])

        def value_and_gradient(coefficients: RealArray, _: bool) -> tuple[float, RealArray]:
            return factor * float(coefficients @ coefficients), 2 * factor * coefficients

        return value_and_gradient

    def newton_weights(self, problem: Problem) -> float:
        return self.weight / problem.basis.size
