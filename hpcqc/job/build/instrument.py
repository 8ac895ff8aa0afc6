"""[instrument] as a waveform generator."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.job.build.transmission import fitted_responses
from hpcqc.job.inputs import Reader, Stored, for_each
from hpcqc.job.readers.names import Stated
from hpcqc.job.readers.responses import read_response
from hpcqc.job.schema.pulse import InstrumentTable, LineTable
from hpcqc.job.schema.settings import Settings
from hpcqc.model.device.device import Device
from hpcqc.model.pulse.instrument import (
    Delayed,
    Gaussian,
    Instrument,
    Measured,
    MeasuredStep,
    Response,
    Taps,
    Unfiltered,
)
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.limits import MAX_COEFFICIENTS, require_at_most
from hpcqc.runtime.units import GHZ, RealArray
from hpcqc.simulation.signals.generator import Generated

_ROUND_OFF = 1e-9
_FAINT_GAIN = 0.2  # at which a filter has all but removed a transition


def _whole_duration(table: InstrumentTable, duration: float) -> float:
    """Return the nearest duration that the instrument can play. With no sample rate, that is any."""
    if table.rate_ghz is None:
        return duration
    granularity = table.granularity or 1
    blocks = math.floor(duration * table.rate_ghz / granularity + 0.5 + _ROUND_OFF)
    return granularity * max(blocks, 1) / table.rate_ghz


def playable_duration(table: InstrumentTable, problem: Problem, duration: float) -> float:
    """Round a duration to four digits, or to whole samples of the job's instrument with room for its filter."""
    origin = problem.signal.origin
    if not isinstance(origin, Generated):
        return float(f"{duration:.4g}")
    granularity = table.granularity or 1
    fewest_samples = math.ceil(origin.instrument.fewest / granularity) * granularity
    return _whole_duration(table, max(duration, fewest_samples * origin.instrument.period))


def with_whole_samples(settings: Settings, reader: Reader) -> Settings:
    """Return the settings with a duration that the instrument can play, and note it if that is another."""
    rate = settings.instrument.rate_ghz
    if rate is None:
        _require_no_samples(settings)
        return settings
    asked = settings.target.duration_ns
    duration = _whole_duration(settings.instrument, asked)
    if not math.isclose(duration, asked, rel_tol=_ROUND_OFF):
        reader.notes.append(
            f"target.duration_ns: {asked:g} ns are {asked * rate:,.6g} samples, so the duration was rounded "
            f"to {duration:.9g} ns, which are {duration * rate:,.0f}"
        )
    target = settings.target.model_copy(update={"duration_ns": duration})
    return settings.model_copy(update={"target": target})


def _require_no_samples(settings: Settings) -> None:
    shapes: dict[str, str | None] = {"pulse": settings.pulse.shape}
    for number, line in enumerate(settings.line):
        shapes[f"line.{number}"] = line.shape
    for table, shape in shapes.items():
        if shape == "samples":
            raise InputError(f'{table}.shape: "samples" needs their rate. Give instrument.rate_ghz.')


def build_instrument(
    settings: Settings, lines: list[LineTable], device: Device | None, reader: Reader
) -> Instrument | None:
    """Return the generator with each line's filter and delay, or None if the job has no sample rate."""
    table = settings.instrument
    if table.rate_ghz is None:
        return None
    duration = settings.target.duration_ns
    count = round(duration * table.rate_ghz)
    fix = "Lower instrument.rate_ghz, or check the duration."
    require_at_most(count * len(lines), MAX_COEFFICIENTS // 2, "samples", fix)
    complaint = too_slow_for(device, table.rate_ghz) if device else None
    if complaint:
        raise InputError(f"instrument.rate_ghz: {complaint}.")

    filters = _filters(settings, lines, 1 / table.rate_ghz, device, reader)
    for number, (response, line) in enumerate(zip(filters, lines, strict=True)):
        if line.is_real and np.iscomplex(response.step(np.linspace(*response.reach, 50))).any():
            raise InputError(f"instrument.response: is complex for line {number}, which has no mixer. Make it real.")
    responses = tuple(
        Delayed(response, line.delay_ns) if line.delay_ns else response
        for response, line in zip(filters, lines, strict=True)
    )
    instrument = Instrument(duration / count, count, responses, table.bits)
    if count < instrument.fewest:
        raise InputError(_why_no_room(instrument, filters, table, duration))
    return instrument


def _why_no_room(instrument: Instrument, filters: tuple[Response, ...], table: InstrumentTable, duration: float) -> str:
    """Return the message for a gate that is too short for its samples, its delays or its filters."""
    earliest, latest = instrument.reach
    if latest == earliest:
        return f"instrument.rate_ghz: the gate has only {instrument.count} samples. Raise it, or the duration."
    without_delays = replace(instrument, responses=filters)
    if instrument.count >= without_delays.fewest:
        return (
            f"instrument.delay_ns: the delays leave no room for a pulse in the gate's {duration:g} ns. "
            "Take away what all lines have in common, check their unit, or lengthen the gate."
        )
    key = "response" if table.response else "bandwidth_ghz"
    fix = "Cut its tails" if table.response else "Raise it"
    return (
        f"instrument.{key}: the filter's response lasts {latest - earliest:.4g} ns, which leaves no room for a pulse "
        f"in the gate's {duration:g} ns. {fix}, check its unit, or lengthen the gate."
    )


def too_slow_for(device: Device, rate_ghz: float) -> str | None:
    """Return why samples at this rate cannot tell some drive's essential transitions from their images, and the fix.

    If they can, return None.
    """
    transitions_ghz = [qudit.transitions[: qudit.essential - 1] / GHZ for qudit in device.qudits]
    drives = [line for line in device.lines if not line.is_real]
    farthest = 0.0
    for line in drives:
        for index in line.qudits:
            detunings = transitions_ghz[index] - line.rotation(device.qudits) / GHZ
            farthest = max(farthest, np.abs(detunings).max(initial=0))
    if 2 * farthest < rate_ghz * (1 - _ROUND_OFF):
        return None

    # The best rotation lies in the middle of the transitions that share it.
    shares_rotation = device.exchange and len({qudit.rotation for qudit in device.qudits}) == 1
    if shares_rotation or any(len(line.qudits) > 1 for line in drives):
        groups = [np.concatenate(transitions_ghz)]
    else:
        groups = [qudit.essential_transitions / GHZ for qudit in device.qudits]
    middles = [round(float(group.min() + group.max()) / 2, 6) for group in groups]
    span = max(float(np.ptp(group)) for group in groups)
    rotation = f"system.rotation_ghz = {middles[0] if len(middles) == 1 else middles}"
    cause = f"{rate_ghz:g} GS/s reach ±{rate_ghz / 2:g} GHz, and a transition lies {farthest:.4g} GHz from the rotation"
    if span < rate_ghz * (1 - _ROUND_OFF):
        return f"{cause}. Set {rotation}, in the middle of the transitions, or use more than {2 * farthest:.4g} GS/s"
    return f"{cause}. Use more than {2 * farthest:.4g} GS/s, or more than {span:.4g} GS/s with {rotation}"


def _filters(
    settings: Settings, lines: list[LineTable], period: float, device: Device | None, reader: Reader
) -> tuple[Response, ...]:
    """Return each line's response without its delay: a measured one, a Gaussian, or none. The period is in ns."""
    table = settings.instrument
    if table.response is None:
        return tuple(Gaussian(GHZ * line.bandwidth_ghz) if line.bandwidth_ghz else Unfiltered() for line in lines)
    key = "instrument.response"
    read = functools.partial(read_response, period=period, stated=Stated("instrument.columns", table.columns))
    with reader.content(key, read, read) as given:
        if not isinstance(given, dict):
            return _tabulated_filters("impulse", given, len(lines), period)
        if "s21" in given:
            is_stored = isinstance(reader.sources[key], Stored)
            return fitted_responses(given, settings, period, device, reader.notes, is_stored)
        form, rows = next(iter(given.items()))
        return _tabulated_filters(form, rows, len(lines), period)


def _tabulated_filters(form: str, rows: NDArray[Any], lines: int, period: float) -> tuple[Response, ...]:
    """Return the responses of a table whose first column has the times. Its form is "impulse", "step" or "taps"."""
    times = rows[:, 0].real
    columns = for_each("its columns", list(rows.T[1:]), lines, "lines")
    if len(times) > 1 and np.ptp(times) < 0.01 * period:
        raise InputError(
            f"lasts {np.ptp(times):.3g} ns, far less than a sample, which looks like a wrong unit. "
            "Give the times in ns, or name their unit in the header, as in time_s."
        )
    return tuple(_tabulated_filter(form, times, column) for column in columns)


def _tabulated_filter(form: str, times: RealArray, values: NDArray[Any]) -> Response:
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


def instrument_doubts(instrument: Instrument | None, problem: Problem) -> Iterator[str]:
    """Yield a note for each line whose fastest carrier the samples cannot follow, or the filter all but removes."""
    if instrument is None:
        return
    by_line = zip(instrument.responses, problem.smooth_basis.carriers, problem.signal.shape.lines, strict=True)
    for response, carriers, line in by_line:
        fastest = max(carriers, key=abs)
        is_rate_checked = problem.device is not None and not line.is_real  # by `too_slow_for`
        gain = _gain_at(response, fastest)
        if not is_rate_checked and abs(fastest) * instrument.period >= math.pi:
            yield f"instrument.rate_ghz: a transition at {fastest / GHZ:.4g} GHz needs more than twice that rate"
        elif gain < _FAINT_GAIN:
            yield f"instrument: the filter leaves only {gain:.1%} of the carrier at {fastest / GHZ:.4g} GHz"


def _gain_at(response: Response, frequency: float) -> float:
    """Return |∫ h(t)·e^{−iωt} dt| for the impulse response h, at ω in rad/ns."""
    earliest, latest = response.reach
    edges = np.linspace(earliest - _ROUND_OFF, latest + _ROUND_OFF, 1000)
    return float(abs(np.diff(response.step(edges)) @ np.exp(-1j * frequency * edges[1:])))
