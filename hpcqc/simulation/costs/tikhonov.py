"""A weight times the mean of the squared coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass

from hpcqc.problem.cost import Cost, Term
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.ranks import Ranks


@dataclass(frozen=True)
class Tikhonov(Cost):
    name = "tikhonov"
    weight: float

    def term(self, ensemble: Sequence[Problem], ranks: Ranks) -> Term:
        each = self.newton_weights(ensemble[0])
        return lambda coefficients, _: (each * float(coefficients @ coefficients), 2 * each * coefficients)

    def newton_weights(self, problem: Problem) -> float:
        return self.weight / problem.basis.size
