"""The paper's J₂: the mean over time of the guard levels' populations, each with its weight."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hpcqc.model.device.embedding import Embedding
from hpcqc.problem.cost import GUARD, Cost
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import RealArray

_SPLINE_SQUARE = 0.55  # ∫B² in units of the knot spacing


@dataclass(frozen=True, eq=False)
class GuardLevels(Cost):
    name = GUARD
    weights: RealArray  # (N,)
    is_default: bool  # If so, more levels get their own default, and not a continuation of these weights.

    def level_weights(self) -> RealArray:
        return self.weights

    def newton_weights(self, problem: Problem) -> RealArray | float:
        return problem.signal.shape.own_weights(leakage_weights(problem))

    def scaled(self, factor: float) -> Self:
        return replace(self, weights=factor * self.weights)

    def embedded(self, embedding: Embedding) -> Self:
        weights = embedding.large.guard_weights() if self.is_default else embedding.continued(self.weights)
        return replace(self, weights=weights)

    def stated(self) -> dict[str, Any]:
        return {"objective.guard_weights": self.weights}


def leakage_weights(problem: Problem) -> RealArray:
    """Return γ (F,), for which J₂ ≈ Σ γ_f·|α_fk|² to first order, with the essential levels evenly filled.

    A spline that is Δ from a transition into a guard level lends that level the amplitude A·B(t)/Δ while it lasts.
    Near resonance, it leaves its whole area there for the rest of the gate.
    """
    system = problem.system.around_essential
    basis = problem.signal.spectrum
    spacing = basis.knot_spacing
    # First order sees only the lowest guard levels, which are the way to the others, so all get the largest weight.
    weights = np.where(problem.guard_weights > 0, problem.guard_weights.max(), 0.0)
    filling = np.where(system.is_guard, 0.0, problem.columns / len(system.essential))
    by_control = []
    for control, carriers in enumerate(basis.carriers):
        j, k, values = system.lowering(control)
        strengths = np.abs(values) ** 2 * (filling[j] * weights[k] + filling[k] * weights[j])
        leaks = strengths > 0
        gaps, gap_ids = np.unique((system.energies[j] - system.energies[k])[leaks], return_inverse=True)
        angles = np.add.outer(carriers, gaps) * spacing
        transient = _SPLINE_SQUARE * spacing / basis.duration / (1 + angles**2)
        lasting = 0.5 / (1 + (angles / 2) ** 2) ** 3
        by_control.append(spacing**2 * (transient + lasting) @ np.bincount(gap_ids, strengths[leaks], len(gaps)))
    return np.concatenate(by_control)
