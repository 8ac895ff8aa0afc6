"""Φ†AΦ at one time, where only its first E columns and rows are wanted, straight from the split scheme's blocks.

With the states Ψ = Φ[:, :E], the rows are (A†Ψ)†Φ, and the columns are the adjoint of (AΨ)†Φ. So the sparse products
have only E columns, and the dense ones only the levels that A reaches. BLAS would spend most of its time packing them.
"""

from typing import NamedTuple

import numpy as np

from hpcqc.kernels.drive.quadrature import Singles
from hpcqc.kernels.jacobian.jacobian import Operator
from hpcqc.kernels.split.columns import ColumnBlocks
from hpcqc.kernels.split.pairs import register_numbers, register_signs
from hpcqc.runtime.compiled.jit import inlined, kernel, subroutine
from hpcqc.runtime.compiled.lanes import Lanes, Records, Row, filled, load, load_at, store_at, swapped
from hpcqc.runtime.units import IndexArray, SingleArray


class Workspace(NamedTuple):
    """The layout of Φ among its floats, and room for the intermediate products."""

    states: int  # E
    costates: int  # K
    pitch: int  # the floats from one level of a block to the next
    column_offsets: IndexArray  # (padded K,) of each column of Φ
    signs: Records  # (1,) a register of −1, 1, −1, ...
    level_offsets: IndexArray  # (N,) of the levels that A reaches, within a column
    applied: Singles  # (⌈E/2⌉, N, 2) AΨ on those levels, for two states at a time
    product: SingleArray  # (2·⌈E/2⌉, 2·padded K) (AΨ)†Φ


def make_workspace(blocks: ColumnBlocks, costates: int, states: int) -> Workspace:
    padded = blocks.count * blocks.width
    block, column = np.divmod(np.arange(padded), blocks.width)
    pairs = (states + 1) // 2
    return Workspace(
        states=states,
        costates=costates,
        pitch=2 * blocks.width,
        column_offsets=block * blocks.floats + 2 * column,
        signs=register_signs(register_numbers(np.float32), np.float32),
        level_offsets=np.zeros(blocks.levels, np.intp),
        applied=np.zeros((pairs, blocks.levels, 2), np.complex64),
        product=np.zeros((2 * pairs, 2 * padded), np.float32),
    )


@inlined
def _apply(operator: Operator, frame: SingleArray, phases: Singles, space: Workspace) -> int:
    """Set `applied` and `level_offsets`, and return how many levels A reaches.

    Here and below, unsigned indices spare the compiled code a test for wrap-around.
    """
    one = np.uint64(1)
    row = -1
    for entry in range(len(operator.values)):
        j, k = operator.rows[entry], operator.columns[entry]
        starts_row = entry == 0 or j != operator.rows[entry - 1]
        if starts_row:
            row += 1
        space.level_offsets[row] = j * space.pitch
        factor = operator.values[entry] * phases[j].conjugate() * phases[k]
        source = frame[k * space.pitch :]
        for e in range(np.uint64(space.states)):
            offset = np.uint64(space.column_offsets[e])
            value = factor * np.complex64(complex(source[offset], source[offset + one]))
            out = space.applied[e >> one, np.uint64(row)]
            out[e & one] = value if starts_row else out[e & one] + value
    return row + 1


@inlined
def _added(sums: tuple[Lanes, Lanes], weight: complex, x: Lanes) -> tuple[Lanes, Lanes]:
    """The sums Σ Re w·x and Σ Im w·x, with one more term."""
    return sums[0] + weight.real * x, sums[1] + weight.imag * x


@inlined
def _store(out: SingleArray, column: int, signs: Row, sums: tuple[Lanes, Lanes]) -> None:
    """Store Σ w̄·x from this column on, given Σ Re w·x and Σ Im w·x."""
    store_at(out, 2 * column, sums[0] - load(signs) * swapped(sums[1]))


@subroutine
def _multiply(operator: Operator, frame: SingleArray, phases: Singles, space: Workspace, first: int) -> None:
    """Set `product` from this column on. Two states and two registers at a time give eight independent sums."""
    rows = _apply(operator, frame, phases, space)
    signs = space.signs[0].lanes
    numbers = len(signs) // 2
    for left in range(first - first % numbers, space.costates, 2 * numbers):
        right = min(left + numbers, len(space.column_offsets) - numbers)
        left_offset, right_offset = space.column_offsets[left], space.column_offsets[right]
        for pair in range(len(space.applied)):
            even_left = even_right = odd_left = odd_right = filled(signs, 0.0), filled(signs, 0.0)
            applied = space.applied[pair]
            for row in range(np.uint64(rows)):
                x = load_at(frame, left_offset + space.level_offsets[row], signs)
                y = load_at(frame, right_offset + space.level_offsets[row], signs)
                even_left = _added(even_left, applied[row, 0], x)
                even_right = _added(even_right, applied[row, 0], y)
                odd_left = _added(odd_left, applied[row, 1], x)
                odd_right = _added(odd_right, applied[row, 1], y)
            _store(space.product[2 * pair], left, signs, even_left)
            _store(space.product[2 * pair], right, signs, even_right)
            _store(space.product[2 * pair + 1], left, signs, odd_left)
            _store(space.product[2 * pair + 1], right, signs, odd_right)


@kernel
def find_overlaps(
    operator: Operator, adjoint: Operator, frames: SingleArray, phases: Singles, space: Workspace, out: SingleArray
) -> None:
    """Set out (samples, 2R) to the entries of Φ†AΦ, in the order of Z.

    The frames (samples, floats) and the phases (samples, N) come from a backward sweep, and so in reverse order.
    """
    states, costates = np.uint64(space.states), np.uint64(space.costates)
    one, two = np.uint64(1), np.uint64(2)
    product = space.product
    for sample in range(len(frames)):
        overlaps = out[len(frames) - 1 - sample]
        _multiply(operator, frames[sample], phases[sample], space, 0)
        for k in range(costates):
            for e in range(states):
                offset = two * (k * states + e)
                overlaps[offset] = product[e, two * k]
                overlaps[offset + one] = -product[e, two * k + one]
        if costates > states:
            _multiply(adjoint, frames[sample], phases[sample], space, space.states)
            first_rows = overlaps[2 * space.costates * space.states :]
            length = two * (costates - states)
            for e in range(states):
                for i in range(length):
                    first_rows[e * length + i] = product[e, two * states + i]
