"""Quadratic B-splines with carrier waves: p_c + i·q_c = Σ_f e^{iΩ_f t} Σ_k B_k(t)·(α_fk^re + i·α_fk^im).

Held samples are the B-splines of degree zero, on the one carrier 0.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from hpcqc.runtime.units import GHZ, ComplexArray, IndexArray, RealArray

SAME_CARRIER = 1e-8  # rad/ns; carriers are stored to 1e-10 GHz
_CHUNK = 1024  # times worked on at once, which bounds the memory
_FEWEST_IN_OVERVIEW = 1000


def spline_shapes(x: RealArray) -> RealArray:
    """(3, len(x)) the splines that are nonzero between two knots, at these shares of the way."""
    return np.array([(1 - x) ** 2 / 2, 0.5 + x * (1 - x), x**2 / 2])


def in_ghz(carrier: float) -> float:
    """Rounded, so that a resolved job reads well, and gives the very same carrier again."""
    return round(carrier / GHZ, 10) + 0.0


@dataclass(frozen=True)
class PulseBasis:
    """Its D coefficients are ordered [control][carrier][real, imaginary][spline]."""

    duration: float
    splines: int
    carriers: tuple[tuple[float, ...], ...]  # for each control; F in all
    degree: int = 2

    @classmethod
    def of_samples(cls, duration: float, count: int, controls: int) -> Self:
        return cls(duration, count, ((0.0,),) * controls, degree=0)

    def with_carriers(self, added: Sequence[tuple[float, float]]) -> Self:
        """With these after its own, each as its control and its frequency."""
        more = [tuple(GHZ * in_ghz(one) for owner, one in added if owner == c) for c in range(self.controls)]
        return replace(self, carriers=tuple(own + new for own, new in zip(self.carriers, more, strict=True)))

    def is_close(self, other: "PulseBasis") -> bool:
        """Whether the two are the same but for the rounding of stored numbers."""
        is_same_grid = (self.splines, self.degree) == (other.splines, other.degree)
        if not (is_same_grid and np.array_equal(self.carrier_counts, other.carrier_counts)):
            return False
        is_as_long = math.isclose(self.duration, other.duration, rel_tol=1e-12)
        return is_as_long and bool(np.abs(self.frequencies - other.frequencies).max() < SAME_CARRIER)

    @property
    def is_held(self) -> bool:
        return self.degree == 0

    @property
    def intervals(self) -> int:
        """From one knot to the next."""
        return self.splines - self.degree

    @property
    def controls(self) -> int:
        return len(self.carriers)

    @property
    def size(self) -> int:
        return 2 * self.splines * len(self.frequencies)

    @property
    def knot_spacing(self) -> float:
        return self.duration / self.intervals

    @property
    def bandwidth(self) -> float:
        """The detuning that the splines can make up."""
        return math.pi / self.knot_spacing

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

    @cached_property
    def carrier_slices(self) -> list[slice]:
        """Each control's part of the F carriers."""
        return [slice(*ends) for ends in itertools.pairwise([0, *np.cumsum(self.carrier_counts).tolist()])]

    def per_coefficient(self, per_control: RealArray) -> RealArray:
        """(C,) values spread out to (D,)."""
        return np.repeat(per_control[self.owners], 2 * self.splines)

    def sample_count(self, per_period: int) -> int:
        """How many equal intervals resolve the fastest carrier, and the splines, this finely."""
        periods = float(np.abs(self.frequencies).max()) * self.duration / (2 * math.pi) + self.intervals / 2
        return math.ceil(per_period * periods)

    def samples_per_knot(self, per_period: int) -> int:
        return math.ceil(self.sample_count(per_period) / self.intervals)

    def overview(self, per_period: int, most: int) -> RealArray:
        """Uniform times from 0 to T: enough for a smooth curve, but `most` intervals at most."""
        return np.linspace(0, self.duration, min(max(self.sample_count(per_period), _FEWEST_IN_OVERVIEW), most) + 1)

    def by_spline(self, coefficients: RealArray) -> RealArray:
        """(D,) as (splines, 2F), the order in which what acts at one time stands together."""
        return coefficients.reshape(-1, self.splines).T

    def to_complex(self, coefficients: RealArray) -> ComplexArray:
        """(D,) as (F, splines)."""
        parts = coefficients.reshape(-1, 2, self.splines)
        return parts[:, 0] + 1j * parts[:, 1]

    def to_real(self, weights: ComplexArray) -> RealArray:
        """(F, splines) as (D,)."""
        return np.stack([weights.real, weights.imag], axis=1).ravel()

    def splines_at(self, times: RealArray) -> tuple[IndexArray, RealArray]:
        """The indices and the values, both (degree + 1, times), of the splines that are nonzero at times in [0, T]."""
        position = times / self.knot_spacing
        first = np.clip(position.astype(np.intp), 0, self.intervals - 1)
        if self.is_held:
            return first[None], np.ones((1, len(times)))
        return first + np.arange(3)[:, None], spline_shapes(position - first)

    def fit(self, times: RealArray, envelopes: ComplexArray) -> RealArray:
        """(D,) the least-squares coefficients of envelopes (F, times)."""
        from scipy.linalg import solveh_banded  # scipy.interpolate has this fit, but takes long to import.

        indices, values = self.splines_at(times)
        bands, right = np.zeros((3, self.splines)), np.zeros((self.splines, len(envelopes)), complex)
        for own in range(3):
            np.add.at(right, indices[own], (values[own] * envelopes).T)
            for other in range(own, 3):
                bands[other - own] += np.bincount(indices[own], values[own] * values[other], self.splines)
        return self.to_real(solveh_banded(bands, right, lower=True).T)

    def rows(self, control: int, times: RealArray) -> tuple[IndexArray, ComplexArray]:
        """One control's p + iq as a linear map: at each time, the first spline and (times, splines · carriers)."""
        indices, values = self.splines_at(times)
        waves = np.exp(1j * np.outer(times, self.carriers[control]))
        return indices[0], np.asarray(values.T[..., None] * waves[:, None], complex).reshape(len(times), -1)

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

    def blocks(self, per_knot: int, most: int, knots: slice = slice(None)) -> Iterator[tuple[int, ComplexArray]]:
        """Splines' p + iq on a grid of `per_knot` intervals from knot to knot, at most `most` intervals at a time.

        Yields the index of a block's first point, and its values (C, points). Its last point is the next one's first.
        All knots have the same splines and, up to a phase, the same waves, so a block is one matrix product.
        """
        basis, own_knots = self.basis, range(self.basis.intervals)[knots]
        length, spacing = min(per_knot, most), basis.knot_spacing / per_knot
        triples = sliding_window_view(self.weights, 3, axis=1).swapaxes(0, 1)  # (knots, F, 3)
        for knot, offset in itertools.product(own_knots[:: most // length], range(0, per_knot, length)):
            weights, count = triples[knot : min(knot + most // length, own_knots.stop)], min(length, per_knot - offset)
            firsts = (knot + np.arange(len(weights))) * per_knot + offset
            weights = weights * np.exp(1j * np.outer(firsts * spacing, basis.frequencies))[..., None]
            tones = _tones(basis, per_knot, offset, count)
            block = np.empty((basis.controls, len(weights) * count + 1), complex)
            for values, own in zip(block, basis.carrier_slices, strict=True):
                by_knot = weights[:, own].reshape(len(weights), -1) @ tones[own].reshape(-1, count + 1)
                values[:-1], values[-1] = by_knot[:, :-1].ravel(), by_knot[-1, -1]
            yield int(firsts[0]), block

    def sample(self, start: float, spacing: float, count: int) -> ComplexArray:
        """(C, count) p + iq on a uniform grid in [0, T].

        Every chunk of the grid has the same carrier waves up to a phase, so the sum over carriers is a
        matrix product. With many carriers, that is far faster than a call.
        """
        basis = self.basis
        if basis.is_held:
            return self(start + spacing * np.arange(count))
        offsets = np.arange(min(count, _CHUNK)) * spacing
        waves = np.exp(1j * np.outer(basis.frequencies, offsets))
        pulse = np.empty((basis.controls, count), complex)
        for first in range(0, count, _CHUNK):
            length, time = min(_CHUNK, count - first), start + first * spacing
            indices, values = basis.splines_at(time + offsets[:length])
            lowest, highest = indices[0, 0], indices[-1, -1]
            weights = self.weights[:, lowest : highest + 1].T * np.exp(1j * basis.frequencies * time)
            for control, own in enumerate(basis.carrier_slices):
                by_spline = weights[:, own] @ waves[own, :length]
                picked = by_spline[indices - lowest, np.arange(length)]
                pulse[control, first : first + length] = (picked * values).sum(axis=0)
        return pulse


class Recording(NamedTuple):
    """A waveform at equal spacing from time 0."""

    values: ComplexArray  # (C, n)
    period: float
    is_staircase: bool  # each value for one period; or else they are points of a smooth curve

    @property
    def duration(self) -> float:
        return float(self.period * (self.values.shape[1] - (not self.is_staircase)))

    def means(self, period: float, count: int) -> ComplexArray:
        """(C, count) as samples of another period. Beyond its end, the waveform is zero."""
        edges, own = np.arange(count + 1) * period, np.arange(self.values.shape[1] + 1) * self.period
        if not self.is_staircase:
            return np.array([np.interp(edges[1:] - period / 2, own[:-1], row, right=0) for row in self.values])
        areas = [np.interp(edges, own, np.append(0, row.cumsum())) for row in self.values]
        return np.asarray(np.diff(areas) * (self.period / period), complex)

    def nodes(self, fastest: float) -> tuple[RealArray, RealArray, ComplexArray]:
        """Times, weights and values (C, times) that integrate it against a wave of this frequency."""
        starts = np.arange(self.values.shape[1], dtype=np.float64) * self.period
        if not self.is_staircase:
            return starts, np.ones(len(starts)), self.values
        places, weights = np.polynomial.legendre.leggauss(min(2 + int(fastest * self.period), 100))
        times = np.add.outer(starts, (places + 1) * self.period / 2).ravel()
        return times, np.tile(weights, len(starts)), np.repeat(self.values, len(places), axis=1)


# Every Newton step looks for peaks on one grid, and on many ranks this would be most of that.
@functools.lru_cache(maxsize=2)
def _tones(basis: PulseBasis, per_knot: int, offset: int, count: int) -> ComplexArray:
    """(F, 3, count + 1) the waves from a phase of 0, times a knot's splines from this point on."""
    rates, side = 1j * basis.frequencies[:, None, None] * (basis.knot_spacing / per_knot), math.isqrt(count) + 1
    waves = np.exp(rates * (side * np.arange(side))[:, None]) * np.exp(rates * np.arange(side))
    shapes = spline_shapes((offset + np.arange(count + 1)) / per_knot)
    return np.asarray(waves.reshape(len(waves), 1, -1)[..., : count + 1] * shapes)
