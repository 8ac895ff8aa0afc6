"""PETSc, set up so that it asks nothing of the ranks that do not use it."""

import sys
from typing import Any

from hpcqc.runtime.mpi.ranks import own_communicator, own_fortran_handle


def load_petsc() -> Any:
    """petsc4py's PETSc, or an ImportError. It starts MPI if nothing has."""
    import petsc4py

    if "petsc4py.PETSc" not in sys.modules:
        # Left to itself, PETSc would read our command line, catch our signals and wait for the whole world.
        world = None if own_fortran_handle() is None else own_communicator()
        petsc4py.init(["hpcqc", "-no_signal_handler"], comm=world)
    from petsc4py import PETSc

    return PETSc
