"""The peak of |p| and |q| over continuous time, by branch and bound.

Between two samples δ apart, a function with |f''| ≤ M exceeds the larger of them by at most M·δ²/8. Intervals
that could still hold the peak are halved until that slack vanishes, so the result is a bound, not an estimate.
"""

import numpy as np

from hpcqc.model.pulse import Pulse
from hpcqc.units import ComplexArray, RealArray

_SAMPLES_PER_PERIOD = 16
_CHUNK = 1 << 16
_RELATIVE_SLACK = 1e-10
# A pulse that is flat at its peak keeps every interval in play. The bound is then looser, and still a bound.
_MOST_INTERVALS = 1 << 16


def peak_amplitudes(pulse: Pulse, knots: slice = slice(None)) -> RealArray:
    """(C,) an upper bound on max(|p|, |q|) between these knots, as a rule within 1e-10 of it."""
    per_knot = pulse.basis.samples_per_knot(_SAMPLES_PER_PERIOD)
    spacing = pulse.basis.knot_spacing / per_knot
    curvatures = _curvature_bounds(pulse)
    peaks = np.zeros(pulse.basis.controls)
    for first, block in pulse.blocks(per_knot, _CHUNK, knots):
        heights = _height(block)
        for control, height in enumerate(heights):
            intervals = np.array([(first + np.arange(len(height) - 1)) * spacing, height[:-1], height[1:]])
            peaks[control] = _narrow(pulse, control, intervals, spacing, curvatures[control], peaks[control])
    return peaks


def scaled_into(pulse: Pulse, limits: RealArray, peaks: RealArray | None = None) -> tuple[RealArray, float]:
    """The coefficients, with any control that passes its limit (C,) scaled down; and the peak as a share of it."""
    peaks = peak_amplitudes(pulse) if peaks is None else peaks
    factors = np.where(peaks > limits, (1 - 1e-8) * limits / np.maximum(peaks, limits), 1.0)
    return pulse.coefficients * pulse.basis.per_coefficient(factors), float((peaks / limits).max())


def _height(values: ComplexArray) -> RealArray:
    return np.maximum(np.abs(values.real), np.abs(values.imag))


def _curvature_bounds(pulse: Pulse) -> RealArray:
    """(C,) a bound on |(p + iq)''|. A spline and its derivatives lie within their coefficients' hulls."""
    basis = pulse.basis
    value, slope, bend = (
        np.abs(np.diff(pulse.weights, order)).max(axis=1) / basis.knot_spacing**order for order in range(3)
    )
    rate = np.abs(basis.frequencies)
    return np.bincount(basis.owners, rate**2 * value + 2 * rate * slope + bend).astype(float)


def _narrow(pulse: Pulse, control: int, intervals: RealArray, width: float, curvature: float, peak: float) -> float:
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
        width /= 2
        middle = _height(pulse(starts + width)[control])
        intervals = np.hstack([[starts, left, middle], [starts + width, middle, right]])
