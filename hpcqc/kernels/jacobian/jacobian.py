"""The Jacobian of the final states, by quadrature along one sweep of K orthonormal columns Φ(t).

The first E are the states. A control enters H as c·A + c̄·A†, so a step in the coefficient of carrier f and spline k
turns the final states, as far as the span of Φ(T) shows it, into Φ(T)·(I − iG)[:, :E], where

    Z = ∫ B_k(t) e^{iΩ_f t} Φ†(t) A Φ(t) dt,    G = Z + Z† for its real part, and i(Z − Z†) for its imaginary part.

G is Hermitian, so its first E columns hold R = 2KE − E² real numbers, the *residuals*, and those take R entries
of Z: its first E columns, and the rest of its first E rows. A Newton step needs only a few digits, so the products
are in single precision.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.kernels.drive.quadrature import GROUP, Singles, phases
from hpcqc.kernels.verlet.sweeper import Sweeper
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.jit import kernel
from hpcqc.runtime.mpi.overdue import is_overdue
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray, SingleArray

_CHUNK_BYTES, _FEWEST_IN_CHUNK = 1 << 19, 96  # in the cache, if that leaves the products long enough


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
    """Residual r is Re(factors[r]·G_jk), and Z_jk and Z_kj stand at own[r] and mirrored[r]."""

    own: IndexArray
    mirrored: IndexArray
    factors: NDArray[np.complex64]

    @property
    def transposed(self) -> IndexArray:
        """(R,) for each place of a Z_jk, that of Z_kj."""
        places = np.empty_like(self.own)
        places[self.own], places[self.mirrored] = self.mirrored, self.own
        return places


class Jacobian:
    """Its terms for a window of time. The residuals are scaled so that their squares add up to ‖G[:, :E]‖²/E."""

    def __init__(self, problem: Problem, window: int, windows: int, costates: int) -> None:
        self._problem, self._shape = problem, (costates, problem.columns)
        self._operators = [Operator.of(*problem.system.lowering(control)) for control in range(problem.basis.controls)]
        self._encoding = _encoding(*self._shape)
        self.residual_count = len(self._encoding.own)
        self._quadrature = problem.signal.quadrature(problem, window, windows, self._encoding.transposed)
        self._steps, self.splines = self._quadrature.steps, self._quadrature.splines

    def fill(self, coefficients: RealArray, frame: ComplexArray, out: SingleArray) -> None:
        """Set out (`splines`, 2F, R), per rad/ns. `frame` is Φ where the sweep begins, in the scheme's own picture."""
        sums = out.reshape(len(out), out.shape[1] // 2, 2 * out.shape[2]).view(np.complex64)
        sums[:] = 0
        self._integrate(coefficients, frame, sums)
        _encode(self._encoding, sums, out, np.empty(out.shape[2], np.complex64))

    def residuals(self, generators: ComplexArray) -> RealArray:
        """(..., R) of matrices (..., K, E) whose upper block is Hermitian, as that of G is."""
        flat = generators.reshape(*generators.shape[:-2], math.prod(self._shape))
        return np.asarray((self._encoding.factors * flat[..., self._encoding.own]).real)

    def _integrate(self, coefficients: RealArray, frame: ComplexArray, sums: Singles) -> None:
        """Add Z to sums (splines, F, R)."""
        raise NotImplementedError

    def _level_phases(self, steps: IndexArray) -> Singles:
        """(steps, N) from the scheme's own picture to the system's frame."""
        problem = self._problem
        return phases(np.outer(steps * (problem.basis.duration / problem.steps), -problem.picture_energies))


class PropagatorJacobian(Jacobian):
    """Störmer-Verlet steps the whole propagator forwards, from `first_step`."""

    def __init__(self, problem: Problem, window: int, windows: int, width: int | None = None) -> None:
        super().__init__(problem, window, windows, problem.system.levels)
        self.frame = completed(problem.initial, problem.system.levels)  # Φ(0)
        # A window's first snapshot is not made as the others are, so the window begins a step early.
        self.first_step = max(self._quadrature.earliest - 1, 0)
        self._sweeper = Sweeper(problem, self.frame, width, slice(self.first_step, None))
        self._phases = self._level_phases(self._steps)

    def final(self, coefficients: RealArray) -> ComplexArray:
        """After `fill`: Φ(T), in the scheme's own picture."""
        if not len(self._steps) or self._steps[-1] < self._problem.steps:
            self._sweeper.visit(coefficients, np.array([self._problem.steps]))
        return self._sweeper.states

    def _integrate(self, coefficients: RealArray, frame: ComplexArray, sums: Singles) -> None:
        self._sweeper.states = frame
        size = max(_CHUNK_BYTES // (8 * sums.shape[2]), _FEWEST_IN_CHUNK) // GROUP * GROUP
        for samples in (slice(first, first + size) for first in range(0, len(self._steps), size)):
            if is_overdue():
                break
            snapshots = self._sweeper.visit(coefficients, self._steps[samples])["lanes"]
            conjugate, moved = np.empty((2, len(snapshots), *frame.shape), np.complex64)
            _unpack(snapshots, self._phases[samples], conjugate.view(np.float32))
            seen = np.empty((len(snapshots), sums.shape[2]), np.complex64)
            for control, operator in enumerate(self._operators):
                _apply(operator, conjugate.view(np.float32), moved.view(np.float32))
                self._multiply(conjugate, moved, seen)
                self._quadrature.add(control, samples, seen, sums)

    def _multiply(self, conjugate: Singles, moved: Singles, out: Singles) -> None:
        """Set out (samples, R) to those entries of Φ†AΦ, from Φ̄ and AΦ, both (samples, rows, K)."""
        (costates, count), turned = self._shape, conjugate.swapaxes(1, 2)
        left, right = out[:, : costates * count], out[:, costates * count :]
        np.matmul(turned, moved[..., :count], out=left.reshape(len(out), costates, count))
        np.matmul(turned[:, :count], moved[..., count:], out=right.reshape(len(out), count, costates - count))


def completed(states: ComplexArray, count: int, *others: ComplexArray) -> ComplexArray:
    """(N, count) orthonormal columns. They begin with the states, and span as many of the others as they can."""
    given = np.hstack([states, *others, np.zeros((len(states), count))])[:, :count]
    frame = np.linalg.qr(given)[0]
    frame[:, : states.shape[1]] = states
    return np.asarray(frame, complex)


def _encoding(levels: int, count: int) -> Encoding:
    """Re G + Im G tells all of the Hermitian block. Below it, the two parts count separately."""
    places = np.zeros((levels, levels), np.intp)
    places[:, :count] = np.arange(levels * count).reshape(levels, count)
    places[:count, count:] = levels * count + np.arange(count * (levels - count)).reshape(count, levels - count)
    own, mirrored = (np.concatenate([part[:, :count], part[count:, :count]]).ravel() for part in (places, places.T))
    factors = np.repeat([1 - 1j, 1, -1j], [count**2, *[count * (levels - count)] * 2]) / math.sqrt(count)
    return Encoding(own, mirrored, factors.astype(np.complex64))


@kernel
def _unpack(snapshots: NDArray[Any], factors: NDArray[np.complex64], out: SingleArray) -> None:
    """Set out (samples, N, 2N) to the conjugate of Φ = u − iv in the rotating frame, its parts interleaved."""
    samples, blocks, _, _, width = snapshots.shape
    levels = out.shape[1]
    for sample in range(samples):
        for j in range(levels):
            cosine, sine, row = factors[sample, j].real, factors[sample, j].imag, out[sample, j]
            for block in range(blocks):
                u, v, part = snapshots[sample, block, 0, j], snapshots[sample, block, 1, j], row[2 * block * width :]
                for lane in range(min(width, levels - block * width)):
                    part[2 * lane] = cosine * u[lane] + sine * v[lane]
                    part[2 * lane + 1] = cosine * v[lane] - sine * u[lane]


@kernel
def _apply(operator: Operator, conjugate: SingleArray, out: SingleArray) -> None:
    """Set out to AΦ, in the layout of `_unpack`."""
    for sample in range(len(out)):
        for j in range(out.shape[1]):
            row = out[sample, j]
            for place in range(len(row)):
                row[place] = 0
        for e in range(len(operator.values)):
            row, source = out[sample, operator.rows[e]], conjugate[sample, operator.columns[e]]
            real, imaginary = operator.values[e].real, operator.values[e].imag
            for column in range(len(row) // 2):
                row[2 * column] += real * source[2 * column] + imaginary * source[2 * column + 1]
                row[2 * column + 1] += imaginary * source[2 * column] - real * source[2 * column + 1]


@kernel
def _encode(encoding: Encoding, sums: NDArray[np.complex64], out: SingleArray, spare: NDArray[np.complex64]) -> None:
    """From Z (splines, F, R) to the residuals (splines, 2F, R), which may take the same memory."""
    for k in range(sums.shape[0]):
        for f in range(sums.shape[1]):
            z = sums[k, f]
            for r in range(len(spare)):
                factor = encoding.factors[r]
                spare[r] = factor * z[encoding.own[r]] + factor.conjugate() * z[encoding.mirrored[r]]
            for r in range(len(spare)):
                out[k, 2 * f, r], out[k, 2 * f + 1, r] = spare[r].real, -spare[r].imag
