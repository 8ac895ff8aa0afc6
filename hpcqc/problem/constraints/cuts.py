"""The limits on a pulse as linear inequalities, each found where a pulse is about to break it.

The amplitude limit has one inequality for every instant, but only those at the peaks of its shares matter. Each is a
product of three splines and one wave over the carriers, and so is a bound on a coefficient.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.model.pulse.splines import Pulse, PulseBasis
from hpcqc.runtime.units import ComplexArray, IndexArray, MaskArray, RealArray, SingleArray

_SAMPLES_PER_PERIOD = 10
# A sample can fall short of its peak by 1 − cos(π/10).
_SHORTFALL = 0.05
_CHUNK = 1 << 15


@dataclass(frozen=True, eq=False)
class Cuts:
    """K inequalities Σ shapes[i, k]·waves[i, f]·α[k, f] − offsets[i] ≤ 1, for coefficients α (splines, 2F)."""

    knots: IndexArray  # (K,) the first of the three splines that may be nonzero
    shapes: RealArray  # (K, splines)
    waves: RealArray  # (K, 2F)
    offsets: RealArray  # (K,)

    @classmethod
    def none(cls, basis: PulseBasis) -> Self:
        shapes, waves = np.zeros((0, basis.splines)), np.zeros((0, 2 * len(basis.frequencies)))
        return cls(np.zeros(0, np.intp), shapes, waves, np.zeros(0))

    def __len__(self) -> int:
        return len(self.knots)

    def __getitem__(self, chosen: MaskArray) -> Self:
        return type(self)(*(part[chosen] for part in vars(self).values()))

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def scaled(self, by_spline: RealArray, by_wave: RealArray) -> Self:
        return type(self)(self.knots, self.shapes * by_spline, self.waves * by_wave, self.offsets)

    def heights(self, coefficients: RealArray) -> RealArray:
        """(K,) the left-hand sides."""
        return np.asarray(np.einsum("if,if->i", self.shapes @ coefficients, self.waves) - self.offsets)

    def combined(self, multipliers: RealArray) -> RealArray:
        """(splines, 2F) the transpose of the linear part of `heights`."""
        return self.shapes.T @ (multipliers[:, None] * self.waves)

    def products(self, others: "Cuts") -> SingleArray:
        """(K, others) of their gradients."""
        products = self.shapes.astype(np.float32) @ others.shapes.T.astype(np.float32)
        products *= self.waves.astype(np.float32) @ others.waves.T.astype(np.float32)
        return products


class Peaks(NamedTuple):
    """Of the shares of the amplitude limits. Near each, the share is Re(n̄·(p + iq)) − offset."""

    controls: IndexArray
    times: RealArray
    shares: RealArray
    normals: ComplexArray
    offsets: RealArray

    @classmethod
    def joined(cls, parts: "Sequence[Peaks]") -> "Peaks":
        none = cls(np.zeros(0, np.intp), np.zeros(0), np.zeros(0), np.zeros(0, complex), np.zeros(0))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def rows(self) -> ComplexArray:
        """(peaks, 5), which is far quicker to send."""
        return np.column_stack(self)

    @classmethod
    def of_rows(cls, rows: ComplexArray) -> "Peaks":
        controls, times, shares, _, offsets = rows.real.T
        return cls(controls.astype(np.intp), times, shares, rows[:, 3], offsets)


def cuts_above(
    basis: PulseBasis, box: RealArray | None, coefficients: RealArray, peaks: Peaks, floor: float, most: int
) -> Cuts:
    """Those whose heights pass this floor at coefficients (splines, 2F); of each kind, the `most` highest."""
    cuts = _at_peaks(basis, peaks, most)
    if box is not None:
        walls = basis.by_spline(basis.per_coefficient(box))
        cuts += _walls(coefficients / walls, walls, floor, most)
    return cuts[cuts.heights(coefficients) > floor]


def _at_peaks(basis: PulseBasis, peaks: Peaks, most: int) -> Cuts:
    highest = np.argsort(-peaks.shares)[:most]
    controls, times, _, normals, offsets = Peaks._make(part[highest] for part in peaks)
    indices, values = basis.splines_at(times)
    shapes = np.zeros((len(times), basis.splines))
    np.put_along_axis(shapes, indices.T, values.T, axis=1)
    waves = np.exp(-1j * np.outer(times, basis.frequencies)) * normals[:, None] * (basis.owners == controls[:, None])
    return Cuts(indices[0], shapes, waves.view(float), offsets)


def find_peaks(
    basis: PulseBasis, limits: AmplitudeLimits | None, coefficients: RealArray, floor: float, knots: slice = slice(None)
) -> Peaks:
    """Those between these knots that may pass this share of a limit, with their times refined by a parabola."""
    pulse, floor = Pulse(basis, coefficients.T.ravel()), floor - _SHORTFALL
    if limits is None:
        return Peaks.joined([])
    per_knot, found = pulse.basis.samples_per_knot(_SAMPLES_PER_PERIOD), []
    safe = floor * limits.margins[:, None] / (2**0.5 if limits.has_modulus else 1)
    for first, block in pulse.blocks(per_knot, _CHUNK, knots):
        is_far = np.abs(block.view(float) - limits.centre[:, None]) > safe  # p and q take turns
        controls, points = np.divmod(np.flatnonzero(is_far.view(np.uint16)), block.shape[1])
        centres = np.clip(points, 1, block.shape[1] - 2)
        near = block[controls, np.array([centres - 1, centres, centres + 1, points])]
        around = limits.shares(near, controls)
        faces, tops = np.nonzero((around[:, 3] >= around.max(axis=1)) & (around[:, 3] > floor))
        (left, middle, right, shares), centres = around[faces, :, tops].T, centres[tops]
        bend = 2 * middle - left - right
        places = np.where(bend > 0, centres + (right - left) / (2 * np.where(bend > 0, bend, 1)), points[tops])
        shifts = np.clip(places - centres, -1, 1)
        before, value, after = near[:3, tops]
        values = value + shifts * (after - before + shifts * (after - 2 * value + before)) / 2
        values = np.where(faces == 2, values, near[3, tops])  # Only the modulus's tangent turns with the time.
        times = (first + centres + shifts) * (pulse.basis.knot_spacing / per_knot)
        found.append(Peaks(controls[tops], times, shares, *limits.tangents(values, controls[tops], faces)))
    return Peaks.joined(found)


def _walls(shares: RealArray, box: RealArray, floor: float, most: int) -> Cuts:
    beyond = np.flatnonzero(np.abs(shares) > floor)
    splines, waves = np.divmod(beyond[np.argsort(-np.abs(shares.flat[beyond]))[:most]], box.shape[1])
    return Cuts(
        knots=np.minimum(splines, len(box) - 3),
        shapes=(splines[:, None] == np.arange(box.shape[0])).astype(float),
        waves=(waves[:, None] == np.arange(box.shape[1])) * (np.sign(shares) / box)[splines, waves, None],
        offsets=np.zeros(len(splines)),
    )
