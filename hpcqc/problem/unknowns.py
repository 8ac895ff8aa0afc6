"""The n numbers that a search may change, and the D coefficients that they make: α = R·x.

As a rule they are the coefficients that are not pinned. Where a line has a shape of its own, R ties some together.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.model.pulse.line_shape import LineShape
from hpcqc.model.pulse.splines import PulseBasis
from hpcqc.problem.constraints.cuts import Cuts
from hpcqc.runtime.units import IndexArray, MaskArray, RealArray

Summed = Callable[[RealArray], RealArray]  # over the ranks that share an array


class Unknowns:
    """Each unknown is one coefficient. Nothing is tied, so the projections leave their arguments as they are."""

    def __init__(self, bounds: RealArray) -> None:
        """`bounds` (2, D) has the least and the most of each coefficient, and both are 0 where it is pinned."""
        self._bounds = bounds
        # (n,) for each unknown, the coefficient that it moves most, whose bounds and scale it takes.
        self.leading: IndexArray = np.flatnonzero(np.less(*bounds))

    def __len__(self) -> int:
        return len(self.leading)

    def coefficients(self, values: RealArray) -> RealArray:
        """(D,) R·x"""
        coefficients = np.zeros(self._bounds.shape[1])
        coefficients[self.leading] = values
        return coefficients

    def values(self, coefficients: RealArray) -> RealArray:
        """(n,) the x whose R·x is nearest to these coefficients."""
        return coefficients[self.leading]

    def gradient(self, by_coefficients: RealArray) -> RealArray:
        """(n,) Rᵀ·g, which is the gradient by the unknowns."""
        return by_coefficients[self.leading]

    def allowed(self, coefficients: RealArray) -> RealArray:
        """(D,) coefficients near these that have each line's shape, and lie within the bounds."""
        return np.asarray(np.clip(coefficients, *self._bounds))

    def projected(self, coefficients: RealArray) -> RealArray:
        """(D,) the orthogonal projection Π onto the coefficients that keep the ties."""
        return coefficients

    def projected_steps(
        self, steps: NDArray[Any], splines: slice = slice(None), summed: Summed = np.asarray
    ) -> NDArray[Any]:
        """Π on an array (splines, 2F, ...). Ranks may each hold some of the splines, if they say how to sum."""
        return steps

    def projected_cuts(self, cuts: Cuts) -> Cuts:
        """The cuts with Π on each one's gradient."""
        return cuts

    def shared_weights(self, weights: RealArray) -> RealArray:
        """Weights (..., 2F) on the waves, made equal on waves that are tied to each other."""
        return weights


class _LineEnvelopes:
    """One line's own functions of time, as the columns of B (splines, own)."""

    def __init__(self, shape: LineShape, basis: PulseBasis, is_free: MaskArray) -> None:
        self.matrix = shape.envelopes(basis, is_free)
        self._is_free = is_free
        self.is_played = bool(is_free.any())
        self._is_coarser = self.is_played and shape.is_coarser_than(basis)

    @cached_property
    def _gram_bands(self) -> RealArray:
        """The diagonal of BᵀB and the two below it, which are all that it has."""
        gram = self.matrix.T @ self.matrix
        bands = np.zeros((min(3, gram.shape[0]), gram.shape[0]))
        for offset, band in enumerate(bands):
            band[: len(band) - offset] = gram.diagonal(offset)
        return bands

    def projected(self, values: NDArray[Any], splines: slice, summed: Summed) -> NDArray[Any]:
        """B·(BᵀB)⁻¹·Bᵀ on these rows (splines, K) of an array."""
        from scipy.linalg import solveh_banded

        if not self._is_coarser:
            return np.asarray(values * self._is_free[splines, None])
        rows = self.matrix[splines]
        fitted = solveh_banded(self._gram_bands, summed(rows.T @ values), lower=True, check_finite=False)
        return np.asarray(rows @ fitted)


class TiedUnknowns(Unknowns):
    """For each line, R is the product of a matrix on its carriers' real and imaginary weights and one on its splines.

    So Π is such a product too, and a cut, which belongs to one line, keeps its form under it.
    """

    def __init__(self, bounds: RealArray, basis: PulseBasis, shapes: Sequence[LineShape]) -> None:
        self._bounds, self._basis = bounds, basis
        is_free = np.less(*bounds).reshape(-1, basis.splines)
        self._waves = [slice(2 * carriers.start, 2 * carriers.stop) for carriers in basis.carrier_slices]
        self._envelopes = []
        mirrors, signs = [], []
        for shape, carriers, waves in zip(shapes, basis.carriers, self._waves, strict=True):
            self._envelopes.append(_LineEnvelopes(shape, basis, is_free[waves].any(axis=0)))
            line_mirrors, line_signs = shape.mirror(carriers)
            mirrors.append(waves.start + line_mirrors)
            signs.append(line_signs)
        self._mirrors, self._signs = np.concatenate(mirrors), np.concatenate(signs)
        self._matrix = self._assembled()
        self.leading = np.asarray(abs(self._matrix).argmax(axis=0)).ravel()

    def _assembled(self) -> Any:
        """R (D, n), as a sparse matrix."""
        from scipy.sparse import coo_array, hstack, kron

        count = len(self._mirrors)
        blocks = []
        for envelopes, waves in zip(self._envelopes, self._waves, strict=True):
            if not envelopes.is_played:
                continue
            for wave in range(waves.start, waves.stop):
                mirror, sign = self._mirrors[wave], self._signs[wave]
                if mirror > wave or (mirror == wave and sign > 0):
                    column = np.zeros((count, 1))
                    column[mirror] = sign
                    column[wave] = 1.0
                    blocks.append(kron(coo_array(column), envelopes.matrix))
        return hstack(blocks, format="csc")

    def coefficients(self, values: RealArray) -> RealArray:
        return np.asarray(self._matrix @ values)

    def values(self, coefficients: RealArray) -> RealArray:
        from scipy.sparse.linalg import spsolve

        return np.atleast_1d(spsolve((self._matrix.T @ self._matrix).tocsc(), self.gradient(coefficients)))

    def gradient(self, by_coefficients: RealArray) -> RealArray:
        return np.asarray(self._matrix.T @ by_coefficients)

    def allowed(self, coefficients: RealArray) -> RealArray:
        """Each coefficient is a mean of unknowns, up to its sign, so it keeps any bound that they keep."""
        return self.coefficients(np.clip(self.values(coefficients), *self._bounds[:, self.leading]))

    def projected(self, coefficients: RealArray) -> RealArray:
        return np.asarray(self.projected_steps(self._basis.by_spline(coefficients)).T.ravel())

    def projected_steps(
        self, steps: NDArray[Any], splines: slice = slice(None), summed: Summed = np.asarray
    ) -> NDArray[Any]:
        projected = np.ascontiguousarray(self._mirrored(steps), steps.dtype)
        for envelopes, waves in zip(self._envelopes, self._waves, strict=True):
            block = projected[:, waves]
            flat = block.reshape(len(block), np.prod(block.shape[1:]))
            block[...] = envelopes.projected(flat, splines, summed).reshape(block.shape)
        return projected

    def projected_cuts(self, cuts: Cuts) -> Cuts:
        shapes = cuts.shapes.copy()
        for envelopes, waves in zip(self._envelopes, self._waves, strict=True):
            on_line = cuts.waves[:, waves].any(axis=1)
            if on_line.any():
                shapes[on_line] = envelopes.projected(shapes[on_line].T, slice(None), np.asarray).T
        return Cuts(cuts.knots, shapes, self._mirrored(cuts.waves), cuts.offsets)

    def shared_weights(self, weights: RealArray) -> RealArray:
        return np.asarray((weights + weights[..., self._mirrors]) / 2)

    def _mirrored(self, values: NDArray[Any]) -> NDArray[Any]:
        """The mean of an array (any, 2F, ...) and its mirror image, which makes the real lines' pulses real."""
        signs = self._signs.astype(values.dtype).reshape(-1, *[1] * (values.ndim - 2))
        return np.asarray((values + signs * values[:, self._mirrors]) / 2)


def unknowns_of(bounds: RealArray, basis: PulseBasis, shapes: Sequence[LineShape]) -> Unknowns:
    has_own_shape = any(shape.is_real or shape.is_coarser_than(basis) for shape in shapes)
    if has_own_shape or len({shape.zero_ends for shape in shapes}) > 1:
        return TiedUnknowns(bounds, basis, shapes)
    return Unknowns(bounds)
