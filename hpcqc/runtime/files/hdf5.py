"""What our HDF5 formats have in common: their marks and versions, and how they are opened."""

import fcntl
import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.files.kinds import FileKind, plain_kind, wrong_kind
from hpcqc.runtime.files.text import read_start
from hpcqc.runtime.limits import require_array_size

FORMAT_VERSION = 3
RESULT, HESSIAN = "hpcqc-result", "hpcqc-hessian"

_KINDS = {RESULT: FileKind.RESULT, HESSIAN: FileKind.HESSIAN}
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_JLD2_OFFSET = 512


class DamagedError(InputError):
    """The file was cut short, or is spoilt inside."""


def is_hdf5(path: Path) -> bool:
    """False also for what cannot be read, which the reader that is tried instead will say."""
    with suppress(InputError):
        if os.path.isfile(path):  # noqa: PTH113 (never raises)
            start = read_start(path, _JLD2_OFFSET + len(_SIGNATURE))
            return _SIGNATURE in (start[: len(_SIGNATURE)], start[_JLD2_OFFSET:])
    return False


@contextmanager
def reading(path: Path, kind: str | None = None) -> Iterator[h5py.File]:
    """Open any HDF5 file, or one of our kinds. Damage found inside becomes a message too."""
    if not is_hdf5(path):
        raise _why_not_hdf5(path, [_KINDS[kind]] if kind else list(_KINDS.values()))
    try:
        _flush_own_handles(path)
        # Writers replace the file or only fill it in, so a reader needs no lock, which Lustre may not have. Given a
        # path, HDF5 would refuse a file that is open elsewhere in this process under other flags.
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            _check_marks(file, kind)
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError, AttributeError) as error:
        if _is_being_written(path):
            raise InputError("is open for writing in some program, and is not whole yet. Close it there.") from None
        raise DamagedError(f"is truncated or damaged ({error}). Copy or compute it again.") from None


def _why_not_hdf5(path: Path, wanted: list[FileKind]) -> InputError:
    found = plain_kind(path)
    # A crash or a full disk can leave a file empty, or full of zeros.
    if found is None and _SIGNATURE.startswith(read_start(path, _JLD2_OFFSET).rstrip(b"\0")):
        return DamagedError("is empty or truncated. Copy or compute it again.")
    return wrong_kind(found, *wanted)


def _flush_own_handles(path: Path) -> None:
    """What the user has changed through h5py in this process may be only partly on the disk."""
    for handle in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
        is_plain = handle.get_access_plist().get_driver() == h5py.h5fd.SEC2
        if is_plain and handle.get_intent() and os.path.samestat(os.fstat(handle.get_vfd_handle()), path.stat()):
            h5py.h5f.flush(handle)


def _is_being_written(path: Path) -> bool:
    """HDF5 holds an exclusive `flock` on a file that it may write."""
    try:
        with path.open("rb") as stream:
            fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


@contextmanager
def opened(path: Path, kind: str | None = None) -> Iterator[h5py.File]:
    """`reading`, with the file named in every message."""
    with located(path), reading(path, kind) as file:
        yield file


def kind_of(file: h5py.File) -> str | None:
    kind = str(file.attrs.get("format"))
    return kind if kind in _KINDS else None


def _marked_kind(file: h5py.File) -> FileKind:
    return _KINDS.get(kind_of(file) or "", FileKind.OTHER_HDF5)


def file_kind(path: Path) -> FileKind | None:
    """Of any file or folder. None if it is not known."""
    if not is_hdf5(path):
        return plain_kind(path)
    with reading(path) as file:
        return _marked_kind(file)


def require_kind(path: Path, *wanted: FileKind) -> FileKind | None:
    """Refuse a file that is plainly of another kind. One of no known kind is left to the reader that is tried."""
    with located(path):
        found = file_kind(path)
        if found is not None and found not in wanted:
            raise wrong_kind(found, *wanted)
    return found


def require_known_version(kind: str, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"has format_version {version} of {kind}, which is later than the {FORMAT_VERSION} that this "
            "release reads. Upgrade hpcqc."
        )


def _check_marks(file: h5py.File, kind: str | None) -> None:
    if found := kind_of(file):
        require_known_version(found, int(file.attrs["format_version"]))
    if kind and found != kind:
        raise wrong_kind(_marked_kind(file), _KINDS[kind])


@contextmanager
def drafted(kind: str, status: str, image: io.IOBase) -> Iterator[h5py.File]:
    """Build a file in memory. HDF5 copes badly with a full disk, and a plain write of the image does not."""
    with h5py.File(image, "w") as file:
        file.attrs.update(format=kind, format_version=FORMAT_VERSION, status=status)
        yield file


def put(group: h5py.Group, name: str, data: Any, units: str) -> None:
    group.create_dataset(name, data=data).attrs["units"] = units


def get(group: h5py.Group, name: str) -> NDArray[Any]:
    dataset = group[name]
    require_array_size(dataset.nbytes)
    return np.asarray(dataset[()])


def get_text(group: h5py.Group, name: str) -> str:
    return str(group[name].asstr()[()])


def put_attributes(group: h5py.Group, name: str, values: Mapping[str, Any]) -> None:
    """A group of attributes, without those that are None."""
    group.create_group(name).attrs.update({key: value for key, value in values.items() if value is not None})


def get_attributes(group: h5py.Group, name: str) -> dict[str, Any]:
    return {key: np.asarray(value).tolist() for key, value in group[name].attrs.items()}
