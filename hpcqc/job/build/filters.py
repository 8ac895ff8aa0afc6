"""Each line's filter and settling, from its keys or from a table."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.job.build.lines import key_of
from hpcqc.job.build.transmission import fitted_response
from hpcqc.job.inputs import Reader, Stored, for_each
from hpcqc.job.readers.names import Stated
from hpcqc.job.readers.responses import read_response
from hpcqc.job.schema.pulse import LineTable
from hpcqc.job.schema.settings import Settings
from hpcqc.model.device.device import Device
from hpcqc.model.pulse.channel import Settling
from hpcqc.model.pulse.responses import Delayed, Gaussian, Measured, MeasuredStep, Response, Taps, Unfiltered
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import GHZ, RealArray


class LineFilter(NamedTuple):
    """All that one line does to its held samples."""

    response: Response  # with its delay
    settling: Settling
    span: tuple[float, float]  # the part of the response to an impulse that has to lie inside the gate, in ns


def line_filter(
    settings: Settings, lines: list[LineTable], number: int, device: Device | None, reader: Reader
) -> LineFilter:
    """Return the filter of one of the complete lines, which has a sample rate."""
    line = lines[number]
    assert line.rate_ghz is not None
    period = 1 / line.rate_ghz
    taps = np.array(line.settling_taps or [1.0])
    response = _given_response(settings, lines, number, device, reader) if line.response else None
    if line.is_flux and isinstance(response, Taps) and (on_samples := _on_samples(response, period)) is not None:
        taps = np.convolve(taps, on_samples)
        response = None
    if response and line.bandwidth_ghz:
        raise InputError(
            f"line.{number}: bandwidth_ghz and response exclude each other, unless that has a flux line's taps, whole "
            "samples apart. Remove one."
        )
    if response is None:
        response = Gaussian(GHZ * line.bandwidth_ghz) if line.bandwidth_ghz else Unfiltered()
    if line.delay_ns:
        response = Delayed(response, line.delay_ns)

    taps = taps / taps.sum()
    exponentials = zip(line.settling_amplitudes or (), line.settling_ns or (), strict=True)
    settling = Settling(tuple(taps.tolist()), tuple(exponentials))
    if not line.is_flux:
        return LineFilter(response, settling, response.reach)
    # A flux line may settle for microseconds. What arrives after the gate is reported.
    early, late = response.rise
    _, last_tap = Taps(period * np.arange(len(taps), dtype=np.float64), taps).rise
    return LineFilter(response, settling, (early, late + last_tap))


def staircases(settings: Settings, lines: list[LineTable], device: Device, reader: Reader) -> list[int]:
    """Return the flux lines whose held samples reach the device with their edges."""
    sampled = [number for number, line in enumerate(lines) if line.is_flux and line.rate_ghz]
    return [number for number in sampled if line_filter(settings, lines, number, device, reader).response.has_jumps]


def _on_samples(response: Taps, period: float) -> RealArray | None:
    """Return the weights of taps at 0, 1, 2 and more periods; or None if some tap lies elsewhere."""
    lags = np.rint(response.times / period)
    if lags[0] < 0 or not np.allclose(lags * period, response.times, rtol=1e-9, atol=0):
        return None
    return np.bincount(lags.astype(int), response.values.real).astype(float)


def _given_response(
    settings: Settings, lines: list[LineTable], number: int, device: Device | None, reader: Reader
) -> Response:
    """Return a line's response from its own table, or from its column in that of [instrument]."""
    line = lines[number]
    assert line.rate_ghz is not None
    period = 1 / line.rate_ghz
    key = key_of(settings, number, "response")
    is_own = key.startswith("line.")
    stated = Stated(key.replace("response", "columns"), line.columns if is_own else settings.instrument.columns)
    read = functools.partial(read_response, period=period, stated=stated)
    with reader.content(key, read, read) as given:
        if isinstance(given, dict) and "s21" in given:
            is_stored = isinstance(reader.sources[key], Stored)
            return fitted_response(given, key, settings, number, period, device, reader.notes, is_stored)
        form, rows = next(iter(given.items())) if isinstance(given, dict) else ("impulse", given)
        if not is_own and form == "taps" and len({other.rate_ghz for other in lines if other.response}) > 1:
            raise InputError("has taps for one sample rate, and the lines have several. Give each its own response.")
        columns = for_each("its columns", list(rows.T[1:]), 1 if is_own else len(lines), "lines")
        response = _tabulated(form, rows[:, 0].real, columns[0 if is_own else number], period)
        if line.is_real and np.iscomplex(response.step(np.linspace(*response.reach, 50))).any():
            raise InputError(f"is complex for line {number}, which has no mixer. Make it real.")
        return response


def _tabulated(form: str, times: RealArray, values: NDArray[Any], period: float) -> Response:
    """Return the response of a table, whose form is "impulse", "step" or "taps"."""
    if len(times) > 1 and np.ptp(times) < 0.01 * period:
        raise InputError(
            f"lasts {np.ptp(times):.3g} ns, far less than a sample, which looks like a wrong unit. "
            "Give the times in ns, or name their unit in the header, as in time_s."
        )
    response: Response
    if form == "taps":
        response = Taps(times[values != 0], values[values != 0])
        gain = values.sum()
    elif form == "step":
        response = MeasuredStep(times, values)
        gain = values[-1]
    else:
        response = Measured(times, values)
        gain = response.areas[-1] / np.diff(times).min()
    if not abs(gain) > 1e-3 * np.abs(values).max():
        raise InputError("has no area, so a constant would not pass. Give the response of the envelope.")
    return response
