"""The split scheme's sweeps over some columns of a problem, in terms of complex matrices."""

import numpy as np

from hpcqc.kernels.drive.curved import make_drive_map
from hpcqc.kernels.drive.waveform import STRIDE, tiles_of
from hpcqc.kernels.split.columns import ColumnBlocks
from hpcqc.kernels.split.pairs import make_pairs, register_numbers
from hpcqc.kernels.split.rotations import make_rotations
from hpcqc.kernels.split.splitting import Floats, GuardRows, Nodes, propagate, propagate_adjoint
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.overdue import interruptible_chunks, is_overdue
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

_GUARD_AMPLITUDES = 1 << 15  # that `guard_form` holds at once, so that they stay in the cache


class _Stepper:
    """Calls the kernels on blocks of columns, a chunk of tiles at a time."""

    def __init__(self, problem: Problem, blocks: ColumnBlocks) -> None:
        self._drive_map = make_drive_map(problem, range(problem.steps))
        self._pairs = make_pairs(problem.system, blocks.width, blocks.precision)
        self._rotations = make_rotations(problem, self._drive_map)
        self._last = 2 * problem.steps
        self._tile_products = STRIDE * problem.system.step_products(blocks.columns)
        self._no_weights: Floats = np.zeros(0, blocks.precision)
        self._no_nodes = Nodes(np.array([-1]), blocks.zeros(0))
        self._no_rows = GuardRows(np.zeros(0, np.intp), np.zeros((0, 0, 0, 0), blocks.precision))

    def propagate(
        self,
        coefficients: RealArray,
        states: Floats,
        half_steps: range,
        *,
        weights: Floats | None = None,
        nodes: Nodes | None = None,
        rows: GuardRows | None = None,
    ) -> float:
        """Take the states through these half steps, in either direction, and return their part of the guard term."""
        weights = self._no_weights if weights is None else weights
        nodes = nodes or self._no_nodes
        rows = rows or self._no_rows
        table = self._drive_map.table(coefficients)
        ascending = half_steps[:: half_steps.step]
        all_tiles = tiles_of(ascending.start, ascending.stop)[:: half_steps.step]
        span = half_steps.start, half_steps.stop, half_steps.step
        so_far = 0.0, 0
        for chunk in interruptible_chunks(all_tiles, self._tile_products):
            tiles = chunk.start, chunk.stop
            so_far = propagate(self._pairs, self._rotations, weights, table, states, span, nodes, rows, tiles, so_far)
        penalty, _ = so_far
        return penalty / self._last

    def propagate_adjoint(
        self,
        coefficients: RealArray,
        states: Floats,
        adjoints: Floats,
        half_steps: range,
        weights: Floats,
        nodes: Nodes,
    ) -> RealArray:
        """Take the states and their adjoints back through these ascending half steps, and return the gradient (D,)."""
        table = self._drive_map.table(coefficients)
        gradient = np.zeros_like(table)
        span = half_steps.start, half_steps.stop
        passed = 0
        for chunk in interruptible_chunks(tiles_of(*span)[::-1], self._tile_products):
            tiles = chunk.start, chunk.stop
            passed = propagate_adjoint(
                self._pairs, self._rotations, weights, table, states, adjoints, span, nodes, gradient, tiles, passed
            )
        return self._drive_map.gradient(gradient)


class SplitSweeper:
    """Steps some states forwards, and back again for the gradient. They are in the interaction picture.

    `forward` leaves the states at the nodes in `seen`, and `backward` reads a cost's derivatives by them from `slopes`.
    Both are (N, nodes, columns), in the rotating frame.
    """

    def __init__(
        self, problem: Problem, initial: ComplexArray, nodes: range = range(0), steps: slice = slice(None)
    ) -> None:
        """A window of the steps has the half step at its start. The last window has the one at its end too."""
        self._problem = problem
        window = range(problem.steps)[steps]
        end = 2 * window.stop + 1 if window.stop == problem.steps else 2 * window.stop
        self._half_steps = range(2 * window.start, end)

        self.blocks = ColumnBlocks(len(initial), initial.shape[1], np.float64)
        self._stepper = _Stepper(problem, self.blocks)
        self._initial = self.blocks.packed(initial)
        self._states = self.blocks.zeros()
        self._weights = self.blocks.float_weights(problem.guard_weights)

        self._points = 2 * np.array(nodes, np.intp)
        self._phases = problem.picture_phases(nodes)[..., None]
        self.seen = self.slopes = np.zeros((len(initial), len(nodes), initial.shape[1]), complex)

    @property
    def states(self) -> ComplexArray:
        """The states (N, columns) where the last sweep ended."""
        return self.blocks.unpacked(self._states)

    @states.setter
    def states(self, states: ComplexArray) -> None:
        self._states = self.blocks.packed(states)

    def forward(self, coefficients: RealArray) -> float:
        """Step the states through the window, and return these columns' part of the guard term."""
        self._states[:] = self._initial
        nodes = Nodes(np.append(self._points, -1), self.blocks.zeros(len(self._points)))
        penalty = self._stepper.propagate(
            coefficients, self._states, self._half_steps, weights=self._weights, nodes=nodes
        )
        self.seen = self._phases * self.blocks.unpacked(nodes.values).swapaxes(0, 1)
        return penalty

    def backward(self, coefficients: RealArray, sensitivity: ComplexArray) -> RealArray:
        """After `forward`, step the states back again, and return these columns' part of the gradient (D,).

        `sensitivity` (N, columns) is ∂J₁/∂Re ψ(T) + i·∂J₁/∂Im ψ(T).
        """
        slopes = (self.slopes * self._phases.conj()).swapaxes(0, 1)
        nodes = Nodes(np.append(self._points[::-1], -1), self.blocks.packed(slopes[::-1]))
        adjoints = self.blocks.packed(sensitivity)
        return self._stepper.propagate_adjoint(
            coefficients, self._states, adjoints, self._half_steps, self._weights, nodes
        )

    def guard_form(self, coefficients: RealArray) -> ComplexArray:
        """Step the states through the window, and return the guard term as a Hermitian form (columns, columns)."""
        from scipy.linalg.blas import zherk

        self._states[:] = self._initial
        blocks = self.blocks
        padded = blocks.count * blocks.width
        last = 2 * self._problem.steps
        levels = np.flatnonzero(self._problem.guard_weights)
        roots = np.sqrt(self._problem.guard_weights[levels] / last)[:, None, None]
        length = max(_GUARD_AMPLITUDES // max(len(levels) * padded * STRIDE, 1), 1) * STRIDE  # half steps, whole tiles
        rows = GuardRows(levels, np.empty((length, len(levels), blocks.count, 2 * blocks.width)))

        triangle = np.zeros((padded, padded), complex, "F")  # the upper one of the form's transpose
        for first in range(self._half_steps.start // length * length, self._half_steps.stop, length):
            if is_overdue():
                break
            start = max(first, self._half_steps.start)
            stop = min(first + length, self._half_steps.stop)
            self._stepper.propagate(coefficients, self._states, range(start, stop), rows=rows)
            weighted = rows.values[: min(stop, last) - start]
            if weighted.size:
                weighted *= roots
                triangle = zherk(1.0, weighted.view(complex).reshape(-1, padded).T, 1.0, triangle, overwrite_c=True)
        form = np.asarray(triangle.T + np.triu(triangle, 1).conj())
        return form[: blocks.columns, : blocks.columns]


class CostateSweeper:
    """Steps so many columns backwards in time, in single precision and in the interaction picture."""

    def __init__(self, problem: Problem, columns: int) -> None:
        self.blocks = ColumnBlocks(problem.system.levels, max(columns, register_numbers(np.float32)), np.float32)
        self._stepper = _Stepper(problem, self.blocks)
        self._last = 2 * problem.steps
        self._visited = self.blocks.zeros(0)

    def begin(self, states: ComplexArray, step: int) -> None:
        """Start from states (N, columns) before this step's first half step. A step beyond the last stands for T."""
        self._states = self.blocks.packed(states)
        self._point = min(2 * step - 1, self._last)  # the next half step to undo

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
        """Go back to before this step's first half step, and return the states there, which `begin` can start from."""
        self._go_back(coefficients, step)
        return self.blocks.unpacked(self._states)

    def _go_back(self, coefficients: RealArray, step: int, nodes: Nodes | None = None) -> None:
        half_steps = range(self._point, 2 * step - 1, -1)
        if half_steps:
            self._point = half_steps.stop
            self._stepper.propagate(coefficients, self._states, half_steps, nodes=nodes)
