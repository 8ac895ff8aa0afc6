"""The split scheme's sweeps over one portion of some states.

A half step takes its rounds in their order or in the reverse, and the states move between two rounds. It ends in the
round that the next begins with, so with two rounds they move once.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.kernels.drive.waveform import STRIDE, tiles_of
from hpcqc.kernels.split.local_blocks import Portion
from hpcqc.kernels.split.pairs import Pairs
from hpcqc.kernels.split.rotations import Rotations, contract_rotations, make_rotations, set_rotations
from hpcqc.kernels.split.splitting import add_guard_forcing, guard_population, half_step, half_step_back
from hpcqc.kernels.split.sweeper import ColumnBlocks
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.halo import NO_CALLS, Standing, swap
from hpcqc.runtime.compiled.jit import inlined, kernel
from hpcqc.runtime.compiled.lanes import Records, aligned_zeros, load_at, store_at, total
from hpcqc.runtime.mpi.overdue import Summed, interruptible_chunks
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

Indices = NDArray[np.uint32]

_MOST_ROUNDS = 3  # The kernel always gets so many, and so is compiled once.


class Round(NamedTuple):
    """Its pairs of things are for the round before it, and for the one after."""

    pairs: Pairs
    weights: RealArray  # W on each float of a block, or on none
    places: tuple[Indices, Indices]  # in a block's floats, of the numbers that move to or from that round
    moves: tuple[IndexArray, IndexArray] = NO_CALLS, NO_CALLS  # the calls that take the parcel there


@inlined
def _unpack(narrow: Records, parcel: RealArray, places: Indices, blocks: RealArray) -> None:
    for b in range(len(blocks)):
        block = blocks[b]
        for i in range(len(places)):
            store_at(block, places[i], load_at(parcel, 2 * (i * len(blocks) + b), narrow[0]))


@inlined
def _pack(narrow: Records, parcel: RealArray, places: Indices, blocks: RealArray) -> None:
    for b in range(len(blocks)):
        block = blocks[b]
        for i in range(len(places)):
            store_at(parcel, 2 * (i * len(blocks) + b), load_at(block, places[i], narrow[0]))


@inlined
def _turn(
    own: Round, table: Records, lane: int, is_ascending: bool, is_guarded: bool, forcing: float, blocks: RealArray
) -> float:
    """One round of a half step, and the ⟨ψ, Wψ⟩ after it; or, with a `forcing`, the adjoints gain so much of Wψ."""
    like, weights, population = own.pairs.wide[0].lanes, own.weights[: len(own.weights) * is_guarded], 0.0
    count = len(blocks) // 2 if forcing else len(blocks)
    for b in range(count):
        if forcing:
            add_guard_forcing(like, weights, forcing, blocks[b], blocks[count + b])
            half_step_back(own.pairs, table, lane, is_ascending, blocks[b], blocks[count + b])
        else:
            half_step(own.pairs, table, lane, is_ascending, 1, blocks[b])
            population += total(guard_population(like, weights, blocks[b]))
    return population


@kernel
def _sweep(
    rounds: tuple[Round, ...],
    count: int,
    rotations: Rotations,
    coefficients: RealArray,
    blocks: RealArray,
    parcels: RealArray,
    gradient: RealArray,
    tiles: tuple[int, int],
    penalty: float,
) -> float:
    """Take the states through so many rounds of every half step in some tiles.

    Returns 2M times their part of the guard term, counted on from `penalty`.
    Given a gradient (F, 2, splines) to add to, their adjoints follow them among the blocks, and both go back.
    """
    last, is_back = rotations.waveform.last_point, len(gradient) > 0
    forcing, sense = is_back * 2 / last, 1 - 2 * is_back
    for index in range(tiles[0], tiles[1], sense):
        set_rotations(rotations, index, coefficients)
        lanes = min(STRIDE, last + 1 - index * STRIDE)
        for lane in range(lanes if is_back else 1, 0 if is_back else lanes + 1, sense):
            m = index * STRIDE + lane - 1
            is_ascending = (m & 1 == 0) != is_back
            for visit in range(count):
                own, ahead = rounds[visit if is_ascending else count - 1 - visit], int(is_ascending)
                if visit > 0:
                    _unpack(own.pairs.narrow, parcels[1], own.places[1 - ahead], blocks)
                is_guarded = m < last and visit == (0 if is_back else count - 1)
                penalty += _turn(own, rotations.table, lane, is_ascending, is_guarded, forcing, blocks)
                if visit < count - 1:
                    _pack(own.pairs.narrow, parcels[0], own.places[ahead], blocks)
                    swap(own.moves[ahead])
        if is_back:
            contract_rotations(rotations, index, gradient)
    return penalty


class LocalSweeper:
    """As `SplitSweeper`, on one of so many portions. The guard term and the gradient are its parts of the whole."""

    def __init__(self, problem: Problem, initial: ComplexArray, number: int, count: int) -> None:
        """`initial` is (N, columns). The sweep ends on the last round's portion, which has the `levels`."""
        assert problem.system.term_groups is not None
        self._drive_map = problem.signal.drive_map(problem, range(problem.steps))
        self._rotations = make_rotations(problem, self._drive_map)
        self._last = 2 * problem.steps
        self._tile_products = STRIDE * problem.system.step_products(initial.shape[1], count)
        indices = range(len(problem.system.term_groups.slabs))
        portions = [Portion(problem.system, index, number, count) for index in indices]
        self._blocks = blocks = ColumnBlocks(
            max(1, *(len(one.levels) for one in portions)), initial.shape[1], np.float64
        )
        self._counts: dict[tuple[int, int], IndexArray] = {}  # from one round to another: the numbers for each portion
        self._rounds = [self._round(problem, portions[index], index, indices) for index in indices]
        self._initial, self.levels = initial[portions[0].levels], portions[-1].levels
        self._vectors = aligned_zeros((2 * blocks.count, blocks.floats), np.dtype(np.float64))  # states, then adjoints
        self._parcels = np.zeros((2, self._vectors.size))  # that leave, and that arrive

    def _round(self, problem: Problem, portion: Portion, index: int, indices: range) -> Round:
        width, weights = self._blocks.width, problem.guard_weights[portion.levels]
        weights = np.repeat(weights, 2 * width * (weights.any() and index in (0, indices[-1])))

        def places(other: int) -> Indices:
            if other not in indices:
                return np.zeros(0, np.uint32)
            positions, counts = portion.shipment(other)
            self._counts[index, other] = counts * width
            return (2 * np.add.outer(positions * width, np.arange(width))).astype(np.uint32).ravel()

        padded = np.pad(weights, (0, self._blocks.floats - len(weights))) if len(weights) else weights
        return Round(portion.pairs(width), padded, (places(index - 1), places(index + 1)))

    def connect(self, standing: Standing, summed: Summed | None = None) -> None:
        """With the other portions' sweepers, which do the same."""
        self._summed = summed

        def move(index: int, other: int, blocks: int) -> IndexArray:
            if (index, other) not in self._counts:
                return NO_CALLS
            sent, received = ((2 * blocks * self._counts[way]).tolist() for way in ((index, other), (other, index)))
            return standing(self._parcels[0, : sum(sent)], sent, self._parcels[1, : sum(received)], received)

        def connected(blocks: int) -> tuple[Round, ...]:
            rounds = [
                own._replace(moves=(move(index, index - 1, blocks), move(index, index + 1, blocks)))
                for index, own in enumerate(self._rounds)
            ]
            return (*rounds, *rounds)[:_MOST_ROUNDS]

        self._forwards, self._backwards = connected(self._blocks.count), connected(2 * self._blocks.count)

    @property
    def states(self) -> ComplexArray:
        """(levels, columns) at the end."""
        return self._blocks.unpacked(self._vectors[: self._blocks.count])[: len(self.levels)]

    def forward(self, coefficients: RealArray) -> float:
        self._put(states := self._vectors[: self._blocks.count], self._initial)
        table = self._drive_map.table(coefficients)
        return self._through(tiles_of(0, self._last + 1), self._forwards, table, states, table[:0])

    def backward(self, coefficients: RealArray, sensitivity: ComplexArray) -> RealArray:
        """From the derivatives (levels, columns) by the states at the end."""
        self._put(self._vectors[self._blocks.count :], sensitivity)
        gradient = np.zeros_like(table := self._drive_map.table(coefficients))
        self._through(tiles_of(0, self._last + 1)[::-1], self._backwards, table, self._vectors, gradient)
        return self._drive_map.gradient(gradient)

    def _through(
        self, all_tiles: range, rounds: tuple[Round, ...], table: RealArray, blocks: RealArray, gradient: RealArray
    ) -> float:
        count = len(self._rounds)
        penalty = 0.0
        for tiles in interruptible_chunks(all_tiles, self._tile_products, self._summed):
            ends = tiles.start, tiles.stop
            penalty = _sweep(rounds, count, self._rotations, table, blocks, self._parcels, gradient, ends, penalty)
        return penalty / self._last

    def _put(self, blocks: RealArray, matrix: ComplexArray) -> None:
        blocks[:], width = 0, self._blocks.width
        for block, own in enumerate(self._blocks.numbers(blocks)):
            part = matrix[:, block * width : (block + 1) * width]
            own[: len(part), : part.shape[1]] = part
