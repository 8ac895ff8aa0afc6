"""PETSc's bound-constrained quasi-Newton method, on this rank alone."""

import ctypes
from typing import Any

import numpy as np

from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.petsc import load_petsc
from hpcqc.runtime.units import RealArray
from hpcqc.search.optimizers.task import HISTORY, NO_LIMIT, Task

PETSc = load_petsc()
_REASONS = getattr(PETSc.TAO, "ConvergedReason", None) or PETSc.TAO.Reason  # its name in older releases
_PREFIX = "hpcqc_"
_OPTIONS = {
    "tao_type": "bqnls",
    "tao_bqnls_mat_lmvm_scale_type": "scalar",
    "tao_max_it": NO_LIMIT,
    "tao_max_funcs": NO_LIMIT,
}


def minimize(task: Task) -> bool:
    def evaluate(solver: Any, x: Any, gradient: Any) -> float:
        value, gradient.array = task.evaluate(x.array_r.copy())
        return value

    def monitor(solver: Any) -> None:
        if solver.getIterationNumber() > 0 and not task.proceed(solver.getSolution().array_r.copy()):
            solver.setConvergedReason(_REASONS.CONVERGED_USER)

    bound = np.minimum(task.bound, PETSc.INFINITY)
    lower, upper = _vector(-bound), _vector(bound)
    x = _vector(task.start.copy())
    solver = PETSc.TAO().create(PETSc.COMM_SELF)
    solver.setOptionsPrefix(_PREFIX)
    solver.setObjectiveGradient(evaluate, None)
    solver.setVariableBounds(lower, upper)
    solver.setTolerances(gatol=task.tolerance, grtol=0.0, gttol=0.0)
    solver.setMonitor(monitor)

    database = PETSc.Options(_PREFIX)
    options = {**_OPTIONS, "tao_bqnls_mat_lmvm_hist_size": task.history or HISTORY}
    options |= {name.lstrip("-"): value for name, value in task.options.items()}
    try:
        for name, value in options.items():
            database[name] = value
        solver.setFromOptions()
        solver.solve(x)
        unused = [name for name in task.options if not _was_used(name.lstrip("-"))]
        if unused:
            raise InputError(f"optimizer.options.{unused[0]}: this TAO solver has no such option. See PETSc's manual.")
        return bool(solver.getConvergedReason() in (_REASONS.DIVERGED_LS_FAILURE, _REASONS.DIVERGED_TR_REDUCTION))
    except PETSc.Error as error:
        if not task.options:
            raise
        cause = str(error).splitlines()[-1].removeprefix("[0] ")
        raise InputError(f"optimizer.options: TAO refuses them ({cause}). See PETSc's manual.") from None
    finally:
        for name in options:
            del database[name]
        solver.destroy()


def _vector(array: RealArray) -> Any:
    return PETSc.Vec().createWithArray(array, comm=PETSc.COMM_SELF)


def _was_used(name: str) -> bool:
    """PETSc ignores an option that nothing asks for. Older releases of petsc4py do not wrap the call that tells."""
    answer = ctypes.c_int(0)
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, (_PREFIX + name).encode(), ctypes.byref(answer))
    return bool(answer.value)
