"""The sweeps over some columns of a problem, in terms of complex matrices."""

from typing import Any

import numpy as np

from hpcqc.kernels.drive.waveform import STRIDE, tiles_of
from hpcqc.kernels.verlet.ladder import Tridiagonal
from hpcqc.kernels.verlet.scheme import Guard, Snapshots, backward, forward
from hpcqc.kernels.verlet.sparse import Sparse, make_sparse
from hpcqc.kernels.verlet.tile import make_tile
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.lanes import Records, aligned_zeros, best_width, from_blocks, into_blocks, row_type
from hpcqc.runtime.mpi.overdue import interruptible_chunks, is_overdue
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

_CHUNK_NUMBERS = 1 << 16


class Sweeper:
    """Holds all the memory that the sweeps need, which grows with the steps only for an instrument.

    States are in the scheme's own picture. Columns sit in the vector lanes, a block of `width` at a time.
    """

    def __init__(
        self, problem: Problem, initial: ComplexArray, width: int | None = None, steps: slice = slice(None)
    ) -> None:
        """For the columns of initial (N, columns). A window of the steps is a whole scheme, with ends of its own."""
        system, self.steps = problem.system, range(problem.steps)[steps]
        self._columns = initial.shape[1]
        self.width = width or best_width(self._columns)
        self._initial = into_blocks(initial, self.width)
        self._drive_map = problem.signal.drive_map(problem, self.steps)
        self._last = 2 * len(self.steps)
        self._tile = make_tile(problem, self._drive_map, self.steps)
        self.matrices: Tridiagonal | Sparse = (
            Tridiagonal(system.levels) if system.is_ladder else make_sparse(system, self.width)
        )
        weighted = np.flatnonzero(problem.guard_weights)
        self._guard = Guard(weighted, problem.guard_weights[weighted] * (len(self.steps) / problem.steps))
        # A row of zeros above the top level spares the ladder's loops a special case.
        self._states, self._adjoints = (
            aligned_zeros((len(self._initial), slots, system.levels + 1), row_type(self.width)) for slots in (2, 3)
        )
        self._tile_products = STRIDE * system.step_products(self._columns)
        self._point = 0  # the next half step
        self._no_snapshots = self._snapshots(np.zeros(0, np.intp))
        self._advance(np.zeros(problem.basis.size), 1, self._no_snapshots)  # loads the kernel, so that no sweep does

    @property
    def states(self) -> ComplexArray:
        """(N, columns) where the last sweep ended."""
        lanes = self._states["lanes"][:, :, :-1]
        return np.asarray(from_blocks(lanes[:, 0] - 1j * lanes[:, 1], self._columns))

    @states.setter
    def states(self, states: ComplexArray) -> None:
        self._load(into_blocks(states, self.width))

    def forward(self, coefficients: RealArray) -> float:
        """Step the states through the window, and return these columns' part of the guard term."""
        self.rewind()
        return self._advance(coefficients, self._last + 1, self._no_snapshots)

    def guard_form(self, coefficients: RealArray) -> RealArray:
        """As `forward`, but returns the guard term as a form (columns, columns) on real combinations of the columns."""
        self.rewind()
        padded, roots = len(self._states) * self.width, np.sqrt(2 * self._guard.weights / self._last)[:, None]
        form, length = np.zeros((padded, padded)), max(_CHUNK_NUMBERS // max(len(roots) * padded, 1), 1)
        rows = aligned_zeros((min(length, self._last + 1), len(roots), len(self._states)), self._states.dtype)
        for first in range(0, self._last + 1, length):
            if is_overdue():
                break
            count = min(length, self._last + 1 - first)
            self._advance(coefficients, first + count, self._no_snapshots._replace(guard_rows=rows))
            weighted = rows["lanes"][:count].reshape(count, len(roots), padded)
            weighted *= roots
            weighted[[m - first for m in (0, self._last) if 0 <= m - first < count]] *= 0.5**0.5
            flat = weighted.reshape(-1, padded)
            form += flat.T @ flat
        return form[: self._columns, : self._columns]

    def rewind(self) -> None:
        self._load(self._initial)

    def _load(self, blocks: ComplexArray) -> None:
        lanes = self._states["lanes"][:, :, :-1]
        self._states["lanes"] = 0
        lanes[:, 0], lanes[:, 1] = blocks.real, -blocks.imag
        self._point = 0

    def visit(self, coefficients: RealArray, steps: IndexArray) -> Records:
        """Go on to the last of these ascending steps. Returns (u, v) at each, as (steps, blocks, 2, N + 1)."""
        snapshots = self._snapshots(steps - self.steps.start)
        self._advance(coefficients, int(snapshots.points[-2]) + 1, snapshots)
        return snapshots.states

    def _snapshots(self, steps: IndexArray) -> Snapshots:
        states = aligned_zeros((len(steps), *self._states.shape), self._states.dtype)
        return Snapshots(np.append(2 * steps, -1), states, np.zeros((0, 0, 0), states.dtype))

    def _advance(self, coefficients: RealArray, end: int, snapshots: Snapshots) -> float:
        span, self._point = (self._point, end), end
        table = self._drive_map.table(coefficients)
        so_far = 0.0, 0
        for tiles in interruptible_chunks(tiles_of(*span), self._tile_products):
            ends = tiles.start, tiles.stop
            so_far = forward(self.matrices, self._tile, self._guard, table, self._states, span, snapshots, ends, so_far)
        return so_far[0] * 2 / self._last

    def backward(self, coefficients: RealArray, sensitivity: ComplexArray) -> RealArray:
        """After `forward`, step the states back again, and return these columns' part of the gradient (D,).

        `sensitivity` (N, columns) is ∂J₁/∂Re ψ(T) + i·∂J₁/∂Im ψ(T).
        """
        blocks = into_blocks(sensitivity, self.width)
        lanes = self._adjoints["lanes"][:, :, :-1]
        self._adjoints["lanes"] = 0
        lanes[:, self._last % 3], lanes[:, (self._last + 1) % 3] = -blocks.imag, -blocks.real / 2
        table = self._drive_map.table(coefficients)
        gradient = np.zeros_like(table)
        cost = self._running_cost()
        for tiles in interruptible_chunks(tiles_of(0, self._last + 1)[::-1], self._tile_products):
            ends = tiles.start, tiles.stop
            backward(self.matrices, self._tile, cost, table, self._states, self._adjoints, gradient, ends)
        return self._drive_map.gradient(gradient)

    def _running_cost(self) -> tuple[Any, ...]:
        return self._guard
