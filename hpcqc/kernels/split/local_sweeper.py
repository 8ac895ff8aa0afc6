"""The split scheme's sweeps over one rank's local block of some states.

A half step applies the term groups in their order or in the reverse, and the states are redistributed between two
groups. It ends with the group that the next half step begins with, so with two groups they are redistributed once.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.kernels.drive.curved import make_drive_map
from hpcqc.kernels.drive.waveform import STRIDE, tiles_of
from hpcqc.kernels.split.columns import ColumnBlocks
from hpcqc.kernels.split.local_blocks import LocalBlock
from hpcqc.kernels.split.pairs import Pairs
from hpcqc.kernels.split.rotations import Rotations, contract_rotations, make_rotations, set_rotations
from hpcqc.kernels.split.splitting import add_guard_forcing, guard_population, half_step, half_step_back
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.halo import NO_CALLS, Standing, swap
from hpcqc.runtime.compiled.jit import inlined, kernel
from hpcqc.runtime.compiled.lanes import Records, aligned_zeros, load_at, store_at, total
from hpcqc.runtime.mpi.overdue import Summed, interruptible_chunks
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

Offsets = NDArray[np.uint32]  # into the floats of a block of columns


class LocalGroup(NamedTuple):
    """One term group on a local block. Each tuple has an item for the group before it, and one for the group after."""

    pairs: Pairs
    weights: RealArray  # W on each float of a block, or on none
    offsets: tuple[Offsets, Offsets]  # of the numbers that move to or from that group
    messages: tuple[IndexArray, IndexArray] = NO_CALLS, NO_CALLS  # the calls that take the outbox there


@inlined
def _unpack(narrow: Records, inbox: RealArray, offsets: Offsets, blocks: RealArray) -> None:
    for b in range(len(blocks)):
        block = blocks[b]
        for i in range(len(offsets)):
            store_at(block, offsets[i], load_at(inbox, 2 * (i * len(blocks) + b), narrow[0]))


@inlined
def _pack(narrow: Records, outbox: RealArray, offsets: Offsets, blocks: RealArray) -> None:
    for b in range(len(blocks)):
        block = blocks[b]
        for i in range(len(offsets)):
            store_at(outbox, 2 * (i * len(blocks) + b), load_at(block, offsets[i], narrow[0]))


@inlined
def _apply(
    group: LocalGroup, table: Records, lane: int, is_ascending: bool, is_guarded: bool, states: RealArray
) -> float:
    """Apply one group's part of a half step. Returns ⟨ψ, Wψ⟩ after it if it `is_guarded`, and otherwise 0."""
    population = 0.0
    for b in range(len(states)):
        half_step(group.pairs, table, lane, is_ascending, 1, states[b])
        if is_guarded:
            population += total(guard_population(group.pairs.wide[0].lanes, group.weights, states[b]))
    return population


@inlined
def _undo(
    group: LocalGroup, table: Records, lane: int, is_ascending: bool, is_guarded: bool, factor: float, blocks: RealArray
) -> None:
    """Undo one group's part of a half step. If it `is_guarded`, the adjoints first gain factor·Wψ."""
    count = len(blocks) // 2
    for b in range(count):
        state, adjoint = blocks[b], blocks[count + b]
        if is_guarded:
            add_guard_forcing(group.pairs.wide[0].lanes, group.weights, factor, state, adjoint)
        half_step_back(group.pairs, table, lane, is_ascending, state, adjoint)


@kernel
def _sweep(
    groups: tuple[LocalGroup, ...],
    count: int,
    rotations: Rotations,
    coefficients: RealArray,
    blocks: RealArray,
    outbox: RealArray,
    inbox: RealArray,
    gradient: RealArray,
    tiles: tuple[int, int],
    penalty: float,
) -> float:
    """Take the states through the first `count` groups, at every half step of some tiles.

    Returns 2M times their part of the guard term, counted on from `penalty`. If the gradient (F, 2, splines) is not
    empty, the states are followed by their adjoints among the blocks; then both go back, and add to the gradient.
    """
    last = rotations.waveform.last_point
    is_backward = len(gradient) > 0
    direction = -1 if is_backward else 1
    for index in range(tiles[0], tiles[1], direction):
        set_rotations(rotations, index, coefficients)
        lanes = min(STRIDE, last + 1 - index * STRIDE)
        for done in range(lanes):
            lane = lanes - done if is_backward else done + 1
            m = index * STRIDE + lane - 1
            is_ascending = (m & 1 == 0) != is_backward
            ahead = int(is_ascending)  # which of a group's two neighbours comes next
            for visit in range(count):
                group = groups[visit if is_ascending else count - 1 - visit]
                is_first, is_last = visit == 0, visit == count - 1
                if not is_first:
                    _unpack(group.pairs.narrow, inbox, group.offsets[1 - ahead], blocks)
                if is_backward:
                    _undo(group, rotations.table, lane, is_ascending, is_first and m < last, 2 / last, blocks)
                else:
                    penalty += _apply(group, rotations.table, lane, is_ascending, is_last and m < last, blocks)
                if not is_last:
                    _pack(group.pairs.narrow, outbox, group.offsets[ahead], blocks)
                    swap(group.messages[ahead])
        if is_backward:
            contract_rotations(rotations, index, gradient)
    return penalty


class LocalSweeper:
    """Steps one rank's block of some states forwards, and back again for the gradient.

    The guard term and the gradient are this rank's parts of the whole. The forward sweep ends on the last group's
    local block, which has the `levels`.
    """

    def __init__(self, problem: Problem, initial: ComplexArray, rank: int, rank_count: int) -> None:
        """The sweeps start from whole states (N, columns)."""
        system = problem.system
        assert system.term_groups is not None
        self._drive_map = make_drive_map(problem, range(problem.steps))
        self._rotations = make_rotations(problem, self._drive_map)
        self._last = 2 * problem.steps
        self._tile_products = STRIDE * system.step_products(initial.shape[1], rank_count)

        self._group_count = len(system.term_groups.sectors)
        local_blocks = [LocalBlock(system, group, rank, rank_count) for group in range(self._group_count)]
        most_levels = max(1, *(len(local.levels) for local in local_blocks))
        self._columns = ColumnBlocks(most_levels, initial.shape[1], np.float64)
        self._counts: dict[tuple[int, int], IndexArray] = {}  # from one group to another: the numbers for each rank
        self._groups = [self._local_group(problem, local, group) for group, local in enumerate(local_blocks)]
        self._initial = initial[local_blocks[0].levels]
        self.levels = local_blocks[-1].levels

        self._blocks = aligned_zeros((2 * self._columns.count, self._columns.floats), np.dtype(np.float64))
        self._states, self._adjoints = np.split(self._blocks, 2)
        self._outbox = np.zeros(self._blocks.size)
        self._inbox = np.zeros(self._blocks.size)

    def connect(self, standing: Standing, summed: Summed | None = None) -> None:
        """Set up the messages to the other ranks' sweepers, which call this at the same time."""
        self._summed = summed
        self._forward_groups = self._connected(standing, len(self._states))
        self._backward_groups = self._connected(standing, len(self._blocks))

    @property
    def states(self) -> ComplexArray:
        """This rank's rows (levels, columns) of the states, after `forward`."""
        return self._columns.unpacked(self._states)[: len(self.levels)]

    def forward(self, coefficients: RealArray) -> float:
        """Step the states to the end, and return this rank's part of the guard term."""
        self._states[:] = 0
        self._columns.write(self._states, self._initial)
        table = self._drive_map.table(coefficients)
        return self._run(tiles_of(0, self._last + 1), self._forward_groups, table, self._states, gradient=table[:0])

    def backward(self, coefficients: RealArray, sensitivity: ComplexArray) -> RealArray:
        """Return this rank's part of the gradient (D,), from the derivatives (levels, columns) by the final states."""
        self._adjoints[:] = 0
        self._columns.write(self._adjoints, sensitivity)
        table = self._drive_map.table(coefficients)
        gradient = np.zeros_like(table)
        self._run(tiles_of(0, self._last + 1)[::-1], self._backward_groups, table, self._blocks, gradient)
        return self._drive_map.gradient(gradient)

    def _local_group(self, problem: Problem, local: LocalBlock, group: int) -> LocalGroup:
        width = self._columns.width
        weights = np.zeros(0)
        if group in (0, self._group_count - 1):  # A half step never ends with the middle group.
            weights = self._columns.float_weights(problem.guard_weights[local.levels])

        def offsets(other: int) -> Offsets:
            if other not in range(self._group_count):
                return np.zeros(0, np.uint32)
            positions, counts = local.redistribution(other)
            self._counts[group, other] = counts * width
            return (2 * np.add.outer(positions * width, np.arange(width))).astype(np.uint32).ravel()

        return LocalGroup(local.pairs(width), weights, (offsets(group - 1), offsets(group + 1)))

    def _connected(self, standing: Standing, block_count: int) -> tuple[LocalGroup, ...]:
        """The groups, with the messages that redistribute so many blocks of columns."""

        def messages(group: int, other: int) -> IndexArray:
            if (group, other) not in self._counts:
                return NO_CALLS
            sent = (2 * block_count * self._counts[group, other]).tolist()
            received = (2 * block_count * self._counts[other, group]).tolist()
            return standing(self._outbox[: sum(sent)], sent, self._inbox[: sum(received)], received)

        groups = [
            local._replace(messages=(messages(group, group - 1), messages(group, group + 1)))
            for group, local in enumerate(self._groups)
        ]
        if len(groups) == 2:  # A third, which is never used, lets one compiled kernel serve both counts.
            groups.append(groups[0])
        return tuple(groups)

    def _run(
        self, all_tiles: range, groups: tuple[LocalGroup, ...], table: RealArray, blocks: RealArray, gradient: RealArray
    ) -> float:
        count = self._group_count
        penalty = 0.0
        for chunk in interruptible_chunks(all_tiles, self._tile_products, self._summed):
            tiles = chunk.start, chunk.stop
            penalty = _sweep(
                groups, count, self._rotations, table, blocks, self._outbox, self._inbox, gradient, tiles, penalty
            )
        return penalty / self._last
