"""The Störmer-Verlet sweeps over some columns of a problem, in terms of complex matrices."""

from typing import Any

import numpy as np

from hpcqc.kernels.drive.curved import make_drive_map
from hpcqc.kernels.drive.waveform import STRIDE, tiles_of
from hpcqc.kernels.verlet.ladder import Tridiagonal
from hpcqc.kernels.verlet.scheme import Guard, Snapshots, backward, forward
from hpcqc.kernels.verlet.sparse import Sparse, make_sparse
from hpcqc.kernels.verlet.tile import make_tile
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.lanes import Records, aligned_zeros, best_width, from_blocks, into_blocks, row_type
from hpcqc.runtime.mpi.overdue import interruptible_chunks, is_overdue
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

_GUARD_AMPLITUDES = 1 << 16  # that `guard_form` holds at once, so that they stay in the cache


class Sweeper:
    """Steps some states forwards, and back again for the gradient.

    It holds all the memory that the sweeps need, which grows with the steps only for an instrument. States are in the
    scheme's own picture. Columns sit in the vector lanes, a block of `width` at a time.
    """

    def __init__(
        self, problem: Problem, initial: ComplexArray, width: int | None = None, steps: slice = slice(None)
    ) -> None:
        """The sweeps start from initial (N, columns). A window of the steps is a whole scheme, with ends of its own."""
        system = problem.system
        self.steps = range(problem.steps)[steps]
        self._last = 2 * len(self.steps)
        self._columns = initial.shape[1]
        self.width = width or best_width(self._columns)
        self._initial = into_blocks(initial, self.width)
        self._padded_columns = len(self._initial) * self.width

        self._drive_map = make_drive_map(problem, self.steps)
        self._tile = make_tile(problem, self._drive_map, self.steps)
        self._tile_products = STRIDE * system.step_products(self._columns)
        self.matrices: Tridiagonal | Sparse = (
            Tridiagonal(system.levels) if system.is_ladder else make_sparse(system, self.width)
        )
        weighted = np.flatnonzero(problem.guard_weights)
        self._guard = Guard(weighted, problem.guard_weights[weighted] * (len(self.steps) / problem.steps))

        # A row of zeros above the top level spares the ladder's loops a special case.
        self._states = aligned_zeros((len(self._initial), 2, system.levels + 1), row_type(self.width))
        self._adjoints = aligned_zeros((len(self._initial), 3, system.levels + 1), row_type(self.width))
        self._point = 0  # the next half step
        self._no_snapshots = self._snapshots(np.zeros(0, np.intp))
        self._advance(np.zeros(problem.basis.size), 1, self._no_snapshots)  # loads the kernel, so that no sweep does

    @property
    def states(self) -> ComplexArray:
        """The states (N, columns) where the last sweep ended."""
        lanes = self._states["lanes"][:, :, :-1]
        return np.asarray(from_blocks(lanes[:, 0] - 1j * lanes[:, 1], self._columns))

    @states.setter
    def states(self, states: ComplexArray) -> None:
        self._load(into_blocks(states, self.width))

    def forward(self, coefficients: RealArray) -> float:
        """Step the states through the window, and return these columns' part of the guard term."""
        self.rewind()
        return self._advance(coefficients, self._last + 1, self._no_snapshots)

    def backward(self, coefficients: RealArray, sensitivity: ComplexArray) -> RealArray:
        """After `forward`, step the states back again, and return these columns' part of the gradient (D,).

        `sensitivity` (N, columns) is ∂J₁/∂Re ψ(T) + i·∂J₁/∂Im ψ(T).
        """
        blocks = into_blocks(sensitivity, self.width)
        self._adjoints["lanes"] = 0
        lanes = self._adjoints["lanes"][:, :, :-1]
        lanes[:, self._last % 3] = -blocks.imag
        lanes[:, (self._last + 1) % 3] = -blocks.real / 2
        table = self._drive_map.table(coefficients)
        gradient = np.zeros_like(table)
        cost = self._running_cost()
        for chunk in interruptible_chunks(tiles_of(0, self._last + 1)[::-1], self._tile_products):
            tiles = chunk.start, chunk.stop
            backward(self.matrices, self._tile, cost, table, self._states, self._adjoints, gradient, tiles)
        return self._drive_map.gradient(gradient)

    def guard_form(self, coefficients: RealArray) -> RealArray:
        """Step the states through the window, and return the guard term as a quadratic form (columns, columns).

        The form is on real combinations of the columns.
        """
        self.rewind()
        padded = self._padded_columns
        guard_count = len(self._guard.levels)
        roots = np.sqrt(2 * self._guard.weights / self._last)[:, None]
        length = max(_GUARD_AMPLITUDES // max(guard_count * padded, 1), 1)  # in half steps
        rows = aligned_zeros((min(length, self._last + 1), guard_count, len(self._states)), self._states.dtype)
        form = np.zeros((padded, padded))
        for first in range(0, self._last + 1, length):
            if is_overdue():
                break
            count = min(length, self._last + 1 - first)
            self._advance(coefficients, first + count, self._no_snapshots._replace(guard_rows=rows))
            weighted = rows["lanes"][:count].reshape(count, guard_count, padded)
            weighted *= roots
            for end in {0, self._last}:  # The trapezoid rule halves their squares.
                if first <= end < first + count:
                    weighted[end - first] *= 0.5**0.5
            flat = weighted.reshape(-1, padded)
            form += flat.T @ flat
        return form[: self._columns, : self._columns]

    def visit(self, coefficients: RealArray, steps: IndexArray) -> Records:
        """Go on to the last of these ascending steps. Returns (u, v) at each, as (steps, blocks, 2, N + 1)."""
        snapshots = self._snapshots(steps - self.steps.start)
        self._advance(coefficients, int(snapshots.points[-2]) + 1, snapshots)
        return snapshots.states

    def rewind(self) -> None:
        """Go back to the initial states, at the start of the window."""
        self._load(self._initial)

    def _load(self, blocks: ComplexArray) -> None:
        self._states["lanes"] = 0
        lanes = self._states["lanes"][:, :, :-1]
        lanes[:, 0] = blocks.real
        lanes[:, 1] = -blocks.imag
        self._point = 0

    def _snapshots(self, steps: IndexArray) -> Snapshots:
        states = aligned_zeros((len(steps), *self._states.shape), self._states.dtype)
        return Snapshots(np.append(2 * steps, -1), states, np.zeros((0, 0, 0), states.dtype))

    def _advance(self, coefficients: RealArray, end: int, snapshots: Snapshots) -> float:
        """Take the half steps from the next one up to `end`, and return their part of the guard term."""
        span = self._point, end
        self._point = end
        table = self._drive_map.table(coefficients)
        so_far = 0.0, 0
        for chunk in interruptible_chunks(tiles_of(*span), self._tile_products):
            tiles = chunk.start, chunk.stop
            so_far = forward(
                self.matrices, self._tile, self._guard, table, self._states, span, snapshots, tiles, so_far
            )
        penalty, _ = so_far
        return penalty * 2 / self._last

    def _running_cost(self) -> tuple[Any, ...]:
        """What forces the adjoint on its way back: a named tuple that implements `add_forcing`."""
        return self._guard
