"""Weak decoherence: the search sweeps the closed system, with the loss as a running cost."""

from dataclasses import dataclass
from typing import Any

from hpcqc.problem.dynamics import Residuals, Sweeps
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.simulation.closed.dynamics import Closed
from hpcqc.simulation.costs.loss import FirstOrderLoss
from hpcqc.simulation.open.dynamics import Open
from hpcqc.simulation.open.lindblad import Lindblad


@dataclass(frozen=True, eq=False)
class FirstOrder(Open):
    may_give_way: bool = False  # whether the search may change to the full equation, if first order misleads it

    @property
    def swept(self) -> Closed:
        return Closed()

    @property
    def costs(self) -> tuple[FirstOrderLoss]:
        return (FirstOrderLoss(self.decoherence),)

    @property
    def exact(self) -> Lindblad | None:
        return Lindblad(self.decoherence) if self.may_give_way else None

    def sweeps(self, ensemble: list[Problem], layout: tuple[int, ...], ranks: Ranks) -> Sweeps:
        return self.swept.sweeps(ensemble, layout, ranks)

    def residuals(self, ensemble: list[Problem], ranks: Ranks, is_whole: bool) -> Residuals:
        return self.swept.residuals(ensemble, ranks, is_whole)

    def fewest_steps(self, problem: Problem, radius: float) -> float:
        return self.swept.fewest_steps(problem, radius)

    def stated(self) -> dict[str, Any]:
        return {"objective.decoherence": "first-order"}
