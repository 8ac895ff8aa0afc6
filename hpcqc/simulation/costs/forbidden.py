"""States that count as guard states: the mean over time of their population, times a weight."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hpcqc.model.device.embedding import Embedding
from hpcqc.model.operators.triplets import Triplets
from hpcqc.problem.cost import GUARD, RunningCost, node_mean
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import ComplexArray, MaskArray

_MOST_AMPLITUDES = 1 << 22  # in the snapshots
_ROUND_OFF = 1e-12  # Smaller entries of a projector are dropped.


@dataclass(frozen=True, eq=False)
class ForbiddenStates(RunningCost):
    name = GUARD
    population_goal = 0.01  # Newton steps do not see them, and would otherwise end the search at once.
    states: ComplexArray  # (N, K) orthonormal, in the rotating frame
    is_guard: MaskArray  # (N,) the levels that the replay counts anyway
    weight: float

    def stride(self, problem: Problem) -> int:
        return math.ceil(problem.steps * problem.initial.size / _MOST_AMPLITUDES)

    def moments(self, states: ComplexArray) -> ComplexArray:
        populations = np.square(np.abs(self._amplitudes(states))).sum(axis=(0, 2))
        return np.asarray(populations[None], complex)

    def value(self, problem: Problem, moments: ComplexArray) -> float:
        return self.weight * node_mean(moments[0].real)

    def slopes(self, problem: Problem, states: ComplexArray, moments: ComplexArray) -> ComplexArray:
        nodes = max(states.shape[1], 1)
        return np.tensordot(2 * self.weight / nodes * self.states, self._amplitudes(states), 1)

    def density_weights(self) -> Triplets:
        return _projector(math.sqrt(self.weight) * self.states)

    def watched(self) -> Triplets:
        return _projector(np.where(self.is_guard[:, None], 0, self.states))

    def fastest_rate(self, problem: Problem) -> float:
        """Return the fastest beat of a forbidden superposition's population."""
        rows, columns, _ = _projector(self.states)
        energies = problem.system.energies - problem.frame_energies
        return float(np.abs(energies[rows] - energies[columns]).max())

    def scaled(self, factor: float) -> Self:
        return replace(self, weight=factor * self.weight)

    def embedded(self, embedding: Embedding) -> Self:
        is_guard = ~np.isin(range(embedding.large.levels), embedding.places[~self.is_guard])
        return replace(self, states=embedding.states(self.states), is_guard=is_guard)

    def stated(self) -> dict[str, Any]:
        return {"objective.forbidden": self.states, "objective.forbidden_weight": self.weight}

    def _amplitudes(self, states: ComplexArray) -> ComplexArray:
        """Return the overlaps (K, nodes, columns) of the forbidden states with snapshots (N, nodes, columns)."""
        return np.tensordot(self.states.conj().T, states, 1)


def _projector(states: ComplexArray) -> Triplets:
    """Return the sparse matrix Σ |s⟩⟨s| over the states (N, K)."""
    used = np.flatnonzero(np.abs(states).max(axis=1) > _ROUND_OFF)
    matrix = states[used] @ states[used].conj().T
    rows, columns = np.nonzero(np.abs(matrix) > _ROUND_OFF)
    return Triplets(used[rows], used[columns], matrix[rows, columns])
