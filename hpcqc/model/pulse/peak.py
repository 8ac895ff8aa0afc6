"""The peak of a spline pulse over continuous time, by branch and bound.

Between two samples δ apart, a pulse with |(p + iq)''| ≤ M strays from the chord by at most M·δ²/8. So a convex height,
of slope 1 at most, exceeds the larger of theirs by no more than that. Intervals that could still hold the peak are
cut up until that slack vanishes, so the result is a bound, not an estimate.
"""

import functools
from collections.abc import Callable

import numpy as np

from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.model.pulse.splines import Pulse
from hpcqc.runtime.units import ComplexArray, RealArray

Height = Callable[[int, ComplexArray], RealArray]  # of one control's values

_SAMPLES_PER_PERIOD = 16
_CHUNK = 1 << 16
_FEW_INTERVALS, _MOST_PARTS = 16, 16  # For a few, a round takes as long however many points it has.
_RELATIVE_SLACK = 1e-10
# A pulse that is flat at its peak keeps every interval in play. The bound is then looser, and still a bound.
_MOST_INTERVALS = 1 << 16


def larger_part(control: int, values: ComplexArray) -> RealArray:
    return np.maximum(np.abs(values.real), np.abs(values.imag))


def modulus(control: int, values: ComplexArray) -> RealArray:
    return np.abs(values)


def peak_amplitudes(pulse: Pulse, knots: slice = slice(None), height: Height = larger_part) -> RealArray:
    """(C,) an upper bound on the height between these knots, as a rule within 1e-10 of it."""
    per_knot = pulse.basis.samples_per_knot(_SAMPLES_PER_PERIOD)
    spacing = pulse.basis.knot_spacing / per_knot
    curvatures = _curvature_bounds(pulse)
    peaks = np.zeros(pulse.basis.controls)

    def height_at(control: int, times: RealArray) -> RealArray:
        return height(control, pulse(times)[control])

    for first, block in pulse.blocks(per_knot, _CHUNK, knots):
        for control, values in enumerate(block):
            heights, at = height(control, values), functools.partial(height_at, control)
            intervals = np.array([(first + np.arange(len(heights) - 1)) * spacing, heights[:-1], heights[1:]])
            peaks[control] = _narrow(at, intervals, spacing, curvatures[control], peaks[control])
    return peaks


def peak_shares(pulse: Pulse, limits: AmplitudeLimits, knots: slice = slice(None)) -> RealArray:
    """(C,) the bound on how far each control goes towards its limits."""
    margins = limits.margins
    return peak_amplitudes(pulse, knots, lambda c, values: margins[c] * limits.shares(values, c).max(axis=0)) / margins


def _curvature_bounds(pulse: Pulse) -> RealArray:
    """(C,) a bound on |(p + iq)''|. A spline and its derivatives lie within their coefficients' hulls."""
    basis = pulse.basis
    value, slope, bend = (
        np.abs(np.diff(pulse.weights, order)).max(axis=1) / basis.knot_spacing**order for order in range(3)
    )
    rate = np.abs(basis.frequencies)
    return np.bincount(basis.owners, rate**2 * value + 2 * rate * slope + bend).astype(float)


def _narrow(
    height_at: Callable[[RealArray], RealArray], intervals: RealArray, width: float, curvature: float, peak: float
) -> float:
    """Bound one control on intervals (3, n) of a start and the heights at both ends; at least `peak`."""
    while True:
        ends = intervals[1:].max(axis=0)
        peak = max(peak, ends.max())
        slack = curvature * width**2 / 8
        starts, left, right = intervals[:, ends + slack > peak]
        if not len(starts):
            return peak
        if slack <= _RELATIVE_SLACK * peak or len(starts) > _MOST_INTERVALS:
            return float(ends.max() + slack)
        parts = _MOST_PARTS if len(starts) <= _FEW_INTERVALS else 2
        width /= parts
        times = starts + width * np.arange(parts)[:, None]
        heights = np.vstack([left, height_at(times[1:].ravel()).reshape(parts - 1, -1), right])
        intervals = np.array([times, heights[:-1], heights[1:]]).reshape(3, -1)
