"""The discrete objective of a problem and its exact gradient."""

import math
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcqc.cluster.ranks import Ranks
from hpcqc.model.decoherence import saturated
from hpcqc.model.footprint import require_rank_memory
from hpcqc.model.problem import Problem, aims
from hpcqc.model.smoothness import Roughness
from hpcqc.objective.layout import Layout
from hpcqc.objective.sweeps import LossySweeps, SplitSweeps
from hpcqc.objective.warm_up import ensure_compiled, ensure_kernels
from hpcqc.sweep.lindblad import LindbladSweeper
from hpcqc.units import ComplexArray, RealArray

_LEAST_TERM = -0.1  # None is truly negative, and a stable grid's error is far smaller.


@dataclass(frozen=True)
class Terms:
    """Of an ensemble, the first two are means."""

    discrete_infidelity: float
    guard_penalty: float
    tikhonov: float
    by_member: tuple[float, ...] = ()  # the discrete infidelities, the nominal device's first
    smoothness: float = 0.0
    loss: float = 0.0  # to decoherence, where that is taken to first order and so is not in the infidelity

    @property
    def objective(self) -> float:
        return self.discrete_infidelity + self.guard_penalty + self.tikhonov + self.smoothness + self.loss

    @property
    def is_stable(self) -> bool:
        """A pulse far above the limit makes the states grow, which takes a term as far down as an optimiser likes."""
        terms = self.discrete_infidelity, self.guard_penalty, self.loss
        return math.isfinite(self.objective) and min(terms) >= _LEAST_TERM

    def room(self, goal: float) -> float:
        """How much of the goal the loss leaves for the discrete infidelity."""
        return goal - saturated(self.loss)

    @property
    def nominal(self) -> float:
        return self.by_member[0] if self.by_member else self.discrete_infidelity

    @property
    def largest(self) -> float:
        return max(self.by_member, default=self.discrete_infidelity)


class _Sweep(NamedTuple):
    """The arrays are (members, N, E)."""

    coefficients: RealArray
    terms: Terms
    misfits: ComplexArray
    sensitivities: ComplexArray  # ∂J₁/∂ψ(T), in the scheme's own picture


class Discretization(ABC):
    """Every rank must make the same calls, with the same coefficients (D,)."""

    def __init__(self, problem: Problem, ranks: Ranks) -> None:
        self.problem, self.ensemble, self._ranks = problem, problem.ensemble(), ranks
        self.layout = Layout.of(problem, ranks)
        with ranks.together():
            require_rank_memory(problem, self.layout.columns)
        self._roughness = Roughness(problem.basis, problem.smoothness)
        self.sweep_seconds = 0.0  # how long the last forward sweep took

    @abstractmethod
    def terms(self, coefficients: RealArray) -> Terms: ...

    @abstractmethod
    def _terms_and_sum(self, coefficients: RealArray) -> tuple[Terms, RealArray]:
        """With the gradient of the terms that take sweeps, summed over the members."""

    def terms_and_gradient(self, coefficients: RealArray) -> tuple[Terms, RealArray]:
        terms, total = self._terms_and_sum(coefficients)
        pull = self.problem.tikhonov / len(coefficients) * coefficients + self._roughness.pull(coefficients)
        return terms, total / len(self.ensemble) + 2 * pull

    def _terms(self, coefficients: RealArray, infidelities: RealArray, guard_penalties: RealArray) -> Terms:
        return Terms(
            discrete_infidelity=float(infidelities.mean()),
            guard_penalty=float(guard_penalties.mean()),
            tikhonov=float(self.problem.tikhonov * np.dot(coefficients, coefficients) / len(coefficients)),
            by_member=tuple(infidelities.tolist()),
            smoothness=float(coefficients @ self._roughness.pull(coefficients)),
        )


def discretize(problem: Problem, ranks: Ranks) -> Discretization:
    return (LindbladObjective if problem.is_lindblad else DiscreteObjective)(problem, ranks)


class DiscreteObjective(Discretization):
    """By sweeps of the states."""

    def __init__(self, problem: Problem, ranks: Ranks) -> None:
        super().__init__(problem, ranks)
        for is_ladder in sorted({member.system.is_ladder for member in self.ensemble}):
            ensure_compiled(is_ladder, ranks)
        self._sweeps = (LossySweeps if problem.decoherence else SplitSweeps)(self.ensemble, self.layout, ranks)
        self._turns = np.array([member.from_scheme for member in self.ensemble])[..., None]
        self._last: _Sweep | None = None

    def terms(self, coefficients: RealArray) -> Terms:
        return self._remembered(coefficients).terms

    def misfits(self, coefficients: RealArray) -> ComplexArray:
        """(members, N, E) the targets, at the phases that suit the final states best, less those states."""
        return self._remembered(coefficients).misfits

    def _terms_and_sum(self, coefficients: RealArray) -> tuple[Terms, RealArray]:
        sweep = self._forward(coefficients)
        return sweep.terms, self._sweeps.backward(coefficients, sweep.sensitivities)

    def _remembered(self, coefficients: RealArray) -> _Sweep:
        if self._last is not None and np.array_equal(coefficients, self._last.coefficients):
            return self._last
        return self._forward(coefficients)

    def _forward(self, coefficients: RealArray) -> _Sweep:
        """The paper's J₁ is 1 − |S|²/E², with the overlap S.

        The interaction scheme's grids are so coarse that an optimiser would drive that below zero by growing the
        norm, so there ‖U‖²/E stands for the 1. Free phases are at their optimum, and so add nothing to the gradient.
        """
        problem, count, began = self.problem, self.problem.columns, time.monotonic()
        with np.errstate(all="ignore"):  # A wild trial point may overflow; the caller sees that in the terms.
            states, guard_penalties = self._sweeps.forward(coefficients)
            self.sweep_seconds = time.monotonic() - began
            finals = self._turns * states
            targets = aims(self.ensemble, finals)[0]
            overlaps = (targets.conj() * finals).sum(axis=(1, 2), keepdims=True) / count
            norms, sensitivities = np.ones(len(finals)), -2 / count * overlaps * targets
            if problem.scheme == "interaction":
                norms = np.square(np.abs(finals)).sum(axis=(1, 2)) / count
                sensitivities += 2 / count * finals
            terms = self._terms(coefficients, norms - np.square(np.abs(overlaps.ravel())), guard_penalties)
            terms = replace(terms, loss=float(self._sweeps.losses().mean()))
            if problem.free_phases and problem.members:  # As the checks will see them: at the nominal device's phases.
                phases = aims(self.ensemble[:1], finals[:1])[1]
                held = np.array([member.with_phases(phases).target for member in self.ensemble])
                by_member = norms - np.square(np.abs((held.conj() * finals).sum(axis=(1, 2)) / count))
                terms = replace(terms, by_member=tuple(by_member.tolist()))
            misfits = np.exp(1j * np.angle(overlaps)) * targets - finals
            self._last = _Sweep(coefficients.copy(), terms, misfits, sensitivities / self._turns)
        return self._last


class LindbladObjective(Discretization):
    """By sweeps of density matrices. The infidelity is linear in them, so each goes there and back alone."""

    def __init__(self, problem: Problem, ranks: Ranks) -> None:
        super().__init__(problem, ranks)
        ensure_kernels("Lindblad's equation", ranks)
        members, _, columns = self.layout.place(problem, ranks.rank)
        with ranks.together():
            self._sweepers = {m: LindbladSweeper(self.ensemble[m], columns) for m in range(len(self.ensemble))[members]}

    def terms(self, coefficients: RealArray) -> Terms:
        return self._sweep(coefficients, with_gradient=False)[0]

    def _terms_and_sum(self, coefficients: RealArray) -> tuple[Terms, RealArray]:
        return self._sweep(coefficients, with_gradient=True)

    def _sweep(self, coefficients: RealArray, with_gradient: bool) -> tuple[Terms, RealArray]:
        figures, total, began = np.zeros((2, len(self.ensemble))), np.zeros(len(coefficients)), time.monotonic()
        with np.errstate(all="ignore"):
            for m, sweeper in self._sweepers.items():
                *figures[:, m], gradient = sweeper.sweep(coefficients, with_gradient)
                total += gradient
            figures = self._ranks.sum(figures)
            self.sweep_seconds = (time.monotonic() - began) / (4 if with_gradient else 1)
            return self._terms(coefficients, *figures), self._ranks.sum(total)
