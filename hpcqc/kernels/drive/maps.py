"""From the coefficients to what the kernels read, and back for the gradient.

The kernels make splines themselves. An instrument's signal they read from a table on their grid of half steps.
Its plain values would not do: the scheme is a trapezoid rule in the drive, and on jumps that is far from exact. So
point m holds ∫ signal(t)·L((t − t_m)/h) dt/h, where L is a cardinal function of local Lagrange interpolation. The rule
then integrates the signal exactly against the interpolant of all that is smooth, wherever the jumps lie, and a step
may span many samples.
"""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from hpcqc.kernels.drive.waveform import STRIDE
from hpcqc.model.pulse.instrument import Instrument, Response
from hpcqc.model.pulse.splines import PulseBasis
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import IndexArray, RealArray

STENCIL = 8
_DIVISIONS = 16, 512  # of a step, on which the filter and L are convolved
_MOST_DIVIDED = 1 << 20


class SplineDriveMap:
    is_tabulated = False

    def __init__(self, basis: PulseBasis) -> None:
        self.basis = basis

    def table(self, coefficients: RealArray) -> RealArray:
        return coefficients.reshape(-1, 2, self.basis.splines)

    def gradient(self, by_table: RealArray) -> RealArray:
        return by_table.ravel()


class InstrumentDriveMap:
    """For a window of the steps. The table is (C, 2, points), from the point before the window's first."""

    is_tabulated = True

    def __init__(self, problem: Problem, instrument: Instrument, steps: range) -> None:
        self.basis = replace(problem.smooth_basis, carriers=tuple((one,) for one in problem.signal.oscillators))
        self._basis, points = problem.basis, slice(2 * steps.start, 2 * steps.stop + 1)
        self._samplings = [sampling(problem.basis, instrument, c) for c in range(problem.basis.controls)]
        self._smoothings = [smoothing(instrument, c, problem.steps)[points] for c in range(problem.basis.controls)]
        self._inside = slice(1, 2 * len(steps) + 2)
        self._table = np.zeros((problem.basis.controls, 2, (2 * len(steps) // STRIDE + 1) * STRIDE + 2))
        self._tabulated = np.zeros(problem.basis.size)

    def table(self, coefficients: RealArray) -> RealArray:
        if not np.array_equal(coefficients, self._tabulated):
            self._tabulated, weights = coefficients.copy(), self._basis.to_complex(coefficients)
            for control, own in enumerate(self._basis.carrier_slices):
                samples = self._samplings[control] @ weights[own].T.ravel()
                self._table[control, :, self._inside] = _parts(self._smoothings[control], samples).T
        return self._table

    def gradient(self, by_table: RealArray) -> RealArray:
        parts = []
        for control, (first, second) in enumerate(zip(self._samplings, self._smoothings, strict=True)):
            by_sample = second.T @ by_table[control, :, self._inside].T @ np.array([1, -1j])
            parts.append((first.T @ by_sample).conj().reshape(self._basis.splines, -1).T)
        return self._basis.to_real(np.vstack(parts))


def _parts(matrix: Any, values: Any) -> Any:
    """(rows, 2) the real and imaginary parts of their product. A real matrix is spared becoming complex."""
    if np.iscomplexobj(matrix):
        return (matrix @ values).view(float).reshape(-1, 2)
    return matrix @ values.view(float).reshape(-1, 2)


def banded(values: Any, firsts: IndexArray, columns: int) -> Any:
    """A sparse matrix whose rows hold the values (rows, width) from these columns on, as far as it has columns."""
    from scipy import sparse

    places = firsts[:, None] + np.arange(values.shape[1])
    kept = (places >= 0) & (places < columns) & (values != 0)
    starts = np.append(0, kept.sum(axis=1).cumsum())
    return sparse.csr_array((values[kept], places[kept], starts), (len(values), columns))


@functools.lru_cache(maxsize=16)
def sampling(basis: PulseBasis, instrument: Instrument, control: int) -> Any:
    """Sparse (M, splines · carriers): one control's samples."""
    firsts, rows = basis.rows(control, instrument.midpoints)
    if not basis.is_held:
        rows[: instrument.live.start] = rows[instrument.live.stop :] = 0
    count = len(basis.carriers[control])
    return banded(rows, firsts * count, basis.splines * count)


@functools.lru_cache(maxsize=16)
def smoothing(instrument: Instrument, control: int, steps: int) -> Any:
    """Sparse (2·steps + 1, M): the table of some samples. What L spills past an end is reflected back."""
    period, step = instrument.period, instrument.count * instrument.period / steps
    lags, heard = _heard_step(instrument.responses[control], step)
    points = np.arange(-STENCIL, 2 * steps + STENCIL + 1)
    firsts = np.floor((points * step / 2 - lags[-1]) / period).astype(np.intp)
    edges = firsts[:, None] + np.arange(math.ceil((lags[-1] - lags[0]) / period) + 2)
    values = -np.diff(np.interp(points[:, None] * step / 2 - edges * period, lags, heard))
    folded = 2 * steps - np.abs(points % (4 * steps) - 2 * steps)
    folding = banded(np.where(folded % (2 * steps), 1.0, 2.0)[:, None], folded, 2 * steps + 1)
    return (folding.T @ banded(values, firsts, instrument.count)).tocsr()


def _heard_step(response: Response, step: float) -> tuple[RealArray, Any]:
    """Times, and the filter's step response there, convolved with L(t/step)/step."""
    early, late = response.reach
    divisions = int(np.clip(_MOST_DIVIDED / (STENCIL + (late - early) / step), *_DIVISIONS))
    fine, half = step / divisions, STENCIL // 2 * divisions
    weights = lagrange(np.arange(STENCIL, dtype=float), STENCIL // 2 - 1 + np.arange(divisions) / divisions)[1]
    cardinal = np.append(weights.T[::-1], 0) / divisions
    origin = early if early == late else 0.0  # so that a sharp edge lies on a division
    first, last = math.floor((early - origin) / fine) - 1, math.ceil((late - origin) / fine) + 1
    masses = np.diff(response.step(origin + (np.arange(first, last + 2) - 0.5) * fine))
    count = len(cardinal) + len(masses) - 1
    size = 1 << count.bit_length()
    there, back = (np.fft.fft, np.fft.ifft) if np.iscomplexobj(masses) else (np.fft.rfft, np.fft.irfft)
    both = back(there(cardinal, size) * there(masses, size), size)[:count]
    return origin + (first - half + np.arange(count, dtype=np.float64)) * fine, both.cumsum() - both / 2


def lagrange(nodes: RealArray, points: RealArray) -> tuple[IndexArray, RealArray]:
    """For each point, the first of the nodes around it, and their weights (points, STENCIL or fewer) in its value."""
    width = min(STENCIL, len(nodes))
    firsts = np.clip(np.searchsorted(nodes, points, "right") - width // 2, 0, len(nodes) - width)
    around, weights = nodes[firsts[:, None] + np.arange(width)], np.ones((len(points), width))
    for other, node in enumerate(around.T):
        rest = np.arange(width) != other
        weights[:, rest] *= (points - node)[:, None] / (around[:, rest] - node[:, None])
    return firsts, weights
