"""What the rows of other parts add to M, where a matrix is cut into panels.

The halo's pieces are rows of x, each with its real parts and then the rest.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.kernels.density.commutator import Product, Slots, add_entries, piece, start
from hpcqc.kernels.density.submatrices import WIDTH
from hpcqc.runtime.compiled.halo import Halo, receive, send
from hpcqc.runtime.compiled.jit import inlined
from hpcqc.runtime.compiled.lanes import Records, store_at

# Each adds weight·(real + i·sign·imaginary) of an entry in the inbox to a place of M.
JUMP = np.dtype([("weight", complex), ("sign", float), ("place", np.uint32), ("source", np.uint32)], True)


class Border(NamedTuple):
    rows: NDArray[np.uint32]  # where the row of M begins, for each of the product's entries after those of its rows
    jumps: Records
    halo: Halo


@inlined
def send_rows(product: Product, halo: Halo, slots: Slots, source: int) -> None:
    pitch, like = slots.pitch, product.overlaps[0].real
    for number in range(len(halo.sent)):
        place, out = start(slots, source) + halo.sent[number] * pitch, 2 * number * pitch
        for column in range(0, pitch, WIDTH):
            real, imaginary = piece(slots, place + column, like)
            store_at(halo.outbox, out + column, real)
            store_at(halo.outbox, out + pitch + column, imaginary)
    send(halo.calls)


@inlined
def add_border(product: Product, border: Border, slots: Slots, half: int, partner: int, is_paired: bool) -> None:
    """Wait for the rows, and add their part to matrix `half`, and to the overlaps with the partner."""
    receive(border.halo.calls)
    inbox, first = Slots(border.halo.inbox, 0, slots.pitch, slots.pitch), int(product.starts[len(product.starts) - 1])
    for number in range(len(border.rows)):
        places = 0, start(slots, half) + border.rows[number], start(slots, partner) + border.rows[number]
        add_entries(product, first + number, 1, inbox, slots, places, False, is_paired)
    for jump in border.jumps:
        value = jump.weight * complex(inbox.memory[jump.source], jump.sign * inbox.memory[jump.source + slots.pitch])
        place = np.uint64(start(slots, half) + jump.place)
        slots.memory[place] += value.real
        slots.memory[place + np.uint64(slots.length)] += value.imag
