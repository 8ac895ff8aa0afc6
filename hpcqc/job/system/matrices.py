"""[system] as the user's own matrices, dense or sparse."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcqc.job.inputs import Arrays, Reader
from hpcqc.job.readers.arrays import read_archive
from hpcqc.job.readers.numbers import as_numbers
from hpcqc.job.schema.validation import nearest
from hpcqc.model.operators.system import System
from hpcqc.model.operators.triplets import Triplets
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.limits import MAX_LEVELS, require_at_most, require_memory
from hpcqc.runtime.units import IndexArray

_NAMES = ("drift", "controls", "symmetric", "antisymmetric", "essential", "collapse")
_STORED = ("energies", "rows", "columns", "coupling", "symmetric", "antisymmetric", "essential")


def build_system(reader: Reader) -> tuple[System, list[Triplets]]:
    """The system of the job's matrices, and its collapse operators."""
    with reader.content("system.matrices", lambda path: _assemble(read_archive(path)), _assemble) as arrays:
        coupling = Triplets(arrays["rows"], arrays["columns"], arrays["coupling"])
        symmetric = _stored_controls(arrays, "symmetric")
        antisymmetric = _stored_controls(arrays, "antisymmetric")
        system = System.assemble(arrays["energies"], coupling, symmetric, antisymmetric, arrays["essential"])
        return system, _stored_collapse(arrays)


def _stored_controls(arrays: Arrays, name: str) -> list[Triplets]:
    return [Triplets(arrays["rows"], arrays["columns"], values).where(values != 0) for values in arrays[name]]


def _stored_collapse(arrays: Arrays) -> list[Triplets]:
    if "collapse_owners" not in arrays:
        return []
    owners = arrays["collapse_owners"]
    entries = Triplets(*(arrays[f"collapse_{part}"] for part in Triplets._fields))
    return [entries.where(owners == owner) for owner in np.unique(owners)]


def _by_name(given: Any) -> dict[str, Any]:
    """The user's arrays by their names in lower case, if those make up a system."""
    if not isinstance(given, Mapping):
        raise InputError(f"give an .npz file, or a dictionary, of {', '.join(_NAMES)}.")
    named = {str(name).lower(): value for name, value in given.items()}
    if unknown := named.keys() - set(_NAMES):
        raise InputError(f"{min(unknown)}: unknown array. {nearest(min(unknown), _NAMES)}")
    pairs = named.keys() & {"symmetric", "antisymmetric"}
    if "controls" in named and pairs:
        raise InputError(f"controls: does not go with {min(pairs)}. Give Hermitian operators, or pairs, but not both.")
    if missing := {"drift", "symmetric" if pairs else "controls"} - named.keys():
        raise InputError(f"{min(missing)}: this array is missing. Give drift, with controls or with symmetric.")
    return named


def _assemble(given: Any) -> Arrays:
    """Check the user's matrices, and turn them into the arrays that a result stores."""
    named = _by_name(given)
    hermitian_name = "controls" if "controls" in named else "symmetric"
    with located("drift"):
        drift = _sparse(named["drift"])
        levels = drift.shape[0]
        _require_equal(drift, drift.conj().T, "is not Hermitian")
    symmetric = _controls(hermitian_name, named[hermitian_name], levels, sign=1)
    antisymmetric = _controls("antisymmetric", named.get("antisymmetric", [None] * len(symmetric)), levels, sign=-1)
    if len(antisymmetric) != len(symmetric):
        raise InputError(
            f"antisymmetric: has {len(antisymmetric)} matrices, and symmetric {len(symmetric)}. "
            "Give one of each for every control; either may be zero."
        )
    for control, parts in enumerate(zip(symmetric, antisymmetric, strict=True)):
        if not any(part.values.any() for part in parts):
            raise InputError(
                f"{hermitian_name}[{control}] is zero, and so is any antisymmetric part. Remove that control."
            )
    with located("essential"):
        essential = _essential(named.get("essential", range(levels)), levels)

    coupling = _upper(drift, offset=1)
    entries = min(levels**2, sum(len(part.values) for part in (coupling, *symmetric, *antisymmetric)))
    require_memory(64 * entries * len(symmetric), "this system", "Use fewer controls or sparser matrices.")
    system = System.assemble(drift.diagonal().real.copy(), coupling, symmetric, antisymmetric, essential)
    stored = {name: getattr(system, name) for name in _STORED}
    if "collapse" in named:
        stored |= _collapse(named["collapse"], levels)
    return stored


def _collapse(given: Any, levels: int) -> Arrays:
    """The entries of all the collapse operators, each with the number of its operator."""
    parts = []
    for number, value in enumerate(_listed(given)):
        with located(f"collapse[{number}]"):
            entries = _sized(value, levels).tocoo()
            largest = np.abs(entries.data).max(initial=0)
            if largest > 30:  # a lifetime of about a picosecond
                raise InputError(f"an entry of {largest:g} looks like a wrong unit. Give √rate·operator in 1/√ns.")
        parts.append(Triplets(entries.row, entries.col, entries.data))
    owners = np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])
    arrays = {"owners": owners, **Triplets.joined(parts)._asdict()}
    return {f"collapse_{name}": array for name, array in arrays.items()}


def _listed(given: Any) -> list[Any]:
    """A list of matrices, from an array (K, N, N), a list, or one matrix."""
    return list(given) if isinstance(given, list | tuple) or len(getattr(given, "shape", ())) == 3 else [given]


def _sized(value: Any, levels: int) -> Any:
    """The value as a sparse matrix of the drift's size. None stands for zero."""
    from scipy import sparse

    matrix = _sparse(sparse.csr_array((levels, levels)) if value is None else value)
    if matrix.shape[0] != levels:
        raise InputError(f"has the shape {matrix.shape}, and drift ({levels}, {levels}). Make them agree.")
    return matrix


def _sparse(value: Any) -> Any:
    from scipy import sparse

    if hasattr(value, "data_as"):  # a QuTiP Qobj
        value = value.to("csr").data_as("csr_matrix")
    if not sparse.issparse(value):
        value = as_numbers(value)
    if value.ndim != 2 or value.shape[0] != value.shape[1] or value.shape[0] < 2:
        raise InputError(f"has the shape {value.shape}. Give a square matrix of two levels or more.")
    require_at_most(value.shape[0], MAX_LEVELS, "levels", "Truncate the system.")
    matrix = sparse.csr_array(value, dtype=complex)
    largest = np.abs(as_numbers(matrix.data)).max(initial=0)
    if largest > 1e6:  # A drift in rad/s is far above this.
        raise InputError(f"an entry of {largest:g} looks like a wrong unit. Give the matrices in rad/ns.")
    return matrix


def _require_equal(matrix: Any, other: Any, complaint: str) -> None:
    """Refuse two sparse matrices that differ by more than round-off, and name the worst entry."""
    difference = abs(matrix - other).tocoo()
    if difference.nnz and difference.data.max() > 1e-10 * abs(matrix).max():
        worst = difference.data.argmax()
        row, column = int(difference.row[worst]), int(difference.col[worst])
        raise InputError(f"{complaint}: entry ({row}, {column}) is off by {difference.data[worst]:.3g}. Correct it.")


def _upper(matrix: Any, offset: int) -> Triplets:
    entries = matrix.tocoo()
    kept = entries.col >= entries.row + offset
    return Triplets(entries.row[kept], entries.col[kept], entries.data[kept])


def _controls(name: str, given: Any, levels: int, sign: int) -> list[Triplets]:
    """The upper triangles of Hermitian matrices, or with the sign −1 of real antisymmetric ones."""
    matrices = _listed(given)
    if not matrices:
        raise InputError(f"{name}: holds no matrix. Give one for each control.")
    parts = []
    for control, value in enumerate(matrices):
        with located(f"{name}[{control}]"):
            matrix = _sized(value, levels)
            if sign < 0:
                _require_equal(matrix, matrix.real, "is not real")
            wanted = "Hermitian" if name == "controls" or matrix.imag.count_nonzero() else name
            _require_equal(matrix, sign * matrix.conj().T, f"is not {wanted}")
            parts.append(_upper((matrix + sign * matrix.conj().T) / 2, offset=0 if sign > 0 else 1))
    return parts


def _essential(given: Any, levels: int) -> IndexArray:
    indices = as_numbers(given)
    is_list = indices.size > 0 and indices.size == max(indices.shape, default=0)
    are_levels = is_list and np.isin(indices, range(levels)).all()
    if not are_levels or len(np.unique(indices)) < indices.size:
        raise InputError(f"is not a list of distinct levels. Give their indices, from 0 to {levels - 1}.")
    return indices.real.ravel().astype(np.intp)
