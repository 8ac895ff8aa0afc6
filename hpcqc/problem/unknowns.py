"""The n numbers that a search may change, and the D coefficients that they make: α = R·x.

As a rule they are the coefficients that are not pinned at 0. Where a line has a shape of its own, R ties some together.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.model.pulse.line_shape import LineShape, conjugation
from hpcqc.model.pulse.splines import PulseBasis
from hpcqc.problem.constraints.cuts import Cuts
from hpcqc.runtime.units import IndexArray, MaskArray, RealArray

if TYPE_CHECKING:
    from scipy.sparse import sparray

Summed = Callable[[RealArray], RealArray]  # over the ranks that share an array


def unknowns_of(bounds: RealArray, basis: PulseBasis, shapes: Sequence[LineShape]) -> "Unknowns":
    """`bounds` (2, D) has the least and the most of each coefficient, and both are 0 where it is pinned."""
    is_real = np.array([shape.is_real for shape in shapes])[basis.owners]
    has_ties = basis.frequencies[is_real].any() or any(shape.is_coarser_than(basis) for shape in shapes)
    # A Newton step can pin a spline only on all lines at once, so it needs the projection for that too.
    has_unlike_ends = len({shape.zero_ends for shape in shapes}) > 1
    if has_ties or has_unlike_ends:
        return TiedUnknowns(bounds, basis, shapes)
    if is_real.any():
        return RealUnknowns(bounds, basis, 2 * np.flatnonzero(is_real) + 1)
    return Unknowns(bounds)


class Unknowns:
    """Each unknown is one coefficient. Nothing is tied, so the projections leave their arguments as they are."""

    def __init__(self, bounds: RealArray) -> None:
        self._bounds = bounds

    def __len__(self) -> int:
        return len(self.leading)

    @cached_property
    def leading(self) -> IndexArray:
        """For each unknown (n,), the coefficient that it moves most, whose bounds and scale it takes."""
        return np.flatnonzero(np.less(*self._bounds))

    def coefficients(self, values: RealArray) -> RealArray:
        """The coefficients R·x (D,) that these values (n,) make."""
        coefficients = np.zeros(self._bounds.shape[1])
        coefficients[self.leading] = values
        return coefficients

    def values(self, coefficients: RealArray) -> RealArray:
        """The x (n,) whose R·x is nearest to these coefficients."""
        return coefficients[self.leading]

    def gradient(self, by_coefficients: RealArray) -> RealArray:
        """The gradient Rᵀ·g (n,) by the unknowns, from the gradient g (D,) by the coefficients."""
        return by_coefficients[self.leading]

    def allowed(self, coefficients: RealArray) -> RealArray:
        """Coefficients (D,) near these that have each line's shape, and lie within the bounds."""
        return np.asarray(np.clip(coefficients, *self._bounds))

    def projected(self, coefficients: RealArray) -> RealArray:
        """Apply Π, the orthogonal projection onto the coefficients (D,) that keep the ties."""
        return coefficients

    def projected_steps(
        self, steps: NDArray[Any], splines: slice = slice(None), summed: Summed = np.asarray
    ) -> NDArray[Any]:
        """Apply Π to an array (splines, 2F, ...), which may be overwritten.

        Ranks may each hold some of the splines, if they say which, and how to sum over the ranks.
        """
        return steps

    def projected_cuts(self, cuts: Cuts) -> Cuts:
        """Apply Π to the gradient of each cut."""
        return cuts

    def shared_weights(self, weights: RealArray) -> RealArray:
        """Make weights (..., 2F) equal on the components that are tied to each other."""
        return weights


class RealUnknowns(Unknowns):
    """Some lines are real, and have only the carrier 0. Π sets the imaginary parts of their weights to 0."""

    def __init__(self, bounds: RealArray, basis: PulseBasis, imaginary: IndexArray) -> None:
        super().__init__(bounds)
        self._basis = basis
        self._imaginary = imaginary  # those components. No cut has a part in them.

    def projected(self, coefficients: RealArray) -> RealArray:
        projected = coefficients.copy()
        self.projected_steps(self._basis.by_spline(projected))
        return projected

    def projected_steps(
        self, steps: NDArray[Any], splines: slice = slice(None), summed: Summed = np.asarray
    ) -> NDArray[Any]:
        steps[:, self._imaginary] = 0
        return steps


class _LineSubspace:
    """One line's block of R, which is W ⊗ B: W ties its components, and B (splines, n) has its functions of time."""

    def __init__(self, shape: LineShape, basis: PulseBasis, control: int, is_free: MaskArray) -> None:
        """`is_free` (2F, splines) marks the coefficients of all lines that are not pinned."""
        carriers = basis.carrier_slices[control]
        self.components = slice(2 * carriers.start, 2 * carriers.stop)
        self._is_free: MaskArray = np.asarray(is_free[self.components].any(axis=0))
        self._is_coarser = self._is_free.any() and shape.is_coarser_than(basis)
        self._envelopes = shape.envelopes(basis, self._is_free)
        self._conjugation = conjugation(basis.carriers[control]) if shape.is_real else None

    def matrix(self) -> "sparray":
        """W ⊗ B. W has a column for each component that is free, or for each pair that are tied."""
        from scipy.sparse import csr_array, eye_array, kron

        count = self.components.stop - self.components.start
        ties = eye_array(count)
        if self._conjugation is not None:
            partners, signs = self._conjugation
            identity = np.eye(count)
            symmetrised = np.sign(identity + signs * identity[partners])
            is_first_of_pair = partners >= np.arange(count)
            ties = csr_array(symmetrised[:, is_first_of_pair & symmetrised.any(axis=0)])
        return kron(ties, self._envelopes)

    def project_components(self, values: NDArray[Any]) -> None:
        """Make the line's pulse real if it has to be, in an array (any, 2F, ...) of all lines."""
        if self._conjugation is not None:
            partners, signs = self._conjugation
            block = values[:, self.components].swapaxes(1, -1)
            block += signs.astype(values.dtype) * block[..., partners]
            block /= 2

    def share_weights(self, weights: RealArray) -> None:
        """Give tied components the mean of their weights, in an array (..., 2F) of all lines."""
        if self._conjugation is not None:
            partners, _ = self._conjugation
            block = weights[..., self.components]
            block[...] = (block + block[..., partners]) / 2

    def projected_in_time(
        self, values: NDArray[Any], splines: slice = slice(None), summed: Summed = np.asarray
    ) -> NDArray[Any]:
        """Apply B·(BᵀB)⁻¹·Bᵀ to an array (splines, ...), of which this rank holds these rows."""
        from scipy.linalg import solveh_banded

        columns = values.reshape(len(values), math.prod(values.shape[1:]))
        if self._is_coarser:
            rows = self._envelopes[splines]
            fitted = solveh_banded(self._gram_bands, summed(rows.T @ columns), lower=True, check_finite=False)
            projected = rows @ fitted
        else:
            projected = columns * self._is_free[splines, None]
        return np.asarray(projected).reshape(values.shape)

    @cached_property
    def _gram_bands(self) -> RealArray:
        """The diagonal of BᵀB and the two below it, which are all that it has."""
        gram = self._envelopes.T @ self._envelopes
        size = gram.shape[0]
        return np.array([np.pad(gram.diagonal(offset), (0, offset)) for offset in range(min(3, size))])


class TiedUnknowns(Unknowns):
    """R has a block for each line, which is the Kronecker product of a matrix on its components and one on the splines.

    So Π has such blocks too, and a cut, which belongs to one line, keeps its form under it.
    """

    def __init__(self, bounds: RealArray, basis: PulseBasis, shapes: Sequence[LineShape]) -> None:
        from scipy.sparse import block_diag

        super().__init__(bounds)
        self._basis = basis
        is_free = np.less(*bounds).reshape(-1, basis.splines)
        self._lines = [_LineSubspace(shape, basis, control, is_free) for control, shape in enumerate(shapes)]
        self._matrix = block_diag([line.matrix() for line in self._lines], format="csc")

    @cached_property
    def leading(self) -> IndexArray:
        return np.asarray(abs(self._matrix).argmax(axis=0)).ravel()

    def coefficients(self, values: RealArray) -> RealArray:
        return np.asarray(self._matrix @ values)

    def values(self, coefficients: RealArray) -> RealArray:
        from scipy.sparse.linalg import spsolve

        gram = (self._matrix.T @ self._matrix).tocsc()
        return np.atleast_1d(spsolve(gram, self.gradient(coefficients)))

    def gradient(self, by_coefficients: RealArray) -> RealArray:
        return np.asarray(self._matrix.T @ by_coefficients)

    def allowed(self, coefficients: RealArray) -> RealArray:
        """Clip the unknowns. Each coefficient is a mean of them, up to its sign, so it keeps their bounds."""
        least, most = self._bounds[:, self.leading]
        return self.coefficients(np.clip(self.values(coefficients), least, most))

    def projected(self, coefficients: RealArray) -> RealArray:
        by_spline = self._basis.by_spline(coefficients).copy()
        return np.asarray(self.projected_steps(by_spline).T.ravel())

    def projected_steps(
        self, steps: NDArray[Any], splines: slice = slice(None), summed: Summed = np.asarray
    ) -> NDArray[Any]:
        for line in self._lines:
            line.project_components(steps)
            steps[:, line.components] = line.projected_in_time(steps[:, line.components], splines, summed)
        return steps

    def projected_cuts(self, cuts: Cuts) -> Cuts:
        by_spline = cuts.by_spline.copy()
        by_component = cuts.by_component.copy()
        for line in self._lines:
            is_on_line = by_component[:, line.components].any(axis=1)
            if is_on_line.any():
                by_spline[is_on_line] = line.projected_in_time(by_spline[is_on_line].T).T
                line.project_components(by_component)
        return Cuts(cuts.first_splines, by_spline, by_component, cuts.offsets)

    def shared_weights(self, weights: RealArray) -> RealArray:
        shared = weights.copy()
        for line in self._lines:
            line.share_weights(shared)
        return shared
