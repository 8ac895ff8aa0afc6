"""Newton's residuals for the full Lindblad equation: the closed system's, and one more that makes the slope exact.

The infidelity is linear in ρ, so one costate for each matrix gives its gradient. Its curvature is mostly that of the
coherent error, which the closed system gives whole for less than one more costate of ρ would cost.
"""

import math
from dataclasses import replace

import numpy as np

from hpcqc.problem.dynamics import JacobianCost, Swept
from hpcqc.problem.grid import on_first_grid
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import RealArray, SingleArray
from hpcqc.simulation.closed.dynamics import Closed
from hpcqc.simulation.resources.footprint import relative_cost
from hpcqc.simulation.resources.layout import Layout

_DIFFERENCE, _LEAST_INFIDELITY = 1e-6, 1e-12
_MERGING = 0.1  # a change in the overlap of two states


def _without_decoherence(problem: Problem) -> Problem:
    """And without costs. Its grid's error only bends the model, so the first grid will do."""
    closed = replace(problem, costs=(), dynamics=Closed())
    return on_first_grid(replace(closed, scheme=closed.dynamics.default_scheme(closed)))


def open_jacobian_cost(problem: Problem) -> JacobianCost:
    """Where only decoherence reaches the target, the closed system's curvature is beside the point."""
    closed, target = _without_decoherence(problem), problem.target
    cost, share = closed.dynamics.jacobian_cost(closed), relative_cost(closed) / relative_cost(problem)
    before, after = (np.abs(states.conj().T @ states) for states in (target.initial, target.final))
    return cost._replace(
        residuals=cost.residuals + 1,
        gradients=1 + share * (1 + cost.gradients),
        bytes=cost.bytes + problem.dynamics.bytes(problem),
        costates=0,
        futility="no unitary comes near this target" if np.abs(before - after).max() > _MERGING else None,
    )


class OpenResiduals:
    """The last one has the slope that the others lack. As the root of the distance, it adds little curvature."""

    def __init__(self, problem: Problem, ranks: Ranks) -> None:
        self._problem, self._share = problem, ranks.share(problem.basis.splines)
        closed = _without_decoherence(problem)
        closed = replace(closed, steps=ranks.broadcast(closed.steps))  # Another processor may round otherwise.
        self._exact, self._closed = (
            one.dynamics.sweeps(one.ensemble(), Layout.of(one, ranks), ranks)
            for one in (replace(problem, costs=()), closed)
        )
        self._coherent = closed.dynamics.residuals(closed.ensemble(), ranks, is_whole=False)
        self.splines = self._coherent.splines

    def jacobian(self, coefficients: RealArray, swept: Swept) -> SingleArray:
        closed, gradient = self._closed.run(coefficients, False), self._exact.run(coefficients, True).gradient
        assert gradient is not None
        blocks = self._coherent.jacobian(coefficients, closed)
        infidelity, distance = max(swept.infidelity, _LEAST_INFIDELITY), self._problem.target.distance
        growth = (distance(infidelity) - distance(infidelity * (1 - _DIFFERENCE))) / (infidelity * _DIFFERENCE)
        slopes = self._problem.basis.by_spline(gradient)
        downhill = np.zeros_like(slopes)
        downhill[self._share] = -growth / 2 * slopes[self._share]
        self._last = math.sqrt(distance(infidelity))
        lacking = downhill[self.splines] - blocks @ self._coherent.of(closed)
        return np.dstack([blocks, (lacking / self._last).astype(np.float32)])

    def of(self, swept: Swept) -> RealArray:
        assert swept.coefficients is not None
        return np.append(self._coherent.of(self._closed.run(swept.coefficients, False)), self._last)
