"""The split scheme and its discrete adjoint.

Half step m = 0 … 2M applies every entry's rotation once: in their order where m is even, and in the reverse where it is
odd. So a step is symmetric, of second order, and exactly unitary, and undoing the rotations re-creates the states. The
guard term is the mean of ⟨ψ, Wψ⟩ over the 2M states that lie between two half steps.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.kernels.drive.waveform import STRIDE
from hpcqc.kernels.split.pairs import Pairs
from hpcqc.kernels.split.rotations import Rotations, contract_rotations, set_rotations
from hpcqc.runtime.compiled.jit import inlined, kernel, subroutine
from hpcqc.runtime.compiled.lanes import Lanes, Row, filled, load, load_at, store_at, swapped, total
from hpcqc.runtime.units import IndexArray, RealArray

Floats = NDArray[Any]  # of either precision: blocks of complex numbers, filled up to whole registers


class Nodes(NamedTuple):
    """The half steps at which the states are sampled.

    A sample is the mean of the states before and after its half step. At an end of the grid, it is the outer one.
    """

    points: IndexArray  # (count + 1,) half steps in the order of the sweep, and then −1
    values: Floats  # (count, blocks, floats) zeros for the states; or, on the way back, the derivatives by them


class GuardRows(NamedTuple):
    """The amplitudes of some levels after each half step, from which a window's guard form is made."""

    levels: IndexArray
    values: Floats  # (half steps, levels, blocks, floats in a row)


@inlined
def _rotated(x: Lanes, y: Lanes, c: Lanes, real: Lanes, imaginary: Lanes) -> tuple[Lanes, Lanes]:
    """c·x + s·y and c·y − s̄·x. `imaginary` has the signs of a multiplication by i."""
    return c * x + real * y + imaginary * swapped(y), c * y - real * x + imaginary * swapped(x)


@inlined
def _factors(signs: Row, rotation: Any, lane: int, direction: float) -> tuple[Lanes, Lanes, Lanes]:
    """One half step's c and the parts of its s, as `_rotated` takes them. The direction −1 gives the inverse."""
    at = np.uint64(lane)
    c = filled(signs, rotation.c[at])
    real = filled(signs, direction * rotation.real[at])
    imaginary = (direction * load(signs)) * rotation.imaginary[at]
    return c, real, imaginary


@inlined
def _rotate_pair(state: Floats, a: int, b: int, signs: Row, factors: tuple[Lanes, Lanes, Lanes]) -> None:
    c, real, imaginary = factors
    x, y = _rotated(load_at(state, a, signs), load_at(state, b, signs), c, real, imaginary)
    store_at(state, a, x)
    store_at(state, b, y)


@inlined
def _rotate_batch(
    offsets: Any, first: int, end: int, signs: Row, rotation: Any, lane: int, direction: int, state: Floats
) -> None:
    factors = _factors(signs, rotation, lane, direction)
    for pair in range(first, end):
        _rotate_pair(state, offsets[pair, 0], offsets[pair, 1], signs, factors)


@inlined
def _rotate_listed(
    listed: Any, is_ascending: bool, signs: Row, table: Any, lane: int, direction: int, state: Floats
) -> None:
    number = 0 if is_ascending else len(listed) - 1
    stride = 1 if is_ascending else -1
    for _ in range(len(listed)):
        pair = listed[np.uint64(number)]
        _rotate_pair(state, pair[0], pair[1], signs, _factors(signs, table[pair[2]], lane, direction))
        number += stride


@subroutine
def half_step(pairs: Pairs, table: Any, lane: int, is_ascending: bool, direction: int, state: Floats) -> None:
    """Apply the rotations of one lane of the table to a block of states; or with the direction −1, their inverses."""
    if len(pairs.listed):
        if pairs.is_listed_wide:
            _rotate_listed(pairs.listed, is_ascending, pairs.wide[0], table, lane, direction, state)
        else:
            _rotate_listed(pairs.listed, is_ascending, pairs.narrow[0], table, lane, direction, state)
        return
    count = len(pairs.batches)
    for b in range(count):
        batch = pairs.batches[b if is_ascending else count - 1 - b]
        element, first, middle, end = batch[0], batch[1], batch[2], batch[3]
        if first < middle:
            _rotate_batch(pairs.offsets, first, middle, pairs.wide[0], table[element], lane, direction, state)
        if middle < end:
            _rotate_batch(pairs.offsets, middle, end, pairs.narrow[0], table[element], lane, direction, state)


@inlined
def _undo_batch(
    offsets: Any, first: int, end: int, signs: Row, rotation: Any, lane: int, state: Floats, adjoint: Floats
) -> None:
    """Undo the rotation in ψ and λ, and add the derivatives by c and s, which pair ψ before it with λ after it."""
    c, real, imaginary = _factors(signs, rotation, lane, -1.0)
    by_c = by_real = by_imaginary = filled(signs, 0.0)
    for pair in range(first, end):
        a, b = offsets[pair, 0], offsets[pair, 1]
        x, y = _rotated(load_at(state, a, signs), load_at(state, b, signs), c, real, imaginary)
        u, v = load_at(adjoint, a, signs), load_at(adjoint, b, signs)
        by_c = by_c + u * x + v * y
        by_real = by_real + u * y - v * x
        by_imaginary = by_imaginary + u * swapped(y) + v * swapped(x)
        u, v = _rotated(u, v, c, real, imaginary)
        store_at(state, a, x)
        store_at(state, b, y)
        store_at(adjoint, a, u)
        store_at(adjoint, b, v)
    rotation.dc[lane] += total(by_c)
    rotation.dreal[lane] += total(by_real)
    rotation.dimaginary[lane] += total(by_imaginary * load(signs))


@subroutine
def half_step_back(pairs: Pairs, table: Any, lane: int, is_ascending: bool, state: Floats, adjoint: Floats) -> None:
    """Undo a half step in a block of states and its adjoint, and add the derivatives by c and s to the table."""
    count = len(pairs.batches)
    for b in range(count):
        batch = pairs.batches[b if is_ascending else count - 1 - b]
        element, first, middle, end = batch[0], batch[1], batch[2], batch[3]
        if first < middle:
            _undo_batch(pairs.offsets, first, middle, pairs.wide[0], table[element], lane, state, adjoint)
        if middle < end:
            _undo_batch(pairs.offsets, middle, end, pairs.narrow[0], table[element], lane, state, adjoint)


@inlined
def _add(like: Row, into: Floats, factor: float, values: Floats) -> None:
    """Add factor·values to `into`, one register at a time."""
    for offset in range(0, len(into), len(like)):
        store_at(into, offset, load_at(into, offset, like) + factor * load_at(values, offset, like))


@inlined
def _share_before(m: int, last: int, direction: int) -> float:
    """The weight, in a sample at half step m, of the states that the sweep brings there. The rest is of the next."""
    if m == 0:
        return 0.5 + 0.5 * direction
    if m == last:
        return 0.5 - 0.5 * direction
    return 0.5


@inlined
def guard_population(like: Row, weights: Floats, state: Floats) -> Lanes:
    """Lanes that add up to ⟨ψ, Wψ⟩. The weights are those of each float of the block, or are empty if W = 0."""
    population = filled(like, 0.0)
    for offset in range(0, len(weights), len(like)):
        amplitudes = load_at(state, offset, like)
        population += load_at(weights, offset, like) * amplitudes * amplitudes
    return population


@inlined
def add_guard_forcing(like: Row, weights: Floats, factor: float, state: Floats, adjoint: Floats) -> None:
    """Add factor·Wψ to the adjoint."""
    for offset in range(0, len(weights), len(like)):
        forcing = load_at(weights, offset, like) * load_at(state, offset, like)
        store_at(adjoint, offset, load_at(adjoint, offset, like) + factor * forcing)


@kernel
def propagate(
    pairs: Pairs,
    rotations: Rotations,
    weights: Floats,
    coefficients: RealArray,
    states: Floats,
    span: tuple[int, int, int],
    nodes: Nodes,
    rows: GuardRows,
    tiles: tuple[int, int],
    so_far: tuple[float, int],
) -> tuple[float, int]:
    """Take states (blocks, floats) through the half steps of range(*span), whose stride is 1 or −1, in some tiles.

    Returns 2M times the guard term, and the count of the nodes passed. Both are counted on from `so_far`.
    """
    start, stop, direction = span
    last = rotations.waveform.last_point
    like = pairs.wide[0].lanes
    penalty, passed = so_far
    for index in range(tiles[0], tiles[1], direction):
        set_rotations(rotations, index, coefficients)
        first = index * STRIDE
        if direction > 0:
            start_in_tile = max(first, start)
            stop_in_tile = min(first + STRIDE, stop)
        else:
            start_in_tile = min(first + STRIDE - 1, start)
            stop_in_tile = max(first - 1, stop)
        passed_before_tile = passed
        for block in range(len(states)):
            state = states[block]
            population = filled(like, 0.0)
            passed = passed_before_tile
            for m in range(start_in_tile, stop_in_tile, direction):
                is_node = m == nodes.points[passed]
                share = _share_before(m, last, direction)
                if is_node:
                    _add(like, nodes.values[passed, block], share, state)
                is_ascending = (m & 1 == 0) == (direction > 0)
                half_step(pairs, rotations.table, m - first + 1, is_ascending, direction, state)
                if is_node:
                    _add(like, nodes.values[passed, block], 1 - share, state)
                    passed += 1
                for g in range(len(rows.levels)):
                    row = rows.values[m - start, g, block]
                    for offset in range(len(row)):
                        row[offset] = state[rows.levels[g] * len(row) + offset]
                if m < last:
                    population += guard_population(like, weights, state)
            penalty += total(population)
    return penalty, passed


@kernel
def propagate_adjoint(
    pairs: Pairs,
    rotations: Rotations,
    weights: RealArray,
    coefficients: RealArray,
    states: RealArray,
    adjoints: RealArray,
    span: tuple[int, int],
    nodes: Nodes,
    gradient: RealArray,
    tiles: tuple[int, int],
    passed: int,
) -> int:
    """Take the states and their adjoints back through the half steps of range(*span) in range(*tiles, −1).

    Adds to the gradient (F, 2, splines), and returns the count of the nodes passed, counted on from `passed`.
    """
    last = rotations.waveform.last_point
    like = pairs.wide[0].lanes
    for index in range(tiles[0], tiles[1], -1):
        set_rotations(rotations, index, coefficients)
        first = index * STRIDE
        passed_before_tile = passed
        for block in range(len(states)):
            state, adjoint = states[block], adjoints[block]
            passed = passed_before_tile
            for m in range(min(first + STRIDE, span[1]) - 1, max(first, span[0]) - 1, -1):
                if m < last:
                    add_guard_forcing(like, weights, 2 / last, state, adjoint)
                is_node = m == nodes.points[passed]
                if is_node:
                    _add(like, adjoint, 0.5, nodes.values[passed, block])
                is_ascending = m & 1 == 1
                half_step_back(pairs, rotations.table, m - first + 1, is_ascending, state, adjoint)
                if is_node:
                    _add(like, adjoint, 0.5, nodes.values[passed, block])
                    passed += 1
        contract_rotations(rotations, index, gradient)
    return passed
