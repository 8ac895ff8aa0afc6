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

# The measure whose peak is sought, such as the modulus. It takes a control's number and values of its p + iq.
Height = Callable[[int, ComplexArray], RealArray]

_SAMPLES_PER_PERIOD = 16
# The samples in a period, and the most in all, of an overview that shows a pulse's peaks to some 2%.
ROUGH_SAMPLING = _SAMPLES_PER_PERIOD, 200_000
_CHUNK = 1 << 16  # intervals of the first grid that are held at once
# Up to so many intervals are each cut into so many parts and not into two, since a call's overhead outweighs its work.
_FEW_INTERVALS = 16
_RELATIVE_SLACK = 1e-10
# A pulse that is flat at its peak keeps every interval in play. The bound is then looser, and still a bound.
_MOST_INTERVALS = 1 << 16


def larger_part(control: int, values: ComplexArray) -> RealArray:
    """The larger of |p| and |q|, as a `Height`."""
    return np.maximum(np.abs(values.real), np.abs(values.imag))


def modulus(control: int, values: ComplexArray) -> RealArray:
    """|p + iq|, as a `Height`."""
    return np.abs(values)


def peak_amplitudes(pulse: Pulse, knots: slice = slice(None), height: Height = larger_part) -> RealArray:
    """An upper bound (C,) on each control's height between these knots, as a rule within 1e-10 of its peak."""
    per_knot = pulse.basis.samples_per_knot(_SAMPLES_PER_PERIOD)
    spacing = pulse.basis.knot_spacing / per_knot
    curvatures = _curvature_bounds(pulse)
    peaks = np.zeros(pulse.basis.controls)

    def height_at(control: int, times: RealArray) -> RealArray:
        return height(control, pulse(times)[control])

    for first, block in pulse.blocks(per_knot, _CHUNK, knots):
        starts = (first + np.arange(block.shape[1] - 1)) * spacing
        for control, values in enumerate(block):
            heights = height(control, values)
            intervals = np.array([starts, heights[:-1], heights[1:]])
            of_control = functools.partial(height_at, control)
            peaks[control] = _branch_and_bound(of_control, intervals, spacing, curvatures[control], peaks[control])
    return peaks


def peak_shares(pulse: Pulse, limits: AmplitudeLimits, knots: slice = slice(None)) -> RealArray:
    """An upper bound (C,) on each control's largest share of its limits between these knots."""
    margins = limits.margins

    def height(control: int, values: ComplexArray) -> RealArray:
        """The margin scales the share such that its slope is at most 1."""
        return np.asarray(margins[control] * limits.shares(values, control).max(axis=0))

    return peak_amplitudes(pulse, knots, height) / margins


def _curvature_bounds(pulse: Pulse) -> RealArray:
    """A bound (C,) on |(p + iq)''|. A spline and its derivatives lie within their coefficients' convex hulls."""
    basis = pulse.basis

    def envelope_bound(order: int) -> RealArray:
        return np.asarray(np.abs(np.diff(pulse.weights, order)).max(axis=1) / basis.knot_spacing**order)

    rates = np.abs(basis.frequencies)
    by_carrier = rates**2 * envelope_bound(0) + 2 * rates * envelope_bound(1) + envelope_bound(2)
    return np.bincount(basis.owners, by_carrier).astype(float)


def _branch_and_bound(
    height_at: Callable[[RealArray], RealArray], intervals: RealArray, width: float, curvature: float, peak: float
) -> float:
    """Bound one control's height on intervals of this width, or give `peak` if that is higher.

    The rows of `intervals` (3, n) are their starts, the heights there, and the heights at their ends.
    """
    while True:
        higher_ends = intervals[1:].max(axis=0)
        peak = max(peak, higher_ends.max())
        slack = curvature * width**2 / 8
        starts, left, right = intervals[:, higher_ends + slack > peak]
        if not len(starts):
            return peak
        if slack <= _RELATIVE_SLACK * peak or len(starts) > _MOST_INTERVALS:
            return float(higher_ends.max() + slack)
        parts = _FEW_INTERVALS if len(starts) <= _FEW_INTERVALS else 2
        width /= parts
        times = starts + width * np.arange(parts)[:, None]
        inner = height_at(times[1:].ravel()).reshape(parts - 1, -1)
        heights = np.vstack([left, inner, right])
        intervals = np.array([times, heights[:-1], heights[1:]]).reshape(3, -1)
