"""IPOPT's interior-point method with a limited-memory Hessian."""

import ctypes
import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import cyipopt
import numpy as np
import psutil

from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.library import comm_self_fortran_handle, has_other_ranks
from hpcqc.runtime.units import RealArray
from hpcqc.search.optimizers.task import NO_LIMIT, Task

logging.getLogger("cyipopt").setLevel(logging.WARNING)  # It would log every callback.

_OPTIONS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or a stray ipopt.opt in the working directory would be read
    "max_iter": NO_LIMIT,
    "hessian_approximation": "limited-memory",
    # The default scaling takes about four evaluations an iteration, and this one little over one.
    "limited_memory_initialization": "scalar2",
    "nlp_scaling_method": "none",
    "acceptable_iter": 0,
    # Stay inside the box, and leave a start that is near its edge where it is.
    "bound_relax_factor": 0.0,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
    "mu_strategy": "adaptive",
    "mu_oracle": "loqo",
    "bound_mult_init_val": 1e-3,
    # The linear systems are diagonal plus low rank, and need no checking or refining.
    "fast_step_computation": "yes",
}
_HISTORY = 8  # Each pair costs two sparse solves an iteration, which soon outweigh the sweeps.
# Up to this many unknowns, one bordered factorisation is quicker than those solves: fourfold at 60.
_MOST_BORDERED = 350
_INVALID_OPTION = -12
_BREAKDOWNS = (2, 3, -2, -3, -13)  # infeasible, tiny step, and failures of restoration, of the step or of a number


class _Callbacks:
    def __init__(self, task: Task) -> None:
        self._task = task
        self._iterate = task.start

    def objective(self, x: RealArray) -> float:
        return self._task.evaluate(x)[0]

    def gradient(self, x: RealArray) -> RealArray:
        # IPOPT wants gradients only at the points that it accepts. Older releases have no other way to tell them.
        self._iterate = x.copy()
        return self._task.evaluate(x)[1]

    def intermediate(self, mode: int, iteration: int, *figures: float) -> bool:
        return iteration == 0 or self._task.proceed(self._iterate)


def minimize(task: Task) -> bool:
    bound = np.minimum(task.bound, cyipopt.INF)
    solver = cyipopt.Problem(n=len(task.start), m=0, problem_obj=_Callbacks(task), lb=-bound, ub=bound)
    with _silenced():
        _keep_to_this_rank(solver)
        low_rank = "extended" if len(task.start) <= _MOST_BORDERED else "sherman-morrison"
        memory = {"limited_memory_aug_solver": low_rank, "limited_memory_max_history": task.history or _HISTORY}
        options = {**_OPTIONS, **memory, "tol": task.tolerance, **task.options}
        for name, value in options.items():
            _set(solver, name, value)
    _, outcome = solver.solve(task.start)
    solver.close()
    if outcome["status"] == _INVALID_OPTION:
        raise InputError("optimizer.options: IPOPT cannot run with these. Check them against its manual.")
    return outcome["status"] in _BREAKDOWNS


def _keep_to_this_rank(solver: Any) -> bool:
    """An IPOPT on parallel MUMPS waits for the whole world unless told. Returns whether it could be told."""
    handle = comm_self_fortran_handle()
    if handle is not None:
        with suppress(TypeError):
            solver.add_option("mumps_mpi_communicator", handle)
            return True
    return False


def obstacle() -> str | None:
    """Why this IPOPT cannot run here, if it cannot."""
    if not has_other_ranks():
        return None
    libraries = " ".join(Path(mapping.path).name for mapping in psutil.Process().memory_maps())
    if not re.search(r"libdmumps(?!_seq)", libraries) or "libmpiseq" in libraries:
        return None
    with _silenced():
        probe = Task(lambda x: (0.0, x), lambda x: False, np.zeros(1), np.ones(1), 1.0, {})
        if _keep_to_this_rank(cyipopt.Problem(n=1, m=0, problem_obj=_Callbacks(probe))):
            return None
    return "this IPOPT uses a parallel MUMPS and cannot be given a communicator, and would wait for all ranks"


def _set(solver: Any, name: str, value: Any) -> None:
    """TOML's true, and a whole number where IPOPT wants a real one, mean what the user thinks."""
    spellings = [value]
    if isinstance(value, bool):
        spellings = ["yes" if value else "no"]
    elif isinstance(value, int):
        spellings.append(float(value))
    for spelling in spellings:
        with suppress(TypeError, OverflowError, UnicodeError):
            solver.add_option(name, spelling)
            return
    raise InputError(
        f"optimizer.options.{name}: IPOPT has no such option, or refuses {value!r} for it. "
        "Check it against IPOPT's manual."
    )


@contextmanager
def _silenced() -> Iterator[None]:
    """IPOPT prints its objections to stdout, which is for results."""
    sys.stdout.flush()
    saved = os.dup(1)
    with Path(os.devnull).open("wb") as sink:
        os.dup2(sink.fileno(), 1)
        try:
            yield
        finally:
            ctypes.CDLL(None).fflush(None)
            os.dup2(saved, 1)
            os.close(saved)
