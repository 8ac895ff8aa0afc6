"""What a search has changed about its problem on the way to the goal."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Self

from hpcqc.model.device.counter_rotating import CounterRotating
from hpcqc.model.device.parameters import Offsets
from hpcqc.problem.cost import GUARD
from hpcqc.problem.grid import on_first_grid
from hpcqc.problem.levels import Added, reduced
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import GHZ


@dataclass(frozen=True)
class Stage:
    """A search begins at the defaults, on the job's own grid."""

    steps: int
    guard_scale: float = 1.0  # on the guard weights
    amplitude_weight: float = 100.0  # of the penalty on samples of the pulse above the threshold
    amplitude_threshold: float = 0.97  # as a share of the limit
    attempt: int = 0  # how many starts were given up
    is_newton: bool = False  # whether Newton steps descend, or the job's optimiser
    added_levels: Added = ()
    added_members: tuple[Offsets, ...] = ()
    splines: int = 0  # in place of the default number, unless it is 0
    refined_from: float = 1.0  # the infidelity at which this start last got more splines or carriers
    added_carriers: tuple[tuple[float, float], ...] = ()  # the control, and GHz
    is_lindblad: bool = False  # whether the full equation has taken the first-order loss's place
    settled_goal: float = 0.0  # in place of an automatic one that could not be reached
    guard_quanta: int | None = None  # the most that the sweeps' states have; the checks have every state
    counter_rotating: CounterRotating | None = None  # the correction of an earlier pulse, which the sweeps end with
    is_laboratory: bool = False  # whether the laboratory frame has taken that correction's place

    def with_levels(self, problem: Problem, added: Added) -> Self:
        """The stage with so many added levels in all."""
        return self._as_fine(problem, replace(self, added_levels=added))

    def in_laboratory(self, problem: Problem) -> Self:
        return self._as_fine(problem, replace(self, is_laboratory=True, counter_rotating=None))

    def _as_fine(self, problem: Problem, other: Self) -> Self:
        """The other stage, with as many steps as its model needs for the grid to be as fine as this one's."""
        old = on_first_grid(_model(problem, self.added_levels, self.is_laboratory, None)).steps
        new = on_first_grid(_model(problem, other.added_levels, other.is_laboratory, None)).steps
        return replace(other, steps=math.ceil(self.steps * new / old))

    @property
    def is_refined(self) -> bool:
        """Whether the pulse has other splines or carriers than the job's."""
        return bool(self.splines or self.added_carriers)

    def applied_to(self, problem: Problem, is_reduced: bool = False) -> Problem:
        """The job's problem at this stage: with every state, or if it `is_reduced`, with those that are swept."""
        guard_quanta = self.guard_quanta if is_reduced else None
        problem = _model(problem, self.added_levels, self.is_laboratory, guard_quanta)
        if self.counter_rotating is not None:
            problem = problem.ending_with(self.counter_rotating)
        if self.is_refined:
            basis = problem.basis.with_carriers([(control, GHZ * ghz) for control, ghz in self.added_carriers])
            problem = problem.in_basis(replace(basis, splines=self.splines or basis.splines))
        dynamics = problem.dynamics
        if self.is_lindblad:
            dynamics = dynamics.exact or dynamics
        return replace(
            problem,
            costs=tuple(cost.scaled(self.guard_scale) if cost.name == GUARD else cost for cost in problem.costs),
            dynamics=dynamics,
            steps=self.steps,
            members=problem.members + self.added_members,
        )

    def whole_and_swept(self, problem: Problem) -> tuple[Problem, Problem]:
        """The problem with every state, and as it is swept. If these are the same, they share what they compute."""
        whole = self.applied_to(problem)
        swept = self.applied_to(problem, is_reduced=True) if self.guard_quanta else whole
        return whole, swept

    def has_checks_of(self, other: "Stage") -> bool:
        """Whether a pulse gets the same verdict in both stages."""
        names = ("added_levels", "added_members", "splines", "added_carriers", "is_lindblad", "is_laboratory")
        return all(getattr(self, name) == getattr(other, name) for name in names)

    def has_model_of(self, other: "Stage") -> bool:
        """Whether both stages sweep the same equations, whatever their grids and weights."""
        is_swept_alike = self.guard_quanta == other.guard_quanta and self.counter_rotating == other.counter_rotating
        return is_swept_alike and self.has_checks_of(other)

    def has_objective_of(self, other: "Stage") -> bool:
        """Whether a pulse has the same discrete objective in both stages."""
        return self.steps == other.steps and self.guard_scale == other.guard_scale and self.has_model_of(other)


# A search asks for two models, the whole and the reduced, at every change of stage.
@functools.lru_cache(maxsize=2)
def _model(problem: Problem, added: Added, is_laboratory: bool, guard_quanta: int | None) -> Problem:
    device = problem.device
    if device and any(added):
        device = device.with_levels(added)
    if device and is_laboratory:
        device = device.in_laboratory
    return reduced(problem, guard_quanta, device)
