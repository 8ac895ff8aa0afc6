"""Drive maps: the linear maps from the coefficients to the table that the kernels read, and their transposes.

The kernels make splines themselves. An instrument's signal they read from a table on their grid of half steps.
Its plain values would not do: the scheme is a trapezoid rule in the drive, and on jumps that is far from exact. So
point m holds ∫ signal(t)·L((t − t_m)/h) dt/h, where L is a cardinal function of local Lagrange interpolation. The rule
then integrates the signal exactly against the interpolant of all that is smooth, wherever the jumps lie, and a step
may span many samples.
"""

import functools
import math
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from hpcqc.kernels.drive.waveform import STRIDE
from hpcqc.model.pulse.channel import Branch, Channel
from hpcqc.model.pulse.instrument import Instrument
from hpcqc.model.pulse.responses import Response, convolved
from hpcqc.model.pulse.splines import PulseBasis
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

_STENCIL = 8  # the nodes of each Lagrange interpolant
_DIVISIONS = 16, 512  # the fewest and the most divisions of a step, on which the filter and L are convolved
_MOST_CONVOLVED = 1 << 20  # points in that convolution, which a long filter would otherwise make large


class SplineDriveMap:
    """The kernels evaluate the splines, so the table (F, 2, splines) is the coefficients themselves."""

    is_tabulated = False

    def __init__(self, basis: PulseBasis) -> None:
        self.basis = basis

    def table(self, coefficients: RealArray) -> RealArray:
        return coefficients.reshape(-1, 2, self.basis.splines)

    def gradient(self, by_table: RealArray) -> RealArray:
        return by_table.ravel()


class InstrumentDriveMap:
    """An instrument's signal in a window of the steps, as a table (C, 2, points) that starts one point earlier."""

    is_tabulated = True

    def __init__(self, problem: Problem, instrument: Instrument, steps: range) -> None:
        oscillators = tuple((frequency,) for frequency in problem.signal.oscillators)
        self.basis = replace(problem.smooth_basis, carriers=oscillators)
        self._coefficient_basis = problem.basis
        self._lines = line_maps(problem, instrument, slice(2 * steps.start, 2 * steps.stop + 1))
        self._inside = slice(1, 2 * len(steps) + 2)
        tiles = 2 * len(steps) // STRIDE + 1
        self._table = np.zeros((len(self._lines), 2, tiles * STRIDE + 2))
        self._last_coefficients = np.zeros(problem.basis.size)

    def table(self, coefficients: RealArray) -> RealArray:
        if np.array_equal(coefficients, self._last_coefficients):
            return self._table
        self._last_coefficients = coefficients.copy()
        weights = self._coefficient_basis.to_complex(coefficients)
        for control, carriers in enumerate(self._coefficient_basis.carrier_slices):
            self._table[control, :, self._inside] = self._lines[control].values(weights[carriers].T.ravel()).T
        return self._table

    def gradient(self, by_table: RealArray) -> RealArray:
        by_control = []
        for control, line in enumerate(self._lines):
            by_weight = line.gradient(by_table[control, :, self._inside].T)
            by_control.append(by_weight.reshape(self._coefficient_basis.splines, -1).T)
        return self._coefficient_basis.to_real(np.vstack(by_control))


class LineMap(Protocol):
    """The map from one control's complex weights (splines · carriers,) to its table at some of the half steps."""

    def values(self, weights: ComplexArray) -> RealArray:
        """The table's p and q (points, 2)."""

    def gradient(self, by_values: RealArray) -> ComplexArray:
        """The gradient ∂/∂Re + i·∂/∂Im by the weights, from that by those."""

    def after(self, matrix: Any) -> Any:
        """The product (rows, splines · carriers) of a sparse matrix (rows, points) and this map, as a sparse one."""


def line_maps(problem: Problem, instrument: Instrument, points: slice) -> list[LineMap]:
    """Return each control's map, to these of the grid's half steps."""
    maps: list[LineMap] = []
    for control, channel in enumerate(instrument.channels):
        basis = problem.basis.of_control(control)
        if channel:
            maps.append(_SampledLine(basis, channel, problem.steps, points))
        else:
            maps.append(_SmoothLine(basis, problem.steps, points))
    return maps


class _SmoothLine:
    """Splines have no jumps, so their plain values will do."""

    def __init__(self, basis: PulseBasis, steps: int, points: slice) -> None:
        times = np.linspace(0, basis.duration, 2 * steps + 1)[points]
        first_splines, rows = basis.rows(0, times)
        self._matrix = _by_spline(basis, first_splines, rows)

    def values(self, weights: ComplexArray) -> RealArray:
        return np.asarray(_product_as_reals(self._matrix, weights))

    def gradient(self, by_values: RealArray) -> ComplexArray:
        return np.asarray((self._matrix.T @ (by_values @ np.array([1, -1j]))).conj())

    def after(self, matrix: Any) -> Any:
        return matrix @ self._matrix


class _SampledLine:
    """The weights make the samples, and each of the channel's branches takes those to the table."""

    def __init__(self, basis: PulseBasis, channel: Channel, steps: int, points: slice) -> None:
        self._sampling = _sampling_matrix(basis, channel)
        self._branches = [(branch, _smoothing_matrix(branch, steps)[points]) for branch in channel.branches]

    def values(self, weights: ComplexArray) -> RealArray:
        samples = self._sampling @ weights
        terms = [_product_as_reals(smoothing, branch.filtered(samples)) for branch, smoothing in self._branches]
        return np.asarray(sum(terms))

    def gradient(self, by_values: RealArray) -> ComplexArray:
        by_sample = np.zeros(self._sampling.shape[0], complex)
        for branch, smoothing in self._branches:
            by_filtered = smoothing.T @ by_values @ np.array([1, -1j])
            by_sample += branch.filtered_transposed(by_filtered)
        return np.asarray((self._sampling.T @ by_sample).conj())

    def after(self, matrix: Any) -> Any:
        from scipy import sparse

        products = []
        for branch, smoothing in self._branches:
            by_filtered = matrix @ smoothing
            if len(branch.taps) == 1:
                products.append(branch.taps[0] * by_filtered @ self._sampling)
            else:  # Each spline reaches all later times.
                products.append(sparse.csr_array(by_filtered @ branch.filtered(self._sampling.T.toarray()).T))
        return sum(products[1:], start=products[0])


def _product_as_reals(matrix: Any, values: Any) -> Any:
    """Return the real and imaginary parts (rows, 2) of matrix @ values, without making a real matrix complex."""
    if np.iscomplexobj(matrix):
        return (matrix @ values).view(float).reshape(-1, 2)
    return matrix @ values.view(float).reshape(-1, 2)


def banded(values: Any, first_columns: IndexArray, columns: int) -> Any:
    """Return a sparse matrix whose rows hold the values (rows, width) from these columns on, cut off at its edges."""
    from scipy import sparse

    indices = first_columns[:, None] + np.arange(values.shape[1])
    kept = (indices >= 0) & (indices < columns) & (values != 0)
    starts = np.append(0, kept.sum(axis=1).cumsum())
    return sparse.csr_array((values[kept], indices[kept], starts), (len(values), columns))


def _by_spline(basis: PulseBasis, first_splines: IndexArray, rows: ComplexArray) -> Any:
    """Return the `rows` of one control's basis as a sparse matrix (times, splines · carriers)."""
    carriers = len(basis.frequencies)
    return banded(rows, first_splines * carriers, basis.splines * carriers)


@functools.lru_cache(maxsize=16)
def _sampling_matrix(basis: PulseBasis, channel: Channel) -> Any:
    """Return the sparse map (M, splines · carriers) from one control's complex weights to its M samples."""
    first_splines, rows = basis.rows(0, channel.midpoints)
    if not basis.is_held:
        rows[: channel.playable.start] = 0
        rows[channel.playable.stop :] = 0
    return _by_spline(basis, first_splines, rows)


@functools.lru_cache(maxsize=16)
def _smoothing_matrix(branch: Branch, steps: int) -> Any:
    """Return the sparse map (2·steps + 1, L) from a branch's filtered samples to its table on the half steps."""
    period = branch.period
    duration = branch.count * period
    step = duration / steps
    lags, step_response = _smoothed_step_response(branch.response, step, duration)

    # A held sample is a step up and a step down. The points go past both ends, as far as L reaches.
    points = np.arange(-_STENCIL, 2 * steps + _STENCIL + 1)
    times = points * step / 2
    first_samples = np.floor((times - lags[-1]) / period).astype(np.intp)
    edges = first_samples[:, None] + np.arange(math.ceil((lags[-1] - lags[0]) / period) + 2)
    values = -np.diff(np.interp(times[:, None] - edges * period, lags, step_response))

    # What L spills past an end is reflected back. A point at an end is its own image, and so counts twice.
    reflected = 2 * steps - np.abs(points % (4 * steps) - 2 * steps)
    is_end = reflected % (2 * steps) == 0
    reflection = banded(np.where(is_end, 2.0, 1.0)[:, None], reflected, 2 * steps + 1)
    by_point = banded(values, first_samples, branch.length)

    # A line that is still settling goes on past the end, and that part is not to come back. It is nearly constant,
    # so it has added its value, which the outermost point has, to each point that L reaches from there.
    is_reached = np.arange(2 * steps + 1) >= 2 * steps - _STENCIL
    beyond = banded(is_reached[:, None].astype(float), np.zeros(len(is_reached), np.intp), 1) @ by_point[[-1]]
    return (reflection.T @ by_point - beyond).tocsr()


def _smoothed_step_response(response: Response, step: float, duration: float) -> tuple[RealArray, Any]:
    """Return times, and the filter's step response at those times after convolving it with L(t/step)/step."""
    earliest, latest = response.reach
    latest = min(latest, duration + _STENCIL * step)  # What comes later misses the gate.
    divisions = int(np.clip(_MOST_CONVOLVED / (_STENCIL + (latest - earliest) / step), *_DIVISIONS))
    spacing = step / divisions

    middle_interval = _STENCIL // 2 - 1 + np.arange(divisions) / divisions
    _, weights = lagrange(np.arange(_STENCIL, dtype=float), middle_interval)
    cardinal = np.append(weights.T[::-1], 0) / divisions

    origin = earliest if earliest == latest else 0.0  # so that a sharp edge lies on a division
    first = math.floor((earliest - origin) / spacing) - 1
    last = math.ceil((latest - origin) / spacing) + 1
    impulse_response = np.diff(response.step(origin + (np.arange(first, last + 2) - 0.5) * spacing))

    smoothed = convolved(cardinal, impulse_response, len(cardinal) + len(impulse_response) - 1)
    times = origin + (first - _STENCIL // 2 * divisions + np.arange(len(smoothed), dtype=np.float64)) * spacing
    return times, smoothed.cumsum() - smoothed / 2


def lagrange(nodes: RealArray, points: RealArray) -> tuple[IndexArray, RealArray]:
    """Return the first of the nodes around each point, and the weights (points, width) that interpolate from them."""
    width = min(_STENCIL, len(nodes))
    first_nodes = np.clip(np.searchsorted(nodes, points, "right") - width // 2, 0, len(nodes) - width)
    stencils = nodes[first_nodes[:, None] + np.arange(width)]
    weights = np.ones((len(points), width))
    for index, node in enumerate(stencils.T):
        others = np.arange(width) != index
        weights[:, others] *= (points - node)[:, None] / (stencils[:, others] - node[:, None])
    return first_nodes, weights
