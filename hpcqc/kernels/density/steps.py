"""Steps of Lindblad's equation and their exact adjoint, on one Hermitian matrix x.

It obeys x' = D∘x + G(t)x. D has the drift's phases and the decay of each entry, and is taken exactly, as P = e^{Dh/2}.
With y = Px, a step of Lawson's Runge-Kutta scheme is

    x₂ = P(x + h/2·G(t)x),    x₃ = y + h/2·G(t + h/2)x₂,    x₄ = P(y + h·G(t + h/2)x₃),
    x ← P(x₂ + 2x₃ − y)/3 + x₄/3 + h/6·G(t + h)x₄.

The rest is Gx = M + M† + the jumps, with M = −iH(t)x. So a stage is one sparse product, with the lanes along the rows,
and one pass over the blocks of the upper triangle, which mirrors each.

The adjoint is the same step with P̄ and G†, and with time reversed. The gradient pairs the adjoint's stages with the
states' in the opposite order, under the weights h·(1, 2, 2, 1)/6.

Where x is cut into panels, a stage sends its neighbours their rows, and does all that it can before theirs come.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.kernels.density.border import Border, add_border, send_rows
from hpcqc.kernels.density.commutator import Product, Slots, collect, multiply, piece, set_values, start
from hpcqc.kernels.verlet.scheme import Guard
from hpcqc.runtime.compiled.jit import inlined, kernel, subroutine
from hpcqc.runtime.compiled.lanes import (
    Lanes,
    Records,
    Row,
    block_of,
    load,
    load_block,
    rotate,
    rows_of,
    store_block,
    transposed,
)
from hpcqc.runtime.units import ComplexArray

STAGES = 4
SCRATCH, ADJOINT, STATE = 0, 1, 1 + STAGES  # where those lie among the slots, each before its stages


class Blocks(NamedTuple):
    """P and the jumps, or their adjoints, on the upper triangle."""

    inner: int  # so many come first, which need nothing from other parts
    places: NDArray[np.uint32]  # (blocks, 2) of each, and of its mirror image
    half_step: Records  # (blocks, SIDE) real, imaginary: P
    starts: NDArray[np.uint32]  # (2·blocks + 1,) into the terms; of each block, the real ones and then the imaginary
    offsets: NDArray[np.int32]  # (terms,) entry e of the jumps has a term in entry e + offset of x
    element_ids: NDArray[np.uint32]  # (terms,) into the factors
    factors: Records  # the distinct blocks of them, which a tensor product keeps few enough for the cache


class Generator(NamedTuple):
    product: Product
    blocks: Blocks
    border: Border


@inlined
def _block(slots: Slots, place: int) -> tuple[Lanes, Lanes]:
    memory, pitch = slots.memory, slots.pitch
    return load_block(memory, place, pitch), load_block(memory, place + slots.length, pitch)


@inlined
def _slope(blocks: Blocks, b: int, slots: Slots, source: int, half: int) -> tuple[Lanes, Lanes]:
    """Block b of Gx, where x and M start at these places."""
    here = blocks.places[b, 0]
    (real, imaginary), mirror = _block(slots, half + here), _block(slots, half + blocks.places[b, 1])
    real, imaginary = real + transposed(mirror[0]), imaginary - transposed(mirror[1])
    for d in range(blocks.starts[2 * b], blocks.starts[2 * b + 1]):
        factor, x = load(blocks.factors[blocks.element_ids[d]]), _block(slots, source + here + blocks.offsets[d])
        real, imaginary = real + factor * x[0], imaginary + factor * x[1]
    for d in range(blocks.starts[2 * b + 1], blocks.starts[2 * b + 2]):
        factor, x = load(blocks.factors[blocks.element_ids[d]]), _block(slots, source + here + blocks.offsets[d])
        real, imaginary = real - factor * x[1], imaginary + factor * x[0]
    return real, imaginary


@inlined
def _stepped(
    slots: Slots, place: int, stage: int, h: float, turn: Row, real: Lanes, imaginary: Lanes
) -> tuple[Lanes, Lanes]:
    """One row of a block of the next stage, from its slope, P, and the stages that follow x at this place."""
    like, length, cosine, sine = turn.real, slots.length, load(turn.real), load(turn.imaginary)
    base = piece(slots, place, like)
    if stage > 0:
        base = rotate(base[0], base[1], cosine, sine)
    if stage == 3:
        second, third = piece(slots, place + 2 * length, like), piece(slots, place + 4 * length, like)
        base = rotate(second[0] + 2.0 * third[0] - base[0], second[1] + 2.0 * third[1] - base[1], cosine, sine)
        fourth = piece(slots, place + 6 * length, like)
        base = (1 / 3) * (base[0] + fourth[0]), (1 / 3) * (base[1] + fourth[1])
    factor = h * (0.5, 0.5, 1.0, 1 / 6)[stage]
    real, imaginary = base[0] + factor * real, base[1] + factor * imaginary
    return (real, imaginary) if stage & 1 else rotate(real, imaginary, cosine, sine)


@inlined
def _pass(
    blocks: Blocks, some: tuple[int, int], h: float, slots: Slots, source: int, stage: int, half: int, out: int
) -> None:
    memory, pitch, length = slots.memory, slots.pitch, slots.length
    for b in range(np.uint32(some[0]), np.uint32(some[1])):
        real, imaginary = _slope(blocks, b, slots, start(slots, source), start(slots, half))
        u, v, turns = rows_of(real), rows_of(imaginary), blocks.half_step[b]
        place = start(slots, source - stage) + blocks.places[b, 0]
        # Row by row, since the blocks would not all fit into the registers.
        u0, v0 = _stepped(slots, place, stage, h, turns[0], u[0], v[0])
        u1, v1 = _stepped(slots, place + pitch, stage, h, turns[1], u[1], v[1])
        u2, v2 = _stepped(slots, place + 2 * pitch, stage, h, turns[2], u[2], v[2])
        u3, v3 = _stepped(slots, place + 3 * pitch, stage, h, turns[3], u[3], v[3])
        real, imaginary = block_of((u0, u1, u2, u3)), block_of((v0, v1, v2, v3))
        here, mirror = start(slots, out) + blocks.places[b, 0], start(slots, out) + blocks.places[b, 1]
        # On the diagonal the block itself has to come last, or the round-off that is not Hermitian would grow.
        store_block(memory, mirror, pitch, transposed(real))
        store_block(memory, here, pitch, real)
        store_block(memory, mirror + length, pitch, -1.0 * transposed(imaginary))
        store_block(memory, here + length, pitch, imaginary)


@subroutine
def _combine(
    blocks: Blocks, some: tuple[int, int], h: float, slots: Slots, source: int, stage: int, half: int, out: int
) -> None:
    """Set some blocks of matrix `out` to the stage after `source`, whose M is matrix `half`."""
    if stage == 0:  # Each stage gets a loop of its own.
        _pass(blocks, some, h, slots, source, 0, half, out)
    elif stage == 1:
        _pass(blocks, some, h, slots, source, 1, half, out)
    elif stage == 2:
        _pass(blocks, some, h, slots, source, 2, half, out)
    else:
        _pass(blocks, some, h, slots, source, 3, half, out)


@inlined
def _stage(
    generator: Generator, h: float, slots: Slots, x: int, stage: int, out: int, partner: int, is_paired: bool
) -> None:
    """Matrix `out` from x and its stages so far, x + 1 to x + stage."""
    (product, blocks, border), half = generator, SCRATCH if out == x else out
    is_cut = len(border.halo.calls) > 0
    if is_cut:
        send_rows(product, border.halo, slots, x + stage)
    multiply(product, slots, x + stage, half, partner, is_paired)
    _combine(blocks, (0, blocks.inner), h, slots, x + stage, stage, half, out)
    if is_cut:
        add_border(product, border, slots, half, partner, is_paired)
        _combine(blocks, (blocks.inner, len(blocks.places)), h, slots, x + stage, stage, half, out)


@inlined
def _add_guard(slots: Slots, x: int, guard: Guard) -> None:
    for g in range(len(guard.levels)):
        slots.memory[start(slots, x) + guard.levels[g]] += guard.weights[g]


@kernel
def step_alone(
    generator: Generator,
    drive: ComplexArray,
    h: float,
    slots: Slots,
    stride: int,
    read: Guard,
    added: Guard,
    steps: tuple[int, int],
    penalty: float,
) -> float:
    """Take matrix STATE through range(*steps) of the drive (half steps, C), which a costate gets in reverse.

    Returns the penalty plus Σ tr(Wx) before each for the W that is read, and the other is added after each. With a
    stride of STAGES every stage is kept, and with 0 each step ends where it began.
    """
    set_values(generator.product, drive[2 * steps[0]])
    for n in range(steps[0], steps[1]):
        x = STATE + n * stride
        for g in range(len(read.levels)):
            penalty += read.weights[g] * slots.memory[start(slots, x) + read.levels[g]]
        for stage in range(STAGES):
            if stage & 1:
                set_values(generator.product, drive[2 * n + (stage + 1) // 2])
            out = x + (stage + 1 if stage < STAGES - 1 else stride)
            _stage(generator, h, slots, x, stage, out, x, False)
        _add_guard(slots, x + stride, added)
    return penalty


@kernel
def step_back(
    adjoint: Generator, drive: ComplexArray, h: float, slots: Slots, guard: Guard, by_drive: ComplexArray
) -> None:
    """Take the costate back through the steps whose stages were kept, and add to by_drive (half steps, C)."""
    product = adjoint.product
    set_values(product, drive[len(drive) - 1])
    for n in range(len(drive) // 2 - 1, -1, -1):
        for stage in range(STAGES):
            if stage & 1:
                point = 2 * n + 2 - (stage + 1) // 2
                collect(product, h / 6 if stage == 1 else h / 3, by_drive[point + 1])
                set_values(product, drive[point])
            out, partner = ADJOINT + (stage + 1) % STAGES, STATE + STAGES * (n + 1) - 1 - stage
            _stage(adjoint, h, slots, ADJOINT, stage, out, partner, True)
        _add_guard(slots, ADJOINT, guard)
    collect(product, h / 6, by_drive[0])
