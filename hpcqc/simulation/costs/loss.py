"""Weak decoherence, on the closed system's E states Ψ: Σ_L ∫ [tr(Ψ†L†LΨ)/E − |τ_L|²/E²] dt, with τ_L = tr(Ψ†LΨ)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.problem.cost import LOSS, RunningCost, node_mean
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import ComplexArray

_NODES, _MOST_NUMBERS = (32, 512), 1 << 20  # The integrand is slow, so a few hundred nodes will do.


@dataclass(frozen=True, eq=False)
class FirstOrderLoss(RunningCost):
    name = LOSS
    decoherence: Decoherence

    def stride(self, problem: Problem) -> int:
        return math.ceil(problem.steps / int(np.clip(_MOST_NUMBERS // problem.initial.size, *_NODES)))

    def moments(self, states: ComplexArray) -> ComplexArray:
        """tr(Ψ†·ΣL†L·Ψ), and each τ."""
        operators = self.decoherence.decay, *self.decoherence.matrices
        return np.array([np.einsum("jnc,jnc->n", states.conj(), _applied(one, states)) for one in operators])

    def value(self, problem: Problem, moments: ComplexArray) -> float:
        means = moments / problem.columns
        return problem.basis.duration * node_mean(means[0].real - np.square(np.abs(means[1:])).sum(axis=0))

    def slopes(self, problem: Problem, states: ComplexArray, moments: ComplexArray) -> ComplexArray:
        half = _applied(self.decoherence.decay, states)
        for operator, mean in zip(self.decoherence.matrices, moments[1:, :, None] / problem.columns, strict=True):
            half -= mean.conj() * _applied(operator, states) + mean * _applied(operator.conj().T, states)
        return 2 * problem.basis.duration / max(states.shape[1], 1) / problem.columns * half


def _applied(operator: Any, states: ComplexArray) -> ComplexArray:
    return np.asarray(operator @ states.reshape(len(states), -1)).reshape(states.shape)
