"""Whether what comes next fits into the time that is left."""

import math

from hpcqc.cluster.stopping import Stop
from hpcqc.problem.problem import Problem
from hpcqc.resources.footprint import gradients_in_a_step, relative_cost, sweeps_in_a_check

_CAUTION = 1.5  # since machines are noisy
_GRADIENT_SWEEPS, _TRIAL_SWEEPS, _SAVING_SWEEPS = 4, 6, 2
_QUICK_SECONDS = 1.0


class Schedule:
    """For one problem. It reckons in forward sweeps, and is told how long one takes."""

    def __init__(self, problem: Problem, stop: Stop) -> None:
        self._problem, self._stop = problem, stop

    def allows_iteration(self, sweep_seconds: float, is_newton: bool) -> bool:
        if self._stop.seconds_left() == math.inf:
            return True
        gradients = gradients_in_a_step(self._problem) if is_newton else 1
        return self._allows(sweep_seconds, _TRIAL_SWEEPS + _GRADIENT_SWEEPS * gradients)

    def allows_check(self, sweep_seconds: float, whole: Problem) -> bool:
        """The checks are of the whole problem, which may have more states."""
        if self._stop.seconds_left() == math.inf:
            return True
        return self._allows(
            sweep_seconds * relative_cost(whole) / relative_cost(self._problem), sweeps_in_a_check(whole)
        )

    def _allows(self, sweep_seconds: float, sweeps: float) -> bool:
        """What is quick is covered by the margin for leaving."""
        return _CAUTION * (sweeps + _SAVING_SWEEPS) * sweep_seconds <= max(self._stop.seconds_left(), _QUICK_SECONDS)
