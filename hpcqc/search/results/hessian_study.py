"""What a Hessian study finds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from hpcqc.job.job import Job
from hpcqc.runtime.units import MaskArray, RealArray
from hpcqc.search.results.text import hessian_text

HessianMethod = Literal["differences", "gauss-newton"]
LEFT_OUT = "the guard and other terms, any decoherence, and the final states' curvature, so no eigenvalue is negative"

ROUND_OFF = 1e-12  # of the largest eigenvalue: the square of single precision's

_UNFINISHED = "the study is not finished; resume it first"
_AT_BOUND = 1e-3  # of the box; an interior-point method never quite gets there


class Matrices(NamedTuple):
    """Gauss-Newton has only the eigenvectors whose eigenvalues are above zero, and they stand for its matrix."""

    matrix: RealArray | None  # (D, D) L, unsymmetrised
    eigenvectors: RealArray  # (D, D) column k belongs to eigenvalue k
    free_eigenvectors: RealArray  # (free, free)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """For each ε the Frobenius norms of L's two parts; for the best ε the eigenvalues of L_s, descending."""

    symmetric_norms: RealArray
    antisymmetric_norms: RealArray
    eigenvalues: RealArray
    free: MaskArray  # (D,) the coefficients that are not at a bound
    free_eigenvalues: RealArray

    @property
    def chosen(self) -> int:
        """The index of the ε with the least asymmetry."""
        return int(self.antisymmetric_norms.argmin())

    def largest_gap(self) -> tuple[int, float]:
        """How many eigenvalues lie above the largest drop, and its ratio. The noise about zero is no drop."""
        values = self.eigenvalues
        if not self.antisymmetric_norms.size:
            return _gauss_newton_gap(values)
        return _largest_drop(values, max(-values[-1], self.antisymmetric_norms.min(), ROUND_OFF * values[0]))


def _largest_drop(values: RealArray, floor: float) -> tuple[int, float]:
    """How many values lie above the largest drop, and its ratio, with those below the floor raised to it."""
    ratios = values[:-1] / np.maximum(values[1:], max(floor, 1e-300))
    return int(ratios.argmax()) + 1, float(ratios.max())


def _gauss_newton_gap(values: RealArray) -> tuple[int, float]:
    """The terms that 2JJᵀ leaves out hide its smallest eigenvalues first, so the highest clear drop counts.

    A large gate's spectrum falls smoothly through many decades before that comes.
    """
    for depth in np.geomspace(1e-3, ROUND_OFF, 10):
        above, ratio = _largest_drop(values, depth * values[0])
        if ratio >= 10:
            break
    if values[above] > 0:
        ratio = float(values[above - 1] / values[above])
    return above, ratio


def free_coefficients(job: Job, coefficients: RealArray) -> MaskArray:
    """Which coefficients (D,) can move, and are not at a bound."""
    lower, upper = job.problem.bounds
    is_free = np.minimum(coefficients - lower, upper - coefficients) >= _AT_BOUND * (upper - lower) / 2
    return np.asarray(is_free & job.problem.movable)


def analyse(matrices: RealArray, job: Job, coefficients: RealArray) -> tuple[Spectrum, Matrices]:
    """Choose the most symmetric of the difference quotients L (ε, D, D), and find its symmetric part's spectrum."""
    symmetric = np.array([np.linalg.norm(matrix + matrix.T) / 2 for matrix in matrices])
    antisymmetric = np.array([np.linalg.norm(matrix - matrix.T) / 2 for matrix in matrices])
    matrix = matrices[antisymmetric.argmin()]
    symmetric_part = (matrix + matrix.T) / 2
    values, vectors = np.linalg.eigh(symmetric_part)
    free = free_coefficients(job, coefficients)
    if free.all():
        free_values, free_vectors = values, vectors
    else:
        free_values, free_vectors = np.linalg.eigh(symmetric_part[np.ix_(free, free)])
    spectrum = Spectrum(symmetric, antisymmetric, values[::-1], free, free_values[::-1])
    return spectrum, Matrices(matrix, vectors[:, ::-1], free_vectors[:, ::-1])


@dataclass(frozen=True, eq=False, repr=False)
class HessianStudy:
    """What `hessian` returns, in ns²/rad². Until `status` is "done", only the counts are there.

    A study that has a file reads `matrix` and `eigenvectors` from it when asked, so only ranks that ask hold them.
    """

    job: Job
    coefficients: RealArray
    epsilons: tuple[float, ...]  # none for Gauss-Newton
    status: Literal["done", "stopped", "running"]
    columns_done: int
    run: dict[str, Any]  # seconds, ranks, ranks_per_group
    spectrum: Spectrum | None
    read_matrices: Callable[[], Matrices] | None

    @property
    def method(self) -> HessianMethod:
        return "differences" if self.epsilons else "gauss-newton"

    @property
    def finished(self) -> Spectrum:
        if self.spectrum is None:
            raise ValueError(_UNFINISHED)
        return self.spectrum

    @cached_property
    def _matrices(self) -> Matrices:
        if self.spectrum is None or self.read_matrices is None:
            raise ValueError(_UNFINISHED)
        return self.read_matrices()

    @property
    def epsilon(self) -> float:
        """The ε with the least asymmetry, which gives the matrix."""
        if not self.epsilons:
            raise ValueError("a Gauss-Newton study takes no differences, so it has no epsilon")
        return self.epsilons[self.finished.chosen]

    @property
    def matrix(self) -> RealArray:
        """The Hessian (D, D), not symmetrised."""
        matrix, vectors, _ = self._matrices
        if matrix is None:
            return np.asarray(vectors * self.eigenvalues[: vectors.shape[1]] @ vectors.T)
        return matrix

    @property
    def eigenvalues(self) -> RealArray:
        """The eigenvalues (D,) of the symmetric part, descending."""
        return self.finished.eigenvalues

    @property
    def eigenvectors(self) -> RealArray:
        """Column k belongs to eigenvalue k."""
        return self._matrices.eigenvectors

    def __repr__(self) -> str:
        return hessian_text(self.summary())

    def summary(self) -> dict[str, Any]:
        """The figures as `--json` prints them."""
        size = len(self.coefficients)
        figures = {
            "status": self.status,
            "method": self.method,
            "coefficients": size,
            "columns_done": self.columns_done,
            "columns": size * len(self.epsilons),
            "steps": self.job.problem.steps,
            **self.run,
        }
        spectrum = self.spectrum
        if spectrum is None:
            return figures
        rows = zip(self.epsilons, spectrum.symmetric_norms.tolist(), spectrum.antisymmetric_norms.tolist(), strict=True)
        table = [dict(zip(("epsilon", "symmetric_norm", "antisymmetric_norm"), row, strict=True)) for row in rows]
        figures |= table[spectrum.chosen] if table else {"leaves_out": LEFT_OUT}
        gap_after, gap_ratio = spectrum.largest_gap()
        return figures | {
            "table": table,
            "negative": int((spectrum.eigenvalues < 0).sum()),
            "gap_after": gap_after,
            "gap_ratio": gap_ratio,
            "eigenvalues": spectrum.eigenvalues.tolist(),
            "free": int(spectrum.free.sum()),
            "free_negative": int((spectrum.free_eigenvalues < 0).sum()),
            "free_eigenvalues": spectrum.free_eigenvalues.tolist(),
        }
