"""How far samples of |p| and |q| rise above a threshold, and the gradient of that."""

import numpy as np

from hpcqc.compiled.jit import inlined, kernel
from hpcqc.compiled.lanes import Lanes, larger, load, store, total
from hpcqc.model.pulse import PulseBasis
from hpcqc.sweep.waveform import STRIDE, Waveform, make_waveform, project, synthesize
from hpcqc.units import RealArray


class Excess:
    """The mean over a uniform grid of max(0, |p|/limit − threshold)², plus the same of q, for all controls."""

    def __init__(self, basis: PulseBasis, limits: RealArray, intervals: int) -> None:
        self._waveform, _ = make_waveform(basis, intervals, np.zeros(0))
        self._shape = (-1, 2, basis.splines)
        self._limits = limits
        self.tiles = intervals // STRIDE + 1

    def measure(self, coefficients: RealArray, threshold: float, tiles: slice) -> tuple[float, RealArray]:
        """These tiles' part of the mean, and of its gradient (D,)."""
        shaped = coefficients.reshape(self._shape)
        gradient = np.zeros_like(shaped)
        squares = _sum_squares(
            self._waveform, tiles.start, tiles.stop, shaped, self._limits, float(threshold), gradient
        )
        return squares / self._waveform.last_point, gradient.ravel() / self._waveform.last_point


@inlined
def _beyond(values: Lanes, threshold: float) -> Lanes:
    return larger(values - threshold, 0.0) - larger(0.0 - threshold - values, 0.0)


@kernel
def _sum_squares(
    waveform: Waveform,
    first_tile: int,
    end_tile: int,
    coefficients: RealArray,
    limits: RealArray,
    threshold: float,
    gradient: RealArray,
) -> float:
    squares = 0.0
    for index in range(first_tile, end_tile):
        synthesize(waveform, index, coefficients)
        grid = waveform.grid[0]
        counted = load(grid.inside) * load(grid.owned)
        here = 0.0
        for c in range(len(limits)):
            control, scale = waveform.controls[c], 1 / limits[c]
            p = counted * _beyond(scale * load(control.p), threshold)
            q = counted * _beyond(scale * load(control.q), threshold)
            here += total(p * p + q * q)
            store(control.dp, 2 * scale * p)
            store(control.dq, 2 * scale * q)
        if here > 0:
            project(waveform, index, gradient)
        squares += here
    return squares
