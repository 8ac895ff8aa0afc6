"""SciPy's L-BFGS-B, for installs without IPOPT."""

import warnings

from scipy import optimize

from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import RealArray
from hpcqc.search.optimizers.task import HISTORY, NO_LIMIT, Task

_ABNORMAL = 2


def minimize(task: Task) -> bool:
    def callback(x: RealArray) -> None:
        if not task.proceed(x):
            raise StopIteration

    history = task.history or HISTORY
    options = {"maxcor": history, "maxiter": NO_LIMIT, "maxfun": NO_LIMIT, "ftol": 0.0, "gtol": task.tolerance}
    with warnings.catch_warnings():
        warnings.simplefilter("error", optimize.OptimizeWarning)
        try:
            outcome = optimize.minimize(
                task.evaluate,
                task.start,
                jac=True,
                method="L-BFGS-B",
                bounds=optimize.Bounds(-task.bound, task.bound),
                callback=callback,
                options={**options, **task.options},
            )
        except (optimize.OptimizeWarning, TypeError, ValueError, OverflowError) as error:
            if not task.options:
                raise
            raise InputError(f"optimizer.options: L-BFGS-B refuses them ({error}). See SciPy's manual.") from None
    return bool(outcome.status == _ABNORMAL)
