"""Weak decoherence as a running cost on the closed system's E states Ψ:

    loss = Σ_L ∫ [tr(Ψ†L†LΨ)/E − |τ_L|²/E²] dt,    τ_L = tr(Ψ†LΨ).

The integrand is taken at a few hundred nodes, from snapshots of the forward sweep. Its derivatives there go into the
backward sweep as impulses, so the gradient is exact for that sum.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hpcqc.compiled.jit import implements
from hpcqc.compiled.lanes import Records, aligned_zeros, load, store
from hpcqc.model.problem import Problem
from hpcqc.sweep.scheme import Guard, add_forcing, add_guard_forcing
from hpcqc.sweep.sweeper import Sweeper
from hpcqc.units import ComplexArray, IndexArray, RealArray

_NODES, _MOST_NUMBERS = (32, 512), 1 << 20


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


def loss_nodes(problem: Problem) -> tuple[IndexArray, int]:
    """The steps that are sampled, each in the middle of its share of the time; and their stride."""
    stride = max(math.ceil(problem.steps / np.clip(_MOST_NUMBERS // problem.initial.size, *_NODES)), 2)
    count = max((problem.steps - 2) // stride + 1, 0)
    return (problem.steps - (count - 1) * stride) // 2 + stride * np.arange(count), stride


class LossySweeper(Sweeper):
    """The τ_L join all the columns. So after `forward`, `moments` has to be summed over them for `backward`."""

    def __init__(self, problem: Problem, initial: ComplexArray, width: int | None = None, steps: slice = slice(None)):
        super().__init__(problem, initial, width, steps)
        assert problem.decoherence is not None
        self._decoherence, self._count = problem.decoherence, problem.columns
        self._nodes, self._stride = loss_nodes(problem)
        self._weight = problem.basis.duration / max(len(self._nodes), 1)
        energies = problem.system.energies * (problem.scheme == "interaction")
        self._turns = np.exp(-1j * np.outer(energies, self._nodes * problem.basis.duration / problem.steps))[..., None]

    def forward(self, coefficients: RealArray) -> float:
        self.rewind()
        snapshots = self._snapshots(self._nodes)
        guard_penalty = self._advance(coefficients, self._last + 1, snapshots)
        u, v = snapshots.states["lanes"][..., :-1, :].transpose(2, 3, 0, 1, 4)
        self._seen = self._turns * (u - 1j * v).reshape(*u.shape[:2], len(self._states) * self.width)
        self._moved = [self._applied(one) for one in (self._decoherence.decay, *self._decoherence.matrices)]
        # (1 + operators, nodes) these columns' part of tr(Ψ†·ΣL†L·Ψ), and of each τ
        self.moments = np.array([np.einsum("jnc,jnc->n", self._seen.conj(), moved) for moved in self._moved])
        return guard_penalty

    def _applied(self, operator: Any) -> ComplexArray:
        return np.asarray(operator @ self._seen.reshape(len(self._seen), -1)).reshape(self._seen.shape)

    def _running_cost(self) -> Impulses:
        pulls, shares = self._moved[0].copy(), self.moments[1:, :, None] / self._count
        for operator, moved, share in zip(self._decoherence.matrices, self._moved[1:], shares, strict=True):
            pulls -= share.conj() * moved + share * self._applied(operator.conj().T)
        pulls *= self._weight / self._count * self._turns.conj()  # half of ∂loss/∂Re ψ + i·∂loss/∂Im ψ
        halves = aligned_zeros((len(self._nodes), *self._states.shape), self._states.dtype)
        blocks = pulls.reshape(*pulls.shape[:2], len(self._states), self.width).transpose(1, 2, 0, 3)
        halves["lanes"][:, :, 0, :-1], halves["lanes"][:, :, 1, :-1] = -blocks.real, -blocks.imag / 2
        return Impulses(self._guard, 2 * int(self._nodes[0]) if len(self._nodes) else 0, 2 * self._stride, halves)


def loss_of(problem: Problem, moments: ComplexArray) -> float:
    """From the moments of all the columns."""
    rates = moments[0].real / problem.columns - np.square(np.abs(moments[1:] / problem.columns)).sum(axis=0)
    return problem.basis.duration * float(rates.sum()) / max(len(rates), 1)
