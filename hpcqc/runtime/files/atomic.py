"""Replacing a file in one step, and keeping two runs off one output."""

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
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524)  # The last is the kernel's ENOTSUPP, from Cray's DVS.
_STALE_TRIES = 20
_held_here: set[str] = set()  # A POSIX lock does not keep out its own process.
_REMEDIES = {
    errno.ENOSPC: "Free some space",
    errno.EDQUOT: "Free some of your quota",
    errno.EFBIG: "Raise the limit on a file's size, which `ulimit -f` shows",
    **dict.fromkeys((errno.EACCES, errno.EPERM), "Get the permission to write in its folder"),
    errno.EROFS: "Have its file system mounted for writing",
    errno.ENOENT: "Check that its folder exists and takes new files",
    errno.ENOTDIR: "Check that each part of the path before its name is a folder",
    **dict.fromkeys((errno.EEXIST, errno.EISDIR), "Move away what has that name"),
    errno.ENAMETOOLONG: "Shorten its name",
    errno.ELOOP: "Mend the links in its path, which form a loop",
    **dict.fromkeys((errno.EMFILE, errno.ENFILE), "Raise the limit on open files, which `ulimit -n` shows"),
    **dict.fromkeys((errno.EIO, errno.ESTALE), "Check the disk or the mount that it is on"),
}


def _hidden(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{suffix}")


def _new_draft(path: Path) -> Path:
    """A name that no other run has had. Only the holder of the file's lock may remove others' drafts."""
    return _hidden(path, f"{secrets.token_hex(6)}.partial")


def followed(path: str | os.PathLike[str]) -> Path:
    """The file that an output's name stands for, since renaming a draft would replace a link itself."""
    return Path(os.path.realpath(path) if os.path.islink(path) else path)  # noqa: PTH114 (never raises)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write into a message."""
    try:
        yield
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        cause = getattr(error, "strerror", None) or error
        kept = " The file that was there is kept." if os.path.isfile(path) else ""  # noqa: PTH113 (never raises)
        remedy = _REMEDIES.get(getattr(error, "errno", 0))
        fix = f"{remedy}, or choose another path" if remedy else "Choose another path"
        raise InputError(f"{path}: cannot be written ({cause}).{kept} {fix}.") from None


def write_draft(path: Path, content: bytes | memoryview) -> Path:
    draft = _new_draft(path)
    with writing(path):
        try:
            draft.write_bytes(content)
        except OSError:
            discard(draft)
            raise
    return draft


def link_draft(path: Path) -> Path:
    """The file itself under a draft's name, for filling in in place."""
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
    """For files that belong together: none is replaced until the disk has taken all."""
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
    """For a file that several runs keep up: replace it under its lock, unless it holds this already."""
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
    discard(write_draft(path, b"\0"))


class OutputLock:
    """The right to write one file. The kernel takes it back if the process dies, so it is never stale.

    It is a POSIX lock, since `flock` holds only within a node on GPFS.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock_path = _hidden(path, "lock")
        self._name = os.path.realpath(self._lock_path)
        self._descriptor: int | None = None
        self._is_exclusive = True

    def acquire(self, patience: float = 0.0) -> bool:
        """Take the lock, and clear away what killed runs left. False if another run keeps it."""
        deadline = time.monotonic() + patience
        with writing(self._path):
            contested = self.has_file()
            while not self._try():
                if time.monotonic() >= deadline:
                    return False
                time.sleep(0.05)
            if contested and self._is_exclusive:
                for draft in self._path.parent.glob(glob.escape(_hidden(self._path, "").name) + "*.partial*"):
                    discard(draft)
        return True

    def require(self) -> None:
        if not self.acquire(LOCK_PATIENCE_SECONDS):
            raise InputError(f"{self._path}: another run is writing it. Wait for that one, or choose another path.")

    def has_file(self) -> bool:
        """Whether a run holds the lock, or was killed while it did."""
        return os.path.exists(self._lock_path)  # noqa: PTH110 (never raises)

    def _try(self) -> bool:
        """NFS answers ESTALE for a file that its holder on another node has just removed. Opening it anew helps."""
        for _ in range(_STALE_TRIES):
            try:
                return self._try_once()
            except OSError as error:
                if error.errno != errno.ESTALE:
                    raise
            time.sleep(0.05)
        return self._try_once()

    def _try_once(self) -> bool:
        if self._name in _held_here:
            return False
        descriptor = os.open(self._lock_path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The holder before us may have removed the file between our opening and our locking it.
            held = os.fstat(descriptor).st_ino == self._lock_path.stat().st_ino
        except (BlockingIOError, PermissionError, FileNotFoundError):
            held = False
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                os.close(descriptor)
                raise
            _warn_of_no_locks(self._path.parent)
            held, self._is_exclusive = True, False
        if held:
            self._descriptor = descriptor
            _held_here.add(self._name)
        else:
            os.close(descriptor)
        return held

    def release(self) -> None:
        if self._descriptor is not None:
            discard(self._lock_path)
            with suppress(OSError):  # ESTALE again, and the descriptor is closed all the same.
                os.close(self._descriptor)
            _held_here.discard(self._name)
            self._descriptor = None


@functools.cache
def _warn_of_no_locks(folder: Path) -> None:
    _log.warning("%s: the file system has no locks, so do not start two runs on one output there", folder)
