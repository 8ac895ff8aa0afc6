"""Judges the pulses that a start has to choose from, each by one coarse sweep."""

from dataclasses import replace

import numpy as np

from hpcqc.problem.grid import on_first_grid
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import RealArray
from hpcqc.simulation.closed.dynamics import Closed
from hpcqc.simulation.objective import DiscreteObjective


class Trials:
    """Sweeps a problem on this rank alone, without its losses."""

    def __init__(self, problem: Problem) -> None:
        closed = on_first_grid(replace(problem, costs=(), dynamics=Closed()))
        self._objective = DiscreteObjective(closed, Ranks.alone(), for_gradients=False)

    def infidelity(self, coefficients: RealArray) -> float:
        """The mean over the ensemble. It is rounded, so that no round-off decides between two equal pulses."""
        terms = self._objective.terms(coefficients)
        return round(terms.discrete_infidelity, 6) if terms.is_stable else 1.0


def steady_controls(problem: Problem) -> list[int]:
    """The lines that can hold a steady value."""
    return [c for c in np.flatnonzero(problem.is_played).tolist() if 0.0 in problem.basis.carriers[c]]
