"""M = −iH(t)x for a Hermitian matrix x, with the lanes along its rows. Then −i[H, x] is M + M†."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.compiled.jit import inlined, subroutine
from hpcqc.compiled.lanes import (
    REGISTER_WIDTH,
    SIDE,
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
from hpcqc.units import ComplexArray, RealArray

WIDTH = max(REGISTER_WIDTH, SIDE)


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
def piece(slots: Slots, place: int, like: Row) -> tuple[Lanes, Lanes]:
    return load_at(slots.memory, place, like), load_at(slots.memory, place + slots.length, like)


class Product(NamedTuple):
    """−iH off the drift's diagonal, or iH for the adjoint, by compressed rows. None of those is empty."""

    starts: NDArray[np.uint32]  # (N + 1,)
    sources: NDArray[np.uint32]  # (n,) where the row of x begins that each entry multiplies
    constants: ComplexArray  # (n,)
    terms: Records  # each adds weight·(p + i·sign·q) of a control to an entry
    values: ComplexArray  # (n,) at one time
    overlaps: Records  # (n,) real, imaginary: for entry (i, k), of row k of the adjoint with row i of the state


@subroutine
def set_values(product: Product, drive: ComplexArray) -> None:
    for e in range(len(product.values)):
        product.values[e] = product.constants[e]
    for term in product.terms:
        z = drive[term.control]
        product.values[term.entry] += term.weight * complex(z.real, term.sign * z.imag)


@inlined
def _add_entries(
    product: Product,
    e: int,
    count: int,
    slots: Slots,
    places: tuple[int, int, int],
    is_first: bool,
    is_paired: bool,
) -> None:
    """Add what one or two entries give to a row of M. The places are those of x, that row, and the partner's."""
    (x, out, partner), last, like = places, e + count - 1, product.overlaps[0].real
    one, two, v, w = x + product.sources[e], x + product.sources[last], product.values[e], product.values[last]
    a = b = c = d = zeros = filled(like, 0.0)
    for column in range(0, slots.pitch, WIDTH):
        real, imaginary = (zeros, zeros) if is_first else piece(slots, out + column, like)
        y, z = piece(slots, partner + column, like), piece(slots, one + column, like)
        real, imaginary = real + v.real * z[0] - v.imag * z[1], imaginary + v.real * z[1] + v.imag * z[0]
        a, b = a + z[0] * y[0] + z[1] * y[1], b + z[1] * y[0] - z[0] * y[1]
        if count == 2:
            z = piece(slots, two + column, like)
            real, imaginary = real + w.real * z[0] - w.imag * z[1], imaginary + w.real * z[1] + w.imag * z[0]
            c, d = c + z[0] * y[0] + z[1] * y[1], d + z[1] * y[0] - z[0] * y[1]
        store_at(slots.memory, out + column, real)
        store_at(slots.memory, out + column + slots.length, imaginary)
    if is_paired:  # Otherwise the compiler drops the sums.
        _accumulate(product.overlaps[e], a, b)
        if count == 2:
            _accumulate(product.overlaps[last], c, d)


@inlined
def _accumulate(sums: Records, real: Lanes, imaginary: Lanes) -> None:
    store(sums.real, load(sums.real) + real)
    store(sums.imaginary, load(sums.imaginary) + imaginary)


@inlined
def multiply(product: Product, slots: Slots, source: int, out: int, partner: int, is_paired: bool) -> None:
    """Set matrix `out` to M of matrix `source`, and add to the overlaps of its rows with the partner's."""
    for row in range(len(product.starts) - 1):
        first, end, shift = int(product.starts[row]), int(product.starts[row + 1]), row * slots.pitch
        places = start(slots, source), start(slots, out) + shift, start(slots, partner) + shift
        if (end - first) & 1:
            _add_entries(product, first, 1, slots, places, True, is_paired)
        else:
            _add_entries(product, first, 2, slots, places, True, is_paired)
        for e in range(first + 2 - ((end - first) & 1), end, 2):
            _add_entries(product, e, 2, slots, places, False, is_paired)


@subroutine
def collect(adjoint: Product, weight: float, by_drive: ComplexArray) -> None:
    """Turn the overlaps into weight·tr(λ·∂G·x), and add that to by_drive (C,) as ∂/∂p + i·∂/∂q."""
    for term in adjoint.terms:
        sums = adjoint.overlaps[term.entry]
        real, imaginary = totals(load(sums.real), load(sums.imaginary))
        change = term.weight * complex(real, imaginary)
        by_drive[term.control] += complex(2 * weight * change.real, -2 * weight * term.sign * change.imag)
    for sums in adjoint.overlaps:
        store(sums.real, 0.0)
        store(sums.imaginary, 0.0)
