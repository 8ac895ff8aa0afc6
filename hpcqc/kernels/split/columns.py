"""How the split scheme's kernels hold a matrix of states."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.kernels.split.pairs import register_numbers
from hpcqc.kernels.split.splitting import Floats
from hpcqc.runtime.compiled.lanes import aligned_zeros
from hpcqc.runtime.units import ComplexArray, RealArray

_BLOCK_BYTES = 24_000  # about what the L1 cache holds


class ColumnBlocks:
    """The layout of matrices (N, columns) as (blocks, floats).

    A block has `width` columns, level by level, and is filled up with zeros to whole registers.
    """

    def __init__(self, levels: int, columns: int, precision: type) -> None:
        self.levels = levels
        self.columns = columns
        self.precision = precision
        self._complex = np.result_type(precision, np.complex64)

        numbers = register_numbers(precision)
        registers = math.ceil(columns / numbers)  # for one level of all the columns
        fitting_registers = _BLOCK_BYTES // (levels * numbers * self._complex.itemsize)
        self.count = math.ceil(registers / max(fitting_registers, 2))  # Two registers fill a line of the cache.
        if 2 * columns <= numbers:  # Padding would waste half of each register.
            self.width = max(columns, 1)
        else:
            self.width = numbers * math.ceil(registers / self.count)
        self.floats = 2 * numbers * math.ceil(levels * self.width / numbers)

    def zeros(self, *shape: int) -> Floats:
        """Matrices of zeros, (*shape, blocks, floats)."""
        return np.asarray(aligned_zeros((*shape, self.count, self.floats), np.dtype(self.precision)))

    def packed(self, matrices: ComplexArray) -> Floats:
        """The blocks (..., blocks, floats) of matrices (..., N, columns)."""
        blocks = self.zeros(*matrices.shape[:-2])
        self.write(blocks, matrices)
        return blocks

    def write(self, blocks: Floats, matrices: ComplexArray) -> None:
        """Copy matrices of at most N rows into blocks. The other rows and the padding stay as they are."""
        for number, block in enumerate(np.moveaxis(self._as_complex(blocks), -3, 0)):
            part = matrices[..., number * self.width : (number + 1) * self.width]
            block[..., : part.shape[-2], : part.shape[-1]] = part

    def unpacked(self, blocks: Floats) -> ComplexArray:
        """The matrices (..., N, columns) that these blocks hold, as a copy."""
        by_level = self._as_complex(blocks).swapaxes(-2, -3)
        padded = by_level.reshape(*by_level.shape[:-2], self.count * self.width)
        return np.array(padded[..., : self.columns])

    def float_weights(self, level_weights: RealArray) -> RealArray:
        """A weight for each float of a block, from one for each level. It is empty if they are all zero."""
        if not level_weights.any():
            return np.zeros(0)
        weights = np.repeat(level_weights, 2 * self.width)
        return np.pad(weights, (0, self.floats - len(weights)))

    def _as_complex(self, blocks: Floats) -> NDArray[Any]:
        """A view of the blocks as complex numbers (..., blocks, N, width)."""
        used = blocks.view(self._complex)[..., : self.levels * self.width]
        return used.reshape(*blocks.shape[:-1], self.levels, self.width)
