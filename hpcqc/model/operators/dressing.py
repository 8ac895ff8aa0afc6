"""The drift's eigenstates, each labelled by the bare state that it is nearest to."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.model.operators.system import System
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

_LEAST_SHARE = 0.6  # of an eigenstate in its bare state. At a half, two labels would fit it equally well.

# Within either bound, all of a block's eigenstates cost less than an iteration for each label.
_DENSE_LEVELS = 300
_DENSE_LEVELS_PER_LABEL = 16

# In units of the largest coupling:
_RESIDUAL = 1e-10  # ‖Hx − θx‖ of an eigenstate
_LEAST_DETUNING = 1e-3  # in the preconditioner, since the couplings move the levels by more than this anyway

_MOST_VECTORS = 300  # in Davidson's subspace. A clear label takes some tens.
_FIX = 'Detune the qudits, weaken the coupling, or use basis = "bare".'


def dressed_states(system: System, labels: IndexArray) -> ComplexArray:
    """The eigenstates (N, labels) that these bare levels label. Each has a positive amplitude on its own label.

    Levels that the drift does not join are solved apart, so a chance degeneracy between them mixes nothing.
    """
    from scipy.sparse import csgraph, csr_array

    rows, columns, values = system.matrix(system.elements.coupling)
    if not values.imag.any():
        values = values.real
    upper = csr_array((values, (rows, columns)), (system.levels, system.levels))
    _, blocks = csgraph.connected_components(abs(upper), directed=False)
    states = np.zeros((system.levels, len(labels)), complex)
    for block in np.unique(blocks[labels]):
        levels = np.flatnonzero(blocks == block)
        wanted = np.flatnonzero(blocks[labels] == block)
        positions = np.searchsorted(levels, labels[wanted])
        is_dense = len(levels) <= max(_DENSE_LEVELS, _DENSE_LEVELS_PER_LABEL * len(wanted))
        solve = _by_diagonalizing if is_dense else _by_iterating
        vectors = solve(upper[levels][:, levels], system.energies[levels], positions, labels[wanted])
        amplitudes = vectors[positions, np.arange(len(wanted))]
        states[np.ix_(levels, wanted)] = vectors * np.hypot(amplitudes.real, amplitudes.imag) / amplitudes
    return states


def _require_clear(amplitude: complex, label: int) -> None:
    share = abs(amplitude) ** 2
    if share < _LEAST_SHARE:
        raise InputError(
            f"the dressed states' labels are ambiguous: no eigenstate of the drift has more than {share:.0%} "
            f"of level {label}. {_FIX}"
        )


def _by_diagonalizing(upper: Any, energies: RealArray, positions: IndexArray, labels: IndexArray) -> NDArray[Any]:
    """The eigenvectors (n, labels) of a block with this sparse upper triangle (n, n) and this diagonal (n,).

    The labels are levels of the whole system, and lie at these positions in the block.
    """
    _, vectors = np.linalg.eigh(upper.toarray() + np.diag(energies), "U")
    nearest = np.abs(vectors[positions]).argmax(axis=1)
    for amplitude, label in zip(vectors[positions, nearest], labels, strict=True):
        _require_clear(amplitude, label)
    return vectors[:, nearest]


def _by_iterating(upper: Any, energies: RealArray, positions: IndexArray, labels: IndexArray) -> NDArray[Any]:
    """Find the same eigenvectors as `_by_diagonalizing`, one label at a time, with no dense matrix."""
    unit = abs(upper).max()
    coupling = (upper + upper.conj().T).tocsr() / unit
    vectors = np.empty((len(labels), len(energies)), coupling.dtype)
    for vector, position, label in zip(vectors, positions, labels, strict=True):
        vector[:] = _davidson(coupling, (energies - energies[position]) / unit, position, label)
        _require_clear(vector[position], label)
    # Two states with a gap g overlap by up to residual / g. Löwdin's X(X†X)^(−1/2) moves them least in mending that.
    weights, axes = np.linalg.eigh(vectors.conj() @ vectors.T)
    return np.asarray(vectors.T @ (axes / np.sqrt(weights) @ axes.conj().T))


def _davidson(coupling: Any, detunings: RealArray, position: int, label: int) -> NDArray[Any]:
    """The eigenvector (n,) of H = diag(detunings) + coupling that has the most of the unit vector at `position`.

    Davidson's subspace begins with that unit vector, and grows by (diag(H) − θ)⁻¹(Hx − θx). The Ritz pair (θ, x) is
    chosen by its overlap and not by its energy, so it may lie anywhere in the spectrum, however near to another.
    """
    basis = np.empty((_MOST_VECTORS, len(detunings)), coupling.dtype)  # orthonormal rows
    projected = np.zeros((_MOST_VECTORS, _MOST_VECTORS), coupling.dtype)  # the upper triangle of H in that basis
    added = np.zeros(len(detunings), coupling.dtype)
    added[position] = 1
    for size in range(1, _MOST_VECTORS + 1):
        basis[size - 1] = added
        projected[:size, size - 1] = _overlaps(basis[:size], coupling @ added + detunings * added)
        values, ritz = np.linalg.eigh(projected[:size, :size], "U")
        nearest = np.abs(ritz[0]).argmax()
        vector = ritz[:, nearest] @ basis[:size]
        offsets = detunings - values[nearest]
        residual = coupling @ vector + offsets * vector
        if np.linalg.norm(residual) <= _RESIDUAL:
            return np.asarray(vector)
        correction = residual / np.copysign(np.maximum(np.abs(offsets), _LEAST_DETUNING), offsets)
        added = _outside(basis[:size], correction)
        if np.linalg.norm(added) < 1e-6 * np.linalg.norm(correction):
            # The correction adds nothing new, as happens between evenly spaced levels.
            added = _outside(basis[:size], residual)
        added /= np.linalg.norm(added)
    raise InputError(
        f"the dressed states' labels are ambiguous: level {label} is mixed with too many others "
        f"to find an eigenstate of the drift for it. {_FIX}"
    )


def _overlaps(rows: NDArray[Any], vector: NDArray[Any]) -> NDArray[Any]:
    """⟨row|vector⟩ for each row, without making a conjugate copy of the rows."""
    return np.asarray((rows @ vector.conj()).conj())


def _outside(basis: NDArray[Any], vector: NDArray[Any]) -> NDArray[Any]:
    """The part of the vector that is orthogonal to these orthonormal rows. A second pass removes the rounding."""
    for _ in range(2):
        vector = vector - _overlaps(basis, vector) @ basis
    return vector
