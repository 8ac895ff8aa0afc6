"""The limits on a pulse's values. For each control they are a convex part of the plane of p + iq."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from hpcqc.runtime.units import ComplexArray, IndexArray, MaskArray, RealArray

_INSIDE = 1 - 1e-14  # so that a change of units cannot round a value on the limit past it
P_FACE, Q_FACE, MODULUS_FACE = range(3)  # the parts of the boundary, in the order that `shares` gives them


@dataclass(frozen=True, eq=False)
class AmplitudeLimits:
    """The limits of C controls in rad/ns. Each array is (C,), and a limit is infinite where there is none.

    A value's *share* of a limit says how far it has gone towards it: 0 at the centre, and 1 on the limit.

    Splines that never change sign, and begin and end at 0, have their centre on the limit 0. Nothing has a share of
    that limit. A spline lies in the convex hull of its coefficients, so their signs keep it.
    """

    lower: RealArray  # on p and on q
    upper: RealArray
    modulus: RealArray  # on |p + iq|
    centre: RealArray  # the constant pulse with p = q = centre lies well inside, but for a limit 0
    has_q: MaskArray  # A real line has no q. Its limits are on p alone, and its q is always 0.
    full_scale: RealArray | None = None  # the generator's whole output, if it is known

    @classmethod
    def symmetric(cls, upper: RealArray) -> Self:
        """Limits on |p| and |q| alone."""
        count = len(upper)
        return cls(-upper, upper, modulus=np.full(count, np.inf), centre=np.zeros(count), has_q=np.ones(count, bool))

    def of_controls(self, kept: list[int]) -> Self:
        limits = type(self)(self.lower[kept], self.upper[kept], self.modulus[kept], self.centre[kept], self.has_q[kept])
        return limits if self.full_scale is None else replace(limits, full_scale=self.full_scale[kept])

    @property
    def has_modulus(self) -> bool:
        return bool(np.isfinite(self.modulus).any())

    @property
    def extent(self) -> tuple[RealArray, RealArray]:
        """The least and the most that p or q can be."""
        return np.maximum(self.lower, -self.modulus), np.minimum(self.upper, self.modulus)

    @property
    def sizes(self) -> RealArray:
        """The most that |p| or |q| can be."""
        return np.asarray(np.abs(self.extent).max(axis=0))

    @property
    def signs(self) -> RealArray:
        """The sign that each control's coefficients have to keep, or 0 if they need not."""
        return np.asarray((self.lower == self.centre).astype(float) - (self.upper == self.centre))

    @property
    def margins(self) -> RealArray:
        """The distance from the centre to the nearest limit that has shares."""
        return np.asarray(np.min([*self._room, self.modulus - self._centre_modulus], axis=0))

    @cached_property
    def _room(self) -> RealArray:
        """The distances (2, C) from the centre to the lower and the upper limit; infinite where signs keep one."""
        distances = np.array([self.centre - self.lower, self.upper - self.centre])
        return np.where(distances == 0, np.inf, distances)

    @property
    def _centre_modulus(self) -> RealArray:
        return math.sqrt(2) * np.abs(self.centre)

    def shares(self, values: ComplexArray, controls: Any) -> RealArray:
        """The values' shares (faces, ...) of the limits on p, on q, and on the modulus if any control has that.

        `controls` has the control of each value, and broadcasts against them.
        """
        from_centre = np.array([values.real, values.imag]) - self.centre[controls]
        from_centre[Q_FACE] *= self.has_q[controls]
        below, above = self._room
        shares = np.maximum(from_centre / above[controls], -from_centre / below[controls])
        if not self.has_modulus:
            return np.asarray(shares)
        base = self._centre_modulus[controls]
        of_modulus = (np.abs(values) - base) / (self.modulus[controls] - base)
        return np.array([*shares, of_modulus])

    def tangents(self, values: ComplexArray, controls: IndexArray, faces: IndexArray) -> tuple[ComplexArray, RealArray]:
        """Linearise each value's share of one face. Returns n and b, such that near the value it is Re(n̄·z) − b."""
        centre = self.centre[controls]
        is_modulus = faces == MODULUS_FACE
        is_above = np.where(faces == P_FACE, values.real, values.imag) > centre
        limit = np.select([is_modulus, is_above], [self.modulus[controls], self.upper[controls]], self.lower[controls])
        base = np.where(is_modulus, self._centre_modulus[controls], centre)
        direction = np.where(is_modulus, np.exp(1j * np.angle(values)), 1j**faces)  # 1 for p, and i for q
        return direction / (limit - base), base / (limit - base)

    def shrunk(self, share: float) -> Self:
        """The limits that lie at this share of these."""
        return replace(
            self,
            lower=self.centre + share * (self.lower - self.centre),
            upper=self.centre + share * (self.upper - self.centre),
            modulus=self._centre_modulus + share * (self.modulus - self._centre_modulus),
        )

    def nearest(self, values: ComplexArray) -> ComplexArray:
        """The values (C, n) within the limits that are nearest to these."""
        inner = self.shrunk(_INSIDE)
        inner = replace(inner, lower=np.where(self.lower == 0, 0.0, inner.lower))  # No unit rounds a zero.
        nearest = inner._clipped(values, np.arange(len(values))[:, None])
        if self.has_modulus:
            controls, samples = np.nonzero(np.abs(nearest) > inner.modulus[:, None])
            nearest[controls, samples] = inner._nearest_on_circle(values[controls, samples], controls)
        return nearest

    def _clipped(self, values: ComplexArray, controls: Any) -> ComplexArray:
        """Clip p and q, and leave the modulus aside."""
        p, q = np.clip([values.real, values.imag], self.lower[controls], self.upper[controls])
        return np.asarray(p + 1j * (q * self.has_q[controls]))

    def _nearest_on_circle(self, values: ComplexArray, controls: IndexArray) -> ComplexArray:
        """The nearest allowed values (n,), for values that would pass the limit on the modulus even if clipped.

        That limit's Lagrange multiplier scales a value down before it is clipped. Where nothing then clips, the move is
        radial. Elsewhere the value ends in a corner, and bisection finds the scale.
        """
        nearest = values * (self.modulus[controls] / np.abs(values))
        is_in_corner = self._clipped(nearest, controls) != nearest
        if not is_in_corner.any():
            return nearest
        values = values[is_in_corner]
        controls = controls[is_in_corner]
        scales = np.zeros(len(values))
        for step in 0.5 ** np.arange(1, 50):
            is_inside = np.abs(self._clipped((scales + step) * values, controls)) <= self.modulus[controls]
            scales[is_inside] += step
        nearest[is_in_corner] = self._clipped(scales * values, controls)
        return nearest

    def quanta(self, bits: int) -> RealArray:
        """The step (C,) of a converter whose codes, up to ±(2^(bits−1) − 1), span ± full scale or else the limit."""
        span = self.sizes if self.full_scale is None else self.full_scale
        return _INSIDE * span / (2.0 ** (bits - 1) - 1)

    def rounded(self, values: ComplexArray, bits: int) -> ComplexArray:
        """Round values (C, n) to the nearest of a converter's codes that keep the limits."""
        quanta = self.quanta(bits)[:, None]
        allowed = self.nearest(values)
        least, most = self.extent
        codes = np.rint([allowed.real / quanta, allowed.imag / quanta])
        codes = np.clip(codes, np.ceil(least[:, None] / quanta), np.floor(most[:, None] / quanta))
        codes[Q_FACE, ~self.has_q] = 0
        # Rounding may pass the limit on the modulus. The larger of p and q then gives way, one code at a time.
        while True:
            controls, samples = np.nonzero(np.hypot(*codes) * quanta > self.modulus[:, None])
            if not len(controls):
                return np.asarray((codes[P_FACE] + 1j * codes[Q_FACE]) * quanta)
            larger = np.abs(codes[:, controls, samples]).argmax(axis=0)
            codes[larger, controls, samples] -= np.sign(codes[larger, controls, samples])
