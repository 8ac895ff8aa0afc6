"""The right to write an output, settled before any work is spent on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpcqc.runtime.files.atomic import OutputLock, require_usable
from hpcqc.runtime.mpi.ranks import Ranks


@contextmanager
def claimed(path: Path | None, ranks: Ranks, may_exist: bool) -> Iterator[None]:
    """Hold the output against other runs, having checked that it can be written."""
    if path is None:
        yield
        return
    lock = OutputLock(path)

    def claim() -> None:
        require_output(path, may_exist)
        lock.require()
        require_output(path, may_exist)  # Whoever had the lock may have written it meanwhile.

    try:
        ranks.on_root(claim)
        yield
    finally:
        lock.release()


def require_output(path: Path, may_exist: bool) -> None:
    remedies = "Continue it with --resume, replace it with --overwrite, or choose another path with -o."
    require_usable(path, may_exist, remedies)
