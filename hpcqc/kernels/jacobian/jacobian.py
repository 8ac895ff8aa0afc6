"""The Jacobian of the final states, by quadrature along one sweep of K orthonormal columns Φ(t).

The first E are the states. A control enters H as c·A + c̄·A†, so a step in the coefficient of carrier f and spline k
turns the final states, as far as the span of Φ(T) shows it, into Φ(T)·(I − iG)[:, :E], where

    Z = ∫ B_k(t) e^{iΩ_f t} Φ†(t) A Φ(t) dt,    G = Z + Z† for its real part, and i(Z − Z†) for its imaginary part.

Where the control has a curve g, the integrand has the factor g′(p(t)) too.

G is Hermitian, so its first E columns hold R = 2KE − E² real numbers, the *residuals*, and those take R entries
of Z: its first E columns, and the rest of its first E rows. A Newton step needs only a few digits, so the products
are in single precision.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.kernels.drive.quadrature import Singles, phases
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.jit import kernel
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray, SingleArray


class Operator(NamedTuple):
    """The nonzero entries of one control's A."""

    rows: IndexArray  # ascending
    columns: IndexArray
    values: NDArray[np.complex64]

    @classmethod
    def of(cls, rows: IndexArray, columns: IndexArray, values: NDArray[Any]) -> "Operator":
        order = np.argsort(rows, kind="stable")
        return cls(rows[order], columns[order], values[order].astype(np.complex64))

    def adjoint(self) -> "Operator":
        return self.of(self.columns, self.rows, self.values.conj())


class Encoding(NamedTuple):
    """Residual r is Re(factors[r]·G_jk). Among the R entries of Z, Z_jk stands at direct[r] and Z_kj at mirrored[r]."""

    direct: IndexArray
    mirrored: IndexArray
    factors: NDArray[np.complex64]

    @classmethod
    def of(cls, costates: int, states: int) -> "Encoding":
        """The encoding for K costates, of which E are the states.

        Re G + Im G tells all of the Hermitian block (E, E). Below it, the real and imaginary parts count separately.
        """
        below = states * (costates - states)  # the entries under that block
        positions = np.zeros((costates, costates), np.intp)
        positions[:, :states] = np.arange(costates * states).reshape(costates, states)
        positions[:states, states:] = costates * states + np.arange(below).reshape(states, costates - states)

        def by_residual(matrix: IndexArray) -> IndexArray:
            return np.concatenate([matrix[:, :states], matrix[states:, :states]]).ravel()

        factors = np.repeat([1 - 1j, 1, -1j], [states**2, below, below]) / math.sqrt(states)
        return cls(by_residual(positions), by_residual(positions.T), factors.astype(np.complex64))

    @property
    def transposed(self) -> IndexArray:
        """For the position of each Z_jk, that of Z_kj, (R,)."""
        positions = np.empty_like(self.direct)
        positions[self.direct] = self.mirrored
        positions[self.mirrored] = self.direct
        return positions


class Jacobian:
    """The Jacobian's terms from one of so many windows of time. A subclass says how Φ is swept.

    The residuals are scaled so that their squares add up to ‖G[:, :E]‖²/E.
    """

    def __init__(self, problem: Problem, window: int, windows: int, costates: int) -> None:
        self._problem = problem
        self._costates = costates
        self._operators = [Operator.of(*problem.system.lowering(control)) for control in range(problem.basis.controls)]
        self._encoding = Encoding.of(costates, problem.columns)
        self.residual_count = len(self._encoding.direct)
        self._quadrature = problem.signal.quadrature(problem, window, windows, self._encoding.transposed)
        self._steps = self._quadrature.steps
        self.splines = self._quadrature.splines

    def fill(self, coefficients: RealArray, frame: ComplexArray, out: SingleArray) -> None:
        """Set out (`splines`, 2F, R), per rad/ns. `frame` is Φ where the sweep begins, in the scheme's own picture."""
        splines, parts, residuals = out.shape
        sums = out.reshape(splines, parts // 2, 2 * residuals).view(np.complex64)
        sums[:] = 0
        self._slopes = self._curve_slopes(coefficients)
        self._integrate(coefficients, frame, sums)
        _encode(self._encoding, sums, out, np.empty(residuals, np.complex64))

    def residuals(self, generators: ComplexArray) -> RealArray:
        """The residuals (..., R) of matrices (..., K, E) whose upper block is Hermitian, as that of G is."""
        flat = generators.reshape(*generators.shape[:-2], self._costates * self._problem.columns)
        return np.asarray((self._encoding.factors * flat[..., self._encoding.direct]).real)

    def _integrate(self, coefficients: RealArray, frame: ComplexArray, sums: Singles) -> None:
        """Add Z to sums (splines, F, R)."""
        raise NotImplementedError

    def _curve_slopes(self, coefficients: RealArray) -> dict[int, SingleArray]:
        """g′ (nodes, 1) of each control that has a curve."""
        problem = self._problem
        if not problem.system.curves:
            return {}
        times = self._steps * (problem.basis.duration / problem.steps)
        slopes = problem.system.curve_slopes(problem.signal.received(coefficients)(times).T).astype(np.float32)
        return {control: slopes[:, control, None] for control in problem.system.curves}

    def _add(self, control: int, nodes: slice, overlaps: Singles, sums: Singles) -> None:
        """Add one control's Φ†AΦ (nodes, R) to the sums. The overlaps may be overwritten."""
        if control in self._slopes:
            overlaps *= self._slopes[control][nodes]
        self._quadrature.add(control, nodes, overlaps, sums)

    def _level_phases(self, steps: IndexArray) -> Singles:
        """The phases (steps, N) that take states from the scheme's own picture to the system's frame."""
        problem = self._problem
        times = steps * (problem.basis.duration / problem.steps)
        return phases(np.outer(times, -problem.picture_energies))


def completed(states: ComplexArray, count: int, *others: ComplexArray) -> ComplexArray:
    """Orthonormal columns (N, count) that begin with the states, and span as many of the others as they can."""
    given = np.hstack([states, *others, np.zeros((len(states), count))])[:, :count]
    frame, _ = np.linalg.qr(given)
    frame[:, : states.shape[1]] = states
    return np.asarray(frame, complex)


@kernel
def _encode(encoding: Encoding, sums: NDArray[np.complex64], out: SingleArray, scratch: NDArray[np.complex64]) -> None:
    """Turn Z (splines, F, R) into the residuals (splines, 2F, R), which may take the same memory."""
    for k in range(sums.shape[0]):
        for f in range(sums.shape[1]):
            z = sums[k, f]
            for r in range(len(scratch)):
                factor = encoding.factors[r]
                scratch[r] = factor * z[encoding.direct[r]] + factor.conjugate() * z[encoding.mirrored[r]]
            for r in range(len(scratch)):
                out[k, 2 * f, r] = scratch[r].real
                out[k, 2 * f + 1, r] = -scratch[r].imag
