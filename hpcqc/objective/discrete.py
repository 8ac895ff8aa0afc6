"""The discrete objective of a problem and its exact gradient."""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcqc.cluster.ranks import Ranks
from hpcqc.model.footprint import require_rank_memory
from hpcqc.model.problem import Problem, aims
from hpcqc.model.smoothness import Roughness
from hpcqc.objective.layout import Layout
from hpcqc.objective.sweeps import SplitSweeps
from hpcqc.objective.warm_up import ensure_compiled
from hpcqc.units import ComplexArray, RealArray


@dataclass(frozen=True)
class Terms:
    """Of an ensemble, the first two are means."""

    discrete_infidelity: float
    guard_penalty: float
    tikhonov: float
    by_member: tuple[float, ...] = ()  # the discrete infidelities, the nominal device's first
    smoothness: float = 0.0

    @property
    def objective(self) -> float:
        return self.discrete_infidelity + self.guard_penalty + self.tikhonov + self.smoothness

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


class DiscreteObjective:
    """Every rank must make the same calls, with the same coefficients (D,)."""

    def __init__(self, problem: Problem, ranks: Ranks) -> None:
        self.problem, self.ensemble = problem, problem.ensemble()
        self.layout = Layout.of(problem, ranks)
        with ranks.together():
            require_rank_memory(problem, self.layout.columns)
        for is_ladder in sorted({member.system.is_ladder for member in self.ensemble}):
            ensure_compiled(is_ladder, ranks)
        self._sweeps = SplitSweeps(self.ensemble, self.layout, ranks)
        self._turns = np.array([member.from_scheme for member in self.ensemble])[..., None]
        self._roughness = Roughness(problem.basis, problem.smoothness)
        self._last: _Sweep | None = None
        self.sweep_seconds = 0.0  # how long the last forward sweep took

    def terms(self, coefficients: RealArray) -> Terms:
        return self._remembered(coefficients).terms

    def misfits(self, coefficients: RealArray) -> ComplexArray:
        """(members, N, E) the targets, at the phases that suit the final states best, less those states."""
        return self._remembered(coefficients).misfits

    def terms_and_gradient(self, coefficients: RealArray) -> tuple[Terms, RealArray]:
        sweep = self._forward(coefficients)
        gradient = self._sweeps.backward(coefficients, sweep.sensitivities) / len(self.ensemble)
        gradient += 2 * self._roughness.pull(coefficients)
        return sweep.terms, gradient + 2 * self.problem.tikhonov / len(coefficients) * coefficients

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
            finals, guard_penalty = self._turns * states, guard_penalties.mean()
            targets = aims(self.ensemble, finals)[0]
            overlaps = (targets.conj() * finals).sum(axis=(1, 2), keepdims=True) / count
            norms, sensitivities = np.ones(len(finals)), -2 / count * overlaps * targets
            if problem.scheme == "interaction":
                norms = np.square(np.abs(finals)).sum(axis=(1, 2)) / count
                sensitivities += 2 / count * finals
            each = norms - np.square(np.abs(overlaps.ravel()))
            by_member = each
            if problem.free_phases and problem.members:  # As the checks will see them: at the nominal device's phases.
                phases = aims(self.ensemble[:1], finals[:1])[1]
                held = np.array([member.with_phases(phases).target for member in self.ensemble])
                by_member = norms - np.square(np.abs((held.conj() * finals).sum(axis=(1, 2)) / count))
            tikhonov = problem.tikhonov * np.dot(coefficients, coefficients) / len(coefficients)
            smoothness = float(coefficients @ self._roughness.pull(coefficients))
            terms = Terms(
                float(each.mean()), float(guard_penalty), float(tikhonov), tuple(by_member.tolist()), smoothness
            )
            misfits = np.exp(1j * np.angle(overlaps)) * targets - finals
            self._last = _Sweep(coefficients.copy(), terms, misfits, sensitivities / self._turns)
        return self._last
