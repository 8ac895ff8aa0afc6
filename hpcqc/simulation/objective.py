"""The discrete objective of a problem and its exact gradient."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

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


@dataclass(frozen=True)
class Terms:
    """The terms of the objective on the grid. For an ensemble, they are means over its members."""

    discrete_infidelity: float
    costs: Mapping[str, float] = field(default_factory=dict)  # by name
    by_member: tuple[float, ...] = ()  # the discrete infidelities, the nominal device's first
    margin: float = field(default=0.0, compare=False)  # that of the target's `Match`

    @property
    def guard_penalty(self) -> float:
        return self.costs.get(GUARD, 0.0)

    @property
    def tikhonov(self) -> float:
        return self.costs.get("tikhonov", 0.0)

    @property
    def smoothness(self) -> float:
        return self.costs.get("smoothness", 0.0)

    @property
    def loss(self) -> float:
        return self.costs.get(LOSS, 0.0)

    @property
    def objective(self) -> float:
        return self.discrete_infidelity + sum(self.costs[name] for name in sorted(self.costs))

    @property
    def is_stable(self) -> bool:
        """Whether the scheme held. A pulse far above the limit makes the states grow, and a term fall without end."""
        lowest = min([self.discrete_infidelity, *self.costs.values()])
        return math.isfinite(self.objective) and lowest >= _LEAST_TERM

    def room(self, goal: float) -> float:
        """How much of the goal the loss leaves for the discrete infidelity."""
        return goal - saturated(self.loss)

    @property
    def nominal(self) -> float:
        """The discrete infidelity of the nominal device."""
        return self.by_member[0] if self.by_member else self.discrete_infidelity

    @property
    def largest(self) -> float:
        """The largest discrete infidelity of any member."""
        return max(self.by_member, default=self.discrete_infidelity)

    def figures(self) -> dict[str, float]:
        """The objective and its terms, by their JSON keys."""
        costs = {**dict.fromkeys(ALWAYS_REPORTED, 0.0), **self.costs}
        return {"objective": self.objective, "discrete_infidelity": self.discrete_infidelity, **costs}


class _Evaluation(NamedTuple):
    coefficients: RealArray
    terms: Terms
    swept: Swept


class DiscreteObjective:
    """Evaluates a problem, and remembers the last point. All ranks must make the very same calls."""

    def __init__(self, problem: Problem, ranks: Ranks, for_gradients: bool = True) -> None:
        """The work is split over the ranks as suits gradients, or else the objective alone."""
        self.problem = problem
        self.ensemble = problem.ensemble()
        self.layout = Layout.of(problem, ranks, for_gradients)
        self.sweep_seconds = 0.0  # how long the last forward sweep took
        self._ranks = ranks
        with ranks.together():
            require_rank_memory(problem, ranks.size, self.layout.columns, self.layout.rows)
        self._sweeps = problem.dynamics.sweeps(self.ensemble, self.layout, ranks)
        self._separate_terms = []  # of the costs that the sweeps do not give, each with its name
        for cost in problem.all_costs:
            term = cost.term(self.ensemble, ranks)
            if term is not None:
                self._separate_terms.append((cost.name, term))
        self._last: _Evaluation | None = None

    def terms(self, coefficients: RealArray) -> Terms:
        """The terms at these coefficients (D,)."""
        return self._evaluation(coefficients).terms

    def terms_and_gradient(self, coefficients: RealArray) -> tuple[Terms, RealArray]:
        """The terms at these coefficients (D,), and the gradient (D,) of their sum."""
        return self._evaluate(coefficients, with_gradient=True)

    def swept(self, coefficients: RealArray) -> Swept:
        """The outcome of the sweeps at these coefficients (D,), with whole final states on every rank."""
        evaluation = self._evaluation(coefficients)
        if evaluation.swept.gathered is not None:
            evaluation = evaluation._replace(swept=evaluation.swept.gathered())
            self._last = evaluation
        return evaluation.swept

    def misfits(self, coefficients: RealArray) -> ComplexArray:
        """The nearest perfect states less the final ones, (members, N, E). Density matrices have none."""
        misfits = self.swept(coefficients).misfits
        assert misfits is not None
        return misfits

    def _evaluation(self, coefficients: RealArray) -> _Evaluation:
        if self._last is None or not np.array_equal(coefficients, self._last.coefficients):
            self._evaluate(coefficients, with_gradient=False)
        assert self._last is not None
        return self._last

    def _evaluate(self, coefficients: RealArray, with_gradient: bool) -> tuple[Terms, RealArray]:
        with np.errstate(all="ignore"):  # A wild trial point may overflow; the caller sees that in the terms.
            swept = self._sweeps.run(coefficients, with_gradient)
            costs = dict(swept.costs)
            gradient = np.zeros(len(coefficients)) if swept.gradient is None else swept.gradient
            for name, term in self._separate_terms:
                value, term_gradient = term(coefficients, with_gradient)
                costs[name] = costs.get(name, 0.0) + value
                gradient = gradient + term_gradient
        abandon_if_overdue(self._ranks)
        terms = Terms(swept.infidelity, costs, tuple(swept.by_member.tolist()), swept.margin)
        self._last = _Evaluation(coefficients.copy(), terms, swept)
        self.sweep_seconds = swept.seconds
        return terms, gradient
