"""A waveform's rows, at any times, as a recording at equal spacing."""

import math

import numpy as np

from hpcqc.model.pulse.splines import Recording
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import ComplexArray, RealArray

_MOST_ROUNDING = 0.2  # of a period
_SIX_DIGITS = 1e-5
_ON_THE_END = 0.02  # of a step
_MOST_STRETCH = 20.0
_PARTS, _MOST_PARTS = 32, 100_000  # into which the shortest uneven step is cut, and the whole waveform


def as_recording(
    times: RealArray, samples: ComplexArray, duration: float | None, period: float | None, is_held: bool | None
) -> Recording:
    """From samples (C, times), for a gate of this duration, if any, and for a job's samples of this period, if any.

    The waveform begins with its first row. Unless `is_held` says, each row is held until the next; but if the last
    lies on the gate's end, they are points of a curve.
    """
    span = float(times[-1] - times[0])
    step = span / (len(times) - 1)
    if duration and not 1 / _MOST_STRETCH < (span + step) / duration < _MOST_STRETCH:
        raise InputError(
            f"lasts {span + step:.4g} ns and the gate {duration:g} ns, which looks like a wrong unit. "
            "Give the times in ns, or name their unit in the header, as in time_us."
        )
    if is_held is None:
        is_held = duration is None or abs(span - duration) >= _ON_THE_END * step
    if (even_step := _even_step(times)) is not None:
        return Recording(samples, even_step, is_held)
    times = times - times[0]
    end = _end_of_held(times, samples, duration) if is_held else span
    period = period or end / min(math.ceil(_PARTS * end / np.diff(times).min()), _MOST_PARTS)
    edges = period * np.arange(max(math.ceil(end / period - _ON_THE_END), 1) + 1)
    areas = [_area_until(np.minimum(edges, end), times, row, is_held) for row in samples]
    return Recording(np.diff(areas) / period, period, is_staircase=True)


def _even_step(times: RealArray) -> float | None:
    """The step, if the times are even but for the rounding of their last decimal."""
    rows = np.arange(len(times))
    step, start = np.polyfit(rows, times, 1)
    rounding = _SIX_DIGITS * np.abs(times).max()
    for decimals in range(1, 6):
        if np.allclose(times, times.round(decimals), rtol=1e-12, atol=0):
            rounding += 10.0**-decimals
            break
    return float(step) if np.abs(times - start - step * rows).max() <= min(rounding, _MOST_ROUNDING * step) else None


def _end_of_held(times: RealArray, samples: ComplexArray, duration: float | None) -> float:
    """Uneven times do not tell how long the last row lasts."""
    if duration and 0 < duration - times[-1] <= 2 * np.diff(times).max():
        return duration
    if samples[:, -1].any():
        raise InputError(
            "its times are uneven, so nothing tells how long its last row lasts. Add a row of zeros where it ends."
        )
    return float(times[-1])


def _area_until(ends: RealArray, times: RealArray, values: ComplexArray, is_held: bool) -> ComplexArray:
    """∫ from 0 to each end, of the values held, or joined by straight lines."""
    means = values[:-1] if is_held else (values[:-1] + values[1:]) / 2
    areas = np.append(0, np.cumsum(means * np.diff(times)))
    before = np.searchsorted(times, ends, "right") - 1
    since = values[before] if is_held else (values[before] + np.interp(ends, times, values)) / 2
    return np.asarray(areas[before] + since * (ends - times[before]))
