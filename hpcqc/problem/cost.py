"""The interface of a cost, which is any term of the objective beside the infidelity."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from hpcqc.model.device.embedding import Embedding
from hpcqc.model.operators.triplets import Triplets
from hpcqc.problem.signal import Drive
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray

if TYPE_CHECKING:
    from hpcqc.problem.problem import Problem

GUARD = "guard_penalty"  # The search scales the costs of this name to reach a goal.
LOSS = "loss"  # The costs of this name are part of the true infidelity, to first order.

# A collective function of the coefficients (D,) and of whether the gradient is wanted. It gives the value and gradient.
Term = Callable[[RealArray, bool], tuple[float, RealArray]]


class Cost:
    """Every method has a default that adds nothing, so a cost overrides only what it needs."""

    name: ClassVar[str]  # its JSON key; the costs of one name add up
    reports: ClassVar[tuple[str, ...]] = ()  # the JSON keys of `replayed`
    population_goal: ClassVar[float | None] = None  # on the guard, which a search tries for if the job gives none

    def term(self, ensemble: "Sequence[Problem]", ranks: Ranks) -> Term | None:
        """The cost as a function, if it needs nothing of the problem's sweeps. It gives the ensemble's mean."""
        return None

    def level_weights(self) -> RealArray | float:
        """The weights (N,) of a cost that is the mean over time of Σ weight·population, which the kernels add up."""
        return 0.0

    def newton_weights(self, problem: "Problem") -> RealArray | float:
        """Weights γ such that the cost is about Σ γ·α², which is all that Newton steps know of it.

        They are (F,) by carrier, or (splines, F) on the cosine transform of the coefficients along the splines.
        """
        return 0.0

    def replayed(self, problem: "Problem", drive: Drive, peaks: RealArray) -> dict[str, float]:
        """What the cost adds to the replay's infidelity, by JSON key."""
        return {}

    def watched(self) -> Triplets:
        """A projector, in the rotating frame, whose population counts like that of the guard levels."""
        return Triplets.none()

    def fastest_rate(self, problem: "Problem") -> float:
        """The fastest rate in the cost itself, in rad/ns, which the grid has to follow."""
        return 0.0

    def scaled(self, factor: float) -> Self:
        """The cost times this factor. Only those that are named `GUARD` need it."""
        raise NotImplementedError

    def embedded(self, embedding: Embedding) -> Self:
        """The same cost on a device with more levels."""
        return self

    def stated(self) -> dict[str, Any]:
        """The job keys that have to follow when it is scaled or embedded."""
        return {}


class RunningCost(Cost):
    """An integral over time, by the midpoint rule on snapshots (N, nodes, columns) of the rotating frame's states."""

    @abstractmethod
    def stride(self, problem: "Problem") -> int:
        """How many steps may lie between two nodes."""

    def density_weights(self) -> Triplets:
        """The matrix W, if the cost is the mean over time of tr(Wρ), and so has a meaning for density matrices."""
        raise NotImplementedError

    @abstractmethod
    def moments(self, states: ComplexArray) -> ComplexArray:
        """All that the value needs of the states, as sums (k, nodes) over the columns, which ranks share out."""

    @abstractmethod
    def value(self, problem: "Problem", moments: ComplexArray) -> float:
        """The cost, from the moments of all the columns."""

    @abstractmethod
    def slopes(self, problem: "Problem", states: ComplexArray, moments: ComplexArray) -> ComplexArray:
        """The derivative ∂value/∂Re + i·∂value/∂Im by these states, given the moments of all the columns."""


def node_mean(values: RealArray) -> float:
    """The mean over the nodes, which is 0 on a grid of one step, since that has none."""
    return float(np.sum(values)) / max(len(values), 1)
