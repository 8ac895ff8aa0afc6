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

from hpcqc.job.inputs import Arrays
from hpcqc.job.readers.numbers import as_numbers
from hpcqc.job.readers.sheet import parse_sheet
from hpcqc.job.readers.table import DataTable
from hpcqc.job.readers.text_arrays import parse_array, parse_kets
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.files.text import read_start, read_text
from hpcqc.runtime.limits import require_array_size
from hpcqc.runtime.units import ComplexArray

_NOT_A_KET = (
    "is a density matrix, and a target takes kets. Give a pure state's ket; for a mixed initial state, give "
    "the kets that it mixes as initial_states, and a final state for each."
)

# From objects in memory


def as_vector(value: Any, lengths: tuple[int, ...]) -> ComplexArray:
    """Return a vector of one of these lengths, from a row or a column."""
    array = as_numbers(value)
    is_row_or_column = array.size == max(array.shape, default=1)
    if array.size not in lengths or not is_row_or_column:
        raise InputError(
            f"has {_describe(array)}, but the job needs {_describe_lengths(lengths)} in one row or one column. "
            "Check both."
        )
    return array.ravel().astype(complex)


def as_square(value: Any, *sizes: int) -> ComplexArray:
    """Return a square matrix of one of these sizes."""
    array = as_numbers(value)
    if array.shape not in [(size, size) for size in sizes]:
        needed = " or ".join(f"{size} × {size}" for size in sorted(set(sizes)))
        raise InputError(f"has {_describe(array)}, but the job needs {needed}. Check it and the job.")
    return array.astype(complex)


def as_ket(value: Any, lengths: tuple[int, ...]) -> ComplexArray:
    """Return a ket of one of these lengths. A QuTiP bra stands for its ket, but a plain row is taken as it is."""
    qobj_type = getattr(value, "type", None)
    if qobj_type in ("operator-ket", "operator-bra"):
        raise InputError(_NOT_A_KET)
    array = as_numbers(value)
    _refuse_density_matrix(array)
    if qobj_type == "bra":
        array = array.conj()
    return as_vector(array, lengths)


def as_columns(value: Any, lengths: tuple[int, ...]) -> ComplexArray:
    """Return kets as columns (length, kets), from such an array, or from a list of arrays or Qobjs."""
    is_qobj = hasattr(value, "data_as")
    if is_qobj and value.type != "oper":
        value = [value]
    if isinstance(value, list | tuple) and all(hasattr(item, "shape") for item in value):
        array = as_numbers([as_ket(item, lengths) for item in value]).T
    else:
        array = as_numbers(value)
        _refuse_density_matrix(array)
    if array.ndim != 2 or len(array) not in lengths or not array.size:
        raise InputError(
            f"has {_describe(array)}, but the job needs {_describe_lengths(lengths)} rows. Give a column a state."
        )
    return array.astype(complex)


def _refuse_density_matrix(array: NDArray[Any]) -> None:
    """Kets are never taken for one: a Hermitian matrix of unit columns has a trace of 2 or more, or is indefinite."""
    if array.ndim != 2 or len(array) < 2 or len(array) != array.shape[1]:
        return
    tolerance = 5e-3  # how far typing to two decimals moves an entry
    is_hermitian = np.allclose(array, array.conj().T, rtol=0, atol=tolerance)
    has_unit_trace = abs(np.trace(array) - 1) < tolerance * len(array)
    if is_hermitian and has_unit_trace and np.linalg.eigvalsh(array)[0] > -tolerance:
        raise InputError(_NOT_A_KET)


def _describe(array: NDArray[Any]) -> str:
    sizes = [str(size) for size in array.shape if size != 1] or ["1"]
    return " × ".join(sizes) + " numbers"


def _describe_lengths(lengths: tuple[int, ...]) -> str:
    """Name one or two lengths. Of more, only the first is named, which is the usual one."""
    if len(lengths) > 2:
        return str(lengths[0])
    return " or ".join(str(length) for length in sorted(set(lengths)))


# From files


def read_vector(path: Path, lengths: tuple[int, ...]) -> ComplexArray:
    """Read a row or a column of one of these lengths."""
    array = _read_single_array(path)
    if array is None:
        array = parse_array(read_text(path))
    return as_ket(array, lengths)


def read_square(path: Path, *sizes: int) -> ComplexArray:
    """Read a matrix. It may be Quandary's one column: the real parts column by column, then the imaginary parts."""
    array = _read_single_array(path)
    if array is None:
        array = parse_array(read_text(path), wraps=False)
        size = math.isqrt(array.size // 2)
        if size in sizes and array.shape == (2 * size**2, 1):
            real, imaginary = array.reshape(2, size, size)
            array = (real + 1j * imaginary).T
    return as_square(array, *sizes)


def read_kets(path: Path, lengths: tuple[int, ...]) -> ComplexArray:
    """Read kets of one of these lengths, as columns (length, kets)."""
    array = _read_single_array(path)
    if array is None:
        array = parse_kets(read_text(path))
    return as_columns(array, lengths)


def read_table(source: Path | Any, is_name: Callable[[str], bool]) -> DataTable:
    """Read a table from a text or NumPy file, an array, or a mapping of names to arrays.

    `is_name` tells the headings of this type of table, by which a text file's header is found.
    """
    given = read_numpy(source) if isinstance(source, Path) else source
    if given is not None:
        return DataTable.from_object(given)
    return DataTable.from_sheet(parse_sheet(read_text(source)), is_name)


def read_numpy(path: Path) -> NDArray[Any] | Arrays | None:
    """Return the one array of a NumPy file, or its several by name. Return None for a file that may be text."""
    if not os.path.isfile(path):  # noqa: PTH113 (never raises)
        return None  # A pipe can be read only once, so it is left to the reader of text.
    start = read_start(path, 32)
    is_zip = start.startswith(b"PK\x03\x04")
    is_matlab = start.startswith(b"MATLAB") and b"MAT-file" in start
    if is_matlab or (is_zip and path.suffix in (".xlsx", ".ods")):
        raise InputError("is in a format that is not read. Save it as CSV, or with MATLAB's writematrix.")
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        with _damage_as_message(), path.open("rb") as file:
            return _read_npy(file)
    if is_zip:
        arrays = read_archive(path)
        return next(iter(arrays.values())) if len(arrays) == 1 else arrays
    return None


def read_archive(path: Path) -> Arrays:
    """Return the arrays of an .npz file, by their names in lower case."""
    if read_start(path, 2) != b"PK":
        raise InputError("is not an .npz file. Write it with numpy.savez.")
    arrays = {}
    with _damage_as_message(), zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with located(name), archive.open(name) as file:
                arrays[name.lower().removesuffix(".npy")] = _read_npy(file)
    return arrays


def _read_single_array(path: Path) -> NDArray[Any] | None:
    """Return the one array of a NumPy file, or the coefficients of our own export. Return None for other files."""
    arrays = read_numpy(path)
    if not isinstance(arrays, dict):
        return arrays
    if "coefficients" not in arrays:
        raise InputError(f"holds {len(arrays)} arrays. Save the one that you mean with numpy.save.")
    return arrays["coefficients"]


def _read_npy(file: IO[bytes]) -> NDArray[Any]:
    """Read an array after checking its header, since `numpy.load` would allocate whatever size that claims."""
    npy = np.lib.format
    if npy.read_magic(file) == (1, 0):
        shape, _, dtype = npy.read_array_header_1_0(file)
    else:
        shape, _, dtype = npy.read_array_header_2_0(file)
    if dtype.hasobject:
        raise InputError("holds pickled Python objects, which are never loaded. Save an array of numbers.")
    require_array_size(math.prod(shape) * max(dtype.itemsize, 8))  # Smaller types become doubles.
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


@contextmanager
def _damage_as_message() -> Iterator[None]:
    """Turn the many errors that NumPy and zipfile raise for a damaged file into one message."""
    builtin_errors = (ValueError, TypeError, EOFError, OSError, RuntimeError, SyntaxError, OverflowError)
    try:
        yield
    except InputError:
        raise
    except (*builtin_errors, tokenize.TokenError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"is a damaged NumPy file ({str(error)[:80]}). Save or copy it again.") from None
