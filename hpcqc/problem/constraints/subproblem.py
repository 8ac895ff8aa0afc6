"""A Newton step for splines, with the limits as cuts.

Their multipliers solve a small dual problem and add to the slope, and the pulse that results is searched for the peaks
that the cuts have missed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcqc.model.pulse.splines import PulseBasis
from hpcqc.problem.constraints.cuts import Cuts, cuts_above
from hpcqc.problem.constraints.damped import Damped, Linearized, Units
from hpcqc.runtime.compiled.quadratic import minimize_nonnegative
from hpcqc.runtime.units import IndexArray, MaskArray, RealArray, SingleArray

# As shares of a limit. A peak moves a little when it is pressed down, and the gap between the two allows for that.
_AIM, _ALLOWED = 0.96, 0.995
_MOST_ROUNDS, _MOST_CUTS = 12, 3000
_SOFTNESS = 1e-3  # of the cuts, since two of them may be all but the same


CutProjection = Callable[[Cuts], Cuts]  # of their gradients, onto the steps that the lines' shapes allow


class Flat:
    """No model at all: with it, the step is the shortest that comes within the limits."""

    damping = 1.0

    def step(self, residuals: RealArray, slope: RealArray) -> RealArray:
        return -slope

    def absorbed(self, kept: IndexArray, cuts: Cuts) -> SingleArray:
        return np.zeros((len(cuts), len(kept) + len(cuts)), np.float32)


class _Active(NamedTuple):
    """Some cuts in one model's dual problem."""

    cuts: Cuts
    response: SingleArray  # (K, K) of their heights to their multipliers
    multipliers: RealArray
    places: IndexArray  # among those that the model saw last

    @classmethod
    def none(cls, basis: PulseBasis) -> "_Active":
        return cls(Cuts.none(basis), np.zeros((0, 0), np.float32), np.zeros(0), np.zeros(0, np.intp))

    def where(self, held: MaskArray) -> "_Active":
        return _Active(self.cuts[held], self.response[np.ix_(held, held)], self.multipliers[held], self.places[held])

    def extended(self, found: Cuts, model: Flat | Damped, units: Units, project: CutProjection) -> "_Active":
        if not len(found):
            return self
        cuts, count = self.cuts + found, len(self.cuts)
        rows = project(found.scaled(*units)).products(cuts.scaled(*units))
        np.fill_diagonal(rows[:, count:], (1 + _SOFTNESS) * rows.diagonal(count))
        rows -= model.absorbed(self.places, found.scaled(*units))
        response = np.block([[self.response, rows[:, :count].T], [rows]])
        multipliers = np.append(self.multipliers, np.zeros(len(found)))
        return _Active(cuts, np.ascontiguousarray(response), multipliers, np.arange(len(cuts)))


class CuttingPlanes:
    """It keeps the cuts that held the last step, since most of them will hold the next."""

    def __init__(
        self, basis: PulseBasis, box: RealArray | None, project: CutProjection, linearized: Linearized
    ) -> None:
        self._project = project
        self._basis, self._box, self._linearized = basis, box, linearized
        self._active = _Active.none(basis)
        self._model: Flat | Damped | None = None  # whose dual problem they are in

    def entry(self, start: RealArray, units: Units) -> RealArray | None:
        return self.solve(Flat(), start, units, np.zeros(0), np.zeros_like(start))

    def solve(
        self, model: Flat | Damped, start: RealArray, units: Units, residuals: RealArray, slope: RealArray
    ) -> RealArray | None:
        each = units.each()
        step = unlimited = model.step(residuals, slope)
        active = self._active
        if model is not self._model:
            active = _Active.none(self._basis).extended(active.cuts, model, units, self._project)
        self._model = None
        for _ in range(_MOST_ROUNDS):
            cuts, response, multipliers = active[:3]
            if len(cuts):
                excess = (cuts.heights(start + each * unlimited) - _AIM).astype(np.float32)
                slack = excess - response @ multipliers.astype(np.float32)
                minimize_nonnegative(response, slack, multipliers, (_ALLOWED - _AIM) / 8)
                reaction = self._project(cuts.scaled(*units)).combined(multipliers)
                step = model.step(residuals, slope + model.damping * reaction)
                active = active.where(multipliers > 0)
            reached, room = start + each * step, _MOST_CUTS - len(active.cuts)
            found = cuts_above(self._basis, self._box, reached, self._linearized.peaks(reached, _AIM), _AIM, room)
            if found.heights(reached).max(initial=0) <= _ALLOWED and room > 0:
                self._active, self._model = active, model
                return step
            active = active.extended(found, model, units, self._project)
        return None
