"""The sums that stand for a Jacobian's integrals, ∫ ∂(p + iq)/∂α · seen(t) dt, for a range of splines."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.model.instrument import Instrument
from hpcqc.problem.grid import quadrature_stride
from hpcqc.problem.problem import Problem
from hpcqc.sweep.feed import STENCIL, banded, lagrange, sampling, smoothing
from hpcqc.units import ComplexArray, IndexArray, RealArray

Singles = NDArray[np.complex64]

GROUP = 32  # A chunk of nodes is a whole number of these.
_BLENDED_SAMPLES = 6


class SplineQuadrature:
    """The trapezoid rule, which is exact for a wave that it samples more than once a period."""

    def __init__(self, problem: Problem, splines: slice) -> None:
        basis = problem.signal.spectrum
        steps, weights = _blended(problem.steps, quadrature_stride(problem))
        spacing = basis.duration / problem.steps
        (knots, *_), shapes = basis.splines_at(spacing * steps.astype(float))
        own = (knots + 2 >= splines.start) & (knots < splines.stop)
        self.steps, self._knots, self._carriers = steps[own], knots[own] - splines.start, basis.carrier_slices
        self.earliest = int(steps[min(np.searchsorted(knots, splines.start - 2), len(steps) - 1)])
        self._shapes = (shapes * weights * spacing)[:, None, own].astype(np.float32)
        self._waves = phases(np.outer(basis.frequencies, self.steps * spacing))

    def add(self, control: int, nodes: slice, seen: Singles, sums: Singles) -> None:
        knots, weights = self._knots[nodes], self._shapes[..., nodes] * self._waves[self._carriers[control], nodes]
        for start, end in itertools.pairwise([*np.flatnonzero(np.diff(knots, prepend=-3)).tolist(), len(knots)]):
            first = knots[start]
            block = weights[max(-first, 0) : len(sums) - first, :, start:end]
            part = block.reshape(-1, end - start) @ seen[start:end]
            sums[max(first, 0) : first + 3] += part.reshape(*block.shape[:2], -1)


class InstrumentQuadrature:
    """The sweeps' own rule, with what is seen at each step interpolated from the nodes."""

    def __init__(self, problem: Problem, instrument: Instrument, splines: slice) -> None:
        basis, stride, spacing = problem.basis, quadrature_stride(problem), problem.basis.duration / problem.steps
        every = np.arange(problem.steps + 1.0)
        nodes = np.rint(np.linspace(0, problem.steps, math.ceil(problem.steps / stride) + 1))
        firsts, shares = lagrange(nodes, every)
        shares[[0, -1]] /= 2
        restriction = banded(spacing * shares, firsts, len(nodes)).T.tocsr()
        margin = instrument.period + STENCIL * (stride + 1) * spacing
        ends = np.array([splines.start - basis.degree, splines.stop]) * basis.knot_spacing + instrument.reach
        first, end = np.searchsorted(nodes * spacing, ends + np.array([-margin, margin]))
        self.steps = nodes[first : end if splines.start < splines.stop else first].astype(np.intp)
        self.earliest = int(nodes[min(first, len(nodes) - 1)])
        self._blocks: list[list[tuple[int, Singles]]] = []
        for control, count in enumerate(basis.carrier_counts):
            by_sample = (
                restriction[first : first + len(self.steps)] @ smoothing(instrument, control, problem.steps)[::2]
            )
            weights = by_sample @ sampling(basis, instrument, control)[:, splines.start * count : splines.stop * count]
            factors = np.exp(1j * problem.signal.oscillators[control] * spacing * self.steps)
            self._blocks.append(_dense_blocks(weights.tocoo(), factors, count))

    def add(self, control: int, nodes: slice, seen: Singles, sums: Singles) -> None:
        for start in range(0, len(seen), GROUP):
            first, block = self._blocks[control][(nodes.start + start) // GROUP]
            part = (block @ seen[start : start + GROUP]).reshape(-1, *sums.shape[1:])
            sums[first : first + len(part)] += part


def phases(angles: RealArray) -> Singles:
    """e^{i·angle}. Once an angle is under 2π, single precision will do, and is far quicker."""
    reduced = (angles - 2 * math.pi * np.rint(angles / (2 * math.pi))).astype(np.float32)
    return np.stack([np.cos(reduced), np.sin(reduced)], axis=-1).view(np.complex64)[..., 0]


def _dense_blocks(weights: Any, factors: ComplexArray, carriers: int) -> list[tuple[int, Singles]]:
    """For each group of rows of a sparse matrix: the first spline that it touches, and (splines · carriers, rows)."""
    blocks, starts = [], range(0, len(factors), GROUP)
    ends = np.searchsorted(weights.row, np.append(starts, len(factors)))
    for start, own in zip(starts, itertools.starmap(slice, itertools.pairwise(ends)), strict=True):
        rows, columns = weights.row[own], weights.col[own]
        first, end = (columns.min() // carriers, columns.max() // carriers + 1) if len(rows) else (0, 0)
        block = np.zeros(((end - first) * carriers, min(GROUP, len(factors) - start)), np.complex64)
        block[columns - first * carriers, rows - start] = weights.data[own] * factors[rows]
        blocks.append((first, block))
    return blocks


def _blended(steps: int, stride: int) -> tuple[IndexArray, RealArray]:
    """The steps to sample, and their weights.

    The integrand does not vanish at 0 and T, so there the rule gives way, smoothly, to one on every step.
    """
    reach = min(_BLENDED_SAMPLES * stride, steps)
    points = np.unique(np.r_[0:steps:stride, 0:reach, steps - reach : steps + 1])
    coarse_share = np.sin(math.pi / 2 * np.minimum(np.minimum(points, steps - points) / reach, 1)) ** 2
    weights = 1 - coarse_share + stride * coarse_share * (points % stride == 0)
    weights[[0, -1]] /= 2
    return points, weights
