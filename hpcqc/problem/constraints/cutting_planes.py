"""A Newton step for splines, by the cutting-plane method.

The cuts' multipliers solve a small dual problem and add to the slope. The pulse that results is searched for the peaks
that the cuts have missed, and those become cuts too.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpcqc.model.pulse.splines import PulseBasis
from hpcqc.problem.constraints.cuts import Cuts, KeptSign, cuts_above
from hpcqc.problem.constraints.damped import Damped, Linearized, StepScale
from hpcqc.runtime.compiled.quadratic import minimize_nonnegative
from hpcqc.runtime.units import IndexArray, MaskArray, RealArray, SingleArray

# As shares of a limit. A peak moves a little when it is pressed down, and the gap between the two allows for that.
_AIM = 0.96
_ALLOWED = 0.995
_MOST_ITERATIONS = 12
_MOST_CUTS = 3000
_RIDGE = 1e-3  # on the dual problem's diagonal, since two cuts may be all but the same

CutProjection = Callable[[Cuts], Cuts]  # of their gradients, onto the steps that the lines' shapes allow


class _ShortestStep:
    """The subproblem with J = 0, in the place of `Damped`. Its solution is the shortest step within the limits."""

    damping = 1.0

    def step(self, residuals: RealArray, slope: RealArray) -> RealArray:
        return -slope

    def cut_overlaps(self, kept: IndexArray, cuts: Cuts) -> SingleArray:
        return np.zeros((len(cuts), len(kept) + len(cuts)), np.float32)


_Model = Damped | _ShortestStep


class _ActiveSet(NamedTuple):
    """K cuts in one model's dual problem."""

    cuts: Cuts
    response: SingleArray  # (K, K) how far each multiplier lowers each height
    multipliers: RealArray  # (K,)
    indices: IndexArray  # (K,) among the cuts that the model saw last

    @classmethod
    def empty(cls, basis: PulseBasis) -> "_ActiveSet":
        return cls(Cuts.none(basis), np.zeros((0, 0), np.float32), np.zeros(0), np.zeros(0, np.intp))

    def where(self, is_kept: MaskArray) -> "_ActiveSet":
        response = self.response[np.ix_(is_kept, is_kept)]
        return _ActiveSet(self.cuts[is_kept], response, self.multipliers[is_kept], self.indices[is_kept])

    def extended(self, added: Cuts, model: _Model, scale: StepScale, project: CutProjection) -> "_ActiveSet":
        """The set with these cuts too, whose multipliers begin at 0."""
        if not len(added):
            return self
        old_count = len(self.cuts)
        cuts = self.cuts + added
        scaled = added.scaled(*scale)
        rows = project(scaled).products(cuts.scaled(*scale))
        np.fill_diagonal(rows[:, old_count:], (1 + _RIDGE) * rows.diagonal(old_count))
        rows -= model.cut_overlaps(self.indices, scaled)
        response = np.block([[self.response, rows[:, :old_count].T], [rows]])
        multipliers = np.append(self.multipliers, np.zeros(len(added)))
        return _ActiveSet(cuts, np.ascontiguousarray(response), multipliers, np.arange(len(cuts)))

    def update_multipliers(self, unlimited: RealArray) -> None:
        """Solve the dual problem in place, given the coefficients (splines, 2F) that a step without limits reaches."""
        excess = (self.cuts.heights(unlimited) - _AIM).astype(np.float32)
        remaining = excess - self.response @ self.multipliers.astype(np.float32)
        minimize_nonnegative(self.response, remaining, self.multipliers, (_ALLOWED - _AIM) / 8)


class CuttingPlanes:
    """The `LimitedSteps` of splines. It keeps the cuts that bound the last step, since most will bind the next."""

    def __init__(
        self,
        basis: PulseBasis,
        box: RealArray | None,
        signs: Sequence[KeptSign],
        project: CutProjection,
        linearized: Linearized,
    ) -> None:
        """`box` (C,) has the limits on the coefficients, if there are any."""
        self._basis = basis
        self._box = box
        self._signs = signs
        self._project = project
        self._linearized = linearized
        self._active = _ActiveSet.empty(basis)
        self._model: _Model | None = None  # the one whose dual problem the active set is in

    def into_limits(self, start: RealArray, scale: StepScale) -> RealArray | None:
        return self.solve(_ShortestStep(), start, scale, np.zeros(0), np.zeros_like(start))

    def solve(
        self, model: _Model, start: RealArray, scale: StepScale, residuals: RealArray, slope: RealArray
    ) -> RealArray | None:
        by_coefficient = scale.by_coefficient()
        step = model.step(residuals, slope)
        unlimited = start + by_coefficient * step
        active = self._active
        if model is not self._model:
            active = _ActiveSet.empty(self._basis).extended(active.cuts, model, scale, self._project)
        self._model = None  # After a failure, the model has seen other cuts than those that are kept.

        for _ in range(_MOST_ITERATIONS):
            if len(active.cuts):
                active.update_multipliers(unlimited)
                reaction = self._project(active.cuts.scaled(*scale)).combined(active.multipliers)
                step = model.step(residuals, slope + model.damping * reaction)
                active = active.where(active.multipliers > 0)
            reached = start + by_coefficient * step
            room = _MOST_CUTS - len(active.cuts)
            peaks = self._linearized.peaks(reached, _AIM)
            violated = cuts_above(self._basis, self._box, reached, peaks, _AIM, room)
            for sign in self._signs:
                violated += sign.cuts_above(reached, _AIM)
            if room > 0 and violated.heights(reached).max(initial=0) <= _ALLOWED:
                self._active = active
                self._model = model
                return step
            active = active.extended(violated, model, scale, self._project)
        return None
