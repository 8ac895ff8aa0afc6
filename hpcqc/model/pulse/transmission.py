"""A short impulse response of the envelope that has a measured transmission.

The measurement covers only a band, and its Fourier transform would ring for longer than a gate lasts. So the response
is fitted by least squares: closely where the transitions lie, loosely elsewhere, and no longer than that takes.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from hpcqc.model.pulse.responses import Measured
from hpcqc.runtime.units import ComplexArray, RealArray

TOLERANCE = 2e-4  # of the root-mean-square error in the band, relative to the transmission
_ABOVE_NOISE = 1.3  # times the longest response's error, below which a shorter one is as good
_WEIGHT_BESIDE_BAND = 1e-2  # of an error at a measured point outside the band
_WEIGHT_UNMEASURED = 1e-3  # of an error beyond the measurement
_MOST_POINTS = 2000  # of the measurement that are fitted, in the band and again beside it
_MOST_TAPS = 600

_DELAY_RANGE = -100.0, 1000.0  # ns, in which the group delay is sought. The last is 200 m of cable
_MOST_PEAKS = 64
# As shares of the power in the band:
_SAME_RIPPLE = 1e-9  # Two delays whose ripples differ by less leave equally flat transmissions.
_SAME_LINE = 1e-5  # Two transmissions that differ by less mean the same line.


class Transmission(NamedTuple):
    """A line's measured S21, against the offset from its local oscillator."""

    offsets: RealArray  # in rad/ns, ascending
    values: ComplexArray
    band: tuple[float, float]  # the lowest and the highest offset that matters

    def within(self, low: float, high: float) -> "Transmission":
        is_kept = (self.offsets >= low) & (self.offsets <= high)
        return Transmission(self.offsets[is_kept], self.values[is_kept], self.band)


def group_delay(measured: Transmission) -> tuple[float, float | None]:
    """The mean group delay in the band, in ns; and any other that suits the points as well, but means another line.

    Between the points of a coarse sweep the phase turns many times. So it is unwrapped about each delay τ at which
    |Σ S21·exp(iωτ)| peaks, and the one is taken that leaves the flattest transmission. On an even sweep, delays that
    differ by whole turns between two points leave the same one, and the shortest is taken.
    """
    offsets, values, _ = measured.within(*measured.band)
    weights = np.gradient(offsets)
    delays = []
    for peak in [0.0, *_peak_delays(offsets, weights * values)]:
        phases = np.unwrap(np.angle(values * np.exp(1j * offsets * peak)))
        slope, _ = np.polyfit(offsets, phases, 1, w=np.abs(values))
        delays.append(peak - float(slope))

    # A ripple is the share of the power that is not in a constant, once a delay is taken out.
    undelayed = values * np.exp(1j * np.outer(delays, offsets))
    power = weights @ np.abs(values) ** 2
    ripples = 1 - np.abs(undelayed @ weights) ** 2 / (power * weights.sum())
    best = int(np.argmax(ripples <= ripples.min() + _SAME_RIPPLE))

    differences = 1 - np.abs(undelayed @ (weights * undelayed[best].conj())) ** 2 / power**2
    is_alias = np.abs(np.subtract(delays, delays[best])) > math.pi / np.diff(offsets).max()
    is_nearly_as_flat = ripples < 2 * ripples[best] + _SAME_RIPPLE
    rivals = np.flatnonzero(is_alias & is_nearly_as_flat & (differences > _SAME_LINE))
    return delays[best], delays[rivals[0]] if len(rivals) else None


def _peak_delays(offsets: RealArray, terms: ComplexArray) -> list[float]:
    """The delays τ of the highest peaks of |Σ terms·exp(i·offsets·τ)|, with the shortest first."""
    earliest, latest = _DELAY_RANGE
    step = math.pi / 2 / np.ptp(offsets)
    # Each delay is the sum of a coarse and a fine one, which makes all the sums one matrix product.
    side = math.isqrt(int((latest - earliest) / step)) + 1
    fine = step * np.arange(side)
    coarse = earliest + side * step * np.arange(side)
    sums = (terms * np.exp(1j * np.outer(coarse, offsets))) @ np.exp(1j * np.outer(offsets, fine))
    heights = np.abs(sums).ravel()
    delays = np.add.outer(coarse, fine).ravel()
    peaks = 1 + np.flatnonzero((heights[1:-1] >= heights[:-2]) & (heights[1:-1] > heights[2:]))
    highest = peaks[np.argsort(-heights[peaks])[:_MOST_PEAKS]]
    return sorted(delays[highest].tolist(), key=abs)


def impulse_response(measured: Transmission, delay: float, period: float, longest: float) -> tuple[Measured, float]:
    """Fit the response without this delay, for samples of this period. Returns it and its relative error in the band.

    It lasts at most `longest`. All times are in ns.
    """
    from scipy.linalg import solve_toeplitz

    edge_period = 2 * math.pi / max(map(abs, measured.band))
    spacing = float(np.clip(period / 4, edge_period / 16, edge_period / 6))
    # Points that lie so far apart cannot tell a later echo from an earlier one.
    longest = min(longest, math.pi / np.diff(measured.within(*measured.band).offsets).max())
    most = int(np.clip(longest / spacing, 4, _MOST_TAPS))
    offsets, values, weights, in_band = _fitting_points(measured, delay, math.pi / spacing, most)

    # The response is straight between its points, so each tap is a triangle. These are their spectra.
    triangle = np.sinc(offsets * spacing / (2 * math.pi)) ** 2
    spectra = triangle[:, None] * np.exp(-1j * spacing * np.outer(offsets, np.arange(-most, most + 1)))
    # The normal equations are Toeplitz, and those of every shorter response are a part of them.
    gram_row = (weights * triangle) @ spectra
    right = (weights * values).conj() @ spectra

    def fit(early: int, late: int) -> tuple[ComplexArray, float]:
        """Fit so many taps before time 0 and so many after it."""
        used = slice(most - early, most + late + 1)
        taps = solve_toeplitz(gram_row[most : most + early + late + 1].conj(), right[used].conj())
        misfit = spectra[in_band, used] @ taps - values[in_band]
        error, power = np.abs([misfit, values[in_band]]) ** 2 @ weights[in_band]
        return taps, math.sqrt(error / power)

    lengths = np.unique(np.rint(np.geomspace(1, most, 20)).astype(int)).tolist()
    longest_spans = [(early, most - early) for early in lengths[:-1]]
    spans = sorted((span for span in itertools.product(lengths, repeat=2) if sum(span) <= most), key=sum)
    least_error = min(fit(early, late)[1] for early, late in longest_spans)
    for early, late in spans + longest_spans:
        taps, error = fit(early, late)
        if error <= max(TOLERANCE, _ABOVE_NOISE * least_error):
            break
    return Measured(spacing * np.arange(-early - 1.0, late + 2), np.pad(taps, 1)), error


def _fitting_points(
    measured: Transmission, delay: float, reach: float, taps: int
) -> tuple[RealArray, ComplexArray, RealArray, slice]:
    """Offsets out to ± reach, the values there without the delay, their weights, and which of them lie in the band.

    Beyond the measurement, its ends are held.
    """
    offsets, values, (low, high) = measured.within(-reach, reach)
    stride_in_band = math.ceil(len(measured.within(low, high).offsets) / _MOST_POINTS)
    stride_beside = math.ceil(len(offsets) / _MOST_POINTS)
    strides = np.where((offsets >= low) & (offsets <= high), stride_in_band, stride_beside)
    is_kept = np.arange(len(offsets)) % strides == 0
    values = (values * np.exp(1j * offsets * delay))[is_kept]
    offsets = offsets[is_kept]

    even = np.linspace(-reach, reach, 2 * taps + 1)
    unmeasured = even[(even < offsets[0]) | (even > offsets[-1])]
    points = np.sort(np.concatenate([offsets, unmeasured]))
    first = np.searchsorted(points, max(low, offsets[0]))
    stop = np.searchsorted(points, min(high, offsets[-1]), "right")
    importance = np.where(np.isin(points, offsets), _WEIGHT_BESIDE_BAND, _WEIGHT_UNMEASURED)
    importance[first:stop] = 1
    return points, np.interp(points, offsets, values), importance**2 * np.gradient(points), slice(first, stop)
