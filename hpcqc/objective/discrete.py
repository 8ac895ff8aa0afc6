"""The discrete objective of a problem and its exact gradient, with the columns split over ranks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcqc.cluster.ranks import Ranks
from hpcqc.model.footprint import require_rank_memory
from hpcqc.model.problem import Problem
from hpcqc.objective.warm_up import ensure_compiled
from hpcqc.sweep.sweeper import Sweeper
from hpcqc.units import ComplexArray, RealArray


@dataclass(frozen=True)
class Terms:
    discrete_infidelity: float
    guard_penalty: float
    tikhonov: float

    @property
    def objective(self) -> float:
        return self.discrete_infidelity + self.guard_penalty + self.tikhonov


class _Sweep(NamedTuple):
    coefficients: RealArray
    terms: Terms
    misfit: ComplexArray  # of this rank's columns


class DiscreteObjective:
    """Every rank must make the same calls, with the same coefficients (D,)."""

    def __init__(self, problem: Problem, ranks: Ranks) -> None:
        self.problem = problem
        self._ranks = ranks
        self._columns = columns = ranks.share(problem.columns)
        with ranks.together():
            require_rank_memory(problem, ranks.size)
        ensure_compiled(problem.system.is_ladder, ranks)
        self._sweeper = Sweeper(problem, problem.initial[:, columns])
        self._target = problem.target[:, columns]
        self._last: _Sweep | None = None
        self._turning = problem.scheme == "interaction"
        if self._turning:
            self._target = self._target * np.exp(1j * problem.system.energies * problem.basis.duration)[:, None]

    def terms(self, coefficients: RealArray) -> Terms:
        if self._last is None or not np.array_equal(coefficients, self._last.coefficients):
            self._forward(coefficients)
        assert self._last is not None
        return self._last.terms

    def misfit(self, coefficients: RealArray) -> ComplexArray:
        """(N, E) the targets, at the phase that suits the final states best, less those states."""
        self.terms(coefficients)
        assert self._last is not None
        whole = np.zeros_like(self.problem.target)
        whole[:, self._columns] = self._last.misfit
        return self._ranks.sum(whole)

    def terms_and_gradient(self, coefficients: RealArray) -> tuple[Terms, RealArray]:
        terms, sensitivity = self._forward(coefficients)
        gradient = np.zeros(len(coefficients))
        if sensitivity.size:
            gradient = self._sweeper.backward(coefficients, sensitivity)
        return terms, self._ranks.sum(gradient) + 2 * self.problem.tikhonov / len(coefficients) * coefficients

    def _forward(self, coefficients: RealArray) -> tuple[Terms, np.ndarray]:
        """The terms, and ∂J₁/∂ψ(T) for this rank's columns.

        The paper's J₁ is 1 − |S|²/E², with the overlap S. The interaction scheme's grids are so coarse that an
        optimiser would drive that below zero by growing the norm, so there ‖U‖²/E stands for the 1.
        """
        guard_penalty = self._sweeper.forward(coefficients) if self._target.size else 0.0
        states, count = self._sweeper.states, self.problem.columns
        with np.errstate(all="ignore"):  # A wild trial point may overflow; the caller sees that in the terms.
            # The columns are summed in one order on any number of ranks, since J₁ is a small difference.
            parts = np.zeros((4, count))
            overlaps = _column_sums(self._target.conj() * states)
            parts[:3, self._columns] = overlaps.real, overlaps.imag, _column_sums(np.abs(states) ** 2)
            parts[3, 0] = guard_penalty
            real, imaginary, norm, guard_penalty = self._ranks.sum(parts).sum(axis=1)
            infidelity = (norm / count if self._turning else 1.0) - (real**2 + imaginary**2) / count**2
            sensitivity = -2 * complex(real, imaginary) / count**2 * self._target
            if self._turning:
                sensitivity += 2 / count * states
            tikhonov = self.problem.tikhonov * np.dot(coefficients, coefficients) / len(coefficients)
            misfit = np.exp(1j * np.arctan2(imaginary, real)) * self._target - states
        terms = Terms(float(infidelity), float(guard_penalty), float(tikhonov))
        self._last = _Sweep(coefficients.copy(), terms, misfit)
        return terms, sensitivity


def _column_sums(matrix: np.ndarray) -> np.ndarray:
    """Each rounded the same way, however many columns stand beside it."""
    return np.asarray(np.ascontiguousarray(matrix.T).sum(axis=1))
