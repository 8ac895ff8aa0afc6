"""Steps of Lindblad's equation and their exact adjoint, on one Hermitian matrix x.

It obeys x' = D∘x + G(t)x. D has the drift's phases and the decay of each entry, and is taken exactly, as P = e^{Dh/2}.
With y = Px, a step of Lawson's Runge-Kutta scheme is

    x₂ = P(x + h/2·G(t)x),    x₃ = y + h/2·G(t + h/2)x₂,    x₄ = P(y + h·G(t + h/2)x₃),
    x ← P(x₂ + 2x₃ − y)/3 + x₄/3 + h/6·G(t + h)x₄.

The rest is Gx = M + M† + the jumps, with M = −iH(t)x. So a stage is one sparse product, with the lanes along the rows,
and one pass over the 4 × 4 blocks of the upper triangle, which mirrors each.

The adjoint is the same step with P̄ and G†, and with time reversed. The gradient pairs the adjoint's stages with the
states' in the opposite order, under the weights h·(1, 2, 2, 1)/6.

Where x is distributed, a stage first sends the rows that other ranks need, and does all that it can before theirs come.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.kernels.density.border import Border, add_border, send_rows
from hpcqc.kernels.density.commutator import (
    ComplexLanes,
    Product,
    Slots,
    flush_overlaps,
    load_complex,
    multiply,
    set_values,
    slot_start,
)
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

# The slots of the matrices. The costate and the state are each followed by their stages.
SCRATCH = 0
COSTATE = 1
STATE = COSTATE + STAGES


class Blocks(NamedTuple):
    """P and the local jumps, or their adjoints, for each block of the upper triangle."""

    interior: int  # This many blocks come first, and need nothing from other ranks.
    places: NDArray[np.uint32]  # (blocks, 2) of each block, and of its mirror image
    half_step: Records  # (blocks, SIDE) real, imaginary: P
    starts: NDArray[np.uint32]  # (2·blocks + 1,) into the terms; a block has its real ones, and then its imaginary
    offsets: NDArray[np.int32]  # (terms,) from a block to the block of x that the term multiplies, entry by entry
    factor_ids: NDArray[np.uint32]  # (terms,) into `factors`
    factors: Records  # the distinct blocks of factors, which a tensor product keeps few enough for the cache


class Generator(NamedTuple):
    """The tables of D and G, or of their adjoints, for one rank's part of x."""

    product: Product
    blocks: Blocks
    border: Border


@inlined
def _load_complex_block(slots: Slots, place: int) -> ComplexLanes:
    return load_block(slots.memory, place, slots.pitch), load_block(slots.memory, place + slots.length, slots.pitch)


@inlined
def _slope(blocks: Blocks, block: int, slots: Slots, x_start: int, m_start: int) -> ComplexLanes:
    """Return one block of Gx = M + M† + the jumps."""
    place = blocks.places[block, 0]
    real, imaginary = _load_complex_block(slots, m_start + place)
    mirror = _load_complex_block(slots, m_start + blocks.places[block, 1])
    real = real + transposed(mirror[0])
    imaginary = imaginary - transposed(mirror[1])
    for term in range(blocks.starts[2 * block], blocks.starts[2 * block + 1]):
        factor = load(blocks.factors[blocks.factor_ids[term]])
        x = _load_complex_block(slots, x_start + place + blocks.offsets[term])
        real = real + factor * x[0]
        imaginary = imaginary + factor * x[1]
    for term in range(blocks.starts[2 * block + 1], blocks.starts[2 * block + 2]):
        factor = load(blocks.factors[blocks.factor_ids[term]])
        x = _load_complex_block(slots, x_start + place + blocks.offsets[term])
        real = real - factor * x[1]
        imaginary = imaginary + factor * x[0]
    return real, imaginary


@inlined
def _next_row(
    slots: Slots, place: int, stage: int, h: float, half_step: Row, slope_real: Lanes, slope_imaginary: Lanes
) -> ComplexLanes:
    """Return one row of a block of the next stage. That row of x is at `place`, and x₂ to x₄ are in the next slots."""
    like = half_step.real
    p_real, p_imaginary = load(half_step.real), load(half_step.imaginary)
    base = load_complex(slots, place, like)
    if stage > 0:
        base = rotate(base[0], base[1], p_real, p_imaginary)
    if stage == 3:
        x2 = load_complex(slots, place + 2 * slots.length, like)
        x3 = load_complex(slots, place + 4 * slots.length, like)
        base = rotate(x2[0] + 2.0 * x3[0] - base[0], x2[1] + 2.0 * x3[1] - base[1], p_real, p_imaginary)
        x4 = load_complex(slots, place + 6 * slots.length, like)
        base = (1 / 3) * (base[0] + x4[0]), (1 / 3) * (base[1] + x4[1])
    factor = h * (0.5, 0.5, 1.0, 1 / 6)[stage]
    real = base[0] + factor * slope_real
    imaginary = base[1] + factor * slope_imaginary
    if stage & 1:
        return real, imaginary
    return rotate(real, imaginary, p_real, p_imaginary)


@inlined
def _update_loop(
    blocks: Blocks, bounds: tuple[int, int], h: float, slots: Slots, source: int, stage: int, m_slot: int, out: int
) -> None:
    memory, pitch, length = slots.memory, slots.pitch, slots.length
    for block in range(np.uint32(bounds[0]), np.uint32(bounds[1])):
        real, imaginary = _slope(blocks, block, slots, slot_start(slots, source), slot_start(slots, m_slot))
        u, v = rows_of(real), rows_of(imaginary)
        half_step = blocks.half_step[block]
        x_place = slot_start(slots, source - stage) + blocks.places[block, 0]
        # Row by row, since whole blocks would not all fit into the registers.
        u0, v0 = _next_row(slots, x_place, stage, h, half_step[0], u[0], v[0])
        u1, v1 = _next_row(slots, x_place + pitch, stage, h, half_step[1], u[1], v[1])
        u2, v2 = _next_row(slots, x_place + 2 * pitch, stage, h, half_step[2], u[2], v[2])
        u3, v3 = _next_row(slots, x_place + 3 * pitch, stage, h, half_step[3], u[3], v[3])
        real, imaginary = block_of((u0, u1, u2, u3)), block_of((v0, v1, v2, v3))
        place = slot_start(slots, out) + blocks.places[block, 0]
        mirror = slot_start(slots, out) + blocks.places[block, 1]
        # On the diagonal the block itself has to come last, or the round-off that is not Hermitian would grow.
        store_block(memory, mirror, pitch, transposed(real))
        store_block(memory, place, pitch, real)
        store_block(memory, mirror + length, pitch, -1.0 * transposed(imaginary))
        store_block(memory, place + length, pitch, imaginary)


@subroutine
def _update_blocks(
    blocks: Blocks, bounds: tuple[int, int], h: float, slots: Slots, source: int, stage: int, m_slot: int, out: int
) -> None:
    """Set the blocks range(*bounds) of slot `out` to the stage after slot `source`, whose M is in `m_slot`."""
    if stage == 0:  # A literal stage compiles to a loop of its own.
        _update_loop(blocks, bounds, h, slots, source, 0, m_slot, out)
    elif stage == 1:
        _update_loop(blocks, bounds, h, slots, source, 1, m_slot, out)
    elif stage == 2:
        _update_loop(blocks, bounds, h, slots, source, 2, m_slot, out)
    else:
        _update_loop(blocks, bounds, h, slots, source, 3, m_slot, out)


@inlined
def _take_stage(
    generator: Generator, h: float, slots: Slots, x: int, stage: int, out: int, partner: int, is_paired: bool
) -> None:
    """Compute the next stage into slot `out`, from slot x and the stages so far in slots x + 1 to x + stage."""
    product, blocks, border = generator
    source = x + stage
    m_slot = SCRATCH if out == x else out
    is_distributed = len(border.halo.calls) > 0
    if is_distributed:
        send_rows(product, border.halo, slots, source)
    multiply(product, slots, source, m_slot, partner, is_paired)
    _update_blocks(blocks, (0, blocks.interior), h, slots, source, stage, m_slot, out)
    if is_distributed:
        add_border(product, border, slots, m_slot, partner, is_paired)
        _update_blocks(blocks, (blocks.interior, len(blocks.places)), h, slots, source, stage, m_slot, out)


@inlined
def _add_guard(slots: Slots, slot: int, guard: Guard) -> None:
    for index in range(len(guard.levels)):
        slots.memory[slot_start(slots, slot) + guard.levels[index]] += guard.weights[index]


@kernel
def step_alone(
    generator: Generator,
    drive: ComplexArray,
    h: float,
    slots: Slots,
    stride: int,
    measured: Guard,
    added: Guard,
    steps: tuple[int, int],
    penalty: float,
) -> float:
    """Take the matrix in slot STATE through range(*steps) of the drive (half steps, C), reversed for a costate.

    Returns the penalty plus the sum of tr(measured·x) before each step. `added` is added to x after each step. With a
    stride of STAGES slots every stage is kept, and with 0 each step overwrites x.
    """
    set_values(generator.product, drive[2 * steps[0]])
    for n in range(steps[0], steps[1]):
        x = STATE + n * stride
        for index in range(len(measured.levels)):
            penalty += measured.weights[index] * slots.memory[slot_start(slots, x) + measured.levels[index]]
        for stage in range(STAGES):
            if stage & 1:  # Stages 1 and 3 are half a step later than the stage before.
                set_values(generator.product, drive[2 * n + (stage + 1) // 2])
            out = x + (stage + 1 if stage < STAGES - 1 else stride)
            _take_stage(generator, h, slots, x, stage, out, x, False)
        _add_guard(slots, x + stride, added)
    return penalty


@kernel
def step_back(
    adjoint: Generator, drive: ComplexArray, h: float, slots: Slots, guard: Guard, by_drive: ComplexArray
) -> None:
    """Take the costate back through the steps whose stages were kept, and add to the gradient (half steps, C)."""
    product = adjoint.product
    set_values(product, drive[len(drive) - 1])
    for n in range(len(drive) // 2 - 1, -1, -1):
        for stage in range(STAGES):
            if stage & 1:
                point = 2 * n + 2 - (stage + 1) // 2
                flush_overlaps(product, h / 6 if stage == 1 else h / 3, by_drive[point + 1])
                set_values(product, drive[point])
            out = COSTATE + (stage + 1) % STAGES
            partner = STATE + STAGES * (n + 1) - 1 - stage
            _take_stage(adjoint, h, slots, COSTATE, stage, out, partner, True)
        _add_guard(slots, COSTATE, guard)
    flush_overlaps(product, h / 6, by_drive[0])
