"""What every term beside the infidelity answers. A cost overrides what it needs."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from hpcqc.model.device.embedding import Embedding
from hpcqc.model.operators.system import Triplets
from hpcqc.problem.signal import Drive
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray

if TYPE_CHECKING:
    from hpcqc.problem.problem import Problem

GUARD = "guard_penalty"  # The search scales the costs of this name to reach a goal.
LOSS = "loss"  # Those of this name are part of the true infidelity, to first order.

# From coefficients (D,), and whether it is wanted: the value, and its gradient. Collective.
Term = Callable[[RealArray, bool], tuple[float, RealArray]]


class Cost:
    name: ClassVar[str]  # its JSON key; the costs of one name add up
    reports: ClassVar[tuple[str, ...]] = ()  # the JSON keys of `replayed`
    population_goal: ClassVar[float | None] = None  # on the guard, which a search tries for if the job gives none

    def term(self, ensemble: "Sequence[Problem]", ranks: Ranks) -> Term | None:
        """For a cost that needs nothing of the problem's own sweeps. Of an ensemble, it is the mean."""
        return None

    def level_weights(self) -> RealArray | float:
        """(N,) for a cost that is the mean over time of Σ weight·population, which the kernels fuse."""
        return 0.0

    def newton_weights(self, problem: "Problem") -> RealArray | float:
        """γ, with which it is about Σ γ·α²: (F,) by carrier, or (splines, F) by cosine wave along the splines."""
        return 0.0

    def replayed(self, problem: "Problem", drive: Drive, peaks: RealArray) -> dict[str, float]:
        """What it adds to the replay's infidelity, by JSON key."""
        return {}

    def watched(self) -> Triplets:
        """A projector, in the rotating frame, whose population counts like that of the guard levels."""
        return Triplets.none()

    def fastest_rate(self, problem: "Problem") -> float:
        """Of its own, which a grid has to follow."""
        return 0.0

    def scaled(self, factor: float) -> Self:
        raise NotImplementedError

    def embedded(self, embedding: Embedding) -> Self:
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
        """W, if it is the mean over time of tr(Wρ), and so has a meaning for density matrices."""
        raise NotImplementedError

    @abstractmethod
    def moments(self, states: ComplexArray) -> ComplexArray:
        """(k, nodes) all that the value needs. They are summed over the columns, which ranks share out."""

    @abstractmethod
    def value(self, problem: "Problem", moments: ComplexArray) -> float: ...

    @abstractmethod
    def slopes(self, problem: "Problem", states: ComplexArray, moments: ComplexArray) -> ComplexArray:
        """∂value/∂Re + i·∂value/∂Im of these states."""


def node_mean(values: RealArray) -> float:
    """A grid of one step has no nodes."""
    return float(np.sum(values)) / max(len(values), 1)
