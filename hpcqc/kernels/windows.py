"""Windows of time, joined exactly.

The scheme is linear over the reals, so with x = (Re ψ, Im ψ) a window is a real 2N × 2N matrix P, and its guard term
is a quadratic form G. Then

    x_w+1 = P_w x_w,    J₂ = Σ x_wᵀ G_w x_w,    λ_w = P_wᵀ λ_w+1 + 2 G_w x_w

give every window its states and its sensitivity at its end, from which it runs the ordinary backward pass. Both
recurrences compose affine maps, so a scan over the ranks solves them.
"""

import numpy as np

from hpcqc.kernels.split.sweeper import SplitSweeper
from hpcqc.kernels.verlet.sweeper import Sweeper
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import ComplexArray, RealArray


class VerletMapper:
    """Finds one window's matrices, by stepping the 2N real directions through it."""

    def __init__(self, problem: Problem, steps: slice) -> None:
        identity = np.eye(problem.system.levels)
        self._sweeper = Sweeper(problem, np.hstack([identity + 0j, 1j * identity]), steps=steps)

    def transfer(self, coefficients: RealArray) -> RealArray:
        """The window's P, (2N, 2N)."""
        self._sweeper.forward(coefficients)
        return as_real(self._sweeper.states)

    def transfer_and_guard(self, coefficients: RealArray) -> RealArray:
        """The window's P and G, (2, 2N, 2N)."""
        form = self._sweeper.guard_form(coefficients)
        return np.array([as_real(self._sweeper.states), form])


class SplitMapper:
    """Finds one window's matrices in the split scheme. That is complex-linear, so N directions are enough."""

    def __init__(self, problem: Problem, steps: slice) -> None:
        self._sweeper = SplitSweeper(problem, np.eye(problem.system.levels, dtype=np.complex128), steps=steps)

    def transfer_and_guard(self, coefficients: RealArray) -> RealArray:
        """The window's P and G, (2, 2N, 2N)."""
        form = self._sweeper.guard_form(coefficients)
        return np.array([_as_real_map(self._sweeper.states), _as_real_map(form)])


def make_mapper(problem: Problem, steps: slice) -> VerletMapper | SplitMapper:
    if problem.scheme == "split":
        return SplitMapper(problem, steps)
    return VerletMapper(problem, steps)


def composed(later: RealArray, earlier: RealArray) -> RealArray:
    """Compose two affine maps x → Ax + b. Each is the matrix [A b], which may have any number of columns b."""
    size = len(later)
    product = later[:, :size] @ earlier
    product[:, size:] += later[:, size:]
    return product


def _as_real_map(matrix: ComplexArray) -> RealArray:
    """The matrix (2N, 2N) that does to (Re ψ, Im ψ) what this one (N, N) does to ψ."""
    return as_real(np.hstack([matrix, 1j * matrix]))


def as_real(states: ComplexArray) -> RealArray:
    return np.concatenate([states.real, states.imag])


def as_complex(states: RealArray) -> ComplexArray:
    return states[: len(states) // 2] + 1j * states[len(states) // 2 :]
