"""The pulses that one line may play, as a subspace of the basis that all lines share.

The sweeps want one set of knots for all lines. A quadratic spline on fewer knots is exactly a spline on finer ones
that include its own, and so is a constant. So a line with a coarser shape has the common basis too, with its
coefficients tied together.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpcqc.model.pulse.splines import SAME_CARRIER, PulseBasis
from hpcqc.runtime.units import IndexArray, MaskArray, RealArray

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class LineShape:
    """How one line's pulse is restricted within the common basis. By default it is not."""

    intervals: int | None = None  # between its own knots; None if it has the common ones, however many they become
    is_constant: bool = False  # whether each carrier has one amplitude throughout
    is_real: bool = False  # whether q is 0, so that the weight of a carrier −Ω is the conjugate of that of Ω
    zero_ends: bool = False
    is_flux: bool = False  # whether its values are in flux quanta

    def is_coarser_than(self, basis: PulseBasis) -> bool:
        """Whether the line has fewer functions of time than the basis has splines."""
        return self.is_constant or self.intervals not in (None, basis.intervals)

    def envelopes(self, basis: PulseBasis, is_free: MaskArray) -> "csr_array":
        """The weights (splines, n) of the common splines in each of the line's n functions of time.

        `is_free` (splines,) marks the common splines that may be nonzero.
        """
        from scipy.sparse import csr_array, eye_array

        if not (is_free.any() and self.is_coarser_than(basis)):
            return eye_array(basis.splines, format="csr")[:, is_free]
        if self.is_constant:
            return csr_array(is_free[:, None].astype(float))
        assert self.intervals is not None
        refined = _on_other_knots(self.intervals, basis.intervals)
        return refined[:, 2:-2] if self.zero_ends else refined

    def inner_weights(self, basis: PulseBasis) -> "csr_array":
        """The matrix (n, splines) that finds the weights of the line's own splines, but for two at each end.

        Each row has three entries, on consecutive splines of the common basis.
        """
        return _on_other_knots(basis.intervals, self.intervals or basis.intervals)[2:-2]


def conjugation(carriers: tuple[float, ...]) -> tuple[IndexArray, RealArray]:
    """Indices m and signs s, both (2·carriers,), such that a pulse is real if its components have x = s·x[m].

    x has the real and the imaginary weight of each carrier in turn. A carrier whose negative is missing is its own
    partner with both signs −1, so it can only be 0.
    """
    indices = np.arange(len(carriers))
    sums = np.abs(np.add.outer(carriers, carriers))
    nearest = sums.argmin(axis=1)
    is_paired = (sums.min(axis=1) < SAME_CARRIER) & (nearest[nearest] == indices)
    partners = np.where(is_paired, nearest, indices)
    signs = np.where(is_paired[:, None], [1.0, -1.0], -1.0)
    return np.add.outer(2 * partners, [0, 1]).ravel(), signs.ravel()


def with_negatives(carriers: list[float]) -> list[float]:
    """The carriers that a real pulse needs: these, and then the negative of each unless it is there."""
    return list(dict.fromkeys([*carriers, *(0.0 - carrier for carrier in carriers)]))


def _on_other_knots(old: int, new: int) -> "csr_array":
    """The matrix (new + 2, old + 2) that takes a uniform quadratic spline's weights to another number of intervals.

    A new spline's weight is the blossom of the curve at that spline's two inner knots. That is exact if the curve has
    no knots but new ones.
    """
    from scipy.sparse import csr_array

    rows = np.arange(new + 2)
    left = (rows - 1) * old / new  # in old intervals
    right = rows * old / new
    first = np.clip(np.floor((left + right) / 2).astype(int), 0, old - 1)
    u = left - first
    v = right - first
    weights = np.array([(1 - u) * (1 - v), 1 + u + v - 2 * u * v, u * v]) / 2
    columns = first + np.arange(3)[:, None]
    return csr_array((weights.ravel(), (np.tile(rows, 3), columns.ravel())), shape=(new + 2, old + 2))
