"""An explicit SIMD vector type for numba, because LLVM does not reliably vectorise loops this short.

A *row* is a run of floats whose length is part of its type: an array field of a record, or a record that has
only that. `load(row)` gives its lanes as one value, `+ - * /` work on such values and on scalars and fuse to
FMA, and LLVM spreads a value over as many registers as it takes. So one source serves every width.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from hpcqc.runtime.compiled.jit import cpu_features, inlined

# Only numba tells these apart: a vector value, a row that holds one, and a NumPy array of records of rows.
Lanes: TypeAlias = Any
Row: TypeAlias = Any
Records: TypeAlias = Any

_CACHE_LINE = 64  # bytes
SIDE = 4  # A block of a matrix has SIDE × SIDE entries, and is one vector value.


def _register_width() -> int:
    """Return how many doubles a vector register of this processor holds."""
    features = cpu_features()
    if "avx512f" in features:
        return 8
    if "avx" in features:
        return 4
    return 2


REGISTER_WIDTH = _register_width()

# The widths that kernels are compiled for, each with its measured cost relative to the narrowest. A value of
# two registers hides the latency of the solves; wider ones would spill.
WIDTH_COSTS = {8: {4: 1.0, 8: 1.3, 16: 1.9}, 4: {4: 1.0, 8: 1.6}, 2: {4: 1.0, 8: 1.8}}[REGISTER_WIDTH]


def best_width(columns: int) -> int:
    """Return the width that covers this many columns at the least cost."""
    return min(WIDTH_COSTS, key=lambda width: math.ceil(columns / width) * WIDTH_COSTS[width])


def row_type(width: int, *fields: str, element: type = np.float64) -> np.dtype[Any]:
    """Return a record type with one row of `width` for each field. With no fields, it has one named "lanes"."""
    return np.dtype([(field, element, (width,)) for field in fields or ("lanes",)])


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Records:
    """Return an array of zeros that starts on a cache line."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def into_blocks(matrix: Any, width: int) -> Any:
    """Rearrange a matrix (levels, columns) as (blocks, levels, width), padding the last block with zeros."""
    levels, columns = matrix.shape
    padded = np.zeros((levels, math.ceil(columns / width) * width), matrix.dtype)
    padded[:, :columns] = matrix
    return padded.reshape(levels, padded.shape[1] // width, width).swapaxes(0, 1)


def from_blocks(blocks: Any, columns: int) -> Any:
    """Rearrange (blocks, levels, width) as a matrix (levels, columns), dropping the padding."""
    count, levels, width = blocks.shape
    return blocks.swapaxes(0, 1).reshape(levels, count * width)[:, :columns]


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, width: int, element: Any = types.float64) -> None:
        self.width = width
        self.element = element
        super().__init__(name=f"Lanes{width}x{element}")


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: _LanesType) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.element).get_value_type(), lanes.width))


register_model(_LanesType)(_LanesModel)

_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


def _lanes_of(row: Any) -> _LanesType:
    array = row.members[0][1] if isinstance(row, types.Record) else row
    return _LanesType(array.nitems, array.dtype)


def _address(context: Any, builder: Any, row: Any, value: Any) -> Any:
    data = value if isinstance(row, types.Record) else context.make_array(row)(context, builder, value).data
    return builder.bitcast(data, context.get_value_type(_lanes_of(row)).as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, picks: Any) -> Any:
    picks = list(picks)
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(picks))(picks))


def _as_vector(context: Any, builder: Any, value: Any, value_type: Any, lanes: _LanesType) -> Any:
    """Broadcast a scalar to every lane. A vector stays as it is."""
    if value_type == lanes:
        return value
    scalar = context.cast(builder, value, value_type, lanes.element)
    first = builder.insert_element(context.get_value_type(lanes)(ir.Undefined), scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * lanes.width)


def _interleaved(builder: Any, first: Any, second: Any) -> tuple[Any, Any]:
    """Interleave the even lanes of two vectors of four, and then their odd lanes."""
    return _shuffle(builder, first, second, [0, 4, 2, 6]), _shuffle(builder, first, second, [1, 5, 3, 7])


def _fold(builder: Any, vector: Any, down_to: int) -> Any:
    """Add the upper half to the lower until `down_to` lanes are left."""
    while vector.type.count > down_to:
        width = vector.type.count
        lower = _shuffle(builder, vector, vector, range(width // 2))
        upper = _shuffle(builder, vector, vector, range(width // 2, width))
        vector = builder.fadd(lower, upper)
    return vector


@_intrinsic
def load(_: Any, row: Row) -> Any:
    """Read a row as one vector."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, row, values[0]), align=8)

    return _lanes_of(row)(row), emit


@_intrinsic
def store(_: Any, row: Row, value: Lanes) -> Any:
    """Write lanes, or one scalar to every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _as_vector(context, builder, values[1], value, _lanes_of(row))
        builder.store(vector, _address(context, builder, row, values[0]), align=8)

    return types.none(row, value), emit


def _element_address(context: Any, builder: Any, array: Any, values: Any, lanes: _LanesType) -> Any:
    data = context.make_array(array)(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), context.get_value_type(lanes).as_pointer())


@_intrinsic
def load_at(_: Any, array: Any, index: Any, like: Row) -> Any:
    """Read as many lanes as `like` has, from this index of a contiguous array. The bounds are not checked."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_element_address(context, builder, array, values, signature.return_type), align=8)

    return _lanes_of(like)(array, types.intp, like), emit


@_intrinsic
def store_at(_: Any, array: Any, index: Any, lanes: Lanes) -> Any:
    """Write lanes from this index of a contiguous array. The bounds are not checked."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _element_address(context, builder, array, values, lanes), align=8)

    return types.none(array, types.intp, lanes), emit


def _block_rows(context: Any, builder: Any, array: Any, values: Any) -> list[Any]:
    """Return the addresses of a block's rows, for arguments that begin with (array, index, pitch)."""
    data, index, pitch = values[:3]
    starts = (builder.add(index, builder.mul(pitch, pitch.type(row))) for row in range(SIDE))
    return [_element_address(context, builder, array, (data, start), _LanesType(SIDE)) for start in starts]


def _joined(builder: Any, rows: list[Any]) -> Any:
    upper = _shuffle(builder, rows[0], rows[1], range(2 * SIDE))
    lower = _shuffle(builder, rows[2], rows[3], range(2 * SIDE))
    return _shuffle(builder, upper, lower, range(SIDE * SIDE))


def _split(builder: Any, block: Any) -> list[Any]:
    return [_shuffle(builder, block, block, range(SIDE * row, SIDE * (row + 1))) for row in range(SIDE)]


@_intrinsic
def load_block(_: Any, array: Any, index: Any, pitch: Any) -> Any:
    """Read a block whose rows lie `pitch` apart, from this index on, as one value. The bounds are not checked."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _joined(builder, [builder.load(row, align=8) for row in _block_rows(context, builder, array, values)])

    return _LanesType(SIDE * SIDE)(array, types.intp, types.intp), emit


@_intrinsic
def store_block(_: Any, array: Any, index: Any, pitch: Any, block: Lanes) -> Any:
    """Write a block whose rows lie `pitch` apart, from this index on. The bounds are not checked."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for row, address in zip(_split(builder, values[3]), _block_rows(context, builder, array, values), strict=True):
            builder.store(row, address, align=8)

    return types.none(array, types.intp, types.intp, block), emit


@_intrinsic
def rows_of(_: Any, block: Lanes) -> Any:
    """Split a block into a tuple of its rows."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.pack_array(builder, _split(builder, values[0]))

    return types.UniTuple(_LanesType(SIDE), SIDE)(block), emit


@_intrinsic
def block_of(_: Any, rows: Any) -> Any:
    """Join a tuple of rows into a block."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _joined(builder, cgutils.unpack_tuple(builder, values[0]))

    return _LanesType(SIDE * SIDE)(rows), emit


@_intrinsic
def transposed(_: Any, block: Lanes) -> Any:
    """Transpose a block, in two passes of shuffles."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, c, d = _split(builder, values[0])
        left = _shuffle(builder, a, c, [0, 1, 4, 5]), _shuffle(builder, b, d, [0, 1, 4, 5])
        right = _shuffle(builder, a, c, [2, 3, 6, 7]), _shuffle(builder, b, d, [2, 3, 6, 7])
        return _joined(builder, [*_interleaved(builder, *left), *_interleaved(builder, *right)])

    return block(block), emit


@_intrinsic
def filled(_: Any, row: Row, scalar: Any) -> Any:
    """Return as many lanes as the row has, each holding the scalar."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_vector(context, builder, values[1], scalar, signature.return_type)

    return _lanes_of(row)(row, scalar), emit


@_intrinsic
def total(_: Any, lanes: Lanes) -> Any:
    """Add up the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(_fold(builder, values[0], 1), ir.IntType(32)(0))

    return lanes.element(lanes), emit


@_intrinsic
def totals(_: Any, first: Lanes, second: Lanes) -> Any:
    """Add up the lanes of each of two values. That is quicker than one by one, since they share the last shuffles."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = (_fold(builder, value, 4) for value in values)
        pair = _fold(builder, builder.fadd(*_interleaved(builder, left, right)), 2)
        return cgutils.pack_array(builder, [builder.extract_element(pair, ir.IntType(32)(i)) for i in (0, 1)])

    return types.UniTuple(types.float64, 2)(first, second), emit


@_intrinsic
def neighbour_sum(_: Any, lanes: Lanes) -> Any:
    """Lane i gets lane i − 1 plus lane i + 1, with zeros beyond the ends."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        width = lanes.width
        zeros = values[0].type(None)
        before = _shuffle(builder, zeros, values[0], range(width - 1, 2 * width - 1))
        after = _shuffle(builder, values[0], zeros, range(1, width + 1))
        return builder.fadd(before, after)

    return lanes(lanes), emit


@_intrinsic
def swapped(_: Any, lanes: Lanes) -> Any:
    """Lanes 2i and 2i + 1 change places, as the parts of a complex number do when it is multiplied by i."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _shuffle(builder, values[0], values[0], (lane ^ 1 for lane in range(lanes.width)))

    return lanes(lanes), emit


def _define(function: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    """Extend a Python function of two numbers to lanes, with a scalar allowed on either side."""

    def result_type(left: Any, right: Any) -> Any:
        return next((operand for operand in (left, right) if isinstance(operand, _LanesType)), None)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair, signature.return_type) for pair in operands))

    type_callable(function)(lambda context: result_type)
    for operand_types in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *operand_types)(lower)


def larger(left: Lanes, right: Lanes) -> Lanes:
    """Return the lanewise maximum."""
    return np.maximum(left, right)


def _instruction(name: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=("contract",))


_define(operator.add, _instruction("fadd"))
_define(operator.iadd, _instruction("fadd"))
_define(operator.sub, _instruction("fsub"))
_define(operator.isub, _instruction("fsub"))
_define(operator.mul, _instruction("fmul"))
_define(operator.truediv, _instruction("fdiv"))
_define(larger, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@inlined
def magnitude(lanes: Lanes) -> Lanes:
    return larger(lanes, -1.0 * lanes)


@inlined
def rotate(real: Lanes, imaginary: Lanes, cosine: Lanes, sine: Lanes) -> tuple[Lanes, Lanes]:
    """Return the real and imaginary parts of (real + i·imaginary)·(cosine + i·sine)."""
    return real * cosine - imaginary * sine, real * sine + imaginary * cosine
