"""Minimises a convex quadratic over nonnegative unknowns, by coordinate descent.

Active-set methods take a factorisation for each guess, and cycle where rows are nearly the same. This never does,
goes on from where it stopped, and is quick to reach the two or three digits that its callers need.
"""

import numpy as np

from hpcqc.runtime.compiled.jit import kernel
from hpcqc.runtime.units import RealArray, SingleArray

_MOST_PASSES = 500  # bounds the time of a call where the matrix is nearly singular


@kernel
def minimize_nonnegative(matrix: SingleArray, slack: SingleArray, x: RealArray, tolerance: float) -> None:
    """Minimise ½xᵀ·matrix·x − b·x over x ≥ 0, updating x and slack = b − matrix·x in place.

    It stops once no unknown that can move has a slack above the tolerance. Each pass moves only the unknowns whose
    slack is at least half the largest, which leaves most of x at zero.
    """
    for _ in range(_MOST_PASSES):
        largest = 0.0
        for i in range(len(x)):
            largest = max(largest, abs(slack[i]) if x[i] > 0 else slack[i])
        if not largest > tolerance:  # NaN stops it too.
            return
        for i in range(len(x)):
            change = max(slack[i] / matrix[i, i], -x[i])
            row = matrix[i]
            if change != 0 and abs(slack[i]) >= largest / 2:
                x[i] += change
                single_change = np.float32(change)
                for j in range(len(x)):
                    slack[j] -= single_change * row[j]
