"""Quadrature rules for a Jacobian's integrals, ∫ ∂(p + iq)/∂α · seen(t) dt, over one time window.

`seen` is the sensitivity of the residuals to a control's drive at each time.
"""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.kernels.drive.maps import banded, lagrange, line_maps
from hpcqc.model.pulse.instrument import Instrument
from hpcqc.problem.grid import quadrature_stride
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.partition import part
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

Singles = NDArray[np.complex64]

GROUP = 32  # nodes that share a dense block of weights; a chunk of nodes is a whole number of groups
_BLENDED_NODES = 6  # over which the coarse rule gives way to the fine one, at each end


class SplineQuadrature:
    """The trapezoid rule, which is exact for a wave that it samples more than once a period."""

    def __init__(self, problem: Problem, window: int, windows: int) -> None:
        basis = problem.signal.spectrum
        spacing = basis.duration / problem.steps
        nodes, weights = _blended_rule(problem.steps, quadrature_stride(problem))
        share = part(len(nodes), window, windows)
        self.steps = nodes[share]
        self.earliest = int(nodes[min(share.start, len(nodes) - 1)])

        # Three splines are nonzero at each node.
        spline_ids, values = basis.splines_at(spacing * self.steps.astype(float))
        first_splines = spline_ids[0]
        self.splines = slice(0, 0)
        if len(first_splines):
            self.splines = slice(int(first_splines[0]), int(first_splines[-1]) + 3)
        self._first_splines = first_splines - self.splines.start
        self._carriers = basis.carrier_slices
        self._envelopes = (values * weights[share] * spacing)[:, None].astype(np.float32)  # (3, 1, nodes)
        self._waves = phases(np.outer(basis.frequencies, self.steps * spacing))  # (F, nodes)

    def add(self, control: int, nodes: slice, seen: Singles, sums: Singles) -> None:
        carriers = self._carriers[control]
        first_splines = self._first_splines[nodes]
        weights = self._envelopes[..., nodes] * self._waves[carriers, nodes]
        control_sums = sums[:, carriers]
        # The nodes between two knots reach the same splines, and so make one matrix product.
        run_starts = np.flatnonzero(np.diff(first_splines, prepend=-3)).tolist()
        for start, end in itertools.pairwise([*run_starts, len(first_splines)]):
            first = first_splines[start]
            block = weights[..., start:end]
            terms = block.reshape(-1, end - start) @ seen[start:end]
            control_sums[first : first + 3] += terms.reshape(*block.shape[:2], -1)


class InstrumentQuadrature:
    """The sweeps' own rule, with the sensitivity at each step interpolated from the nodes."""

    def __init__(self, problem: Problem, instrument: Instrument, window: int, windows: int) -> None:
        basis = problem.basis
        spacing = basis.duration / problem.steps
        nodes = np.rint(np.linspace(0, problem.steps, math.ceil(problem.steps / quadrature_stride(problem)) + 1))
        share = part(len(nodes), window, windows)
        self.steps = nodes[share].astype(np.intp)
        self.earliest = int(nodes[min(share.start, len(nodes) - 1)])

        first_nodes, interpolation = lagrange(nodes, np.arange(problem.steps + 1.0))
        interpolation[[0, -1]] /= 2  # The trapezoid rule halves its ends.
        restriction = banded(spacing * interpolation, first_nodes, len(nodes)).T.tocsr()[share]
        oscillators = np.exp(1j * spacing * np.outer(problem.signal.oscillators, self.steps))

        self._carriers = basis.carrier_slices
        self._blocks = []
        reached_splines = []
        lines = line_maps(problem, instrument, slice(None, None, 2))
        for control, carrier_count in enumerate(basis.carrier_counts):
            weights = lines[control].after(restriction).tocoo()
            self._blocks.append(_dense_blocks(weights, oscillators[control], carrier_count))
            reached_splines.append(weights.col // carrier_count)
        reached = np.concatenate(reached_splines)
        self.splines = slice(int(reached.min()), int(reached.max()) + 1) if len(reached) else slice(0, 0)

    def add(self, control: int, nodes: slice, seen: Singles, sums: Singles) -> None:
        control_sums = sums[:, self._carriers[control]]
        for start in range(0, len(seen), GROUP):
            first_spline, block = self._blocks[control][(nodes.start + start) // GROUP]
            terms = (block @ seen[start : start + GROUP]).reshape(-1, *control_sums.shape[1:])
            control_sums[first_spline - self.splines.start :][: len(terms)] += terms


def phases(angles: RealArray) -> Singles:
    """Return e^{i·angle}. Once an angle is reduced to ±π, single precision will do, and is far quicker."""
    reduced = (angles - 2 * math.pi * np.rint(angles / (2 * math.pi))).astype(np.float32)
    return np.stack([np.cos(reduced), np.sin(reduced)], axis=-1).view(np.complex64)[..., 0]


def _dense_blocks(weights: Any, factors: ComplexArray, carriers: int) -> list[tuple[int, Singles]]:
    """Scale the rows of a sparse matrix (nodes, splines · carriers), and cut it into dense blocks of GROUP rows.

    Each block comes as the first spline that it touches, and its transpose (touched splines · carriers, rows).
    """
    starts = range(0, len(factors), GROUP)
    bounds = np.searchsorted(weights.row, np.append(starts, len(factors)))
    blocks = []
    for group, start in enumerate(starts):
        entries = slice(bounds[group], bounds[group + 1])
        rows, columns = weights.row[entries], weights.col[entries]
        first_spline = end_spline = 0
        if len(rows):
            first_spline = columns.min() // carriers
            end_spline = columns.max() // carriers + 1
        block = np.zeros(((end_spline - first_spline) * carriers, min(GROUP, len(factors) - start)), np.complex64)
        block[columns - first_spline * carriers, rows - start] = weights.data[entries] * factors[rows]
        blocks.append((first_spline, block))
    return blocks


def _blended_rule(steps: int, stride: int) -> tuple[IndexArray, RealArray]:
    """Return the steps to sample, and their weights in units of a step.

    The integrand does not vanish at 0 and T, so there the rule gives way, smoothly, to one on every step.
    """
    reach = min(_BLENDED_NODES * stride, steps)
    nodes = np.unique(np.r_[0:steps:stride, 0:reach, steps - reach : steps + 1])
    from_an_end = np.minimum(nodes, steps - nodes)
    coarse_share = np.sin(math.pi / 2 * np.minimum(from_an_end / reach, 1)) ** 2
    weights = 1 - coarse_share + np.where(nodes % stride == 0, stride * coarse_share, 0)
    weights[[0, -1]] /= 2
    return nodes, weights
