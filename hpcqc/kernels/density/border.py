"""The terms of M = −iH(t)x, and of the jumps, that need rows of x from other ranks.

The halo carries whole rows of x, each as its real parts and then its imaginary parts.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.kernels.density.commutator import Product, Slots, add_entries, load_complex, slot_start
from hpcqc.kernels.density.submatrices import WIDTH
from hpcqc.runtime.compiled.halo import Halo, receive, send
from hpcqc.runtime.compiled.jit import inlined
from hpcqc.runtime.compiled.lanes import Records, store_at

# Each adds weight·(real + i·sign·imaginary) of the inbox's entry at `source` to a place of M.
REMOTE_JUMP = np.dtype([("weight", complex), ("sign", float), ("place", np.uint32), ("source", np.uint32)], align=True)


class Border(NamedTuple):
    row_starts: NDArray[np.uint32]  # for each remote entry of the product, where its row of M starts
    jumps: Records  # of REMOTE_JUMP
    halo: Halo


@inlined
def send_rows(product: Product, halo: Halo, slots: Slots, source: int) -> None:
    """Start sending the rows of slot `source` that other ranks need."""
    pitch = slots.pitch
    like = product.overlaps[0].real
    for index in range(len(halo.sent)):
        row_start = slot_start(slots, source) + halo.sent[index] * pitch
        out = 2 * index * pitch
        for column in range(0, pitch, WIDTH):
            real, imaginary = load_complex(slots, row_start + column, like)
            store_at(halo.outbox, out + column, real)
            store_at(halo.outbox, out + pitch + column, imaginary)
    send(halo.calls)


@inlined
def add_border(product: Product, border: Border, slots: Slots, m_slot: int, partner: int, is_paired: bool) -> None:
    """Wait for the other ranks' rows, and add their terms to M and to the overlaps with the partner."""
    receive(border.halo.calls)
    inbox = Slots(border.halo.inbox, 0, slots.pitch, slots.pitch)
    first_remote = int(product.starts[len(product.starts) - 1])
    for index in range(len(border.row_starts)):
        shift = border.row_starts[index]
        starts = 0, slot_start(slots, m_slot) + shift, slot_start(slots, partner) + shift
        add_entries(product, first_remote + index, 1, inbox, slots, starts, False, is_paired)
    for jump in border.jumps:
        value = jump.weight * complex(inbox.memory[jump.source], jump.sign * inbox.memory[jump.source + slots.pitch])
        place = np.uint64(slot_start(slots, m_slot) + jump.place)
        slots.memory[place] += value.real
        slots.memory[place + np.uint64(slots.length)] += value.imag
