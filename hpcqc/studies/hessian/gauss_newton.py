"""The Gauss-Newton part of the infidelity's Hessian, 2JJᵀ, from the Jacobian J (D, R) of its R residuals.

It has at most R eigenvalues above zero, and they are those of the far smaller 2JᵀJ.
"""

import numpy as np

from hpcqc.runtime.limits import require_memory
from hpcqc.runtime.memory import ranks_on_node
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import RealArray, SingleArray
from hpcqc.search.results.hessian_study import ROUND_OFF, HessianStudy, Matrices, Spectrum, free_coefficients
from hpcqc.simulation.linearization import Linearization
from hpcqc.simulation.objective import DiscreteObjective
from hpcqc.simulation.resources.footprint import jacobian_bytes

_CHUNK_ROWS = 2048  # J is in single precision, and only so many rows are widened to double at once.


def gauss_newton(study: HessianStudy, ranks: Ranks) -> tuple[Spectrum, Matrices] | None:
    """Return the spectrum and the eigenvectors on the root, and None on the other ranks. Every rank calls this."""
    problem = study.job.problem
    with ranks.together():
        fix = "Ask for more memory, or optimise with fewer splines."
        bytes_per_rank = jacobian_bytes(problem, ranks.size, is_whole=True)
        require_memory(bytes_per_rank, "this Jacobian", fix)
        if ranks.is_root:  # It also holds two sets of eigenvectors (D, R), and the eigensolver's four (R, R).
            residuals = problem.dynamics.swept.jacobian_cost(problem, is_whole=True).residuals
            bytes_on_root = 16.0 * len(study.coefficients) * residuals + 32.0 * residuals**2
            require_memory(bytes_per_rank * ranks_on_node() + bytes_on_root, "this Jacobian", fix, alone=True)
    with ranks.abort_unless_shared():
        linearization = Linearization(DiscreteObjective(problem.swept, ranks), ranks, is_whole=True)
        linearization.move_to(study.coefficients)
        jacobian = linearization.matrix()
    if not ranks.is_root:
        return None

    is_free = free_coefficients(study.job, study.coefficients)
    values, vectors = _eigenpairs(jacobian)
    free_values, free_vectors = (values, vectors) if is_free.all() else _eigenpairs(jacobian[is_free])
    return Spectrum(np.zeros(0), np.zeros(0), values, is_free, free_values), Matrices(None, vectors, free_vectors)


def _eigenpairs(jacobian: SingleArray) -> tuple[RealArray, RealArray]:
    """Return all D eigenvalues of 2JJᵀ in descending order, and the eigenvectors (D, rank) of those above zero."""
    size, residuals = jacobian.shape
    chunks = [slice(first, first + _CHUNK_ROWS) for first in range(0, size, _CHUNK_ROWS)]
    gram = np.zeros((residuals, residuals))
    for chunk in chunks:
        rows = jacobian[chunk].astype(float)
        gram += rows.T @ rows

    # If JᵀJ·v = σ²·v, then J·v/σ is a unit eigenvector of JJᵀ.
    squares, right_vectors = np.linalg.eigh(gram)
    squares = squares[::-1]
    right_vectors = right_vectors[:, ::-1]
    rank = min(int(np.count_nonzero(squares > ROUND_OFF * squares[0])), size)
    scaled = right_vectors[:, :rank] / np.sqrt(squares[:rank])
    vectors = np.empty((size, rank))
    for chunk in chunks:
        vectors[chunk] = jacobian[chunk] @ scaled
    return np.pad(2 * squares[:rank], (0, size - rank)), vectors
