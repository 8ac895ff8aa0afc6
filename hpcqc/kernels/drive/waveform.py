"""The pulse and its transpose on a uniform grid, one tile of times at once, with the times in the lanes.

Lane i of tile w is grid point w·STRIDE + i − 1. Tiles overlap by two lanes, so that each of the STRIDE
points that a tile owns has both neighbours at hand. A carrier's envelope is a sum of splines, or is read from a table
that stands in the coefficients' place.
"""

import cmath
from typing import NamedTuple

import numpy as np

from hpcqc.model.pulse.splines import PulseBasis
from hpcqc.runtime.compiled.jit import inlined, kernel, subroutine
from hpcqc.runtime.compiled.lanes import (
    Lanes,
    Records,
    aligned_zeros,
    filled,
    larger,
    load,
    load_at,
    magnitude,
    rotate,
    row_type,
    store,
    store_at,
    totals,
)
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

TILE_WIDTH = 32
STRIDE = TILE_WIDTH - 2
# A phase is the product of three exact factors: to an anchor, from there to a tile, and from there to a lane. So errors
# do not pile up, and only a tile with an anchor pays for a sine.
_TILES_PER_ANCHOR = 32


class Waveform(NamedTuple):
    """The pulse and the phases e^{iωt} of R distinct rates ω in the current tile, for F carriers and C controls."""

    spacing: float  # of the grid, in ns
    first_point: int  # the point of the whole grid that is this window's point 0
    last_point: int  # counted from there
    knot_spacing: float
    is_tabulated: bool  # whether the envelopes are read from a table, and not made of splines
    rates: RealArray  # (R,) in rad/ns
    anchor_tile: IndexArray  # (1,) the tile at which `anchors` hold
    anchors: ComplexArray  # (R,) the phases at that tile's first point
    hops: ComplexArray  # (tiles per anchor, R) the factors from an anchor to each later tile
    phases: Records  # (R,) cos, sin; and lane_cos, lane_sin, the factors from the tile's first point to each lane
    carrier_rates: IndexArray  # (F,) into `rates`
    carrier_controls: IndexArray  # (F,)
    grid: Records  # (1,) offset is i − 1; owned is 1 for this tile's points; inside is 1 for those on the grid
    splines: Records  # (splines,) their values, valid for those that touch the tile
    controls: Records  # (C,) p, q, and dp, dq: the objective's derivatives with respect to them


def make_waveform(
    basis: PulseBasis, intervals: int, other_rates: RealArray, window: slice = slice(None), is_tabulated: bool = False
) -> tuple[Waveform, IndexArray]:
    """Return the waveform for a window of a grid of this many intervals, and the indices of the other rates' phases."""
    spacing = basis.duration / intervals
    window_intervals = range(intervals)[window]
    rates, rate_ids = np.unique(np.concatenate([basis.frequencies, other_rates]), return_inverse=True)
    carrier_rate_ids, other_rate_ids = np.split(rate_ids, [len(basis.frequencies)])
    grid = aligned_zeros((1,), row_type(TILE_WIDTH, "offset", "owned", "inside"))
    grid["offset"] = np.arange(TILE_WIDTH) - 1
    grid["owned"][:, 1:-1] = 1
    phases = aligned_zeros(rates.shape, row_type(TILE_WIDTH, "cos", "sin", "lane_cos", "lane_sin"))
    angles = np.outer(rates, grid["offset"] * spacing)
    phases["lane_cos"] = np.cos(angles)
    phases["lane_sin"] = np.sin(angles)
    waveform = Waveform(
        spacing=spacing,
        first_point=window_intervals.start,
        last_point=len(window_intervals),
        knot_spacing=basis.knot_spacing,
        is_tabulated=is_tabulated,
        rates=rates,
        anchor_tile=np.array([-1]),
        anchors=np.zeros(len(rates), complex),
        hops=np.exp(1j * np.outer(np.arange(_TILES_PER_ANCHOR) * STRIDE * spacing, rates)),
        phases=phases,
        carrier_rates=carrier_rate_ids,
        carrier_controls=basis.owners,
        grid=grid,
        splines=aligned_zeros((basis.splines,), row_type(TILE_WIDTH)),
        controls=aligned_zeros((basis.controls,), row_type(TILE_WIDTH, "p", "q", "dp", "dq")),
    )
    return waveform, other_rate_ids


def tiles_of(first: int, end: int) -> range:
    """Return the tiles that hold the half steps of range(first, end)."""
    return range(first // STRIDE, (end - 1) // STRIDE + 1)


@inlined
def tile_count(waveform: Waveform) -> int:
    return waveform.last_point // STRIDE + 1


@inlined
def _touching_splines(waveform: Waveform, index: int) -> tuple[int, int]:
    """Return the first spline that is nonzero in this tile, and the end of their range."""
    if waveform.is_tabulated:
        return 0, 0
    knots_per_point = waveform.spacing / waveform.knot_spacing
    first = int(max(waveform.first_point + index * STRIDE - 1, 0) * knots_per_point)
    end = int((waveform.first_point + (index + 1) * STRIDE) * knots_per_point) + 3
    return first, min(end, len(waveform.splines))


@inlined
def _spline(distance: Lanes) -> Lanes:
    """Evaluate the quadratic B-spline at a distance from its centre in units of the knot spacing."""
    outer = larger(1.5 - distance, 0.0)
    inner = larger(0.5 - distance, 0.0)
    return 0.5 * outer * outer - 1.5 * inner * inner


@inlined
def _set_phases(waveform: Waveform, index: int) -> None:
    hop = index % _TILES_PER_ANCHOR
    if waveform.anchor_tile[0] != index - hop:
        waveform.anchor_tile[0] = index - hop
        time = (waveform.first_point + (index - hop) * STRIDE) * waveform.spacing
        for r in range(len(waveform.rates)):
            waveform.anchors[r] = cmath.exp(1j * (waveform.rates[r] * time))
    for r in range(len(waveform.rates)):
        phase = waveform.phases[r]
        first = waveform.anchors[r] * waveform.hops[hop, r]
        cos, sin = rotate(load(phase.lane_cos), load(phase.lane_sin), first.real, first.imag)
        store(phase.cos, cos)
        store(phase.sin, sin)


@subroutine
def synthesize(waveform: Waveform, index: int, coefficients: RealArray) -> None:
    """Set the tile's phases, p and q from coefficients (F, 2, splines), and clear dp and dq."""
    _set_phases(waveform, index)
    grid = waveform.grid[0]
    points = load(grid.offset) + index * STRIDE
    beyond = larger(larger(0.0 - points, points - waveform.last_point), 0.0)
    store(grid.inside, larger(1.0 - beyond, 0.0))

    first, end = _touching_splines(waveform, index)
    knots = (points + waveform.first_point) * (waveform.spacing / waveform.knot_spacing)
    for k in range(first, end):
        store(waveform.splines[k], _spline(magnitude(knots - (k - 0.5))))

    for c in range(len(waveform.controls)):
        control = waveform.controls[c]
        store(control.p, 0.0)
        store(control.q, 0.0)
        store(control.dp, 0.0)
        store(control.dq, 0.0)
    for f in range(len(coefficients)):
        real = imaginary = filled(grid.offset, 0.0)
        for k in range(first, end):
            spline = load(waveform.splines[k])
            real += coefficients[f, 0, k] * spline
            imaginary += coefficients[f, 1, k] * spline
        if waveform.is_tabulated:
            real = load_at(coefficients[f, 0], index * STRIDE, grid.offset)
            imaginary = load_at(coefficients[f, 1], index * STRIDE, grid.offset)
        phase = waveform.phases[waveform.carrier_rates[f]]
        p, q = rotate(real, imaginary, load(phase.cos), load(phase.sin))
        control = waveform.controls[waveform.carrier_controls[f]]
        store(control.p, load(control.p) + p)
        store(control.q, load(control.q) + q)


@subroutine
def project(waveform: Waveform, index: int, gradient: RealArray) -> None:
    """Apply the transpose of `synthesize` to the tile's dp and dq, and add that to the gradient (F, 2, splines)."""
    first, end = _touching_splines(waveform, index)
    for f in range(len(gradient)):
        phase = waveform.phases[waveform.carrier_rates[f]]
        control = waveform.controls[waveform.carrier_controls[f]]
        real, imaginary = rotate(load(control.dp), load(control.dq), load(phase.cos), -1.0 * load(phase.sin))
        if waveform.is_tabulated:
            for part, lanes in enumerate((real, imaginary)):
                table = gradient[f, part]
                store_at(table, index * STRIDE, load_at(table, index * STRIDE, control.dp) + lanes)
        for k in range(first, end):
            spline = load(waveform.splines[k])
            by_real, by_imaginary = totals(real * spline, imaginary * spline)
            gradient[f, 0, k] += by_real
            gradient[f, 1, k] += by_imaginary


@kernel
def tabulate(waveform: Waveform, coefficients: RealArray, drive: ComplexArray) -> None:
    """Set drive (points, C) to p + iq on the whole grid. It needs room for whole tiles."""
    for index in range(tile_count(waveform)):
        synthesize(waveform, index, coefficients)
        for c in range(len(waveform.controls)):
            for lane in range(STRIDE):
                control = waveform.controls[c]
                drive[index * STRIDE + lane, c] = complex(control.p[lane + 1], control.q[lane + 1])


@kernel
def tabulate_transposed(
    waveform: Waveform, coefficients: RealArray, by_drive: ComplexArray, gradient: RealArray
) -> None:
    """Apply the transpose of `tabulate` to ∂/∂p + i·∂/∂q (points, C), and add that to the gradient."""
    for index in range(tile_count(waveform)):
        synthesize(waveform, index, coefficients)
        for c in range(len(waveform.controls)):
            for lane in range(STRIDE):
                control = waveform.controls[c]
                slope = by_drive[index * STRIDE + lane, c]
                control.dp[lane + 1] = slope.real
                control.dq[lane + 1] = slope.imag
        project(waveform, index, gradient)
