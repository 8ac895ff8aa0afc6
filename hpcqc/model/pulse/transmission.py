"""A short impulse response of the envelope that has a measured transmission.

The measurement covers only a band, and its Fourier transform would ring for longer than a gate lasts. So the response
is fitted by least squares: closely where the transitions lie, loosely elsewhere, and no longer than that takes.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from hpcqc.model.pulse.instrument import Measured
from hpcqc.runtime.units import ComplexArray, RealArray

TOLERANCE = 2e-4  # of the root-mean-square error in the band, relative to the transmission
_ABOVE_NOISE = 1.3  # of the longest response's error, below which a shorter one is as good
_BESIDE, _UNMEASURED = 1e-2, 1e-3  # the weights of an error outside the band
_PER_PERIOD = 6, 16  # points of the response, in a period of the band's farthest edge
_MOST_POINTS, _MOST_TAPS = 2000, 600
_DELAYS = -100.0, 1000.0  # ns, between which the group delay is sought. The last is 200 m of cable
_MOST_PEAKS = 64
_SAME_RIPPLE, _SAME_LINE = 1e-9, 1e-5  # shares of the power in the band
_AS_FLAT = 2.0  # times the least ripple


class Transmission(NamedTuple):
    offsets: RealArray  # rad/ns from the rotation, ascending
    values: ComplexArray
    band: tuple[float, float]  # of the offsets that matter

    def within(self, low: float, high: float) -> "Transmission":
        kept = (self.offsets >= low) & (self.offsets <= high)
        return Transmission(self.offsets[kept], self.values[kept], self.band)


def group_delay(measured: Transmission) -> tuple[float, float | None]:
    """The mean group delay in the band, in ns; and another that suits the points as well, but means another line.

    Between the points of a coarse sweep the phase turns many times. So it is unwrapped about each delay τ at which
    |Σ S21·exp(iωτ)| peaks, and the one is taken that leaves the flattest transmission. On an even sweep, delays that
    differ by whole turns between two points leave the same one, and the shortest is taken.
    """
    offsets, values, _ = measured.within(*measured.band)
    weights = np.gradient(offsets)
    delays = []
    for peak in [0.0, *_peak_delays(offsets, weights * values)]:
        phases = np.unwrap(np.angle(values * np.exp(1j * offsets * peak)))
        delays.append(peak - float(np.polyfit(offsets, phases, 1, w=np.abs(values))[0]))
    left = values * np.exp(1j * np.outer(delays, offsets))
    power = weights @ np.abs(values) ** 2
    ripples = 1 - np.abs(left @ weights) ** 2 / (power * weights.sum())
    best = int(np.argmax(ripples <= ripples.min() + _SAME_RIPPLE))
    differences = 1 - np.abs(left @ (weights * left[best].conj())) ** 2 / power**2
    is_alias = np.abs(np.subtract(delays, delays[best])) > math.pi / np.diff(offsets).max()
    is_rival = is_alias & (ripples < _AS_FLAT * ripples[best] + _SAME_RIPPLE) & (differences > _SAME_LINE)
    return delays[best], delays[int(np.argmax(is_rival))] if is_rival.any() else None


def _peak_delays(offsets: RealArray, terms: ComplexArray) -> list[float]:
    """The delays of the highest peaks of |Σ terms·exp(i·offsets·τ)|, with the shortest first."""
    step = math.pi / 2 / np.ptp(offsets)
    side = math.isqrt(int((_DELAYS[1] - _DELAYS[0]) / step)) + 1
    fine, coarse = step * np.arange(side), _DELAYS[0] + side * step * np.arange(side)
    sums = (terms * np.exp(1j * np.outer(coarse, offsets))) @ np.exp(1j * np.outer(offsets, fine))
    heights, delays = np.abs(sums).ravel(), np.add.outer(coarse, fine).ravel()
    peaks = 1 + np.flatnonzero((heights[1:-1] >= heights[:-2]) & (heights[1:-1] > heights[2:]))
    return sorted(delays[peaks[np.argsort(-heights[peaks])[:_MOST_PEAKS]]].tolist(), key=abs)


def impulse_response(measured: Transmission, delay: float, period: float, longest: float) -> tuple[Measured, float]:
    """Without this delay, for samples of this period; and its relative error in the band."""
    from scipy.linalg import solve_toeplitz

    edge = 2 * math.pi / max(map(abs, measured.band))
    spacing = float(np.clip(period / 4, edge / _PER_PERIOD[1], edge / _PER_PERIOD[0]))
    # Points that lie so far apart cannot tell a later echo from an earlier one.
    longest = min(longest, math.pi / np.diff(measured.within(*measured.band).offsets).max())
    most = int(np.clip(longest / spacing, 4, _MOST_TAPS))
    offsets, values, weights, in_band = _points(measured, delay, math.pi / spacing, most)
    # The response is straight between its points, so each is a triangle.
    triangle = np.sinc(offsets * spacing / (2 * math.pi)) ** 2
    waves = triangle[:, None] * np.exp(-1j * spacing * np.outer(offsets, np.arange(-most, most + 1)))
    gram, right = ((weights * one).conj() @ waves for one in (triangle, values))

    def fit(early: int, late: int) -> tuple[ComplexArray, float]:
        own = slice(most - early, most + late + 1)
        taps = solve_toeplitz(gram[most : most + early + late + 1].conj(), right[own].conj())
        squares = np.abs([waves[in_band, own] @ taps - values[in_band], values[in_band]]) ** 2 @ weights[in_band]
        return taps, math.sqrt(squares[0] / squares[1])

    lengths = np.unique(np.rint(np.geomspace(1, most, 20)).astype(int)).tolist()
    spans = sorted((pair for pair in itertools.product(lengths, repeat=2) if sum(pair) <= most), key=sum)
    enough = max(TOLERANCE, _ABOVE_NOISE * min(fit(early, most - early)[1] for early in lengths[:-1]))
    for early, late in [*spans, *((early, most - early) for early in lengths[:-1])]:
        taps, error = fit(early, late)
        if error <= enough:
            break
    return Measured(spacing * np.arange(-early - 1.0, late + 2), np.pad(taps, 1)), error


def _points(
    measured: Transmission, delay: float, reach: float, taps: int
) -> tuple[RealArray, ComplexArray, RealArray, slice]:
    """Offsets out to ± reach, the values without the delay, their weights, and which of them lie in the band.

    Beyond the measurement, its ends are held.
    """
    offsets, values, band = measured.within(-reach, reach)
    stride = math.ceil(len(measured.within(*band).offsets) / _MOST_POINTS)
    inside = (offsets >= band[0]) & (offsets <= band[1])
    kept = np.arange(len(offsets)) % np.where(inside, stride, math.ceil(len(offsets) / _MOST_POINTS)) == 0
    offsets, values = offsets[kept], (values * np.exp(1j * offsets * delay))[kept]
    even = np.linspace(-reach, reach, 2 * taps + 1)
    every = np.sort(np.concatenate([offsets, even[(even < offsets[0]) | (even > offsets[-1])]]))
    in_band = slice(
        np.searchsorted(every, max(band[0], offsets[0])), np.searchsorted(every, min(band[1], offsets[-1]), "right")
    )
    shares = np.where(np.isin(every, offsets), _BESIDE, _UNMEASURED)
    shares[in_band] = 1
    return every, np.interp(every, offsets, values), shares**2 * np.gradient(every), in_band
