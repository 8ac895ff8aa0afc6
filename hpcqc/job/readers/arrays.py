"""Vectors and matrices from .npy, .npz or text files, or from objects in memory. Nothing is ever unpickled."""

import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.job.readers.numbers import as_numbers
from hpcqc.job.readers.sheet import parse_sheet
from hpcqc.job.readers.table import DataTable
from hpcqc.job.readers.text_arrays import parse_array, parse_kets
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.files.text import read_start, read_text
from hpcqc.runtime.limits import require_array_size
from hpcqc.runtime.units import ComplexArray

_NPY, _ZIP = b"\x93NUMPY", b"PK"
_SHEETS = (".xlsx", ".ods")
_TYPED = 5e-3  # how far typing to two decimals moves an entry


def as_vector(value: Any, lengths: tuple[int, ...]) -> ComplexArray:
    array = as_numbers(value)
    if array.size not in lengths or array.size != max(array.shape, default=1):
        raise InputError(
            f"has {_describe(array)}, but the job needs {_counts(lengths)} in one row or one column. Check both."
        )
    return array.ravel().astype(complex)


def as_square(value: Any, *sizes: int) -> ComplexArray:
    array = as_numbers(value)
    if array.shape not in [(size, size) for size in sizes]:
        raise InputError(f"has {_describe(array)}, but the job needs {_squares(sizes)}. Check it and the job.")
    return array.astype(complex)


def as_ket(value: Any, lengths: tuple[int, ...]) -> ComplexArray:
    """A QuTiP bra stands for its ket. A plain row is taken as it is."""
    kind = getattr(value, "type", None)
    if kind in ("operator-ket", "operator-bra"):
        raise _density_error()
    array = as_numbers(value)
    _refuse_density(array)
    return as_vector(array.conj() if kind == "bra" else array, lengths)


def as_columns(value: Any, lengths: tuple[int, ...]) -> ComplexArray:
    """From an array of columns of one of these lengths, or from a list of kets that are arrays or Qobjs."""
    if hasattr(value, "data_as") and value.type != "oper":
        value = [value]
    if isinstance(value, list | tuple) and all(hasattr(item, "shape") for item in value):
        array = as_numbers([as_ket(item, lengths) for item in value]).T
    else:
        _refuse_density(array := as_numbers(value))
    if array.ndim != 2 or len(array) not in lengths or not array.size:
        raise InputError(f"has {_describe(array)}, but the job needs {_counts(lengths)} rows. Give a column a state.")
    return array.astype(complex)


def _refuse_density(array: NDArray[Any]) -> None:
    """Columns of norm 1 cannot make one: a Hermitian matrix of them has a trace of at least 2, or is indefinite."""
    is_square = array.ndim == 2 and 1 < len(array) == array.shape[1]
    is_hermitian = is_square and np.allclose(array, array.conj().T, rtol=0, atol=_TYPED)
    if is_hermitian and abs(np.trace(array) - 1) < _TYPED * len(array) and np.linalg.eigvalsh(array)[0] > -_TYPED:
        raise _density_error()


def _density_error() -> InputError:
    return InputError(
        "is a density matrix, and a target takes kets. Give a pure state's ket; for a mixed initial state, give "
        "the kets that it mixes as initial_states, and a final state for each."
    )


def _describe(array: NDArray[Any]) -> str:
    sizes = [size for size in array.shape if size != 1] or [1]
    return f"{' × '.join(map(str, sizes))} numbers"


def _squares(sizes: tuple[int, ...]) -> str:
    return " or ".join(f"{size} × {size}" for size in sorted(set(sizes)))


def _counts(lengths: tuple[int, ...]) -> str:
    """Of many, the first is the usual one."""
    return " or ".join(map(str, sorted(set(lengths if len(lengths) <= 2 else lengths[:1]))))


def read_vector(path: Path, lengths: tuple[int, ...]) -> ComplexArray:
    """A row or a column of one of these lengths."""
    array = _read_binary(path)
    return as_ket(parse_array(read_text(path)) if array is None else array, lengths)


def read_square(path: Path, *sizes: int) -> ComplexArray:
    """A matrix, or Quandary's one column: the real parts column by column, then the imaginary parts."""
    array = _read_binary(path)
    if array is None:
        array = parse_array(read_text(path), wraps=False)
        size = math.isqrt(array.size // 2)
        if size in sizes and array.shape == (2 * size**2, 1):
            real, imaginary = array.reshape(2, size, size)
            array = (real + 1j * imaginary).T
    return as_square(array, *sizes)


def read_kets(path: Path, lengths: tuple[int, ...]) -> ComplexArray:
    array = _read_binary(path)
    return as_columns(parse_kets(read_text(path)) if array is None else array, lengths)


def read_table(source: Path | Any, is_name: Callable[[str], bool]) -> DataTable:
    """From a file of text or of NumPy's, an array, or a mapping of names to arrays."""
    given = read_numpy(source) if isinstance(source, Path) else source
    return (
        DataTable.from_sheet(parse_sheet(read_text(source)), is_name) if given is None else DataTable.from_object(given)
    )


def read_archive(path: Path) -> dict[str, NDArray[Any]]:
    """The arrays of an .npz file, by their names in lower case."""
    if read_start(path, len(_ZIP)) != _ZIP:
        raise InputError("is not an .npz file. Write it with numpy.savez.")
    arrays = {}
    with _binary_errors(), zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with located(name), archive.open(name) as member:
                arrays[name.lower().removesuffix(".npy")] = _read_npy(member)
    return arrays


def _read_binary(path: Path) -> NDArray[Any] | None:
    """The one array of a NumPy file, or None for any other file."""
    arrays = read_numpy(path)
    if not isinstance(arrays, dict):
        return arrays
    if "coefficients" not in arrays:
        raise InputError(f"holds {len(arrays)} arrays. Save the one that you mean with numpy.save.")
    return arrays["coefficients"]


def read_numpy(path: Path) -> NDArray[Any] | dict[str, NDArray[Any]] | None:
    """The one array of a NumPy file, or its several by name; or None for any other file."""
    start = read_start(path, len(_NPY)) if os.path.isfile(path) else b""  # noqa: PTH113 (a pipe reads only once)
    if (start == b"MATLAB" and b"MAT-file" in read_start(path, 32)) or (
        start.startswith(_ZIP) and path.suffix in _SHEETS
    ):
        raise InputError("is in a format that is not read. Save it as CSV, or with MATLAB's writematrix.")
    if start == _NPY:
        with _binary_errors(), path.open("rb") as file:
            return _read_npy(file)
    if not start.startswith(_ZIP + b"\x03\x04"):
        return None
    arrays = read_archive(path)
    return next(iter(arrays.values())) if len(arrays) == 1 else arrays


def _read_npy(file: IO[bytes]) -> NDArray[Any]:
    """The header is checked first, since it can claim any size."""
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError("holds pickled Python objects, which are never loaded. Save an array of numbers.")
    require_array_size(math.prod(shape) * max(dtype.itemsize, 8))
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


@contextmanager
def _binary_errors() -> Iterator[None]:
    damage = (ValueError, TypeError, EOFError, OSError, RuntimeError, SyntaxError, OverflowError)
    try:
        yield
    except InputError:
        raise
    except (*damage, tokenize.TokenError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"is a damaged NumPy file ({str(error)[:80]}). Save or copy it again.") from None
