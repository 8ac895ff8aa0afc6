"""Φ†AΦ at one time, where only its first E columns and rows are wanted, straight from the split scheme's blocks.

With the states Ψ = Φ[:, :E], the rows are (A†Ψ)†Φ, and the columns are the adjoint of (AΨ)†Φ. So the sparse products
have only E columns, and the dense ones only the levels that A reaches. BLAS would spend most of its time packing them.
"""

from typing import NamedTuple

import numpy as np

from hpcqc.kernels.drive.quadrature import Singles
from hpcqc.kernels.jacobian.jacobian import Operator
from hpcqc.kernels.split.pairs import register_numbers, register_signs
from hpcqc.kernels.split.sweeper import ColumnBlocks
from hpcqc.runtime.compiled.jit import inlined, kernel, subroutine
from hpcqc.runtime.compiled.lanes import Lanes, Records, Row, filled, load, load_at, store_at, swapped
from hpcqc.runtime.units import IndexArray, SingleArray


class Workspace(NamedTuple):
    states: int  # E
    costates: int  # K
    pitch: int  # the floats from one level of a block to the next
    columns: IndexArray  # (padded K,) where each begins among the floats of Φ
    signs: Records  # (1,) a register of −1, 1, −1, ...
    levels: IndexArray  # (N,) where those begin that A reaches
    moved: Singles  # (⌈E/2⌉, N, 2) AΨ on those levels, for two states at a time
    product: SingleArray  # (2·⌈E/2⌉, 2·padded K) (AΨ)†Φ


def make_workspace(blocks: ColumnBlocks, costates: int, count: int) -> Workspace:
    block, column = np.divmod(np.arange(blocks.count * blocks.width), blocks.width)
    pairs = (count + 1) // 2
    return Workspace(
        states=count,
        costates=costates,
        pitch=2 * blocks.width,
        columns=block * blocks.floats + 2 * column,
        signs=register_signs(register_numbers(np.float32), np.float32),
        levels=np.zeros(blocks.levels, np.intp),
        moved=np.zeros((pairs, blocks.levels, 2), np.complex64),
        product=np.zeros((2 * pairs, 2 * len(column)), np.float32),
    )


@inlined
def _move(operator: Operator, frame: SingleArray, phases: Singles, space: Workspace) -> int:
    """Set `moved` and `levels`, and return how many levels there are."""
    row = -1
    for entry in range(len(operator.values)):
        j, k = operator.rows[entry], operator.columns[entry]
        is_first = entry == 0 or j != operator.rows[entry - 1]
        row += is_first
        space.levels[row] = j * space.pitch
        factor, source = operator.values[entry] * phases[j].conjugate() * phases[k], frame[k * space.pitch :]
        for e in range(np.uint64(space.states)):
            place, out = np.uint64(space.columns[e]), space.moved[e >> np.uint64(1), np.uint64(row)]
            value = factor * np.complex64(complex(source[place], source[place + np.uint64(1)]))
            out[e & np.uint64(1)] = value if is_first else out[e & np.uint64(1)] + value
    return row + 1


@inlined
def _added(sums: tuple[Lanes, Lanes], weight: complex, x: Lanes) -> tuple[Lanes, Lanes]:
    return sums[0] + weight.real * x, sums[1] + weight.imag * x


@inlined
def _store(out: SingleArray, column: int, signs: Row, sums: tuple[Lanes, Lanes]) -> None:
    """Σ w̄·x, from Σ Re w·x and Σ Im w·x."""
    store_at(out, 2 * column, sums[0] - load(signs) * swapped(sums[1]))


@subroutine
def _multiply(operator: Operator, frame: SingleArray, phases: Singles, space: Workspace, first: int) -> None:
    """Set `product` from this column on. Two states and two registers at a time give eight independent sums."""
    signs, rows = space.signs[0].lanes, _move(operator, frame, phases, space)
    numbers = len(signs) // 2
    for left in range(first - first % numbers, space.costates, 2 * numbers):
        right = min(left + numbers, len(space.columns) - numbers)
        x_place, y_place = space.columns[left], space.columns[right]
        for pair in range(len(space.moved)):
            a = b = c = d = filled(signs, 0.0), filled(signs, 0.0)
            moved = space.moved[pair]
            for row in range(np.uint64(rows)):
                x = load_at(frame, x_place + space.levels[row], signs)
                y = load_at(frame, y_place + space.levels[row], signs)
                a, b = _added(a, moved[row, 0], x), _added(b, moved[row, 0], y)
                c, d = _added(c, moved[row, 1], x), _added(d, moved[row, 1], y)
            _store(space.product[2 * pair], left, signs, a)
            _store(space.product[2 * pair], right, signs, b)
            _store(space.product[2 * pair + 1], left, signs, c)
            _store(space.product[2 * pair + 1], right, signs, d)


@kernel
def find_overlaps(
    operator: Operator, adjoint: Operator, frames: SingleArray, phases: Singles, space: Workspace, out: SingleArray
) -> None:
    """Set out (samples, 2R) in the order of Z, from frames (samples, floats) and phases (samples, N) in reverse."""
    count, costates, product = np.uint64(space.states), np.uint64(space.costates), space.product
    one, two = np.uint64(1), np.uint64(2)
    for sample in range(len(frames)):
        own = out[len(frames) - 1 - sample]
        _multiply(operator, frames[sample], phases[sample], space, 0)
        for k in range(costates):
            for e in range(count):
                place = two * (k * count + e)
                own[place], own[place + one] = product[e, two * k], -product[e, two * k + one]
        if costates > count:
            _multiply(adjoint, frames[sample], phases[sample], space, space.states)
            rest, length = own[2 * space.costates * space.states :], two * (costates - count)
            for e in range(count):
                for part in range(length):
                    rest[e * length + part] = product[e, two * count + part]
