"""The limits on a pulse as linear inequalities, each found where a pulse is about to break it.

The amplitude limit has one inequality for every instant, but only those at the crests of |p| and |q| matter. Each is a
product of three splines and one wave over the carriers, and so is a bound on a coefficient.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from hpcqc.model.problem import Problem
from hpcqc.model.pulse import Pulse, PulseBasis
from hpcqc.units import IndexArray, MaskArray, RealArray, SingleArray

_SAMPLES_PER_PERIOD = 10
# A sample can fall short of its crest by 1 − cos(π/10).
_SHORTFALL = 0.05
_CHUNK = 1 << 15


@dataclass(frozen=True, eq=False)
class Cuts:
    """K inequalities Σ shapes[i, k]·waves[i, f]·α[k, f] ≤ 1, for coefficients α (splines, 2F)."""

    knots: IndexArray  # (K,) the first of the three splines that may be nonzero
    shapes: RealArray  # (K, splines)
    waves: RealArray  # (K, 2F)

    @classmethod
    def none(cls, basis: PulseBasis) -> Self:
        return cls(np.zeros(0, np.intp), np.zeros((0, basis.splines)), np.zeros((0, 2 * len(basis.frequencies))))

    def __len__(self) -> int:
        return len(self.knots)

    def __getitem__(self, chosen: MaskArray) -> Self:
        return type(self)(*(part[chosen] for part in vars(self).values()))

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def scaled(self, by_spline: RealArray, by_wave: RealArray) -> Self:
        return type(self)(self.knots, self.shapes * by_spline, self.waves * by_wave)

    def heights(self, coefficients: RealArray) -> RealArray:
        """(K,) the left-hand sides."""
        return np.asarray(np.einsum("if,if->i", self.shapes @ coefficients, self.waves))

    def combined(self, multipliers: RealArray) -> RealArray:
        """(splines, 2F) the transpose of `heights`."""
        return self.shapes.T @ (multipliers[:, None] * self.waves)

    def gram(self) -> SingleArray:
        """(K, K)"""
        shapes, waves = self.shapes.astype(np.float32), self.waves.astype(np.float32)
        gram = shapes @ shapes.T.copy()  # The copy keeps NumPy from halving the work and then mirroring it, slowly.
        gram *= waves @ waves.T.copy()
        return gram


class Crests(NamedTuple):
    """Of |p| and |q|."""

    rows: IndexArray  # 2·control, plus 1 for q
    times: RealArray
    shares: RealArray  # of the limit, with their sign

    @classmethod
    def joined(cls, parts: "Sequence[Crests]") -> "Crests":
        return cls(*map(np.concatenate, zip(cls(np.zeros(0, np.intp), np.zeros(0), np.zeros(0)), *parts, strict=True)))


def cuts_above(problem: Problem, coefficients: RealArray, crests: Crests, floor: float, most: int) -> Cuts:
    """Those whose heights pass this floor at coefficients (splines, 2F); of each kind, the `most` highest."""
    basis, cuts = problem.basis, Cuts.none(problem.basis)
    if problem.amplitude_limits is not None:
        cuts += _at_crests(basis, crests, problem.amplitude_limits, most)
    if problem.coefficient_limits is not None:
        box = basis.by_spline(basis.per_coefficient(problem.coefficient_limits))
        cuts += _walls(coefficients / box, box, floor, most)
    return cuts[cuts.heights(coefficients) > floor]


def _at_crests(basis: PulseBasis, crests: Crests, limits: RealArray, most: int) -> Cuts:
    rows, times, shares = crests
    highest = np.argsort(-np.abs(shares))[:most]
    (control, is_q), times = np.divmod(rows[highest], 2), times[highest]
    indices, values = basis.splines_at(times)
    shapes = np.zeros((len(times), basis.splines))
    np.put_along_axis(shapes, indices.T, values.T, axis=1)
    factors = np.sign(shares[highest]) * np.where(is_q, 1j, 1) / limits[control]
    waves = np.exp(-1j * np.outer(times, basis.frequencies)) * factors[:, None] * (basis.owners == control[:, None])
    return Cuts(indices[0], shapes, waves.view(float))


def find_crests(problem: Problem, coefficients: RealArray, floor: float, knots: slice = slice(None)) -> Crests:
    """Those between these knots that may pass this share of the limit, with their times refined by a parabola."""
    pulse, limits, floor = Pulse(problem.basis, coefficients.T.ravel()), problem.amplitude_limits, floor - _SHORTFALL
    if limits is None:
        return Crests.joined([])
    per_knot, found = pulse.basis.samples_per_knot(_SAMPLES_PER_PERIOD), []
    for first, block in pulse.blocks(per_knot, _CHUNK, knots):
        parts = block.view(float)  # p and q take turns
        control, place = np.divmod(np.flatnonzero(np.abs(parts) > floor * limits[:, None]), parts.shape[1])
        (points, is_q), last = np.divmod(place, 2), block.shape[1] - 1
        centres, values = np.clip(points, 1, last - 1), parts[control, place]
        left, middle, right = (np.sign(values) * parts[control, 2 * (centres + side) + is_q] for side in (-1, 0, 1))
        bend = 2 * middle - left - right
        tops = np.where(bend > 0, centres + (right - left) / (2 * np.where(bend > 0, bend, 1)), points)
        is_top = np.abs(values) >= np.maximum(np.maximum(left, middle), right)
        times = (first + np.clip(tops, centres - 1, centres + 1)) * (pulse.basis.knot_spacing / per_knot)
        found.append(Crests((2 * control + is_q)[is_top], times[is_top], (values / limits[control])[is_top]))
    return Crests.joined(found)


def _walls(shares: RealArray, box: RealArray, floor: float, most: int) -> Cuts:
    beyond = np.flatnonzero(np.abs(shares) > floor)
    splines, waves = np.divmod(beyond[np.argsort(-np.abs(shares.flat[beyond]))[:most]], box.shape[1])
    return Cuts(
        knots=np.minimum(splines, len(box) - 3),
        shapes=(splines[:, None] == np.arange(box.shape[0])).astype(float),
        waves=(waves[:, None] == np.arange(box.shape[1])) * (np.sign(shares) / box)[splines, waves, None],
    )
