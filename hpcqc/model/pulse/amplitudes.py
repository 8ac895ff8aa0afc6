"""The limits on a pulse's values. For each control they are a convex part of the plane of p + iq."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hpcqc.runtime.units import ComplexArray, IndexArray, MaskArray, RealArray

_INSIDE = 1 - 1e-14  # so that a change of units cannot round a value on the limit past it
_HALVINGS = 50


@dataclass(frozen=True, eq=False)
class AmplitudeLimits:
    """Each is (C,), and infinite where there is none. A *share* is 0 at the centre, and 1 on a limit."""

    lower: RealArray  # on p and on q
    upper: RealArray
    modulus: RealArray  # on |p + iq|
    centre: RealArray  # the constant pulse with p = q = centre lies well inside
    has_q: MaskArray  # A real line has no q. Its limits are on p alone, and its q is always 0.
    full_scale: RealArray | None = None  # the generator's whole output, if it is known

    @classmethod
    def symmetric(cls, upper: RealArray) -> Self:
        return cls(-upper, upper, np.full(len(upper), np.inf), np.zeros(len(upper)), np.ones(len(upper), bool))

    def of_controls(self, kept: list[int]) -> Self:
        return type(self)(self.lower[kept], self.upper[kept], self.modulus[kept], self.centre[kept], self.has_q[kept])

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
    def margins(self) -> RealArray:
        """From the centre to the nearest limit."""
        return np.asarray(np.min([self.upper - self.centre, self.centre - self.lower, self.modulus - self._offset], 0))

    @property
    def _offset(self) -> RealArray:
        return math.sqrt(2) * np.abs(self.centre)

    def shares(self, values: ComplexArray, controls: Any) -> RealArray:
        """(faces, ...) of p, of q, and of the modulus if it is limited. `controls` broadcasts against the values."""
        centre = self.centre[controls]
        parts = np.array([values.real, values.imag]) - centre
        parts[1] *= self.has_q[controls]
        faces = np.maximum(parts / (self.upper[controls] - centre), parts / (self.lower[controls] - centre))
        if not self.has_modulus:
            return np.asarray(faces)
        return np.array([*faces, (np.abs(values) - self._offset[controls]) / (self.modulus - self._offset)[controls]])

    def tangents(self, values: ComplexArray, controls: IndexArray, faces: IndexArray) -> tuple[ComplexArray, RealArray]:
        """n and b, such that near each value its face's share is Re(n̄·z) − b."""
        centre, is_round = self.centre[controls], faces == 2
        is_above = np.where(faces == 0, values.real, values.imag) > centre
        base = np.where(is_round, self._offset[controls], centre)
        reach = np.select([is_round, is_above], [self.modulus[controls], self.upper[controls]], self.lower[controls])
        return np.where(is_round, np.exp(1j * np.angle(values)), 1j**faces) / (reach - base), base / (reach - base)

    def shrunk(self, share: float) -> "AmplitudeLimits":
        pairs = (self.lower, self.centre), (self.upper, self.centre), (self.modulus, self._offset)
        lower, upper, modulus = (base + share * (limit - base) for limit, base in pairs)
        return AmplitudeLimits(lower, upper, modulus, self.centre, self.has_q)

    def nearest(self, values: ComplexArray) -> ComplexArray:
        """(C, n) the values within the limits that are nearest to these."""
        inner = self.shrunk(_INSIDE)
        lower = np.where(self.lower == 0, 0.0, inner.lower)

        def clipped(values: ComplexArray, controls: Any) -> ComplexArray:
            real, imaginary = np.clip([values.real, values.imag], lower[controls], inner.upper[controls])
            return np.asarray(real + 1j * (imaginary * self.has_q[controls]))

        nearest = clipped(values, np.arange(len(values))[:, None])
        if not self.has_modulus:
            return nearest
        # The modulus's multiplier scales a value down before it is clipped. Where nothing clips, that is radial.
        outside = np.nonzero(np.abs(nearest) > inner.modulus[:, None])
        given, controls, radii = values[outside], outside[0], inner.modulus[outside[0]]
        radial = given * (radii / np.abs(given))
        cornered = np.flatnonzero(clipped(radial, controls) != radial)
        given, controls, radii, scales = given[cornered], controls[cornered], radii[cornered], np.zeros(len(cornered))
        for step in 0.5 ** np.arange(1, _HALVINGS * bool(len(cornered))):
            scales += step * (np.abs(clipped((scales + step) * given, controls)) <= radii)
        radial[cornered] = clipped(scales * given, controls)
        nearest[outside] = radial
        return nearest

    def quanta(self, bits: int) -> RealArray:
        """(C,) a converter's step. Its codes, from −(2^(bits−1) − 1) to that, span ± full scale or the limit."""
        return _INSIDE * (self.sizes if self.full_scale is None else self.full_scale) / (2.0 ** (bits - 1) - 1)

    def rounded(self, values: ComplexArray, bits: int) -> ComplexArray:
        """(C, n) the nearest codes' values that keep the limits."""
        quanta, within = self.quanta(bits)[:, None], self.nearest(values)
        lowest, highest = (limit[:, None] / quanta for limit in self.extent)
        codes = np.clip(np.rint([within.real / quanta, within.imag / quanta]), np.ceil(lowest), np.floor(highest))
        codes[1, ~self.has_q] = 0
        while (outside := np.hypot(*codes) * quanta > self.modulus[:, None]).any():
            larger = np.abs(codes[:, outside]).argmax(axis=0), *np.nonzero(outside)
            codes[larger] -= np.sign(codes[larger])
        return np.asarray((codes[0] + 1j * codes[1]) * quanta)
