"""What our HDF5 formats have in common: their names and versions, and how they are opened."""

import fcntl
import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.files.file_types import FileType, non_hdf5_type, wrong_type
from hpcqc.runtime.files.text import read_start
from hpcqc.runtime.limits import require_array_size

FORMAT_VERSION = 3
# The values of the attribute `format`.
RESULT = "hpcqc-result"
HESSIAN = "hpcqc-hessian"

_FILE_TYPES = {RESULT: FileType.RESULT, HESSIAN: FileType.HESSIAN}
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_JLD2_OFFSET = 512  # Julia's .jld2 files have a header of their own before the signature.


class DamagedError(InputError):
    """The file was cut short, or is spoilt inside."""


def is_hdf5(path: Path) -> bool:
    """Whether the file has HDF5's signature. It is False for an unreadable file, whose next reader will say why."""
    if not os.path.isfile(path):  # noqa: PTH113 (never raises)
        return False
    try:
        start = read_start(path, _JLD2_OFFSET + len(_SIGNATURE))
    except InputError:
        return False
    return start.startswith(_SIGNATURE) or start.startswith(_SIGNATURE, _JLD2_OFFSET)


@contextmanager
def reading(path: Path, format_name: str | None = None) -> Iterator[h5py.File]:
    """Open any HDF5 file, or only one of the format RESULT or HESSIAN. Damage found inside becomes a message too."""
    if not is_hdf5(path):
        raise _why_not_hdf5(path, format_name)
    try:
        _flush_open_handles(path)
        # Writers replace the file or only fill it in, so a reader needs no lock, which Lustre may not have. Given a
        # path, HDF5 would refuse a file that is open elsewhere in this process under other flags.
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            _require_format(file, format_name)
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError, AttributeError) as error:
        if _is_being_written(path):
            raise InputError("is open for writing in some program, and is not whole yet. Close it there.") from None
        raise DamagedError(f"is truncated or damaged ({error}). Copy or compute it again.") from None


def _why_not_hdf5(path: Path, format_name: str | None) -> InputError:
    actual = non_hdf5_type(path)
    if actual is None:
        # A crash or a full disk can leave a file empty, or full of zeros.
        start = read_start(path, _JLD2_OFFSET).rstrip(b"\0")
        if _SIGNATURE.startswith(start):
            return DamagedError("is empty or truncated. Copy or compute it again.")
    if format_name:
        return wrong_type(actual, _FILE_TYPES[format_name])
    return wrong_type(actual, *_FILE_TYPES.values())


def _flush_open_handles(path: Path) -> None:
    """Write out what the user has changed in this file through h5py, which may be only partly on the disk."""
    for handle in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
        has_descriptor = handle.get_access_plist().get_driver() == h5py.h5fd.SEC2
        is_writable = handle.get_intent() != h5py.h5f.ACC_RDONLY
        if has_descriptor and is_writable and os.path.samestat(os.fstat(handle.get_vfd_handle()), path.stat()):
            h5py.h5f.flush(handle)


def _is_being_written(path: Path) -> bool:
    """Whether a program has the file open for writing, in which case HDF5 holds an exclusive `flock` on it."""
    try:
        with path.open("rb") as stream:
            fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


@contextmanager
def opened(path: Path, format_name: str | None = None) -> Iterator[h5py.File]:
    """Open a file as `reading` does, and put its path in front of every message."""
    with located(path), reading(path, format_name) as file:
        yield file


def format_of(file: h5py.File) -> str | None:
    """Return RESULT or HESSIAN, or None for another program's file."""
    format_name = str(file.attrs.get("format"))
    return format_name if format_name in _FILE_TYPES else None


def _type_of(file: h5py.File) -> FileType:
    format_name = format_of(file)
    return _FILE_TYPES[format_name] if format_name else FileType.OTHER_HDF5


def file_type(path: Path) -> FileType | None:
    """Return the type of any file or folder, or None if it is not known."""
    if not is_hdf5(path):
        return non_hdf5_type(path)
    with reading(path) as file:
        return _type_of(file)


def require_type(path: Path, *wanted: FileType) -> FileType | None:
    """Return the file's type, and refuse one that is not wanted. An unknown type is left for its reader to refuse."""
    with located(path):
        actual = file_type(path)
        if actual is not None and actual not in wanted:
            raise wrong_type(actual, *wanted)
    return actual


def require_known_version(format_name: str, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"has format_version {version} of {format_name}, which is later than the {FORMAT_VERSION} that this "
            "release reads. Upgrade hpcqc."
        )


def _require_format(file: h5py.File, wanted: str | None) -> None:
    actual = format_of(file)
    if actual:
        require_known_version(actual, int(file.attrs["format_version"]))
    if wanted and actual != wanted:
        raise wrong_type(_type_of(file), _FILE_TYPES[wanted])


@contextmanager
def drafted(format_name: str, status: str, image: io.IOBase) -> Iterator[h5py.File]:
    """Build a file in memory. HDF5 copes badly with a full disk, and a plain write of the image does not."""
    with h5py.File(image, "w") as file:
        file.attrs.update(format=format_name, format_version=FORMAT_VERSION, status=status)
        yield file


def put(group: h5py.Group, name: str, data: Any, units: str) -> None:
    dataset = group.create_dataset(name, data=data)
    dataset.attrs["units"] = units


def get(group: h5py.Group, name: str) -> NDArray[Any]:
    dataset = group[name]
    require_array_size(dataset.nbytes)
    return np.asarray(dataset[()])


def get_text(group: h5py.Group, name: str) -> str:
    return str(group[name].asstr()[()])


def put_attributes(group: h5py.Group, name: str, values: Mapping[str, Any]) -> None:
    """Create a group with these attributes, leaving out those that are None."""
    attributes = {key: value for key, value in values.items() if value is not None}
    group.create_group(name).attrs.update(attributes)


def get_attributes(group: h5py.Group, name: str) -> dict[str, Any]:
    """Return a group's attributes as plain Python values."""
    return {key: np.asarray(value).tolist() for key, value in group[name].attrs.items()}
