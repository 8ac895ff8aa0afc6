"""States that count as guard states: the mean over time of their population, times a weight."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hpcqc.model.device.embedding import Embedding
from hpcqc.model.operators.system import Triplets
from hpcqc.problem.cost import GUARD, RunningCost, node_mean
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import ComplexArray, MaskArray

_MOST_NUMBERS = 1 << 22  # in the snapshots
_ROUND_OFF = 1e-12


@dataclass(frozen=True, eq=False)
class ForbiddenStates(RunningCost):
    name = GUARD
    population_goal = 0.01  # Newton steps do not see them, and would otherwise end the search at once.
    states: ComplexArray  # (N, K) orthonormal, in the rotating frame
    is_guard: MaskArray  # (N,) the levels that the replay counts anyway
    weight: float

    def stride(self, problem: Problem) -> int:
        return math.ceil(problem.steps * problem.initial.size / _MOST_NUMBERS)

    def moments(self, states: ComplexArray) -> ComplexArray:
        return np.asarray(np.square(np.abs(self._amplitudes(states))).sum(axis=(0, 2))[None], complex)

    def value(self, problem: Problem, moments: ComplexArray) -> float:
        return self.weight * node_mean(moments[0].real)

    def slopes(self, problem: Problem, states: ComplexArray, moments: ComplexArray) -> ComplexArray:
        return np.tensordot(2 * self.weight / max(states.shape[1], 1) * self.states, self._amplitudes(states), 1)

    def density_weights(self) -> Triplets:
        return _projector(math.sqrt(self.weight) * self.states)

    def watched(self) -> Triplets:
        return _projector(self.states * ~self.is_guard[:, None])

    def fastest_rate(self, problem: Problem) -> float:
        """A superposition's population beats."""
        (rows, columns, _), energies = _projector(self.states), problem.system.energies - problem.frame_energies
        return float(np.abs(energies[rows] - energies[columns]).max())

    def scaled(self, factor: float) -> Self:
        return replace(self, weight=factor * self.weight)

    def embedded(self, embedding: Embedding) -> Self:
        is_guard = ~np.isin(range(embedding.large.levels), embedding.places[~self.is_guard])
        return replace(self, states=embedding.states(self.states), is_guard=is_guard)

    def stated(self) -> dict[str, Any]:
        return {"objective.forbidden": self.states, "objective.forbidden_weight": self.weight}

    def _amplitudes(self, states: ComplexArray) -> ComplexArray:
        return np.tensordot(self.states.conj().T, states, 1)


def _projector(states: ComplexArray) -> Triplets:
    used = np.flatnonzero(np.abs(states).max(axis=1) > _ROUND_OFF)
    matrix = states[used] @ states[used].conj().T
    rows, columns = np.nonzero(np.abs(matrix) > _ROUND_OFF)
    return Triplets(used[rows], used[columns], matrix[rows, columns])
