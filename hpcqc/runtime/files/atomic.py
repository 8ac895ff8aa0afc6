"""Replacing a file in one step, and keeping two runs off one output.

New content goes into a hidden *draft* beside the file, which is renamed once it is whole.
"""

import errno
import fcntl
import functools
import glob
import logging
import math
import os
import secrets
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from hpcqc.runtime.errors import InputError

_log = logging.getLogger(__name__)

# The ranks of a killed launcher take a moment to notice, and hold their locks until then.
LOCK_PATIENCE_SECONDS = 8.0
_LOCK_RETRY_SECONDS = 0.05
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524)  # The last is the kernel's ENOTSUPP, from Cray's DVS.
_locks_of_this_process: set[str] = set()  # A POSIX lock does not keep out the process that holds it.
_REMEDIES = {
    errno.ENOSPC: "Free some space",
    errno.EDQUOT: "Free some of your quota",
    errno.EFBIG: "Raise the limit on a file's size, which `ulimit -f` shows",
    errno.EACCES: "Get the permission to write in its folder",
    errno.EPERM: "Get the permission to write in its folder",
    errno.EROFS: "Have its file system mounted for writing",
    errno.ENOENT: "Check that its folder exists and takes new files",
    errno.ENOTDIR: "Check that each part of the path before its name is a folder",
    errno.EEXIST: "Move away what has that name",
    errno.EISDIR: "Move away what has that name",
    errno.ENAMETOOLONG: "Shorten its name",
    errno.ELOOP: "Mend the links in its path, which form a loop",
    errno.EMFILE: "Raise the limit on open files, which `ulimit -n` shows",
    errno.ENFILE: "Raise the limit on open files, which `ulimit -n` shows",
    errno.EIO: "Check the disk or the mount that it is on",
    errno.ESTALE: "Check the disk or the mount that it is on",
}


def _hidden(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{suffix}")


def _new_draft(path: Path) -> Path:
    """Return a name that no other run has had. Only the holder of the file's lock may remove other runs' drafts."""
    return _hidden(path, f"{secrets.token_hex(6)}.partial")


def followed(path: str | os.PathLike[str]) -> Path:
    """Return the file that a link leads to, or else the path. Renaming a draft would replace the link itself."""
    return Path(os.path.realpath(path) if os.path.islink(path) else path)  # noqa: PTH114 (never raises)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write into a message."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        kept = " The file that was there is kept." if os.path.isfile(path) else ""  # noqa: PTH113 (never raises)
        remedy = _REMEDIES.get(getattr(error, "errno", 0))
        fix = f"{remedy}, or choose another path" if remedy else "Choose another path"
        raise InputError(f"{path}: cannot be written ({cause}).{kept} {fix}.") from None


def write_draft(path: Path, content: bytes | memoryview) -> Path:
    """Write a draft of the file, and return the draft's path."""
    draft = _new_draft(path)
    with writing(path):
        try:
            draft.write_bytes(content)
        except OSError:
            discard(draft)
            raise
    return draft


def link_draft(path: Path) -> Path:
    """Return a link with a draft's name to the file itself, through which the file can be completed in place."""
    draft = _new_draft(path)
    with writing(path):
        draft.symlink_to(path.name)
    return draft


def discard(draft: Path) -> None:
    with suppress(OSError):
        draft.unlink()


def publish(draft: Path, path: Path) -> None:
    """Put the draft in the file's place, once its bytes are on the disk."""
    with writing(path):
        try:
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            discard(draft)


def replace_file(path: Path, content: bytes | memoryview) -> None:
    publish(write_draft(path, content), path)


def replace_files(contents: Mapping[Path, bytes]) -> None:
    """Replace files that belong together. None is replaced until the disk has taken the drafts of all."""
    drafts: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            drafts[path] = write_draft(path, content)
        for path, draft in drafts.items():
            publish(draft, path)
    finally:
        for draft in drafts.values():
            discard(draft)


def update_file(path: Path, make_content: Callable[[], bytes]) -> None:
    """Replace a file that several runs maintain, under its lock. It is left alone if it has that content already."""
    lock = OutputLock(path)
    lock.acquire(patience=math.inf)
    try:
        content = make_content()
        with writing(path):
            if not path.is_file() or path.read_bytes() != content:
                replace_file(path, content)
    finally:
        lock.release()


def require_usable(path: Path, may_exist: bool, remedies: str) -> None:
    """Refuse an output that is in the way, before any work is spent on it."""
    with writing(path):
        if path.is_dir() or (path.exists() and not path.is_file()):
            raise InputError(f"{path}: this is not a regular file. Name a file to write.")
        if not path.parent.is_dir():
            raise InputError(f"{path}: its folder does not exist. Create it, or choose another path.")
        if os.path.lexists(path) and not may_exist:
            raise InputError(f"{path}: exists already. {remedies}")
    trial = write_draft(path, b"\0")
    discard(trial)


class OutputLock:
    """The right to write one file. The kernel takes it back if the process dies, so it is never stale.

    It is a POSIX lock, since `flock` holds only within a node on GPFS.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock_path = _hidden(path, "lock")
        self._real_lock_path = os.path.realpath(self._lock_path)
        self._descriptor: int | None = None
        self._is_exclusive = True

    def acquire(self, patience: float = 0.0) -> bool:
        """Take the lock, and remove killed runs' drafts. Return False if it is not free within `patience` seconds."""
        deadline = time.monotonic() + patience
        with writing(self._path):
            had_holder = self.has_file()
            while not self._try():
                if time.monotonic() >= deadline:
                    return False
                time.sleep(_LOCK_RETRY_SECONDS)
            if had_holder and self._is_exclusive:
                self._discard_drafts()
        return True

    def _discard_drafts(self) -> None:
        prefix = _hidden(self._path, "").name
        for draft in self._path.parent.glob(glob.escape(prefix) + "*.partial*"):
            discard(draft)

    def require(self) -> None:
        if not self.acquire(LOCK_PATIENCE_SECONDS):
            raise InputError(f"{self._path}: another run is writing it. Wait for that one, or choose another path.")

    def has_file(self) -> bool:
        """Whether a run holds the lock, or was killed while it did."""
        return os.path.exists(self._lock_path)  # noqa: PTH110 (never raises)

    def _try(self) -> bool:
        """Try for the lock, again if NFS answers ESTALE because a holder on another node has just removed its file."""
        for _ in range(20):
            try:
                return self._try_once()
            except OSError as error:
                if error.errno != errno.ESTALE:
                    raise
            time.sleep(_LOCK_RETRY_SECONDS)
        return self._try_once()

    def _try_once(self) -> bool:
        if self._real_lock_path in _locks_of_this_process:
            return False
        descriptor = os.open(self._lock_path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The holder before us may have removed the file between our opening and our locking it.
            is_held = os.fstat(descriptor).st_ino == self._lock_path.stat().st_ino
        except (BlockingIOError, PermissionError, FileNotFoundError):
            is_held = False
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                os.close(descriptor)
                raise
            _warn_of_no_locks(self._path.parent)
            self._is_exclusive = False
            is_held = True
        if is_held:
            self._descriptor = descriptor
            _locks_of_this_process.add(self._real_lock_path)
        else:
            os.close(descriptor)
        return is_held

    def release(self) -> None:
        if self._descriptor is not None:
            discard(self._lock_path)
            with suppress(OSError):  # ESTALE again, and the descriptor is closed all the same.
                os.close(self._descriptor)
            _locks_of_this_process.discard(self._real_lock_path)
            self._descriptor = None


@functools.cache
def _warn_of_no_locks(folder: Path) -> None:
    _log.warning("%s: the file system has no locks, so do not start two runs on one output there", folder)
