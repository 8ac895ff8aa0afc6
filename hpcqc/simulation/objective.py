"""The discrete objective of a problem and its exact gradient."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from hpcqc.model.operators.decoherence import saturated
from hpcqc.problem.cost import GUARD, LOSS
from hpcqc.problem.dynamics import Swept
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.overdue import abandon_if_overdue
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray
from hpcqc.simulation.resources.footprint import require_rank_memory
from hpcqc.simulation.resources.layout import Layout

ALWAYS_REPORTED = (GUARD, "tikhonov", "smoothness", LOSS)
_LEAST_TERM = -0.1  # None is truly negative, and a stable grid's error is far smaller.


def _named_cost(name: str) -> float:
    return cast(float, property(lambda terms: terms.costs.get(name, 0.0)))


@dataclass(frozen=True)
class Terms:
    """Of an ensemble, they are means."""

    discrete_infidelity: float
    costs: Mapping[str, float] = field(default_factory=dict)  # by name
    by_member: tuple[float, ...] = ()  # the discrete infidelities, the nominal device's first
    margin: float = field(default=0.0, compare=False)  # the Match's

    guard_penalty, tikhonov, smoothness, loss = map(_named_cost, ALWAYS_REPORTED)

    @property
    def objective(self) -> float:
        return self.discrete_infidelity + sum(self.costs[name] for name in sorted(self.costs))

    @property
    def is_stable(self) -> bool:
        """A pulse far above the limit makes the states grow, which takes a term as far down as an optimiser likes."""
        return math.isfinite(self.objective) and min(self.discrete_infidelity, 0, *self.costs.values()) >= _LEAST_TERM

    def room(self, goal: float) -> float:
        """How much of the goal the loss leaves for the discrete infidelity."""
        return goal - saturated(self.loss)

    @property
    def nominal(self) -> float:
        return self.by_member[0] if self.by_member else self.discrete_infidelity

    @property
    def largest(self) -> float:
        return max(self.by_member, default=self.discrete_infidelity)

    def figures(self) -> dict[str, float]:
        """By their JSON keys."""
        costs = {**dict.fromkeys(ALWAYS_REPORTED, 0.0), **self.costs}
        return {"objective": self.objective, "discrete_infidelity": self.discrete_infidelity, **costs}


class DiscreteObjective:
    """Every rank must make the same calls, with the same coefficients (D,)."""

    def __init__(self, problem: Problem, ranks: Ranks, for_gradients: bool = True) -> None:
        """The work is split as suits gradients, or else the objective alone."""
        self.problem, self.ensemble = problem, problem.ensemble()
        self._ranks = ranks
        self.layout = Layout.of(problem, ranks, for_gradients)
        with ranks.together():
            require_rank_memory(problem, ranks.size, self.layout.columns, self.layout.rows)
        self._sweeps = problem.dynamics.sweeps(self.ensemble, self.layout, ranks)
        self._others = [(cost.name, term) for cost in problem.all_costs if (term := cost.term(self.ensemble, ranks))]
        self._last: tuple[RealArray, Terms, Swept] | None = None
        self.sweep_seconds = 0.0  # how long the last forward sweep took

    def terms(self, coefficients: RealArray) -> Terms:
        return self._remembered(coefficients)[1]

    def swept(self, coefficients: RealArray) -> Swept:
        point, terms, swept = self._remembered(coefficients)
        self._last = point, terms, swept.gathered() if swept.gathered else swept
        return self._last[2]

    def misfits(self, coefficients: RealArray) -> ComplexArray:
        """(members, N, E) the nearest perfect states less the final ones. Density matrices have none."""
        misfits = self.swept(coefficients).misfits
        assert misfits is not None
        return misfits

    def terms_and_gradient(self, coefficients: RealArray) -> tuple[Terms, RealArray]:
        return self._evaluate(coefficients, with_gradient=True)

    def _remembered(self, coefficients: RealArray) -> tuple[RealArray, Terms, Swept]:
        if self._last is None or not np.array_equal(coefficients, self._last[0]):
            self._evaluate(coefficients, with_gradient=False)
        assert self._last is not None
        return self._last

    def _evaluate(self, coefficients: RealArray, with_gradient: bool) -> tuple[Terms, RealArray]:
        with np.errstate(all="ignore"):  # A wild trial point may overflow; the caller sees that in the terms.
            swept = self._sweeps.run(coefficients, with_gradient)
            costs, total = dict(swept.costs), np.zeros(len(coefficients)) if swept.gradient is None else swept.gradient
            for name, term in self._others:
                value, gradient = term(coefficients, with_gradient)
                costs[name], total = costs.get(name, 0.0) + value, total + gradient
        abandon_if_overdue(self._ranks)
        terms = Terms(swept.infidelity, costs, tuple(swept.by_member.tolist()), swept.margin)
        self._last, self.sweep_seconds = (coefficients.copy(), terms, swept), swept.seconds
        return terms, total
