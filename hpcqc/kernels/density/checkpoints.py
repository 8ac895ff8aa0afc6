"""Recursive checkpointing for the adjoint of Lindblad's equation, since stepping a decay in reverse is unstable.

A range of steps is cut into segments, each with a checkpoint of the state at its start. So is each segment in turn,
until one is a *leaf*: short enough for all of its Runge-Kutta stages to be kept at once.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from hpcqc.kernels.density.meeting import PAIRING_SWEEPS
from hpcqc.kernels.density.steps import STAGES, STATE
from hpcqc.kernels.density.submatrices import MatrixPartition

_LEAF_BYTES = 4e6  # of the stages that are kept at once, so that they stay in the cache
MOST_LEAF_STEPS = 4096
_CHECKPOINT_BYTES = 16e6  # at each level of the recursion
_BRANCHES = 8, 256  # the fewest and the most checkpoints at each level
_STAGGER = 24  # numbers between two matrices, so that they fall into different sets of the cache


class Checkpointing(NamedTuple):
    """The sizes of the recursion. They are the same for every part of a matrix, since the parts step together."""

    length: int  # the numbers that the real parts of a matrix take
    leaf: int  # the most steps in a leaf
    branches: int  # the most segments that a range is cut into

    @classmethod
    def of(cls, partition: MatrixPartition, steps: int) -> Self:
        length = partition.span + _STAGGER
        matrix_bytes = 16 * length
        leaf = min(int(_LEAF_BYTES // (STAGES * matrix_bytes)), MOST_LEAF_STEPS, steps)
        branches = int(np.clip(_CHECKPOINT_BYTES // matrix_bytes, *_BRANCHES))
        return cls(length, max(leaf, 1), branches)

    @property
    def slots(self) -> int:
        """The matrices that the kernels work in: the scratch, the costate with its stages, and a leaf."""
        return STATE + STAGES * self.leaf + 1

    def segments(self, steps: range) -> list[range]:
        """Cut the steps into ranges that each begin at a checkpoint."""
        size = self.leaf * max(1, math.ceil(len(steps) / (self.leaf * self.branches)))
        return [steps[first : first + size] for first in range(0, len(steps), size)]

    def depth(self, steps: float) -> int:
        """Return the levels of checkpoints that this many steps take. Each level costs a sweep."""
        leaves = max(steps / self.leaf, 1)
        return max(0, math.ceil(math.log(leaves, self.branches) - 1e-9))

    def pairing_sweeps(self, steps: int, windows: int) -> float:
        """Return the cost of pairing in the longest window, which has its first checkpoints from before the meeting."""
        longest_window = steps / min(windows, 2 * PAIRING_SWEEPS)
        return PAIRING_SWEEPS + max(self.depth(longest_window) - 1, 0)

    def matrices(self, steps: float) -> int:
        """Return how many matrices a gradient over this many steps holds."""
        return self.slots + self.depth(steps) * (self.branches + 1)
