"""The sparse product M = −iH(t)x for a Hermitian matrix x, with the lanes along its rows. Then −i[H, x] is M + M†.

The adjoint sweep has iH in place of −iH. While it multiplies the costate, it also adds up the overlaps of the costate's
rows with those of the state, its *partner*, from which the gradient follows.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hpcqc.kernels.density.submatrices import WIDTH
from hpcqc.runtime.compiled.jit import inlined, subroutine
from hpcqc.runtime.compiled.lanes import Lanes, Records, Row, filled, load, load_at, store, store_at, totals
from hpcqc.runtime.units import ComplexArray, RealArray

ComplexLanes: TypeAlias = tuple[Lanes, Lanes]  # the real and the imaginary parts

# Each adds weight·(p + i·sign·q) of a control to a distinct matrix element.
CONTROL_TERM = np.dtype(
    [("weight", complex), ("sign", float), ("element", np.uint32), ("control", np.uint32)], align=True
)


class Slots(NamedTuple):
    """Storage for matrices of one shape. Each has `length` real parts, in rows of `pitch`, and then the imaginary.

    A term of the jumps may read into the neighbouring matrix, but its factor is zero there.
    """

    memory: RealArray
    first: int  # where matrix 0 starts
    length: int
    pitch: int


@inlined
def slot_start(slots: Slots, slot: int) -> int:
    return slots.first + 2 * slot * slots.length


@inlined
def load_complex(slots: Slots, place: int, like: Row) -> ComplexLanes:
    return load_at(slots.memory, place, like), load_at(slots.memory, place + slots.length, like)


class Product(NamedTuple):
    """−iH without the drift's diagonal, or iH for the adjoint, in compressed rows. No row is empty.

    A tensor product has few distinct matrix elements, so each of the n entries refers to one of those.
    """

    starts: NDArray[np.uint32]  # (rows + 1,) any entries after the last row's belong to the border
    sources: NDArray[np.uint32]  # (n,) where the row of x starts that each entry multiplies
    element_ids: NDArray[np.uint32]  # (n,)
    constants: ComplexArray  # (elements,) their values with no drive
    terms: Records  # of CONTROL_TERM
    values: ComplexArray  # (elements,) at the current time
    overlaps: Records  # (elements,) real, imaginary: the sum over its entries (i, k) of ⟨partner's row i, x's row k⟩


@subroutine
def set_values(product: Product, drive: ComplexArray) -> None:
    """Evaluate the matrix elements for the drive p + iq (C,)."""
    for element in range(len(product.values)):
        product.values[element] = product.constants[element]
    for term in product.terms:
        amplitude = drive[term.control]
        product.values[term.element] += term.weight * complex(amplitude.real, term.sign * amplitude.imag)


@inlined
def _operand(product: Product, entry: int, x_start: int) -> tuple[int, complex]:
    """Return where the row of x starts that an entry multiplies, and the entry's value."""
    return x_start + product.sources[entry], product.values[product.element_ids[entry]]


@inlined
def _multiply_add(
    slots: Slots,
    operand: tuple[int, complex],
    column: int,
    like: Row,
    m: ComplexLanes,
    y: ComplexLanes,
    overlap: ComplexLanes,
) -> tuple[ComplexLanes, ComplexLanes]:
    """Return m + value·x and overlap + ȳ·x, for the lanes of the operand's row of x from this column on."""
    row_start, value = operand
    x = load_complex(slots, row_start + column, like)
    return (
        (m[0] + value.real * x[0] - value.imag * x[1], m[1] + value.real * x[1] + value.imag * x[0]),
        (overlap[0] + x[0] * y[0] + x[1] * y[1], overlap[1] + x[1] * y[0] - x[0] * y[1]),
    )


@inlined
def add_entries(
    product: Product,
    entry: int,
    count: int,
    sources: Slots,
    slots: Slots,
    starts: tuple[int, int, int],
    overwrites: bool,
    is_paired: bool,
) -> None:
    """Add the products of one to four consecutive entries to a row of M, in a single pass over that row.

    `starts` says where x starts in `sources`, and where the row of M and the partner's row start in `slots`.
    """
    x_start, out, partner = starts
    like = product.overlaps[0].real
    last = entry + count - 1
    first_operand = _operand(product, entry, x_start)
    second_operand = _operand(product, min(entry + 1, last), x_start)
    third_operand = _operand(product, min(entry + 2, last), x_start)
    fourth_operand = _operand(product, last, x_start)
    zeros = filled(like, 0.0), filled(like, 0.0)
    first_overlap = second_overlap = third_overlap = fourth_overlap = zeros
    for column in range(0, slots.pitch, WIDTH):
        m = zeros if overwrites else load_complex(slots, out + column, like)
        y = load_complex(slots, partner + column, like)
        m, first_overlap = _multiply_add(sources, first_operand, column, like, m, y, first_overlap)
        if count > 1:
            m, second_overlap = _multiply_add(sources, second_operand, column, like, m, y, second_overlap)
        if count > 2:
            m, third_overlap = _multiply_add(sources, third_operand, column, like, m, y, third_overlap)
        if count > 3:
            m, fourth_overlap = _multiply_add(sources, fourth_operand, column, like, m, y, fourth_overlap)
        store_at(slots.memory, out + column, m[0])
        store_at(slots.memory, out + column + slots.length, m[1])
    if is_paired:  # Otherwise the compiler drops the overlaps from the loop.
        _add_overlap(product, entry, first_overlap)
        if count > 1:
            _add_overlap(product, entry + 1, second_overlap)
        if count > 2:
            _add_overlap(product, entry + 2, third_overlap)
        if count > 3:
            _add_overlap(product, entry + 3, fourth_overlap)


@inlined
def _add_overlap(product: Product, entry: int, overlap: ComplexLanes) -> None:
    sums = product.overlaps[product.element_ids[entry]]
    store(sums.real, load(sums.real) + overlap[0])
    store(sums.imaginary, load(sums.imaginary) + overlap[1])


@inlined
def multiply(product: Product, slots: Slots, source: int, out: int, partner: int, is_paired: bool) -> None:
    """Set slot `out` to M for the x in slot `source`. If it is paired, add to the overlaps with slot `partner`."""
    for row in range(len(product.starts) - 1):
        first = int(product.starts[row])
        end = int(product.starts[row + 1])
        shift = row * slots.pitch
        starts = slot_start(slots, source), slot_start(slots, out) + shift, slot_start(slots, partner) + shift
        # The first pass takes one to four entries, so that the others take four each.
        count = ((end - first - 1) & 3) + 1
        if count == 1:  # A literal count compiles to a loop of its own.
            add_entries(product, first, 1, slots, slots, starts, True, is_paired)
        elif count == 2:
            add_entries(product, first, 2, slots, slots, starts, True, is_paired)
        elif count == 3:
            add_entries(product, first, 3, slots, slots, starts, True, is_paired)
        else:
            add_entries(product, first, 4, slots, slots, starts, True, is_paired)
        for entry in range(first + count, end, 4):
            add_entries(product, entry, 4, slots, slots, starts, False, is_paired)


@subroutine
def flush_overlaps(adjoint: Product, weight: float, by_drive: ComplexArray) -> None:
    """Add weight·tr(λ·∂G·x) to by_drive (C,), as ∂/∂p + i·∂/∂q, and clear the overlaps that it comes from."""
    for term in adjoint.terms:
        sums = adjoint.overlaps[term.element]
        real, imaginary = totals(load(sums.real), load(sums.imaginary))
        change = term.weight * complex(real, imaginary)
        by_drive[term.control] += complex(2 * weight * change.real, -2 * weight * term.sign * change.imag)
    for sums in adjoint.overlaps:
        store(sums.real, 0.0)
        store(sums.imaginary, 0.0)
