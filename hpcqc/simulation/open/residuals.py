"""Newton's residuals for the full Lindblad equation: the closed system's, and one more that makes the slope exact.

The infidelity is linear in ρ, so one costate for each matrix gives its gradient. Its curvature is mostly that of the
coherent error, which the closed system gives whole for less than one more costate of ρ would cost.
"""

import math
from dataclasses import replace

import numpy as np

from hpcqc.problem.dynamics import JacobianCost, Sweeps, Swept
from hpcqc.problem.grid import on_first_grid
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import RealArray, SingleArray
from hpcqc.simulation.closed.dynamics import Closed
from hpcqc.simulation.resources.footprint import relative_cost
from hpcqc.simulation.resources.layout import Layout

_RELATIVE_STEP = 1e-6  # of the finite difference of the target's distance by the infidelity
_LEAST_INFIDELITY = 1e-12  # keeps that difference, and the last residual, from being zero
_MOST_OVERLAP_CHANGE = 0.1  # A target that changes two states' overlap by more is far from any unitary.


def _without_decoherence(problem: Problem) -> Problem:
    """Return the closed problem with no costs. Its grid's error only bends the model, so the first grid will do."""
    closed = replace(problem, costs=(), dynamics=Closed())
    return on_first_grid(replace(closed, scheme=closed.dynamics.default_scheme(closed)))


def _sweeps_of(problem: Problem, ranks: Ranks) -> Sweeps:
    return problem.dynamics.sweeps(problem.ensemble(), Layout.of(problem, ranks), ranks)


def open_jacobian_cost(problem: Problem) -> JacobianCost:
    """Return the cost of a Jacobian, which is one full gradient and the closed system's Jacobian."""
    closed = _without_decoherence(problem)
    closed_cost = closed.dynamics.jacobian_cost(closed)
    closed_share = relative_cost(closed) / relative_cost(problem)
    # Where only decoherence reaches the target, the closed system's curvature is beside the point.
    initial, final = problem.target.initial, problem.target.final
    overlap_change = np.abs(np.abs(initial.conj().T @ initial) - np.abs(final.conj().T @ final)).max()
    return closed_cost._replace(
        residuals=closed_cost.residuals + 1,
        gradients=1 + closed_share * (1 + closed_cost.gradients),
        bytes=closed_cost.bytes + problem.dynamics.bytes(problem),
        costates=0,
        futility="no unitary comes near this target" if overlap_change > _MOST_OVERLAP_CHANGE else None,
    )


class OpenResiduals:
    """The closed system's residuals, and a last one with the slope that they lack.

    That one's value is the root of the distance from the target, so it adds little curvature.
    """

    def __init__(self, problem: Problem, ranks: Ranks) -> None:
        self._problem = problem
        self._spline_share = ranks.share(problem.basis.splines)
        closed = _without_decoherence(problem)
        closed = replace(closed, steps=ranks.broadcast(closed.steps))  # Another processor may round otherwise.
        self._open_sweeps = _sweeps_of(replace(problem, costs=()), ranks)
        self._closed_sweeps = _sweeps_of(closed, ranks)
        self._closed_residuals = closed.dynamics.residuals(closed.ensemble(), ranks, is_whole=False)
        self.splines = self._closed_residuals.splines
        self._last_residual = math.nan  # until the first Jacobian

    def jacobian(self, coefficients: RealArray, swept: Swept) -> SingleArray:
        closed = self._closed_sweeps.run(coefficients, with_gradient=False)
        gradient = self._open_sweeps.run(coefficients, with_gradient=True).gradient
        assert gradient is not None
        closed_jacobian = self._closed_residuals.jacobian(coefficients, closed)

        distance = self._problem.target.distance
        infidelity = max(swept.infidelity, _LEAST_INFIDELITY)
        rise = distance(infidelity) - distance(infidelity * (1 - _RELATIVE_STEP))
        distance_slope = rise / (infidelity * _RELATIVE_STEP)
        self._last_residual = math.sqrt(distance(infidelity))

        # J·r is to be −½ of the distance's gradient. The ranks' terms add up, so each gives only its share of that.
        by_spline = self._problem.basis.by_spline(gradient)
        wanted = np.zeros_like(by_spline)
        wanted[self._spline_share] = -distance_slope / 2 * by_spline[self._spline_share]
        lacking = wanted[self.splines] - closed_jacobian @ self._closed_residuals.of(closed)
        return np.dstack([closed_jacobian, (lacking / self._last_residual).astype(np.float32)])

    def of(self, swept: Swept) -> RealArray:
        assert swept.coefficients is not None
        closed = self._closed_sweeps.run(swept.coefficients, with_gradient=False)
        return np.append(self._closed_residuals.of(closed), self._last_residual)
