"""M = −iH(t)x for a Hermitian matrix x, with the lanes along its rows. Then −i[H, x] is M + M†."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hpcqc.kernels.density.submatrices import WIDTH
from hpcqc.runtime.compiled.jit import inlined, subroutine
from hpcqc.runtime.compiled.lanes import (
    Lanes,
    Records,
    Row,
    filled,
    load,
    load_at,
    store,
    store_at,
    totals,
)
from hpcqc.runtime.units import ComplexArray, RealArray

Pair: TypeAlias = tuple[Lanes, Lanes]  # real and imaginary


class Slots(NamedTuple):
    """Matrix k has its real parts from `first + 2·k·length`, in rows of `pitch`, and the rest after them.

    A term of the jumps may reach into a neighbour, but is zero there.
    """

    memory: RealArray
    first: int
    length: int
    pitch: int


@inlined
def start(slots: Slots, k: int) -> int:
    return slots.first + 2 * k * slots.length


@inlined
def piece(slots: Slots, place: int, like: Row) -> Pair:
    return load_at(slots.memory, place, like), load_at(slots.memory, place + slots.length, like)


class Product(NamedTuple):
    """−iH off the drift's diagonal, or iH for the adjoint, by compressed rows. None of those is empty."""

    starts: NDArray[np.uint32]  # (rows + 1,) any entries after the last row's belong to the border
    sources: NDArray[np.uint32]  # (n,) where the row of x begins that each entry multiplies
    element_ids: NDArray[np.uint32]  # (n,) entries of one kind are always equal, and a tensor product has few kinds
    constants: ComplexArray  # (kinds,)
    terms: Records  # each adds weight·(p + i·sign·q) of a control to a kind
    values: ComplexArray  # (kinds,) at one time
    overlaps: Records  # (kinds,) real, imaginary: over its entries (i, k), of the adjoint's row k with the state's i


@subroutine
def set_values(product: Product, drive: ComplexArray) -> None:
    for kind in range(len(product.values)):
        product.values[kind] = product.constants[kind]
    for term in product.terms:
        z = drive[term.control]
        product.values[term.kind] += term.weight * complex(z.real, term.sign * z.imag)


@inlined
def _entry(product: Product, e: int, x: int) -> tuple[int, complex]:
    """Where the row of x begins that it multiplies, and its value."""
    return x + product.sources[e], product.values[product.element_ids[e]]


@inlined
def _added(
    slots: Slots, entry: tuple[int, complex], column: int, like: Row, m: Pair, y: Pair, sums: Pair
) -> tuple[Pair, Pair]:
    """A piece m of M, and the entry's overlap with the partner's piece y, each with this column's part."""
    z, value = piece(slots, entry[0] + column, like), entry[1]
    return (
        (m[0] + value.real * z[0] - value.imag * z[1], m[1] + value.real * z[1] + value.imag * z[0]),
        (sums[0] + z[0] * y[0] + z[1] * y[1], sums[1] + z[1] * y[0] - z[0] * y[1]),
    )


@inlined
def add_entries(
    product: Product,
    e: int,
    count: int,
    sources: Slots,
    slots: Slots,
    places: tuple[int, int, int],
    is_first: bool,
    is_paired: bool,
) -> None:
    """Add what up to four entries give to a row of M. The places are of x in `sources`, that row, and the partner's."""
    (x, out, partner), last, like = places, e + count - 1, product.overlaps[0].real
    one, two = _entry(product, e, x), _entry(product, min(e + 1, last), x)
    three, four = _entry(product, min(e + 2, last), x), _entry(product, last, x)
    a = b = c = d = zeros = filled(like, 0.0), filled(like, 0.0)
    for column in range(0, slots.pitch, WIDTH):
        m, y = zeros if is_first else piece(slots, out + column, like), piece(slots, partner + column, like)
        m, a = _added(sources, one, column, like, m, y, a)
        if count > 1:
            m, b = _added(sources, two, column, like, m, y, b)
        if count > 2:
            m, c = _added(sources, three, column, like, m, y, c)
        if count > 3:
            m, d = _added(sources, four, column, like, m, y, d)
        store_at(slots.memory, out + column, m[0])
        store_at(slots.memory, out + column + slots.length, m[1])
    if is_paired:  # Otherwise the compiler drops the sums.
        _accumulate(product, e, a)
        if count > 1:
            _accumulate(product, e + 1, b)
        if count > 2:
            _accumulate(product, e + 2, c)
        if count > 3:
            _accumulate(product, e + 3, d)


@inlined
def _accumulate(product: Product, e: int, sums: Pair) -> None:
    overlap = product.overlaps[product.element_ids[e]]
    store(overlap.real, load(overlap.real) + sums[0])
    store(overlap.imaginary, load(overlap.imaginary) + sums[1])


@inlined
def multiply(product: Product, slots: Slots, source: int, out: int, partner: int, is_paired: bool) -> None:
    """Set matrix `out` to M of matrix `source`, and add to the overlaps of its rows with the partner's."""
    for row in range(len(product.starts) - 1):
        first, end, shift = int(product.starts[row]), int(product.starts[row + 1]), row * slots.pitch
        places = start(slots, source), start(slots, out) + shift, start(slots, partner) + shift
        count = ((end - first - 1) & 3) + 1
        if count == 1:  # Each count gets a loop of its own.
            add_entries(product, first, 1, slots, slots, places, True, is_paired)
        elif count == 2:
            add_entries(product, first, 2, slots, slots, places, True, is_paired)
        elif count == 3:
            add_entries(product, first, 3, slots, slots, places, True, is_paired)
        else:
            add_entries(product, first, 4, slots, slots, places, True, is_paired)
        for e in range(first + count, end, 4):
            add_entries(product, e, 4, slots, slots, places, False, is_paired)


@subroutine
def collect(adjoint: Product, weight: float, by_drive: ComplexArray) -> None:
    """Turn the overlaps into weight·tr(λ·∂G·x), and add that to by_drive (C,) as ∂/∂p + i·∂/∂q."""
    for term in adjoint.terms:
        sums = adjoint.overlaps[term.kind]
        real, imaginary = totals(load(sums.real), load(sums.imaginary))
        change = term.weight * complex(real, imaginary)
        by_drive[term.control] += complex(2 * weight * change.real, -2 * weight * term.sign * change.imag)
    for sums in adjoint.overlaps:
        store(sums.real, 0.0)
        store(sums.imaginary, 0.0)
