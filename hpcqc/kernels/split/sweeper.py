"""The split scheme's sweeps over some columns of a problem, in terms of complex matrices."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.kernels.drive.waveform import STRIDE, tiles_of
from hpcqc.kernels.split.pairs import make_pairs, register_numbers
from hpcqc.kernels.split.rotations import make_rotations
from hpcqc.kernels.split.splitting import Floats, GuardRows, Nodes, turn_back, turn_states
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import DriveMap
from hpcqc.runtime.compiled.lanes import aligned_zeros
from hpcqc.runtime.mpi.overdue import interruptible_chunks, is_overdue
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

_BLOCK_BYTES = 24_000  # about what the first cache holds
_FEWEST_REGISTERS = 2  # in a row of a block, so that it fills a line of the cache
_CHUNK_NUMBERS = 1 << 15  # of guard rows


class ColumnBlocks:
    """Matrices (N, columns) as the kernels have them: (blocks, floats), with `width` columns in each block."""

    def __init__(self, levels: int, columns: int, element: type) -> None:
        numbers, self._complex = register_numbers(element), np.result_type(element, np.complex64)
        registers = math.ceil(columns / numbers)
        most = max(_BLOCK_BYTES // (levels * numbers * self._complex.itemsize), _FEWEST_REGISTERS)
        self.count = math.ceil(registers / most)
        self.width = max(columns, 1) if 2 * columns <= numbers else numbers * math.ceil(registers / self.count)
        self.levels, self.columns, self._element = levels, columns, element
        self.floats = 2 * numbers * math.ceil(levels * self.width / numbers)

    def zeros(self, *shape: int) -> Floats:
        return np.asarray(aligned_zeros((*shape, self.count, self.floats), np.dtype(self._element)))

    def numbers(self, blocks: Floats) -> NDArray[Any]:
        """A view (..., blocks, N, width)."""
        used = blocks.view(self._complex)[..., : self.levels * self.width]
        return used.reshape(*blocks.shape[:-1], self.levels, self.width)

    def packed(self, matrices: ComplexArray) -> Floats:
        blocks = self.zeros(*matrices.shape[:-2])
        for block, own in enumerate(np.moveaxis(self.numbers(blocks), -3, 0)):
            part = matrices[..., block * self.width : (block + 1) * self.width]
            own[..., : part.shape[-1]] = part
        return blocks

    def unpacked(self, blocks: Floats) -> ComplexArray:
        by_level = self.numbers(blocks).swapaxes(-2, -3)
        return np.array(by_level.reshape(*by_level.shape[:-2], self.count * self.width)[..., : self.columns])


class _Turner:
    """Calls the kernels on some columns, a stretch of tiles at a time."""

    def __init__(self, problem: Problem, feed: DriveMap, blocks: ColumnBlocks, element: type) -> None:
        self._tables = make_pairs(problem.system, blocks.width, element), make_rotations(problem, feed)
        self._last = 2 * problem.steps
        self._tile_products = STRIDE * problem.system.step_products(blocks.columns)

    def turn(
        self, weights: Floats, table: RealArray, states: Floats, span: range, nodes: Nodes, rows: GuardRows
    ) -> float:
        """Through these half steps, in either sense. Returns their part of the guard term."""
        ascending = span[:: span.step]
        all_tiles = tiles_of(ascending.start, ascending.stop)[:: span.step]
        half_steps = span.start, span.stop, span.step
        so_far = 0.0, 0
        for tiles in interruptible_chunks(all_tiles, self._tile_products):
            ends = tiles.start, tiles.stop
            so_far = turn_states(*self._tables, weights, table, states, half_steps, nodes, rows, ends, so_far)
        return so_far[0] / self._last

    def turn_back(
        self, weights: Floats, table: RealArray, states: Floats, adjoints: Floats, span: tuple[int, int], nodes: Nodes
    ) -> RealArray:
        """Returns the gradient by the table."""
        gradient = np.zeros_like(table)
        kept = 0
        for tiles in interruptible_chunks(tiles_of(*span)[::-1], self._tile_products):
            ends = tiles.start, tiles.stop
            kept = turn_back(*self._tables, weights, table, states, adjoints, span, nodes, gradient, ends, kept)
        return gradient


class SplitSweeper:
    """As `SampledSweeper`, with or without nodes. Its memory grows as the system's entries do."""

    def __init__(
        self, problem: Problem, initial: ComplexArray, nodes: range = range(0), steps: slice = slice(None)
    ) -> None:
        """A window of the steps has the half step at its start, and the last one has that at the end too."""
        self._problem, self._drive_map, own = (
            problem,
            problem.signal.drive_map(problem, range(problem.steps)),
            range(problem.steps)[steps],
        )
        self._span = 2 * own.start, 2 * own.stop + (own.stop == problem.steps)
        self.blocks = blocks = ColumnBlocks(len(initial), initial.shape[1], np.float64)
        self._turner = _Turner(problem, self._drive_map, blocks, np.float64)
        self._initial, self._states = blocks.packed(initial), blocks.zeros()
        weights = np.repeat(problem.guard_weights, 2 * blocks.width)
        self._weights = np.pad(weights, (0, blocks.floats - len(weights))) if weights.any() else np.zeros(0)
        self._points, self._phases = 2 * np.array(nodes, np.intp), problem.picture_phases(nodes)[..., None]
        self.seen = self.slopes = np.zeros((len(initial), len(nodes), initial.shape[1]), complex)

    @property
    def states(self) -> ComplexArray:
        return self.blocks.unpacked(self._states)

    @states.setter
    def states(self, states: ComplexArray) -> None:
        self._states = self.blocks.packed(states)

    def forward(self, coefficients: RealArray) -> float:
        self._states[:] = self._initial
        nodes, table = (
            Nodes(np.append(self._points, -1), self.blocks.zeros(len(self._points))),
            self._drive_map.table(coefficients),
        )
        penalty = self._turner.turn(self._weights, table, self._states, range(*self._span), nodes, _no_rows(np.float64))
        self.seen = self._phases * self.blocks.unpacked(nodes.values).swapaxes(0, 1)
        return penalty

    def guard_form(self, coefficients: RealArray) -> ComplexArray:
        """As `forward`, but returns the guard term as a Hermitian form (columns, columns)."""
        from scipy.linalg.blas import zherk

        self._states[:] = self._initial
        blocks, weights, last = self.blocks, self._problem.guard_weights, 2 * self._problem.steps
        levels, padded, table = (
            np.flatnonzero(weights),
            blocks.count * blocks.width,
            self._drive_map.table(coefficients),
        )
        length = max(_CHUNK_NUMBERS // max(len(levels) * padded * STRIDE, 1), 1) * STRIDE
        rows = GuardRows(levels, np.empty((length, len(levels), blocks.count, 2 * blocks.width)))
        form, nodes = np.zeros((padded, padded), complex, "F"), Nodes(np.array([-1]), blocks.zeros(0))
        for first in range(self._span[0] // length * length, self._span[1], length):
            if is_overdue():
                break
            start, stop = max(first, self._span[0]), min(first + length, self._span[1])
            self._turner.turn(np.zeros(0), table, self._states, range(start, stop), nodes, rows)
            if (weighted := rows.values[: min(stop, last) - start]).size:
                weighted *= np.sqrt(weights[levels] / last)[:, None, None]
                form = zherk(1.0, weighted.view(complex).reshape(-1, padded).T, 1.0, form, overwrite_c=True)
        return np.asarray(form.T + np.triu(form, 1).conj())[: blocks.columns, : blocks.columns]

    def backward(self, coefficients: RealArray, sensitivity: ComplexArray) -> RealArray:
        slopes = self.blocks.packed((self.slopes * self._phases.conj()).swapaxes(0, 1)[::-1])
        table, nodes = self._drive_map.table(coefficients), Nodes(np.append(self._points[::-1], -1), slopes)
        adjoints = self.blocks.packed(sensitivity)
        gradient = self._turner.turn_back(self._weights, table, self._states, adjoints, self._span, nodes)
        return self._drive_map.gradient(gradient)


class CostateSweeper:
    """Steps so many columns back from the end, in single precision."""

    def __init__(self, problem: Problem, columns: int) -> None:
        self._drive_map, self._last = problem.signal.drive_map(problem, range(problem.steps)), 2 * problem.steps
        self.blocks = blocks = ColumnBlocks(
            problem.system.levels, max(columns, register_numbers(np.float32)), np.float32
        )
        self._turner = _Turner(problem, self._drive_map, blocks, np.float32)
        self._visited = blocks.zeros(0)

    def begin(self, states: ComplexArray, step: int) -> None:
        """At states (N, columns) in the interaction picture, before this step's first half; past the last, at T."""
        self._states, self._point = self.blocks.packed(states), min(2 * step - 1, self._last)

    def visit(self, coefficients: RealArray, steps: IndexArray) -> Floats:
        """Go back to the last of these descending steps.

        Returns the states at each, (steps, blocks, floats), which last until the next call.
        """
        if len(self._visited) < len(steps):  # Fresh pages at every call would take as long as the steps do.
            self._visited = self.blocks.zeros(len(steps))
        nodes = Nodes(np.append(2 * steps, -1), self._visited[: len(steps)])
        nodes.values[:] = 0
        self._go_back(coefficients, int(steps[-1]), nodes)
        return nodes.values

    def states_before(self, coefficients: RealArray, step: int) -> ComplexArray:
        """Go back to where `begin` could go on from."""
        self._go_back(coefficients, step, Nodes(np.array([-1]), self.blocks.zeros(0)))
        return self.blocks.unpacked(self._states)

    def _go_back(self, coefficients: RealArray, step: int, nodes: Nodes) -> None:
        if 2 * step <= self._point:
            span = range(self._point, 2 * step - 1, -1)
            self._point = span.stop
            table = self._drive_map.table(coefficients)
            self._turner.turn(np.zeros(0, np.float32), table, self._states, span, nodes, _no_rows(np.float32))


def _no_rows(element: type) -> GuardRows:
    return GuardRows(np.zeros(0, np.intp), np.zeros((0, 0, 0, 0), element))
