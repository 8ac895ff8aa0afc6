"""A state that differs from the first in what a Hermitian control measures is reached by ramping that control.

A slow ramp carries an eigenstate along, and ⟨S⟩ is the slope of its energy by the control of S. So the controls whose
⟨S⟩ has to change are swept, while the others rise and fall again, which opens the gaps on the way. In a large system,
noise reaches next to nothing of such a target. The ramp's few numbers are chosen one after the other, by a sweep each.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcqc.job.starts.noise import Start
from hpcqc.job.starts.trials import Trials, steady_controls
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import RealArray

_LEAST_CHANGE = 0.1  # of a swept control's ⟨S⟩, over the larger of its two ‖Sψ‖
_INSIDE = 0.95  # of the limits, where Newton steps begin to press a pulse back
_NOISE_SHARE = 0.2  # of the ordinary noise, on a later attempt
_PROMISING = 10.0  # times the fidelity 1/N of a random state


class _Ramp(NamedTuple):
    """The swept controls go along a diagonal of their limits, on which −1 and 1 are the corners."""

    first: float
    last: float
    dwell: float = 0.5  # the share of the way at which they are slowest
    slowing: float = 0.0  # from 0, for an even pace, to 1, for a halt there
    height: float = 1.0  # of the other controls, as a share of their limits
    edge: float = 0.15  # the share of the duration that those take to rise, and to fall

    def swept(self, times: RealArray) -> RealArray:
        """The place on the diagonal at these shares of the duration. It is a line plus a cubic."""
        before, after = np.cbrt([self.dwell, 1 - self.dwell])
        cubic = self.dwell + (times * (before + after) - before) ** 3
        progress = (1 - self.slowing) * times + self.slowing * cubic
        return np.asarray(self.first + (self.last - self.first) * progress)

    def held(self, times: RealArray) -> RealArray:
        """The other controls' share of their limits at these shares of the duration."""
        risen = np.minimum(np.minimum(times, 1 - times) / self.edge, 1)
        return np.asarray(self.height * np.sin(math.pi / 2 * risen))

    def variations(self, step: int) -> Iterator["_Ramp"]:
        """Yield the ramps to try after this one, in one step of the choice."""
        if step == 0:
            for dwell, slowing in itertools.product((0.3, 0.5, 0.7, 0.9), (0.5, 0.85)):
                yield self._replace(dwell=dwell, slowing=slowing)
        else:
            for height, edge in ((1.0, 0.05), (1.0, 0.4), (0.6, 0.15), (0.3, 0.15)):
                yield self._replace(height=height, edge=edge)


class RampStart(Start):
    """Attempts take the best ramp, then that with some noise, and then the ordinary start."""

    is_blind = False

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        return problem.device is None and problem.columns == 1 and bool(_directions(problem).any())

    def baseline(self, attempt: int) -> RealArray:
        ramp = self._chosen(attempt)
        return self.problem.centre if ramp is None else self._coefficients(ramp)

    def noise_shares(self, attempt: int) -> RealArray:
        shares = super().noise_shares(attempt)
        if self._chosen(attempt) is not None:
            shares *= _NOISE_SHARE if attempt else 0.0
        return shares

    def _chosen(self, attempt: int) -> _Ramp | None:
        return None if attempt % 3 == 2 else self._best

    @cached_property
    def _best(self) -> _Ramp | None:
        """The ramp that comes nearest to the target, unless it is no better than noise."""
        problem = self.problem
        trials = Trials(replace(problem, members=()))

        @functools.cache
        def infidelity(ramp: _Ramp) -> float:
            return trials.infidelity(self._coefficients(ramp))

        ends = itertools.permutations((-1.0, -0.5, 0.0, 0.5, 1.0), 2)
        best = min((_Ramp(first, last) for first, last in ends), key=infidelity)
        for step in range(2):
            best = min([best, *best.variations(step)], key=infidelity)
        is_promising = 1 - infidelity(best) > min(_PROMISING / problem.system.levels, 0.5)
        return best if is_promising else None

    def _coefficients(self, ramp: _Ramp) -> RealArray:
        """The coefficients (D,) of the pulse that is this ramp, on the carrier 0 of each line that has one."""
        problem = self.problem
        basis = problem.basis
        times = np.clip(basis.middles / basis.duration, 0, 1)
        least, most = problem.extents

        weights = basis.to_complex(problem.centre)
        for control in steady_controls(problem):
            middle = (least[control] + most[control]) / 2
            radius = (most[control] - least[control]) / 2
            if self._directions[control]:
                values = middle + radius * self._directions[control] * ramp.swept(times)
            else:
                rest = np.clip(0, least[control], most[control])
                farthest = most[control] if middle >= 0 else least[control]
                values = rest + (farthest - rest) * ramp.held(times)
            weights[basis.zero_carrier(control)].real = middle + _INSIDE * (values - middle)
        return problem.unknowns.allowed(basis.to_real(weights))

    @cached_property
    def _directions(self) -> RealArray:
        return _directions(self.problem)


def _directions(problem: Problem) -> RealArray:
    """The way (C,) in which each Hermitian control has to go, for the lowest state to become the target; or else 0."""
    from scipy.sparse import csr_array

    system = problem.system
    states = np.hstack([problem.target.initial, problem.target.final])
    directions = np.zeros(system.controls)
    if not problem.target.final.any():
        return directions
    for control in steady_controls(problem):
        if not system.has_q[control]:
            rows, columns, values = system.lowering(control)
            lowering = csr_array((values, (rows, columns)), shape=(system.levels, system.levels))
            images = lowering @ states + lowering.conj().T @ states
            before, after = (states.conj() * images).real.sum(axis=0)
            if abs(after - before) > _LEAST_CHANGE * np.linalg.norm(images, axis=0).max():
                directions[control] = np.sign(before - after)
    return directions
