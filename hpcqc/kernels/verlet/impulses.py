"""Costs of the states at some nodes, which the forward sweep takes snapshots of.

Their derivatives there go into the backward sweep as impulses, so the gradient is exact for the cost as it is summed.
"""

from typing import NamedTuple

import numpy as np

from hpcqc.kernels.verlet.scheme import Guard, add_forcing, add_guard_forcing
from hpcqc.kernels.verlet.sweeper import Sweeper
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.jit import implements
from hpcqc.runtime.compiled.lanes import Records, aligned_zeros, load, store
from hpcqc.runtime.units import ComplexArray, RealArray

LEAST_STRIDE = 2  # An impulse takes three half steps.


class Impulses(NamedTuple):
    """The derivatives of a sampled cost. They act on u at half steps first + period·i, and on v on either side."""

    guard: Guard
    first: int
    period: int
    halves: Records  # (nodes, blocks, 2, N + 1) g/2, for u and for v


@implements(add_forcing, Impulses)
def _add_impulses(cost: Impulses, adjoint: Records, x: Records, factor: float, m: int, block: int) -> None:
    add_guard_forcing(cost.guard, adjoint, x, factor)
    node, offset = divmod(m + 1 - cost.first, cost.period)
    if offset < 3 and 0 <= node < len(cost.halves):
        half = cost.halves[node, block, m & 1]
        for j in range(len(x)):
            store(adjoint[j], load(adjoint[j]) + load(half[j]))


def centred_nodes(steps: int, stride: int) -> range:
    """The steps to sample, each in the middle of its share of the time."""
    stride = max(stride, LEAST_STRIDE)
    count = max((steps - 2) // stride + 1, 0)
    first = (steps - (count - 1) * stride) // 2
    return range(first, first + count * stride, stride)


class SampledSweeper(Sweeper):
    """A sweeper that samples the states at some nodes, which lie strictly between the first step and the last.

    `forward` leaves the samples in `seen`, and `backward` reads a cost's derivatives by them from `slopes`. Both are
    (N, nodes, columns), in the rotating frame.
    """

    def __init__(self, problem: Problem, initial: ComplexArray, nodes: range, width: int | None = None) -> None:
        super().__init__(problem, initial, width)
        self._nodes = nodes
        self._phases = problem.picture_phases(nodes)[..., None]
        self.seen = self.slopes = np.zeros((len(initial), len(nodes), initial.shape[1]), complex)

    def forward(self, coefficients: RealArray) -> float:
        self.rewind()
        snapshots = self._snapshots(np.array(self._nodes, np.intp))
        guard_penalty = self._advance(coefficients, self._last + 1, snapshots)
        u, v = snapshots.states["lanes"][..., :-1, :].transpose(2, 3, 0, 1, 4)  # (N, nodes, blocks, width) each
        padded = (u - 1j * v).reshape(*u.shape[:2], self._padded_columns)
        self.seen = self._phases * padded[..., : self._columns]
        return guard_penalty

    def _running_cost(self) -> Impulses:
        levels, nodes, _ = self.slopes.shape
        padded = np.zeros((levels, nodes, self._padded_columns), complex)
        padded[..., : self._columns] = self.slopes * self._phases.conj() / 2
        blocks = padded.reshape(levels, nodes, len(self._states), self.width).transpose(1, 2, 0, 3)
        halves = aligned_zeros((nodes, *self._states.shape), self._states.dtype)
        halves["lanes"][:, :, 0, :-1] = -blocks.real
        halves["lanes"][:, :, 1, :-1] = -blocks.imag / 2  # v at a node is the mean of its two neighbours.
        return Impulses(self._guard, first=2 * self._nodes.start, period=2 * self._nodes.step, halves=halves)
