"""Which optimiser runs, and whether it takes the job's options."""

import functools
import importlib.util
import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcqc.job.schema.settings import OptimizerTable
from hpcqc.runtime.compiled.threads import one_thread
from hpcqc.runtime.errors import NOTE, InputError
from hpcqc.search.optimizers.task import Task

_log = logging.getLogger(__name__)

INSTALL = {
    "ipopt": "run tools/setup, or install IPOPT and then `pip install cyipopt`",
    "tao": "run tools/setup, or install PETSc and then `pip install petsc4py`",
}
_PACKAGES = {"ipopt": "cyipopt", "tao": "petsc4py"}


@dataclass(frozen=True)
class Optimizer:
    name: str
    _minimize: Callable[[Task], bool]
    obstacle: str | None  # why it cannot run here, if it cannot

    def minimize(self, task: Task) -> bool:
        """Run the optimiser on the task. Returns whether it broke down."""
        with one_thread(self.name):
            broke_down = self._minimize(task)
        task.raise_failure()
        return broke_down


def expected_name(table: OptimizerTable) -> str:
    """The name of the optimiser that `choose` gives. Where nothing can be refused, IPOPT's slow import is put off."""
    is_safe = table.method == "auto" and not table.options and importlib.util.find_spec(_PACKAGES["ipopt"])
    return "ipopt" if is_safe else choose(table).name


def choose(table: OptimizerTable) -> Optimizer:
    """The job's optimiser. One that cannot run here, or that objects to the job's options, is refused."""
    optimizer = _automatic() if table.method == "auto" else _load(table.method)
    if optimizer is None:
        raise InputError(
            f'optimizer.method: "{table.method}" needs {_PACKAGES[table.method]}, which cannot be imported. '
            f'To get it, {INSTALL[table.method]}; or use method = "auto".'
        )
    if optimizer.obstacle:
        raise InputError(f'optimizer.method: {optimizer.obstacle}. Upgrade it, use one rank, or use method = "auto".')
    if table.options:  # A solve that is over at once brings out any objection.
        rehearsal = Task(
            function=lambda x: (float(x @ x), 2 * x),
            on_iteration=lambda x: False,
            start=np.ones(2),
            bound=np.full(2, 2.0),
            tolerance=1e-3,
            options=table.options,
        )
        optimizer.minimize(rehearsal)
    return optimizer


@functools.cache
def _automatic() -> Optimizer | None:
    ipopt = _load("ipopt")
    if ipopt is not None and not ipopt.obstacle:
        return ipopt
    reason = ipopt.obstacle if ipopt else "IPOPT is not installed"
    _log.warning("%s, so SciPy's L-BFGS-B optimises", reason, extra=NOTE)
    return _load("lbfgsb")


@functools.cache
def _load(name: str) -> Optimizer | None:
    try:
        adapter = importlib.import_module(f"{__package__}.{name}")
    except ImportError:
        if name not in _PACKAGES:
            raise
        return None
    obstacle = adapter.obstacle() if hasattr(adapter, "obstacle") else None
    return Optimizer(name, adapter.minimize, obstacle)
