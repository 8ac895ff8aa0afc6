"""Windows of time, joined exactly.

The scheme is linear over the reals, so with x = (Re ψ, Im ψ) a window is a real 2N × 2N matrix P, and its guard term
is a quadratic form G. Then

    x_w+1 = P_w x_w,    J₂ = Σ x_wᵀ G_w x_w,    λ_w = P_wᵀ λ_w+1 + 2 G_w x_w

give every window its states and its sensitivity at its end, from which it runs the ordinary backward pass.
"""

import numpy as np

from hpcqc.problem.problem import Problem
from hpcqc.sweep.sweeper import Sweeper
from hpcqc.units import ComplexArray, RealArray


class Mapper:
    """Finds one window's matrices, by stepping the 2N real directions through it."""

    def __init__(self, problem: Problem, steps: slice) -> None:
        identity = np.eye(problem.system.levels)
        self._sweeper = Sweeper(problem, np.hstack([identity + 0j, 1j * identity]), steps=steps)

    def transfer(self, coefficients: RealArray) -> RealArray:
        """P (2N, 2N)"""
        self._sweeper.forward(coefficients)
        return as_real(self._sweeper.states)

    def transfer_and_guard(self, coefficients: RealArray) -> RealArray:
        """P and G, (2, 2N, 2N)"""
        form = self._sweeper.guard_form(coefficients)
        return np.array([as_real(self._sweeper.states), form])


class Chain:
    """Some columns' way through all the windows, from their matrices (windows, 2, 2N, 2N)."""

    def __init__(self, maps: RealArray, initial: ComplexArray) -> None:
        self._maps = maps
        self._states = np.empty((len(maps) + 1, 2 * len(initial), initial.shape[1]))
        self._states[0] = as_real(initial)
        for window, (transfer, _) in enumerate(maps):
            np.matmul(transfer, self._states[window], out=self._states[window + 1])
        self._halves = maps[:, 1] @ self._states[:-1]
        self.guard_penalty = float(np.vdot(self._states[:-1], self._halves))

    def states_after(self, window: int) -> ComplexArray:
        return as_complex(self._states[window + 1])

    def sensitivity_after(self, window: int, final: ComplexArray) -> ComplexArray:
        """From the sensitivity at T."""
        sensitivity = as_real(final)
        for later in range(len(self._maps) - 1, window, -1):
            sensitivity = self._maps[later, 0].T @ sensitivity + 2 * self._halves[later]
        return as_complex(sensitivity)


def as_real(states: ComplexArray) -> RealArray:
    return np.concatenate([states.real, states.imag])


def as_complex(states: RealArray) -> ComplexArray:
    return states[: len(states) // 2] + 1j * states[len(states) // 2 :]
