"""A cheap stand-in for the guard term: a weight on the square of each coefficient."""

import numpy as np

from hpcqc.model.problem import Problem
from hpcqc.units import RealArray

_SPLINE_SQUARE = 0.55  # ∫B² in units of the knot spacing


def leakage_weights(problem: Problem) -> RealArray:
    """(F,) γ, such that J₂ ≈ Σ γ_f·|α_fk|² to first order in the drive, with the essential levels evenly filled.

    A spline that is Δ from a transition into a guard level lends that level the amplitude A·B(t)/Δ while it lasts.
    Near resonance, it leaves its whole area there for the rest of the gate.
    """
    system, basis = problem.system, problem.mixed_basis
    # First order sees only the lowest guard levels, which are the way to the others.
    weights = problem.guard_weights.max() * (problem.guard_weights > 0)
    filling, spacing = ~system.is_guard * (problem.columns / len(system.essential)), basis.knot_spacing
    parts = []
    for control, carriers in enumerate(basis.carriers):
        j, k, values = system.lowering(control)
        strengths = np.abs(values) ** 2 * (filling[j] * weights[k] + filling[k] * weights[j])
        gaps, index = np.unique((system.energies[j] - system.energies[k])[strengths > 0], return_inverse=True)
        angles = np.add.outer(carriers, gaps) * spacing
        lent = _SPLINE_SQUARE * spacing / basis.duration / (1 + angles**2)
        left = 0.5 / (1 + (angles / 2) ** 2) ** 3
        parts.append(spacing**2 * (lent + left) @ np.bincount(index, strengths[strengths > 0], len(gaps)))
    return np.concatenate(parts)
