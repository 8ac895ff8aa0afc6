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
_BRIEFEST = 0.01  # of a period
_FAINT = 0.2  # the gain at which a filter has all but removed a transition


def whole_duration(table: InstrumentTable, duration: float) -> float:
    """The nearest that the instrument can play, if there is one."""
    if table.rate_ghz is None:
        return duration
    grain = table.granularity or 1
    return grain * max(math.floor(duration * table.rate_ghz / grain + 0.5 + _ROUND_OFF), 1) / table.rate_ghz


def playable_duration(table: InstrumentTable, problem: Problem, duration: float) -> float:
    """To four digits, or in whole samples of the job's instrument, with room for its filter."""
    if not isinstance(origin := problem.signal.origin, Generated):
        return float(f"{duration:.4g}")
    instrument, grain = origin.instrument, table.granularity or 1
    return whole_duration(table, max(duration, math.ceil(instrument.fewest / grain) * grain * instrument.period))


def with_whole_samples(settings: Settings, reader: Reader) -> Settings:
    table, asked = settings.instrument, settings.target.duration_ns
    shapes = {"pulse": settings.pulse.shape} | {
        f"line.{number}": line.shape for number, line in enumerate(settings.line)
    }
    for name, shape in shapes.items():
        if shape == "samples" and table.rate_ghz is None:
            raise InputError(f'{name}.shape: "samples" needs their rate. Give instrument.rate_ghz.')
    duration = whole_duration(table, asked)
    if table.rate_ghz and not math.isclose(duration, asked, rel_tol=_ROUND_OFF):
        reader.notes.append(
            f"target.duration_ns: {asked:g} ns are {asked * table.rate_ghz:,.6g} samples, so the duration was rounded "
            f"to {duration:.9g} ns, which are {duration * table.rate_ghz:,.0f}"
        )
    return settings.model_copy(update={"target": settings.target.model_copy(update={"duration_ns": duration})})


def build_instrument(
    settings: Settings, lines: list[LineTable], device: Device | None, reader: Reader
) -> Instrument | None:
    table, duration = settings.instrument, settings.target.duration_ns
    if table.rate_ghz is None:
        return None
    count = round(duration * table.rate_ghz)
    fix = "Lower instrument.rate_ghz, or check the duration."
    require_at_most(count * len(lines), MAX_COEFFICIENTS // 2, "samples", fix)
    if device and (complaint := too_slow_for(device, table.rate_ghz)):
        raise InputError(f"instrument.rate_ghz: {complaint}.")
    delays = [line.delay_ns for line in lines]
    filters = _responses(settings, lines, device, reader)
    responses = tuple(Delayed(one, delay) if delay else one for one, delay in zip(filters, delays, strict=True))
    instrument = Instrument(duration / count, count, responses, table.bits)
    early, late = instrument.reach
    if count < instrument.fewest:
        if late == early:
            raise InputError(f"instrument.rate_ghz: the gate has only {count} samples. Raise it, or the duration.")
        if count >= replace(instrument, responses=filters).fewest:
            raise InputError(
                f"instrument.delay_ns: the delays leave no room for a pulse in the gate's {duration:g} ns. "
                "Take away what all lines have in common, check their unit, or lengthen the gate."
            )
        key, fix = ("response", "Cut its tails") if table.response else ("bandwidth_ghz", "Raise it")
        raise InputError(
            f"instrument.{key}: the filter's response lasts {late - early:.4g} ns, which leaves no room for a pulse "
            f"in the gate's {duration:g} ns. {fix}, check its unit, or lengthen the gate."
        )
    return instrument


def too_slow_for(device: Device, rate_ghz: float) -> str | None:
    """Why samples at this rate cannot tell some drive's essential transitions apart from their images, and the fix."""
    ladders = [qudit.transitions[: qudit.essential - 1] / GHZ for qudit in device.qudits]
    drives = [line for line in device.lines if not line.is_real]
    offsets = [ladders[k] - line.rotation(device.qudits) / GHZ for line in drives for k in line.qudits]
    farthest = max((np.abs(offset).max(initial=0) for offset in offsets), default=0)
    if 2 * farthest < rate_ghz * (1 - _ROUND_OFF):
        return None

    shares_rotation = device.exchange and len({qudit.rotation for qudit in device.qudits}) == 1
    if shares_rotation or any(len(line.qudits) > 1 for line in drives):
        groups = [np.concatenate(ladders)]
    else:
        groups = [qudit.essential_transitions / GHZ for qudit in device.qudits]
    middles = [round(float(group.min() + group.max()) / 2, 6) for group in groups]
    span = max(float(np.ptp(group)) for group in groups)
    rotation = f"system.rotation_ghz = {middles[0] if len(middles) == 1 else middles}"
    cause = f"{rate_ghz:g} GS/s reach ±{rate_ghz / 2:g} GHz, and a transition lies {farthest:.4g} GHz from the rotation"
    if span < rate_ghz * (1 - _ROUND_OFF):
        return f"{cause}. Set {rotation}, in the middle of the transitions, or use more than {2 * farthest:.4g} GS/s"
    return f"{cause}. Use more than {2 * farthest:.4g} GS/s, or more than {span:.4g} GS/s with {rotation}"


def _responses(
    settings: Settings, lines: list[LineTable], device: Device | None, reader: Reader
) -> tuple[Response, ...]:
    table = settings.instrument
    if table.response is None:
        widths = [line.bandwidth_ghz for line in lines]
        return tuple(Gaussian(GHZ * width) if width else Unfiltered() for width in widths)
    period = 1 / (table.rate_ghz or 1)
    read = functools.partial(read_response, period=period, stated=Stated("instrument.columns", table.columns))
    is_stored = isinstance(reader.sources["instrument.response"], Stored)
    with reader.content("instrument.response", read, read) as given:
        if isinstance(given, dict) and "s21" in given:
            return fitted_responses(given, settings, device, reader.notes, is_stored)
        kind, rows = next(iter(given.items())) if isinstance(given, dict) else ("impulse", given)
        times, columns = rows[:, 0].real, for_each("its columns", list(rows.T[1:]), len(lines), "lines")
        if len(times) > 1 and np.ptp(times) < _BRIEFEST * period:
            raise InputError(
                f"lasts {np.ptp(times):.3g} ns, far less than a sample, which looks like a wrong unit. "
                "Give the times in ns, or name their unit in the header, as in time_s."
            )
        return tuple(_tabulated(kind, times, column) for column in columns)


def _tabulated(kind: str, times: RealArray, values: NDArray[Any]) -> Response:
    response: Response
    if kind == "taps":
        response, gain = Taps(times[values != 0], values[values != 0]), values.sum()
    elif kind == "step":
        response, gain = MeasuredStep(times, values), values[-1]
    else:
        response = Measured(times, values)
        gain = response.areas[-1] / np.diff(times).min()
    if not abs(gain) > 1e-3 * np.abs(values).max():
        raise InputError("has no area, so a constant would not pass. Give the response of the envelope.")
    return response


def instrument_doubts(instrument: Instrument | None, problem: Problem) -> Iterator[str]:
    if instrument is None:
        return
    for response, carriers in zip(instrument.responses, problem.smooth_basis.carriers, strict=True):
        fastest = max(carriers, key=abs)
        edges = np.linspace(response.reach[0] - 1e-9, response.reach[1] + 1e-9, 1000)
        gain = abs(np.diff(response.step(edges)) @ np.exp(-1j * fastest * edges[1:]))
        if problem.device is None and abs(fastest) * instrument.period >= math.pi:
            yield f"instrument.rate_ghz: a transition at {fastest / GHZ:.4g} GHz needs more than twice that rate"
        elif gain < _FAINT:
            yield f"instrument: the filter leaves only {gain:.1%} of the carrier at {fastest / GHZ:.4g} GHz"
