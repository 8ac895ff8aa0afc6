"""The infidelity that weak decoherence adds, to first order, from the closed system's E states Ψ:

Σ_L ∫ [tr(Ψ†L†LΨ)/E − |τ_L|²/E²] dt,    τ_L = tr(Ψ†LΨ).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.problem.cost import LOSS, RunningCost, node_mean
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import ComplexArray

_NODES = 32, 512  # the fewest and the most; the integrand is slow, so a few hundred will do
_MOST_AMPLITUDES = 1 << 20  # in the snapshots


@dataclass(frozen=True, eq=False)
class FirstOrderLoss(RunningCost):
    name = LOSS
    decoherence: Decoherence

    def stride(self, problem: Problem) -> int:
        nodes = int(np.clip(_MOST_AMPLITUDES // problem.initial.size, *_NODES))
        return math.ceil(problem.steps / nodes)

    def moments(self, states: ComplexArray) -> ComplexArray:
        """Return tr(Ψ†·ΣL†L·Ψ) at each node, and then τ_L for each L."""
        operators = self.decoherence.decay, *self.decoherence.matrices
        return np.array([np.einsum("jnc,jnc->n", states.conj(), _applied(operator, states)) for operator in operators])

    def value(self, problem: Problem, moments: ComplexArray) -> float:
        means = moments / problem.columns
        loss_rates = means[0].real - np.square(np.abs(means[1:])).sum(axis=0)
        return problem.basis.duration * node_mean(loss_rates)

    def slopes(self, problem: Problem, states: ComplexArray, moments: ComplexArray) -> ComplexArray:
        half_slopes = _applied(self.decoherence.decay, states)
        for operator, mean in zip(self.decoherence.matrices, moments[1:, :, None] / problem.columns, strict=True):
            half_slopes -= mean.conj() * _applied(operator, states) + mean * _applied(operator.conj().T, states)
        nodes = max(states.shape[1], 1)
        return 2 * problem.basis.duration / nodes / problem.columns * half_slopes


def _applied(operator: Any, states: ComplexArray) -> ComplexArray:
    """Apply a sparse operator (N, N) to snapshots (N, nodes, columns)."""
    return np.asarray(operator @ states.reshape(len(states), -1)).reshape(states.shape)
