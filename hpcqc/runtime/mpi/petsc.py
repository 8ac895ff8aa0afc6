"""PETSc, set up so that it asks nothing of the ranks that do not use it."""

import sys
from typing import Any

from hpcqc.runtime.mpi.library import is_running, load_mpi


def load_petsc() -> Any:
    """Return petsc4py's module `PETSc`, or raise ImportError. This starts MPI if nothing has."""
    import petsc4py

    if "petsc4py.PETSc" not in sys.modules:
        # Left to itself, PETSc would read our command line, catch our signals and wait for the whole world.
        comm = load_mpi().COMM_SELF if is_running() else None
        petsc4py.init(["hpcqc", "-no_signal_handler"], comm=comm)
    from petsc4py import PETSc

    return PETSc
