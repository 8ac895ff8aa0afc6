"""Quadratic B-splines with carrier waves: p_c + i·q_c = Σ_f e^{iΩ_f t} Σ_k B_k(t)·(α_fk^re + i·α_fk^im)."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from hpcqc.units import ComplexArray, IndexArray, RealArray

_CHUNK = 1024  # times worked on at once, which bounds the memory
_FEWEST_IN_OVERVIEW = 1000


@dataclass(frozen=True)
class PulseBasis:
    """Its D coefficients are ordered [control][carrier][real, imaginary][spline]."""

    duration: float
    splines: int
    carriers: tuple[tuple[float, ...], ...]  # for each control; F in all

    @property
    def controls(self) -> int:
        return len(self.carriers)

    @property
    def size(self) -> int:
        return 2 * self.splines * len(self.frequencies)

    @property
    def knot_spacing(self) -> float:
        return self.duration / (self.splines - 2)

    @cached_property
    def frequencies(self) -> RealArray:
        """(F,) every carrier."""
        return np.array([frequency for control in self.carriers for frequency in control], float)

    @cached_property
    def owners(self) -> IndexArray:
        """(F,) the control of each carrier."""
        return np.repeat(np.arange(self.controls), self.carrier_counts)

    @property
    def carrier_counts(self) -> IndexArray:
        """(C,)"""
        return np.array([len(control) for control in self.carriers])

    def per_coefficient(self, per_control: RealArray) -> RealArray:
        """(C,) values spread out to (D,)."""
        return np.repeat(per_control[self.owners], 2 * self.splines)

    def sample_count(self, per_period: int) -> int:
        """How many equal intervals resolve the fastest carrier, and the splines, this finely."""
        periods = float(np.abs(self.frequencies).max()) * self.duration / (2 * math.pi) + (self.splines - 2) / 2
        return math.ceil(per_period * periods)

    def to_complex(self, coefficients: RealArray) -> ComplexArray:
        """(D,) as (F, splines)."""
        parts = coefficients.reshape(-1, 2, self.splines)
        return parts[:, 0] + 1j * parts[:, 1]

    def to_real(self, weights: ComplexArray) -> RealArray:
        """(F, splines) as (D,)."""
        return np.stack([weights.real, weights.imag], axis=1).ravel()

    def splines_at(self, times: RealArray) -> tuple[IndexArray, RealArray]:
        """The indices and the values, both (3, times), of the splines that are nonzero at times in [0, T]."""
        position = times / self.knot_spacing
        first = np.clip(position.astype(np.intp), 0, self.splines - 3)
        x = position - first
        return first + np.arange(3)[:, None], np.array([(1 - x) ** 2 / 2, 0.5 + x * (1 - x), x**2 / 2])

    def fit(self, times: RealArray, envelopes: ComplexArray) -> RealArray:
        """(D,) the least-squares coefficients of envelopes (F, times)."""
        from scipy.interpolate import make_lsq_spline

        knots = (np.arange(self.splines + 3) - 2) * self.knot_spacing
        parts = np.concatenate([envelopes.real, envelopes.imag]).T
        real, imaginary = np.split(make_lsq_spline(times, parts, knots, k=2).c.T, 2)
        return self.to_real(real + 1j * imaginary)

    def fitting_times(self) -> RealArray:
        """Times inside (0, T) that are dense enough for `fit`."""
        count = 8 * self.splines
        return (np.arange(count) + 0.5) * (self.duration / count)


@dataclass(frozen=True, eq=False)
class Pulse:
    basis: PulseBasis
    coefficients: RealArray  # (D,)

    @cached_property
    def weights(self) -> ComplexArray:
        """(F, splines)"""
        return self.basis.to_complex(self.coefficients)

    def envelopes(self, times: RealArray) -> ComplexArray:
        """(F, times) what multiplies each carrier wave, at times in [0, T]."""
        indices, values = self.basis.splines_at(times)
        return np.asarray((self.weights[:, indices] * values).sum(axis=1))

    def __call__(self, times: ArrayLike) -> ComplexArray:
        """(C, times) p + iq, which is zero outside [0, T]."""
        basis = self.basis
        flat = np.asarray(times, float).ravel()
        pulse = np.zeros((basis.controls, len(flat)), complex)
        # The slack keeps a grid's last time inside when it is rounded up.
        inside = np.flatnonzero(np.abs(flat / basis.duration - 0.5) <= 0.5 + 1e-12)
        firsts = np.searchsorted(basis.owners, np.arange(basis.controls))
        for start in range(0, len(inside), _CHUNK):
            chunk = inside[start : start + _CHUNK]
            tones = self.envelopes(flat[chunk]) * np.exp(1j * np.outer(basis.frequencies, flat[chunk]))
            pulse[:, chunk] = np.add.reduceat(tones, firsts)
        return pulse.reshape(basis.controls, *np.shape(times))

    def overview(self, per_period: int, most: int) -> tuple[RealArray, ComplexArray]:
        """Uniform times from 0 to T, and (C, times) p + iq there: enough for a smooth curve, but `most` at most."""
        duration = self.basis.duration
        count = min(max(self.basis.sample_count(per_period), _FEWEST_IN_OVERVIEW), most)
        return np.linspace(0, duration, count + 1), self.sample(0.0, duration / count, count + 1)

    def sample(self, start: float, spacing: float, count: int) -> ComplexArray:
        """(C, count) p + iq on a uniform grid in [0, T].

        Every chunk of the grid has the same carrier waves up to a phase, so the sum over carriers is a
        matrix product. With many carriers, that is far faster than a call.
        """
        basis = self.basis
        offsets = np.arange(min(count, _CHUNK)) * spacing
        waves = np.exp(1j * np.outer(basis.frequencies, offsets))
        bounds = np.searchsorted(basis.owners, np.arange(basis.controls + 1))
        pulse = np.empty((basis.controls, count), complex)
        for first in range(0, count, _CHUNK):
            length, time = min(_CHUNK, count - first), start + first * spacing
            indices, values = basis.splines_at(time + offsets[:length])
            lowest, highest = indices[0, 0], indices[-1, -1]
            weights = self.weights[:, lowest : highest + 1].T * np.exp(1j * basis.frequencies * time)
            for control in range(basis.controls):
                own = slice(bounds[control], bounds[control + 1])
                by_spline = weights[:, own] @ waves[own, :length]
                picked = by_spline[indices - lowest, np.arange(length)]
                pulse[control, first : first + length] = (picked * values).sum(axis=0)
        return pulse
