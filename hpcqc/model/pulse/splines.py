"""Quadratic B-splines with carrier waves: p_c + i·q_c = Σ_f e^{iΩ_f t} Σ_k B_k(t)·(α_fk^re + i·α_fk^im).

Held samples are the B-splines of degree zero, on the one carrier 0. Times are in ns, and all else is in rad/ns.

C controls have F carriers in all. A carrier's complex weights have a real and an imaginary part, and these are the
basis's 2F *components*. So there are D = 2F·splines real coefficients.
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


def spline_shapes(x: RealArray) -> RealArray:
    """The values (3, len(x)) of the splines that are nonzero between two knots, at these shares of the way."""
    return np.array([(1 - x) ** 2 / 2, 0.5 + x * (1 - x), x**2 / 2])


def in_ghz(carrier: float) -> float:
    """A carrier in GHz, rounded so that a resolved job reads well and gives the very same carrier again."""
    return round(carrier / GHZ, 10) + 0.0  # The sum turns −0 into 0.


def indices_inside(times: RealArray, duration: float) -> IndexArray:
    """The indices of the times that lie in [0, T]. A slack keeps a grid's last time inside when it is rounded up."""
    return np.flatnonzero(np.abs(times / duration - 0.5) <= 0.5 + 1e-12)


@dataclass(frozen=True)
class PulseBasis:
    """Uniform splines on carriers. The D coefficients are ordered [control][carrier][real, imaginary][spline]."""

    duration: float
    splines: int
    carriers: tuple[tuple[float, ...], ...]  # for each control; F in all
    degree: int = 2

    @classmethod
    def of_samples(cls, duration: float, count: int, controls: int) -> Self:
        return cls(duration, count, ((0.0,),) * controls, degree=0)

    def with_carriers(self, added: Sequence[tuple[float, float]]) -> Self:
        """The basis with these carriers after its own. Each is given as its control and its frequency."""
        carriers = [list(listed) for listed in self.carriers]
        for control, frequency in added:
            carriers[int(control)].append(GHZ * in_ghz(frequency))
        return replace(self, carriers=tuple(map(tuple, carriers)))

    def of_control(self, control: int) -> Self:
        """The basis of one control alone."""
        return replace(self, carriers=(self.carriers[control],))

    def is_close(self, other: "PulseBasis") -> bool:
        """Whether the two are the same but for the rounding of stored numbers."""
        is_same_grid = (self.splines, self.degree) == (other.splines, other.degree)
        if not (is_same_grid and np.array_equal(self.carrier_counts, other.carrier_counts)):
            return False
        is_as_long = math.isclose(self.duration, other.duration, rel_tol=1e-12)
        return is_as_long and bool(np.abs(self.frequencies - other.frequencies).max() < SAME_CARRIER)

    @property
    def is_held(self) -> bool:
        """Whether its coefficients are samples, each of which is held for one interval."""
        return self.degree == 0

    @property
    def intervals(self) -> int:
        """The number of intervals between its knots."""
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
    def middles(self) -> RealArray:
        """The time (splines,) at which each spline is largest. A quadratic one's first and last lie outside [0, T]."""
        return (np.arange(self.splines) + 0.5 - self.degree / 2) * self.knot_spacing

    @property
    def bandwidth(self) -> float:
        """The detuning that the splines can make up."""
        return math.pi / self.knot_spacing

    @cached_property
    def frequencies(self) -> RealArray:
        """The frequency (F,) of every carrier."""
        return np.array([frequency for control in self.carriers for frequency in control], float)

    @cached_property
    def owners(self) -> IndexArray:
        """The control (F,) of each carrier."""
        return np.repeat(np.arange(self.controls), self.carrier_counts)

    @property
    def carrier_counts(self) -> IndexArray:
        """The number (C,) of carriers that each control has."""
        return np.array([len(control) for control in self.carriers])

    @cached_property
    def carrier_slices(self) -> list[slice]:
        """Each control's part of the F carriers."""
        edges = [0, *np.cumsum(self.carrier_counts).tolist()]
        return [slice(start, stop) for start, stop in itertools.pairwise(edges)]

    def zero_carrier(self, control: int) -> int:
        """The place among the F carriers of this control's carrier 0, which plays its constant part."""
        return int(self.carrier_slices[control].start) + self.carriers[control].index(0.0)

    def per_coefficient(self, per_control: RealArray) -> RealArray:
        """Repeat each control's value (C,) for all of its coefficients (D,)."""
        return np.repeat(per_control[self.owners], 2 * self.splines)

    def sample_count(self, per_period: int) -> int:
        """How many equal intervals resolve the fastest carrier, and the splines, this finely."""
        periods = float(np.abs(self.frequencies).max()) * self.duration / (2 * math.pi) + self.intervals / 2
        return math.ceil(per_period * periods)

    def samples_per_knot(self, per_period: int) -> int:
        return math.ceil(self.sample_count(per_period) / self.intervals)

    def overview(self, per_period: int, most: int) -> RealArray:
        """Uniform times from 0 to T: enough for a smooth curve, but `most` intervals at most."""
        smooth = max(self.sample_count(per_period), 1000)
        return np.linspace(0, self.duration, min(smooth, most) + 1)

    def by_spline(self, coefficients: RealArray) -> RealArray:
        """View coefficients (D,) as (splines, 2F), the order in which what acts at one time stands together."""
        return coefficients.reshape(-1, self.splines).T

    def to_complex(self, coefficients: RealArray) -> ComplexArray:
        """Turn coefficients (D,) into complex weights (F, splines)."""
        parts = coefficients.reshape(-1, 2, self.splines)
        return parts[:, 0] + 1j * parts[:, 1]

    def to_real(self, weights: ComplexArray) -> RealArray:
        """Turn complex weights (F, splines) into coefficients (D,)."""
        return np.stack([weights.real, weights.imag], axis=1).ravel()

    def splines_at(self, times: RealArray) -> tuple[IndexArray, RealArray]:
        """The indices and the values, both (degree + 1, times), of the splines that are nonzero at times in [0, T]."""
        position = times / self.knot_spacing
        first = np.clip(position.astype(np.intp), 0, self.intervals - 1)
        if self.is_held:
            return first[None], np.ones((1, len(times)))
        return first + np.arange(3)[:, None], spline_shapes(position - first)

    def fit(self, times: RealArray, envelopes: ComplexArray) -> RealArray:
        """Fit coefficients (D,) to envelopes (F, times) by least squares."""
        # scipy.interpolate has this fit, but would add a quarter to the time that a small command spends importing.
        from scipy.linalg import solveh_banded

        indices, values = self.splines_at(times)
        gram_bands = np.zeros((3, self.splines))
        right = np.zeros((self.splines, len(envelopes)), complex)
        for j in range(3):
            np.add.at(right, indices[j], (values[j] * envelopes).T)
            for k in range(j, 3):
                gram_bands[k - j] += np.bincount(indices[j], values[j] * values[k], self.splines)
        return self.to_real(solveh_banded(gram_bands, right, lower=True).T)

    def rows(self, control: int, times: RealArray) -> tuple[IndexArray, ComplexArray]:
        """The nonzero entries of the matrix that takes one control's weights to its p + iq at these times.

        Returns the first spline (times,) that is nonzero, and the entries (times, (degree + 1)·carriers) from it on.
        """
        indices, values = self.splines_at(times)
        waves = np.exp(1j * np.outer(times, self.carriers[control]))
        entries = np.asarray(values.T[..., None] * waves[:, None], complex)
        return indices[0], entries.reshape(len(times), -1)

    def fitting_times(self) -> RealArray:
        """Times inside (0, T) that are dense enough for `fit`."""
        count = 8 * self.splines
        return (np.arange(count) + 0.5) * (self.duration / count)


@dataclass(frozen=True, eq=False)
class Pulse:
    """The p + iq of every control, as a function of time."""

    basis: PulseBasis
    coefficients: RealArray  # (D,)

    @cached_property
    def weights(self) -> ComplexArray:
        """The coefficients as complex weights (F, splines)."""
        return self.basis.to_complex(self.coefficients)

    def of_control(self, control: int) -> "Pulse":
        """The pulse of one control alone."""
        basis = self.basis
        return Pulse(basis.of_control(control), basis.to_real(self.weights[basis.carrier_slices[control]]))

    def envelopes(self, times: RealArray) -> ComplexArray:
        """The envelope (F, times) that multiplies each carrier wave, at times in [0, T]."""
        indices, values = self.basis.splines_at(times)
        return np.asarray((self.weights[:, indices] * values).sum(axis=1))

    def __call__(self, times: ArrayLike) -> ComplexArray:
        """The values (C, times) of p + iq, which are zero outside [0, T]."""
        basis = self.basis
        flat = np.asarray(times, float).ravel()
        pulse = np.zeros((basis.controls, len(flat)), complex)
        inside = indices_inside(flat, basis.duration)
        first_carriers = np.searchsorted(basis.owners, np.arange(basis.controls))
        for start in range(0, len(inside), _CHUNK):
            chunk = inside[start : start + _CHUNK]
            tones = self.envelopes(flat[chunk]) * np.exp(1j * np.outer(basis.frequencies, flat[chunk]))
            pulse[:, chunk] = np.add.reduceat(tones, first_carriers)
        return pulse.reshape(basis.controls, *np.shape(times))

    def blocks(self, per_knot: int, most: int, knots: slice = slice(None)) -> Iterator[tuple[int, ComplexArray]]:
        """Splines' p + iq on a grid of `per_knot` intervals from knot to knot, at most `most` intervals at a time.

        Yields the index of a block's first point, and its values (C, points). Its last point is the next one's first.
        All knots have the same splines and, up to a phase, the same waves, so a block is one matrix product.
        """
        basis = self.basis
        knot_range = range(basis.intervals)[knots]
        spacing = basis.knot_spacing / per_knot
        # A block is several whole knot intervals, or else a part of one.
        points_in_knot = min(per_knot, most)
        knots_in_block = most // points_in_knot
        triples = sliding_window_view(self.weights, 3, axis=1).swapaxes(0, 1)  # (knots, F, 3)
        for knot, offset in itertools.product(knot_range[::knots_in_block], range(0, per_knot, points_in_knot)):
            count = min(points_in_knot, per_knot - offset)
            weights = triples[knot : min(knot + knots_in_block, knot_range.stop)]
            first_points = (knot + np.arange(len(weights))) * per_knot + offset
            weights = weights * np.exp(1j * np.outer(first_points * spacing, basis.frequencies))[..., None]
            tones = _tones(basis, per_knot, offset, count)
            block = np.empty((basis.controls, len(weights) * count + 1), complex)
            for values, carriers in zip(block, basis.carrier_slices, strict=True):
                by_knot = weights[:, carriers].reshape(len(weights), -1) @ tones[carriers].reshape(-1, count + 1)
                values[:-1] = by_knot[:, :-1].ravel()
                values[-1] = by_knot[-1, -1]
            yield int(first_points[0]), block

    def sample(self, start: float, spacing: float, count: int) -> ComplexArray:
        """The values (C, count) of p + iq on a uniform grid in [0, T].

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
            length = min(_CHUNK, count - first)
            time = start + first * spacing
            indices, values = basis.splines_at(time + offsets[:length])
            lowest = indices[0, 0]
            highest = indices[-1, -1]
            weights = self.weights[:, lowest : highest + 1].T * np.exp(1j * basis.frequencies * time)
            for control, carriers in enumerate(basis.carrier_slices):
                by_spline = weights[:, carriers] @ waves[carriers, :length]
                nonzero = by_spline[indices - lowest, np.arange(length)]
                pulse[control, first : first + length] = (nonzero * values).sum(axis=0)
        return pulse


# Every Newton step looks for peaks on one grid, and on many ranks this would be most of that.
@functools.lru_cache(maxsize=2)
def _tones(basis: PulseBasis, per_knot: int, offset: int, count: int) -> ComplexArray:
    """The products (F, 3, count + 1) of the carrier waves and a knot's three splines, from its point `offset` on.

    The waves start with a phase of 0.
    """
    exponents = 1j * basis.frequencies[:, None, None] * (basis.knot_spacing / per_knot)
    # Each wave is the product of a coarse and a fine one, which takes far fewer exponentials.
    side = math.isqrt(count) + 1
    coarse = np.exp(exponents * (side * np.arange(side))[:, None])
    fine = np.exp(exponents * np.arange(side))
    waves = (coarse * fine).reshape(len(exponents), 1, -1)[..., : count + 1]
    return np.asarray(waves * spline_shapes((offset + np.arange(count + 1)) / per_knot))


class Recording(NamedTuple):
    """A waveform at equal spacing from time 0."""

    values: ComplexArray  # (C, n)
    period: float
    is_staircase: bool  # whether each value holds for one period; or else they are points of a smooth curve

    @property
    def duration(self) -> float:
        count = self.values.shape[1]
        return float(self.period * (count if self.is_staircase else count - 1))

    def means(self, period: float, count: int) -> ComplexArray:
        """Resample it (C, count) at another period. Beyond its end, the waveform is zero.

        A staircase gives its mean over each new period, and a smooth curve its value in the middle.
        """
        new_edges = np.arange(count + 1) * period
        old_edges = np.arange(self.values.shape[1] + 1) * self.period
        if not self.is_staircase:
            midpoints = new_edges[1:] - period / 2
            return np.array([np.interp(midpoints, old_edges[:-1], row, right=0) for row in self.values])
        areas = [np.interp(new_edges, old_edges, np.append(0, row.cumsum())) for row in self.values]
        return np.asarray(np.diff(areas) * (self.period / period), complex)

    def nodes(self, fastest: float) -> tuple[RealArray, RealArray, ComplexArray]:
        """The times, weights and values (C, times) of a quadrature of it against waves up to this frequency."""
        starts = np.arange(self.values.shape[1], dtype=np.float64) * self.period
        if not self.is_staircase:
            return starts, np.ones(len(starts)), self.values
        order = min(2 + int(fastest * self.period), 100)
        nodes, weights = np.polynomial.legendre.leggauss(order)
        times = np.add.outer(starts, (nodes + 1) * self.period / 2).ravel()
        return times, np.tile(weights, len(starts)), np.repeat(self.values, order, axis=1)
