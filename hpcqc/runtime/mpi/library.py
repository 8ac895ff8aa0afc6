"""Loading, starting and leaving MPI. A process that no launcher started never loads it."""

import ctypes
import functools
import sys
import warnings
from types import TracebackType
from typing import Any, NoReturn

from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi import launcher


@functools.cache
def load_mpi() -> Any:
    """Return mpi4py's module `MPI` without initialising it, or None if there is no MPI library."""
    import mpi4py

    users_settings = mpi4py.rc.initialize, mpi4py.rc.finalize
    mpi4py.rc.initialize = False
    mpi4py.rc.finalize = True
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    finally:
        mpi4py.rc.initialize, mpi4py.rc.finalize = users_settings
    return MPI


def library_version() -> str | None:
    """Return the MPI library's name and release, or None if there is no library."""
    mpi = load_mpi()
    if mpi is None:
        return None
    first_line = mpi.Get_library_version().splitlines()[0]
    return " ".join(first_line.split(",")[0].split())


def is_running() -> bool:
    """Whether MPI has been initialised, by hpcqc or by the user's program."""
    return "mpi4py.MPI" in sys.modules and bool(load_mpi().Is_initialized())


def has_other_ranks() -> bool:
    """Whether MPI is running with more than one rank."""
    return is_running() and load_mpi().COMM_WORLD.size > 1


def comm_self_fortran_handle() -> int | None:
    """Return Fortran's handle of MPI_COMM_SELF, or None if MPI is not running."""
    return int(load_mpi().COMM_SELF.py2f()) if is_running() else None


def function_address(name: str) -> int:
    """Return the address of an MPI function. As in mpi4py's calls, a profiler's comes before the library's."""
    function = getattr(ctypes.CDLL(None), name, None)
    if function is None:
        function = getattr(ctypes.CDLL(load_mpi().__file__), name)
    return int(ctypes.cast(function, ctypes.c_void_p).value or 0)


@functools.cache
def world_communicator() -> Any:
    """Start MPI under a launcher, and return MPI_COMM_WORLD. Return None for a lone process."""
    variable, launched = launcher.launched_size()
    may_have_others = variable not in launcher.EXACT_SIZES and launcher.launched_with_process_manager()
    if launched <= 1 and not may_have_others and not is_running():
        return None

    mpi = load_mpi()
    if mpi and not mpi.Is_initialized() and _can_connect():
        # mpi4py warns of a launcher that does not match the library. The error below says so more clearly.
        with warnings.catch_warnings(action="ignore"):
            mpi.Init_thread(mpi.THREAD_FUNNELED)
    if has_other_ranks():
        return mpi.COMM_WORLD
    if launched > 1:
        cause = f"{library_version()} sees only one" if mpi else "no MPI library was found"
        raise InputError(
            f"the launcher started {launched} processes ({variable}), but {cause}, so each would run alone. "
            + launcher.launching_advice(library_version())
        )
    return None


def _can_connect() -> bool:
    if not launcher.launched_with_process_manager():
        return False
    is_open_mpi = "Open MPI" in str(library_version())
    return not (is_open_mpi and launcher.open_mpi_would_abort())


def finalize() -> None:
    """Leave MPI in order, as an ordinary exit would."""
    if is_running():
        load_mpi().Finalize()


def abort(status: int = 1) -> NoReturn:
    """End every rank at once."""
    sys.stdout.flush()
    sys.stderr.flush()
    if is_running():
        load_mpi().COMM_WORLD.Abort(status)
    sys.exit(status)


@functools.cache
def abort_on_uncaught_exceptions() -> None:
    """Make an uncaught exception end every rank, since the others would wait for this one for ever."""
    previous_hook = sys.excepthook

    def hook(error_type: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        previous_hook(error_type, error, trace)
        abort()

    sys.excepthook = hook
