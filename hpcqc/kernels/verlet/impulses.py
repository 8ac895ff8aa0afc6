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
    """At half steps first + period·i they act on u, and on either side of those on v."""

    guard: Guard
    first: int
    period: int
    halves: Records  # (nodes, blocks, 2, N + 1) g/2, for u and for v


@implements(add_forcing, Impulses)
def _add_impulses(cost: Impulses, adjoint: Records, x: Records, factor: float, m: int, block: int) -> None:
    add_guard_forcing(cost.guard, adjoint, x, factor)
    node, place = divmod(m + 1 - cost.first, cost.period)
    if place < 3 and 0 <= node < len(cost.halves):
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
    """`forward` sets `seen`, and `backward` reads `slopes`: both (N, nodes, columns), in the rotating frame."""

    def __init__(self, problem: Problem, initial: ComplexArray, nodes: range, width: int | None = None) -> None:
        """The nodes lie between the first step and the last."""
        super().__init__(problem, initial, width)
        self._nodes, self._phases = nodes, problem.picture_phases(nodes)[..., None]
        self.seen = self.slopes = np.zeros((len(initial), len(nodes), initial.shape[1]), complex)

    def forward(self, coefficients: RealArray) -> float:
        self.rewind()
        snapshots = self._snapshots(np.array(self._nodes, np.intp))
        guard_penalty = self._advance(coefficients, self._last + 1, snapshots)
        u, v = snapshots.states["lanes"][..., :-1, :].transpose(2, 3, 0, 1, 4)
        padded = (u - 1j * v).reshape(*u.shape[:2], len(self._states) * self.width)
        self.seen = self._phases * padded[..., : self._columns]
        return guard_penalty

    def _running_cost(self) -> Impulses:
        padded = np.zeros((*self.slopes.shape[:2], len(self._states) * self.width), complex)
        padded[..., : self._columns] = self.slopes * self._phases.conj() / 2
        halves = aligned_zeros((len(self._nodes), *self._states.shape), self._states.dtype)
        blocks = padded.reshape(*padded.shape[:2], len(self._states), self.width).transpose(1, 2, 0, 3)
        halves["lanes"][:, :, 0, :-1], halves["lanes"][:, :, 1, :-1] = -blocks.real, -blocks.imag / 2
        return Impulses(self._guard, 2 * self._nodes.start, 2 * self._nodes.step, halves)
