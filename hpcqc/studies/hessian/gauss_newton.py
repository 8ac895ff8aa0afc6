"""The Gauss-Newton part of the infidelity's Hessian, 2JJᵀ, from one Jacobian.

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

_CHUNK = 2048


def gauss_newton(study: HessianStudy, ranks: Ranks) -> tuple[Spectrum, Matrices] | None:
    """Collective. Only the root gets the answer."""
    problem, size = study.job.problem, len(study.coefficients)
    with ranks.together():
        residuals = problem.dynamics.swept.jacobian_cost(problem, is_whole=True).residuals
        on_root = 16.0 * size * residuals + 32.0 * residuals**2
        fix = "Ask for more memory, or optimise with fewer splines."
        needed = jacobian_bytes(problem, ranks.size, is_whole=True)
        require_memory(needed, "this Jacobian", fix)
        if ranks.is_root:
            require_memory(needed * ranks_on_node() + on_root, "this Jacobian", fix, alone=True)
    with ranks.abort_unless_shared():
        linearization = Linearization(DiscreteObjective(problem.swept, ranks), ranks, is_whole=True)
        linearization.move_to(study.coefficients)
        jacobian = linearization.matrix()
    if not ranks.is_root:
        return None
    free = free_coefficients(study.job, study.coefficients)
    values, vectors = _eigenpairs(jacobian)
    free_values, free_vectors = (values, vectors) if free.all() else _eigenpairs(jacobian[free])
    return Spectrum(np.zeros(0), np.zeros(0), values, free, free_values), Matrices(None, vectors, free_vectors)


def _eigenpairs(jacobian: SingleArray) -> tuple[RealArray, RealArray]:
    """Of 2JJᵀ for J (D, R): all D eigenvalues, descending, and the eigenvectors (D, rank) of those above zero."""
    gram = np.zeros((jacobian.shape[1],) * 2)
    for first in range(0, len(jacobian), _CHUNK):
        rows = jacobian[first : first + _CHUNK].astype(float)
        gram += rows.T @ rows
    squares, small = (part[..., ::-1] for part in np.linalg.eigh(gram))
    rank = min(int(np.count_nonzero(squares > ROUND_OFF * squares[0])), len(jacobian))
    vectors, scaled = np.empty((len(jacobian), rank)), small[:, :rank] / np.sqrt(squares[:rank])
    for first in range(0, len(jacobian), _CHUNK):
        vectors[first : first + _CHUNK] = jacobian[first : first + _CHUNK] @ scaled
    return np.pad(2 * squares[:rank], (0, len(jacobian) - rank)), vectors
