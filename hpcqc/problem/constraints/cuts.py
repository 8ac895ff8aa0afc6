"""The limits on a pulse as linear inequalities, or *cuts*, each found where a pulse is about to break it.

The amplitude limit has one inequality for every instant, but only those at the peaks of its shares matter. Each one's
gradient is an outer product, of three splines' values and of a vector over the 2F components. So is that of a bound
on one coefficient, or on its sign.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from hpcqc.model.pulse.amplitudes import MODULUS_FACE, AmplitudeLimits
from hpcqc.model.pulse.splines import Pulse, PulseBasis
from hpcqc.runtime.units import ComplexArray, IndexArray, MaskArray, RealArray, SingleArray

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SAMPLES_PER_PERIOD = 10
_SHORTFALL = 0.05  # A sample can fall short of its peak by 1 − cos(π/10).
_CHUNK = 1 << 15  # samples that are held at once


@dataclass(frozen=True, eq=False)
class Cuts:
    """K inequalities Σ by_spline[i, k]·by_component[i, f]·α[k, f] − offsets[i] ≤ 1 on coefficients α (splines, 2F)."""

    first_splines: IndexArray  # (K,) the first of the three splines that may be nonzero
    by_spline: RealArray  # (K, splines)
    by_component: RealArray  # (K, 2F)
    offsets: RealArray  # (K,)

    @classmethod
    def none(cls, basis: PulseBasis) -> Self:
        components = 2 * len(basis.frequencies)
        return cls(np.zeros(0, np.intp), np.zeros((0, basis.splines)), np.zeros((0, components)), np.zeros(0))

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, chosen: MaskArray) -> Self:
        return type(self)(*(array[chosen] for array in vars(self).values()))

    def __add__(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*map(np.concatenate, pairs))

    def scaled(self, by_spline: RealArray, by_component: RealArray) -> Self:
        """The cuts with their gradients multiplied by the outer product of these, (splines,) and (2F,)."""
        return type(self)(
            self.first_splines, self.by_spline * by_spline, self.by_component * by_component, self.offsets
        )

    def heights(self, coefficients: RealArray) -> RealArray:
        """The left-hand sides (K,) at these coefficients (splines, 2F). Each is a share of a limit."""
        return np.asarray(np.einsum("if,if->i", self.by_spline @ coefficients, self.by_component) - self.offsets)

    def combined(self, multipliers: RealArray) -> RealArray:
        """The sum (splines, 2F) of the cuts' gradients, times these multipliers (K,)."""
        return self.by_spline.T @ (multipliers[:, None] * self.by_component)

    def products(self, others: "Cuts") -> SingleArray:
        """The inner products (K, others) of these cuts' gradients with the others'."""
        products = self.by_spline.astype(np.float32) @ others.by_spline.T.astype(np.float32)
        products *= self.by_component.astype(np.float32) @ others.by_component.T.astype(np.float32)
        return products


class Peaks(NamedTuple):
    """Local maxima of a pulse's shares of the amplitude limits. Near each, the share is Re(n̄·(p + iq)) − offset."""

    controls: IndexArray
    times: RealArray
    shares: RealArray
    normals: ComplexArray  # n
    offsets: RealArray

    @classmethod
    def joined(cls, parts: "Sequence[Peaks]") -> "Peaks":
        none = cls(np.zeros(0, np.intp), np.zeros(0), np.zeros(0), np.zeros(0, complex), np.zeros(0))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def rows(self) -> ComplexArray:
        """The peaks as one array (peaks, 5), which is far quicker to send."""
        return np.column_stack(self)

    @classmethod
    def of_rows(cls, rows: ComplexArray) -> "Peaks":
        """The inverse of `rows`."""
        controls, times, shares, normals, offsets = rows.T
        return cls(controls.real.astype(np.intp), times.real, shares.real, normals, offsets.real)


class KeptSign(NamedTuple):
    """The weights of one component's own splines keep their sign. Each has the height 1 − weight/width."""

    component: int
    weights: "csr_array"  # (n, splines) finds them from the component's coefficients, by three entries in each row
    width: float  # which has that sign

    def cuts_above(self, coefficients: RealArray, floor: float) -> Cuts:
        """The cuts whose heights pass this floor at these coefficients (splines, 2F)."""
        heights = 1 - self.weights @ coefficients[:, self.component] / self.width
        beyond = np.flatnonzero(heights > floor)
        by_component = np.zeros((len(beyond), coefficients.shape[1]))
        by_component[:, self.component] = -1 / self.width
        first_splines = self.weights.indices[self.weights.indptr[beyond]].astype(np.intp)
        return Cuts(first_splines, self.weights[beyond].toarray(), by_component, np.full(len(beyond), -1.0))


def cuts_above(
    basis: PulseBasis, box: RealArray | None, coefficients: RealArray, peaks: Peaks, floor: float, most: int
) -> Cuts:
    """The cuts whose heights pass this floor at these coefficients (splines, 2F).

    They are at the `most` highest of the pulse's peaks, and on as many of its coefficients if those have limits (C,).
    """
    cuts = _at_peaks(basis, peaks, most)
    if box is not None:
        cuts += _on_coefficients(coefficients, basis.by_spline(basis.per_coefficient(box)), floor, most)
    return cuts[cuts.heights(coefficients) > floor]


def _at_peaks(basis: PulseBasis, peaks: Peaks, most: int) -> Cuts:
    highest = np.argsort(-peaks.shares)[:most]
    controls, times, _, normals, offsets = Peaks._make(array[highest] for array in peaks)
    indices, values = basis.splines_at(times)
    by_spline = np.zeros((len(times), basis.splines))
    np.put_along_axis(by_spline, indices.T, values.T, axis=1)
    is_of_control = basis.owners == controls[:, None]
    by_carrier = np.exp(-1j * np.outer(times, basis.frequencies)) * normals[:, None] * is_of_control
    return Cuts(indices[0], by_spline, by_carrier.view(float), offsets)


def _on_coefficients(coefficients: RealArray, limits: RealArray, floor: float, most: int) -> Cuts:
    """The bounds |α| ≤ limits, both (splines, 2F), of the `most` coefficients that go farthest past this share."""
    shares = np.abs(coefficients / limits).ravel()
    beyond = np.flatnonzero(shares > floor)
    farthest = beyond[np.argsort(-shares[beyond])[:most]]
    spline_count, component_count = limits.shape
    splines, components = np.divmod(farthest, component_count)
    slopes = np.sign(coefficients[splines, components]) / limits[splines, components]
    return Cuts(
        first_splines=np.minimum(splines, spline_count - 3),
        by_spline=(splines[:, None] == np.arange(spline_count)).astype(float),
        by_component=(components[:, None] == np.arange(component_count)) * slopes[:, None],
        offsets=np.zeros(len(splines)),
    )


def find_peaks(
    basis: PulseBasis, limits: AmplitudeLimits | None, coefficients: RealArray, floor: float, knots: slice = slice(None)
) -> Peaks:
    """Find the peaks between these knots that may pass this share of a limit, for coefficients (splines, 2F)."""
    if limits is None:
        return Peaks.joined([])
    pulse = Pulse(basis, coefficients.T.ravel())
    per_knot = basis.samples_per_knot(_SAMPLES_PER_PERIOD)
    spacing = basis.knot_spacing / per_knot
    blocks = pulse.blocks(per_knot, _CHUNK, knots)
    return Peaks.joined([_block_peaks(block, first, spacing, limits, floor - _SHORTFALL) for first, block in blocks])


def _block_peaks(block: ComplexArray, first: int, spacing: float, limits: AmplitudeLimits, floor: float) -> Peaks:
    """The peaks among samples (C, n) that begin at point `first` of a grid, with their times refined by a parabola."""
    # Most samples are so near to the centre in both p and q that their shares need not be computed.
    safe = floor * limits.margins[:, None]
    if limits.has_modulus:
        safe /= math.sqrt(2)
    is_far = np.abs(block.view(float) - limits.centre[:, None]) > safe  # p and q take turns
    is_either_far = is_far.view(np.uint16)
    controls, points = np.divmod(np.flatnonzero(is_either_far), block.shape[1])

    # A stencil has three samples, and then the point itself, which is not the middle one at the block's ends.
    middles = np.clip(points, 1, block.shape[1] - 2)
    stencils = block[controls, np.array([middles - 1, middles, middles + 1, points])]
    stencil_shares = limits.shares(stencils, controls)  # (faces, 4, points)
    point_shares = stencil_shares[:, 3]
    faces, tops = np.nonzero((point_shares >= stencil_shares.max(axis=1)) & (point_shares > floor))
    controls, points, middles = controls[tops], points[tops], middles[tops]

    left, middle, right, shares = stencil_shares[faces, :, tops].T
    curvatures = 2 * middle - left - right
    is_concave = curvatures > 0
    vertices = middles + (right - left) / (2 * np.where(is_concave, curvatures, 1))
    shifts = np.clip(np.where(is_concave, vertices, points) - middles, -1, 1)
    times = (first + middles + shifts) * spacing

    before, value, after, at_point = stencils[:, tops]
    at_vertex = value + shifts * (after - before + shifts * (after - 2 * value + before)) / 2
    values = np.where(faces == MODULUS_FACE, at_vertex, at_point)  # Only the modulus's tangent turns with the time.
    return Peaks(controls, times, shares, *limits.tangents(values, controls, faces))
