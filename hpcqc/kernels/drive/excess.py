"""How far samples of a spline pulse go past a share of the limits, and the gradient of that."""

import numpy as np

from hpcqc.kernels.drive.waveform import STRIDE, Waveform, make_waveform, project, synthesize
from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.model.pulse.splines import PulseBasis
from hpcqc.runtime.compiled.jit import inlined, kernel
from hpcqc.runtime.compiled.lanes import Lanes, larger, load, store, total
from hpcqc.runtime.units import RealArray


class Excess:
    """The mean over a uniform grid of max(0, share − threshold)², summed over each control's limits."""

    def __init__(self, basis: PulseBasis, limits: AmplitudeLimits, intervals: int) -> None:
        self._waveform, _ = make_waveform(basis, intervals, np.zeros(0))
        self._shape = (-1, 2, basis.splines)
        self._limits = limits
        self.tiles = intervals // STRIDE + 1

    def measure(self, coefficients: RealArray, threshold: float, tiles: slice) -> tuple[float, RealArray]:
        """These tiles' part of the mean, and of its gradient (D,)."""
        shaped = coefficients.reshape(self._shape)
        gradient = np.zeros_like(shaped)
        inner = self._limits.shrunk(threshold)
        walls = np.column_stack([inner.lower, inner.upper, inner.modulus, 1 / self._limits.margins, inner.has_q])
        squares = _sum_squares(self._waveform, tiles.start, tiles.stop, shaped, walls, gradient)
        return squares / self._waveform.last_point, gradient.ravel() / self._waveform.last_point


@inlined
def _beyond(values: Lanes, lower: float, upper: float) -> Lanes:
    return larger(values - upper, 0.0) - larger(lower - values, 0.0)


@kernel
def _sum_squares(
    waveform: Waveform,
    first_tile: int,
    end_tile: int,
    coefficients: RealArray,
    walls: RealArray,
    gradient: RealArray,
) -> float:
    squares = 0.0
    for index in range(first_tile, end_tile):
        synthesize(waveform, index, coefficients)
        grid = waveform.grid[0]
        counted = load(grid.inside) * load(grid.owned)
        here = 0.0
        for c in range(len(walls)):
            control = waveform.controls[c]
            lower, upper, radius = walls[c, 0], walls[c, 1], walls[c, 2]
            scale = walls[c, 3] * counted
            has_q = walls[c, 4]
            p, q = load(control.p), load(control.q)
            by_p = scale * _beyond(p, lower, upper)
            by_q = has_q * scale * _beyond(q, lower, upper)
            # (|z|² − r²)/2r is |z| − r to first order, and takes no root.
            by_modulus = scale * larger(p * p + q * q - radius * radius, 0.0) * (0.5 / radius)
            here += total(by_p * by_p + by_q * by_q + by_modulus * by_modulus)
            store(control.dp, 2 * scale * (by_p + by_modulus * p * (1 / radius)))
            store(control.dq, 2 * scale * (by_q + by_modulus * q * (1 / radius)))
        if here > 0:
            project(waveform, index, gradient)
        squares += here
    return squares
