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
    intervals: int | None = None  # between its own knots; None if it has the common ones, however many they become
    is_constant: bool = False  # whether each carrier has one amplitude throughout
    is_real: bool = False  # whether q is 0, so that the weight of a carrier −Ω is the conjugate of that of Ω
    zero_ends: bool = False

    def is_coarser_than(self, basis: PulseBasis) -> bool:
        return self.is_constant or self.intervals not in (None, basis.intervals)

    def envelopes(self, basis: PulseBasis, is_free: MaskArray) -> "csr_array":
        """(splines, own) the weights of the common splines that make up each of its own functions of time.

        `is_free` (splines,) marks the common ones that may be nonzero.
        """
        from scipy.sparse import csr_array, eye_array

        if self.is_constant:
            return csr_array(is_free[:, None].astype(float))
        if not self.is_coarser_than(basis):
            return csr_array(eye_array(basis.splines, format="csc")[:, is_free])
        assert self.intervals is not None
        refined = _inserted_knots(self.intervals, basis.intervals)
        return refined[:, 2:-2] if self.zero_ends else refined

    def mirror(self, carriers: tuple[float, ...]) -> tuple[IndexArray, RealArray]:
        """Places m and signs s, both (2·carriers,), such that its pulses are those with x = s·x[m].

        x has the real and the imaginary weight of each carrier in turn. On a real line, a carrier whose negative is
        missing can only be 0.
        """
        places = np.arange(2 * len(carriers)).reshape(-1, 2)
        signs = np.ones(places.shape)
        if not self.is_real:
            return places.ravel(), signs.ravel()
        sums = np.abs(np.add.outer(carriers, carriers))
        partners = sums.argmin(axis=1)
        is_paired = (sums.min(axis=1) < SAME_CARRIER) & (partners[partners] == np.arange(len(carriers)))
        signs[:, 1] = -1
        signs[~is_paired] = -1
        return np.where(is_paired[:, None], places[partners], places).ravel(), signs.ravel()


def with_negatives(carriers: list[float]) -> list[float]:
    """The carriers that a real pulse needs: these, and then the negative of each unless it is there."""
    return list(dict.fromkeys([*carriers, *(0.0 - carrier for carrier in carriers)]))


def _inserted_knots(coarse: int, fine: int) -> "csr_array":
    """(fine + 2, coarse + 2) uniform quadratic B-splines on so many intervals, in terms of those on more.

    A fine spline's weight is the blossom of the coarse curve at that spline's two inner knots.
    """
    from scipy.sparse import csr_array

    rows = np.arange(fine + 2)
    left, right = (rows - 1) * coarse / fine, rows * coarse / fine
    first = np.clip(np.floor((left + right) / 2).astype(int), 0, coarse - 1)
    u, v = left - first, right - first
    weights = np.array([(1 - u) * (1 - v), 1 + u + v - 2 * u * v, u * v]) / 2
    columns = first + np.arange(3)[:, None]
    return csr_array((weights.ravel(), (np.tile(rows, 3), columns.ravel())), shape=(fine + 2, coarse + 2))
