"""The sums that stand for a Jacobian's integrals, ∫ ∂(p + iq)/∂α · seen(t) dt, over one of some windows of time."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.kernels.drive.maps import banded, lagrange, sampling, smoothing
from hpcqc.model.pulse.instrument import Instrument
from hpcqc.problem.grid import quadrature_stride
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.partition import part
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

Singles = NDArray[np.complex64]

GROUP = 32  # A chunk of nodes is a whole number of these.
_BLENDED_SAMPLES = 6


class SplineQuadrature:
    """The trapezoid rule, which is exact for a wave that it samples more than once a period."""

    def __init__(self, problem: Problem, window: int, windows: int) -> None:
        basis = problem.signal.spectrum
        steps, weights = _blended(problem.steps, quadrature_stride(problem))
        own, spacing = part(len(steps), window, windows), basis.duration / problem.steps
        self.steps, self.earliest = steps[own], int(steps[min(own.start, len(steps) - 1)])
        (knots, *_), shapes = basis.splines_at(spacing * self.steps.astype(float))
        self.splines = slice(int(knots[0]), int(knots[-1]) + 3) if len(knots) else slice(0, 0)
        self._knots, self._carriers = knots - self.splines.start, basis.carrier_slices
        self._shapes = (shapes * weights[own] * spacing)[:, None].astype(np.float32)
        self._waves = phases(np.outer(basis.frequencies, self.steps * spacing))

    def add(self, control: int, nodes: slice, seen: Singles, sums: Singles) -> None:
        knots, weights = self._knots[nodes], self._shapes[..., nodes] * self._waves[self._carriers[control], nodes]
        sums = sums[:, self._carriers[control]]
        for start, end in itertools.pairwise([*np.flatnonzero(np.diff(knots, prepend=-3)).tolist(), len(knots)]):
            first, block = knots[start], weights[..., start:end]
            sums[first : first + 3] += (block.reshape(-1, end - start) @ seen[start:end]).reshape(*block.shape[:2], -1)


class InstrumentQuadrature:
    """The sweeps' own rule, with what is seen at each step interpolated from the nodes."""

    def __init__(self, problem: Problem, instrument: Instrument, window: int, windows: int) -> None:
        basis, stride, spacing = problem.basis, quadrature_stride(problem), problem.basis.duration / problem.steps
        every = np.arange(problem.steps + 1.0)
        nodes = np.rint(np.linspace(0, problem.steps, math.ceil(problem.steps / stride) + 1))
        firsts, shares = lagrange(nodes, every)
        shares[[0, -1]] /= 2
        restriction = banded(spacing * shares, firsts, len(nodes)).T.tocsr()
        own = part(len(nodes), window, windows)
        self.steps, self.earliest = nodes[own].astype(np.intp), int(nodes[min(own.start, len(nodes) - 1)])
        counts, weights = basis.carrier_counts, []
        for control in range(basis.controls):
            by_sample = restriction[own] @ smoothing(instrument, control, problem.steps)[::2]
            weights.append((by_sample @ sampling(basis, instrument, control)).tocoo())
        reached = np.concatenate([one.col // count for one, count in zip(weights, counts, strict=True)])
        self.splines = slice(int(reached.min()), int(reached.max()) + 1) if len(reached) else slice(0, 0)
        factors = np.exp(1j * spacing * np.outer(problem.signal.oscillators, self.steps))
        self._blocks, self._carriers = list(map(_dense_blocks, weights, factors, counts)), basis.carrier_slices

    def add(self, control: int, nodes: slice, seen: Singles, sums: Singles) -> None:
        sums = sums[:, self._carriers[control]]
        for start in range(0, len(seen), GROUP):
            first, block = self._blocks[control][(nodes.start + start) // GROUP]
            terms = (block @ seen[start : start + GROUP]).reshape(-1, *sums.shape[1:])
            sums[first - self.splines.start :][: len(terms)] += terms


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
