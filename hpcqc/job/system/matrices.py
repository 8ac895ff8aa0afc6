"""[system] as the user's own matrices, dense or sparse."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcqc.job.inputs import Arrays, Reader
from hpcqc.job.readers.arrays import read_archive
from hpcqc.job.readers.numbers import as_numbers
from hpcqc.job.schema.validation import nearest
from hpcqc.model.operators.system import System, Triplets
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.limits import MAX_LEVELS, require_at_most, require_memory
from hpcqc.runtime.units import IndexArray

_NAMES = ("drift", "controls", "symmetric", "antisymmetric", "essential", "collapse")
_STORED = ("energies", "rows", "columns", "coupling", "symmetric", "antisymmetric", "essential")
_TOLERANCE = 1e-10  # relative to the largest entry
_LARGEST_COLLAPSE = 30.0  # 1/√ns
_LARGEST_ENTRY = 1e6  # rad/ns; a drift in rad/s is far above it


def build_system(reader: Reader) -> tuple[System, list[Triplets]]:
    """And its collapse operators."""
    with reader.content("system.matrices", lambda path: _assemble(read_archive(path)), _assemble) as arrays:
        owners, *entries = (arrays.get(f"collapse_{part}", np.zeros(0)) for part in ("owners", *Triplets._fields))
        collapse = [Triplets(*(part[owners == owner] for part in entries)) for owner in np.unique(owners)]
        energies, rows, columns, coupling, *controls, essential = (arrays[name] for name in _STORED)
        symmetric, antisymmetric = ([Triplets(rows, columns, own).where(own != 0) for own in part] for part in controls)
        system = System.assemble(energies, Triplets(rows, columns, coupling), symmetric, antisymmetric, essential)
        return system, collapse


def _assemble(given: Any) -> Arrays:
    if not isinstance(given, Mapping):
        raise InputError(f"give an .npz file, or a dictionary, of {', '.join(_NAMES)}.")
    named = {str(name).lower(): value for name, value in given.items()}
    for name in named.keys() - set(_NAMES):
        raise InputError(f"{name}: unknown array. {nearest(name, _NAMES)}")
    if "controls" in named and (rivals := named.keys() & {"symmetric", "antisymmetric"}):
        raise InputError(f"controls: does not go with {min(rivals)}. Give Hermitian operators, or pairs, but not both.")
    first = "symmetric" if named.keys() & {"symmetric", "antisymmetric"} else "controls"
    for name in sorted({"drift", first} - named.keys()):
        raise InputError(f"{name}: this array is missing. Give drift, with controls or with symmetric.")

    with located("drift"):
        drift = _sparse(named["drift"])
        levels = drift.shape[0]
        _require_equal(drift, drift.conj().T, "is not Hermitian")
    symmetric = _controls(first, named[first], levels, sign=1)
    antisymmetric = _controls("antisymmetric", named.get("antisymmetric", [None] * len(symmetric)), levels, sign=-1)
    if len(antisymmetric) != len(symmetric):
        raise InputError(
            f"antisymmetric: has {len(antisymmetric)} matrices, and symmetric {len(symmetric)}. "
            "Give one of each for every control; either may be zero."
        )
    for control, parts in enumerate(zip(symmetric, antisymmetric, strict=True)):
        if not any(part.values.any() for part in parts):
            raise InputError(f"{first}[{control}] is zero, and so is any antisymmetric part. Remove that control.")
    with located("essential"):
        essential = _essential(named.get("essential", range(levels)), levels)

    coupling = _upper(drift, offset=1)
    entries = min(levels**2, sum(len(part.values) for part in (coupling, *symmetric, *antisymmetric)))
    require_memory(64 * entries * len(symmetric), "this system", "Use fewer controls or sparser matrices.")
    system = System.assemble(drift.diagonal().real.copy(), coupling, symmetric, antisymmetric, essential)
    stored = {name: getattr(system, name) for name in _STORED}
    return stored | (_collapse(named["collapse"], levels) if "collapse" in named else {})


def _collapse(given: Any, levels: int) -> Arrays:
    """All their entries, each with the number of its operator."""
    parts = []
    for number, value in enumerate(_listed(given)):
        with located(f"collapse[{number}]"):
            entries = _sized(value, levels).tocoo()
            if (largest := np.abs(entries.data).max(initial=0)) > _LARGEST_COLLAPSE:
                raise InputError(f"an entry of {largest:g} looks like a wrong unit. Give √rate·operator in 1/√ns.")
        parts.append(Triplets(entries.row, entries.col, entries.data))
    owners = np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])
    return {f"collapse_{name}": one for name, one in {"owners": owners, **Triplets.joined(parts)._asdict()}.items()}


def _listed(given: Any) -> list[Any]:
    """From an array (K, N, N), a list of matrices, or one matrix."""
    return list(given) if isinstance(given, list | tuple) or len(getattr(given, "shape", ())) == 3 else [given]


def _sized(value: Any, levels: int) -> Any:
    """None is zero."""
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
    if (largest := np.abs(as_numbers(matrix.data)).max(initial=0)) > _LARGEST_ENTRY:
        raise InputError(f"an entry of {largest:g} looks like a wrong unit. Give the matrices in rad/ns.")
    return matrix


def _require_equal(matrix: Any, other: Any, complaint: str) -> None:
    difference = abs(matrix - other).tocoo()
    if difference.nnz and difference.data.max() > _TOLERANCE * abs(matrix).max():
        worst = difference.data.argmax()
        row, column = int(difference.row[worst]), int(difference.col[worst])
        raise InputError(f"{complaint}: entry ({row}, {column}) is off by {difference.data[worst]:.3g}. Correct it.")


def _upper(matrix: Any, offset: int) -> Triplets:
    entries = matrix.tocoo()
    kept = entries.col >= entries.row + offset
    return Triplets(entries.row[kept], entries.col[kept], entries.data[kept])


def _controls(name: str, given: Any, levels: int, sign: int) -> list[Triplets]:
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
    valid = indices.size > 0 and indices.size == max(indices.shape, default=0) and np.isin(indices, range(levels)).all()
    if not valid or len(np.unique(indices)) < indices.size:
        raise InputError(f"is not a list of distinct levels. Give their indices, from 0 to {levels - 1}.")
    return indices.real.ravel().astype(np.intp)
