"""Turning a waveform's rows, at any times, into a recording at equal spacing."""

import math

import numpy as np

from hpcqc.model.pulse.splines import Recording
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import ComplexArray, RealArray

SAME_TIME = 0.02  # Two times that differ by less than this fraction of a step were meant as one, but were rounded.
_WRONG_UNIT_RATIO = 20.0  # between the lengths of the waveform and of the gate
# Uneven rows are resampled with this many samples in their shortest step, up to a limit in all.
_SAMPLES_PER_SHORTEST_STEP = 32
_MOST_SAMPLES = 100_000


def as_recording(
    times: RealArray, samples: ComplexArray, duration: float | None, period: float | None, is_held: bool | None
) -> Recording:
    """Return the recording of samples (controls, rows) at times (rows,) in ns. It begins with the first row.

    `duration` is the gate's, and `period` that of the job's samples, where those exist. With `is_held`, each row is
    held until the next; without it, the rows are points of a curve. If it is None, they are points of a curve only if
    the last one lies on the gate's end.
    """
    span = float(times[-1] - times[0])
    mean_step = span / (len(times) - 1)
    if duration and not 1 / _WRONG_UNIT_RATIO < (span + mean_step) / duration < _WRONG_UNIT_RATIO:
        raise InputError(
            f"lasts {span + mean_step:.4g} ns and the gate {duration:g} ns, which looks like a wrong unit. "
            "Give the times in ns, or name their unit in the header, as in time_us."
        )
    if is_held is None:
        is_held = duration is None or abs(span - duration) >= SAME_TIME * mean_step
    even_step = _even_step(times)
    if even_step is not None:
        return Recording(samples, even_step, is_held)
    times = times - times[0]
    end = _end_of_held_rows(times, samples, duration) if is_held else span
    return _resampled(times, samples, end, period, is_held)


def _even_step(times: RealArray) -> float | None:
    """Return the step if the times are even but for their rounding, and otherwise None."""
    rows = np.arange(len(times))
    step, start = np.polyfit(rows, times, 1)
    rounding = 1e-5 * np.abs(times).max()  # Many programs print six digits.
    for decimals in range(1, 6):
        if np.allclose(times, times.round(decimals), rtol=1e-12, atol=0):
            rounding += 10.0**-decimals
            break
    tolerance = min(rounding, 0.2 * step)  # Times that are further off were meant to be uneven.
    is_even = np.abs(times - start - step * rows).max() <= tolerance
    return float(step) if is_even else None


def _end_of_held_rows(times: RealArray, samples: ComplexArray, duration: float | None) -> float:
    """Return when uneven rows end: with the gate if that ends soon after them, or else with a last row of zeros."""
    if duration and 0 < duration - times[-1] <= 2 * np.diff(times).max():
        return duration
    if samples[:, -1].any():
        raise InputError(
            "its times are uneven, so nothing tells how long its last row lasts. Add a row of zeros where it ends."
        )
    return float(times[-1])


def _resampled(times: RealArray, samples: ComplexArray, end: float, period: float | None, is_held: bool) -> Recording:
    """Return the waveform's mean over each period from 0 to `end`, as held samples."""
    if not period:
        fine_count = math.ceil(_SAMPLES_PER_SHORTEST_STEP * end / np.diff(times).min())
        period = end / min(fine_count, _MOST_SAMPLES)
    count = max(math.ceil(end / period - SAME_TIME), 1)
    edges = np.minimum(period * np.arange(count + 1), end)
    integrals = [_integral_until(edges, times, values, is_held) for values in samples]
    return Recording(np.diff(integrals) / period, period, is_staircase=True)


def _integral_until(ends: RealArray, times: RealArray, values: ComplexArray, is_held: bool) -> ComplexArray:
    """Return the integral from 0 to each end of the values, which are held, or else joined by straight lines."""
    last_row = np.searchsorted(times, ends, "right") - 1
    if is_held:
        step_means = values[:-1]
        partial_means = values[last_row]
    else:
        step_means = (values[:-1] + values[1:]) / 2
        partial_means = (values[last_row] + np.interp(ends, times, values)) / 2
    until_rows = np.append(0, np.cumsum(step_means * np.diff(times)))
    return np.asarray(until_rows[last_row] + partial_means * (ends - times[last_row]))
