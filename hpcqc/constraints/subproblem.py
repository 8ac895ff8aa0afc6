"""A Newton step for splines, with the limits as cuts.

Their multipliers solve a small dual problem and add to the slope, and the pulse that results is searched for the peaks
that the cuts have missed.
"""

from typing import NamedTuple

import numpy as np

from hpcqc.compiled.quadratic import minimize_nonnegative
from hpcqc.constraints.cuts import Cuts, cuts_above
from hpcqc.constraints.damped import Damped, Linearized, Units
from hpcqc.model.pulse import PulseBasis
from hpcqc.units import RealArray, SingleArray

# As shares of a limit. A peak moves a little when it is pressed down, and the gap between the two allows for that.
_AIM, _ALLOWED = 0.96, 0.995
_MOST_ROUNDS, _MOST_CUTS = 12, 3000
_SOFTNESS = 1e-3  # of the cuts, since two of them may be all but the same


class Flat:
    """No model at all: with it, the step is the shortest that comes within the limits."""

    damping = 1.0

    def step(self, residuals: RealArray, slope: RealArray) -> RealArray:
        return -slope

    def absorbed(self, cuts: Cuts) -> SingleArray:
        return np.zeros((0, len(cuts)), np.float32)


class _Active(NamedTuple):
    """The cuts that held a step."""

    model: Flat | Damped | None
    cuts: Cuts
    absorbed: SingleArray
    multipliers: RealArray


class CuttingPlanes:
    """It keeps the cuts that held the last step, since most of them will hold the next."""

    def __init__(self, basis: PulseBasis, box: RealArray | None, linearized: Linearized) -> None:
        self._basis, self._box, self._linearized = basis, box, linearized
        self._active = _Active(None, Cuts.none(basis), np.zeros((0, 0), np.float32), np.zeros(0))

    def entry(self, start: RealArray, units: Units) -> RealArray | None:
        return self.solve(Flat(), start, units, np.zeros(0), np.zeros_like(start))

    def solve(
        self, model: Flat | Damped, start: RealArray, units: Units, residuals: RealArray, slope: RealArray
    ) -> RealArray | None:
        each = units.each()
        step = unlimited = model.step(residuals, slope)
        last, cuts, absorbed, multipliers = self._active
        if model is not last:
            absorbed, multipliers = model.absorbed(cuts.scaled(*units)), np.zeros(len(cuts))
        for _ in range(_MOST_ROUNDS):
            if len(cuts):
                scaled = cuts.scaled(*units)
                response = scaled.gram()
                response.flat[:: len(cuts) + 1] *= 1 + _SOFTNESS
                response -= absorbed.T.copy() @ absorbed
                excess = (cuts.heights(start + each * unlimited) - _AIM).astype(np.float32)
                slack = excess - response @ multipliers.astype(np.float32)
                minimize_nonnegative(response, slack, multipliers, (_ALLOWED - _AIM) / 8)
                step = model.step(residuals, slope + model.damping * scaled.combined(multipliers))
                held = multipliers > 0
                cuts, absorbed, multipliers = cuts[held], absorbed[:, held], multipliers[held]
            reached = start + each * step
            peaks = self._linearized.peaks(reached, _AIM)
            found = cuts_above(self._basis, self._box, reached, peaks, _AIM, _MOST_CUTS - len(cuts))
            if found.heights(reached).max(initial=0) <= _ALLOWED and len(cuts) < _MOST_CUTS:
                self._active = _Active(model, cuts, absorbed, multipliers)
                return step
            cuts, absorbed = cuts + found, np.hstack([absorbed, model.absorbed(found.scaled(*units))])
            multipliers = np.append(multipliers, np.zeros(len(found)))
        return None
