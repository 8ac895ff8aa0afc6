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
    """At a node the state is the mean of those before and after its half step; at an end, it is the outer one."""

    points: IndexArray  # (count + 1,) half steps in the order of the sweep, and then −1
    values: Floats  # (count, blocks, floats) zeros for the states; or, on the way back, the derivatives by them


class GuardRows(NamedTuple):
    """These levels' amplitudes after each half step, of which a window's guard form is made."""

    levels: IndexArray
    values: Floats  # (half steps, levels, blocks, floats in a row)


@inlined
def _turned(x: Lanes, y: Lanes, c: Lanes, real: Lanes, imaginary: Lanes) -> tuple[Lanes, Lanes]:
    """c·x + s·y and c·y − s̄·x. `imaginary` has the signs of a multiplication by i."""
    return c * x + real * y + imaginary * swapped(y), c * y - real * x + imaginary * swapped(x)


@inlined
def _spread(signs: Row, rotation: Any, lane: int, sense: float) -> tuple[Lanes, Lanes, Lanes]:
    """c and the parts of s, as `_turned` takes them. With the sense −1, they undo the rotation."""
    at = np.uint64(lane)
    c, real = filled(signs, rotation.c[at]), filled(signs, sense * rotation.real[at])
    return c, real, (sense * load(signs)) * rotation.imaginary[at]


@inlined
def _turn_pair(state: Floats, a: int, b: int, signs: Row, rotation: tuple[Lanes, Lanes, Lanes]) -> None:
    x, y = _turned(load_at(state, a, signs), load_at(state, b, signs), rotation[0], rotation[1], rotation[2])
    store_at(state, a, x)
    store_at(state, b, y)


@inlined
def _turn(places: Any, first: int, end: int, signs: Row, rotation: Any, lane: int, sense: int, state: Floats) -> None:
    spread = _spread(signs, rotation, lane, sense)
    for pair in range(first, end):
        _turn_pair(state, places[pair, 0], places[pair, 1], signs, spread)


@inlined
def _turn_listed(listed: Any, is_ascending: bool, signs: Row, table: Any, lane: int, sense: int, state: Floats) -> None:
    number, stride = (0, 1) if is_ascending else (len(listed) - 1, -1)
    for _ in range(len(listed)):
        pair = listed[np.uint64(number)]
        _turn_pair(state, pair[0], pair[1], signs, _spread(signs, table[pair[2]], lane, sense))
        number += stride


@subroutine
def half_step(pairs: Pairs, table: Any, lane: int, is_ascending: bool, sense: int, state: Floats) -> None:
    if pairs.is_listed_wide:
        _turn_listed(pairs.listed, is_ascending, pairs.wide[0], table, lane, sense, state)
    else:
        _turn_listed(pairs.listed, is_ascending, pairs.narrow[0], table, lane, sense, state)
    count = 0 if len(pairs.listed) else len(pairs.groups)
    for g in range(count):
        group = pairs.groups[g if is_ascending else count - 1 - g]
        kind, first, middle, end = group[0], group[1], group[2], group[3]
        if first < middle:
            _turn(pairs.places, first, middle, pairs.wide[0], table[kind], lane, sense, state)
        if middle < end:
            _turn(pairs.places, middle, end, pairs.narrow[0], table[kind], lane, sense, state)


@inlined
def _unturn(
    places: Any, first: int, end: int, signs: Row, rotation: Any, lane: int, state: Floats, adjoint: Floats
) -> None:
    """Undo the rotation in both, and add the derivatives by c and s, which pair ψ before it with λ after it."""
    c, real, imaginary = _spread(signs, rotation, lane, -1.0)
    by_c = by_real = by_imaginary = filled(signs, 0.0)
    for pair in range(first, end):
        a, b = places[pair, 0], places[pair, 1]
        x, y = _turned(load_at(state, a, signs), load_at(state, b, signs), c, real, imaginary)
        u, v = load_at(adjoint, a, signs), load_at(adjoint, b, signs)
        by_c = by_c + u * x + v * y
        by_real = by_real + u * y - v * x
        by_imaginary = by_imaginary + u * swapped(y) + v * swapped(x)
        u, v = _turned(u, v, c, real, imaginary)
        store_at(state, a, x)
        store_at(state, b, y)
        store_at(adjoint, a, u)
        store_at(adjoint, b, v)
    rotation.dc[lane] += total(by_c)
    rotation.dreal[lane] += total(by_real)
    rotation.dimaginary[lane] += total(by_imaginary * load(signs))


@subroutine
def half_step_back(pairs: Pairs, table: Any, lane: int, is_ascending: bool, state: Floats, adjoint: Floats) -> None:
    count = len(pairs.groups)
    for g in range(count):
        group = pairs.groups[g if is_ascending else count - 1 - g]
        kind, first, middle, end = group[0], group[1], group[2], group[3]
        if first < middle:
            _unturn(pairs.places, first, middle, pairs.wide[0], table[kind], lane, state, adjoint)
        if middle < end:
            _unturn(pairs.places, middle, end, pairs.narrow[0], table[kind], lane, state, adjoint)


@inlined
def _add(like: Row, into: Floats, factor: float, values: Floats) -> None:
    for place in range(0, len(into), len(like)):
        store_at(into, place, load_at(into, place, like) + factor * load_at(values, place, like))


@inlined
def guard_population(like: Row, weights: Floats, state: Floats) -> Lanes:
    """Lanes that add up to ⟨ψ, Wψ⟩."""
    population = filled(like, 0.0)
    for place in range(0, len(weights), len(like)):
        amplitudes = load_at(state, place, like)
        population += load_at(weights, place, like) * amplitudes * amplitudes
    return population


@inlined
def add_guard_forcing(like: Row, weights: Floats, factor: float, state: Floats, adjoint: Floats) -> None:
    for place in range(0, len(weights), len(like)):
        forcing = load_at(weights, place, like) * load_at(state, place, like)
        store_at(adjoint, place, load_at(adjoint, place, like) + factor * forcing)


@kernel
def turn_states(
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

    Returns 2M times the guard term, for W on each float of a block or on none, and the count of the nodes passed. Both
    are counted on from `so_far`.
    """
    (start, stop, sense), last, like = span, rotations.waveform.last_point, pairs.wide[0].lanes
    penalty, kept = so_far
    for index in range(tiles[0], tiles[1], sense):
        set_rotations(rotations, index, coefficients)
        first, kept_before = index * STRIDE, kept
        entry, leave = (max(first, start), min(first + STRIDE, stop))
        if sense < 0:
            entry, leave = min(first + STRIDE - 1, start), max(first - 1, stop)
        for block in range(len(states)):
            state, population, kept = states[block], filled(like, 0.0), kept_before
            for m in range(entry, leave, sense):
                is_kept = m == nodes.points[kept]
                share = 0.5 + 0.5 * sense * ((m == 0) - (m == last))
                if is_kept:
                    _add(like, nodes.values[kept, block], share, state)
                half_step(pairs, rotations.table, m - first + 1, (m & 1 == 0) == (sense > 0), sense, state)
                if is_kept:
                    _add(like, nodes.values[kept, block], 1 - share, state)
                    kept += 1
                for g in range(len(rows.levels)):
                    row = rows.values[m - start, g, block]
                    for place in range(len(row)):
                        row[place] = state[rows.levels[g] * len(row) + place]
                if m < last:
                    population += guard_population(like, weights, state)
            penalty += total(population)
    return penalty, kept


@kernel
def turn_back(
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
    kept: int,
) -> int:
    """Take the states and their adjoints back through the half steps of range(*span) in range(*tiles, −1).

    Adds the gradient to (F, 2, splines), and returns the count of the nodes passed, on from `kept`.
    """
    last, like = rotations.waveform.last_point, pairs.wide[0].lanes
    for index in range(tiles[0], tiles[1], -1):
        set_rotations(rotations, index, coefficients)
        first, kept_before = index * STRIDE, kept
        for block in range(len(states)):
            state, adjoint, kept = states[block], adjoints[block], kept_before
            for m in range(min(first + STRIDE, span[1]) - 1, max(first, span[0]) - 1, -1):
                if m < last:
                    add_guard_forcing(like, weights, 2 / last, state, adjoint)
                is_kept = m == nodes.points[kept]
                if is_kept:
                    _add(like, adjoint, 0.5, nodes.values[kept, block])
                half_step_back(pairs, rotations.table, m - first + 1, m & 1 == 1, state, adjoint)
                if is_kept:
                    _add(like, adjoint, 0.5, nodes.values[kept, block])
                    kept += 1
        contract_rotations(rotations, index, gradient)
    return kept
