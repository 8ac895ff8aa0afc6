"""Sampled waveforms: our exports, Quandary's control files, QuTiP's amplitudes, and users' own tables."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcqc.job.inputs import Arrays
from hpcqc.job.readers.arrays import read_table
from hpcqc.job.readers.columns import Column, Columns, read_columns
from hpcqc.job.readers.names import ANGLES, TIMES, Quantity, Stated, Vocabulary, plain
from hpcqc.job.readers.spacing import SAME_TIME, as_recording
from hpcqc.job.readers.table import DataTable
from hpcqc.model.pulse.splines import Recording
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.units import GHZ, MHZ, ComplexArray, RealArray

_FREQUENCIES = {"hz": MHZ / 1e6, "khz": MHZ / 1e3, "mhz": MHZ, "ghz": GHZ}
_AMPLITUDE_UNITS = {  # each in rad/ns
    **_FREQUENCIES,
    **{f"2pi {unit}": factor for unit, factor in _FREQUENCIES.items()},
    **{f"per 2pi {unit}": factor for unit, factor in _FREQUENCIES.items()},
    "rad per s": 1e-9,
    "rad per ms": 1e-6,
    "rad per us": 1e-3,
    "rad per ns": 1.0,
}
_QUANTA = ("φ0", "phi0", "per φ0", "per phi0", "quanta", "flux quanta")
_FLUX_UNITS = dict.fromkeys(_QUANTA, 1.0) | {"mφ0": 1e-3, "mphi0": 1e-3}
_VOLTS = {"v": 1.0, "volts": 1.0, "mv": 1e-3}
_FLUX_QUANTITIES = (
    Quantity("flux", ("flux",), _FLUX_UNITS, "phi0", is_numbered=True, synonyms=_QUANTA),
    Quantity("flux", ("φ", "phi"), _FLUX_UNITS, default=None, is_numbered=True),
    Quantity("volts", ("volts", "voltage", "v", "flux"), _VOLTS, "v", is_numbered=True, synonyms=("volts",)),
)
_QUANDARY_P = ("p rotating", "drive p", "drive p rotating")
_QUANDARY_Q = ("q rotating", "drive q", "drive q rotating")
# By these words in the title, our own exports are known: in Quandary's format, and as CSV or npz.
_QUANDARY_EXPORT_TITLE = "time (ns), then in GHz: p/2pi and q/2pi"
_HELD_EXPORT_TITLE = re.compile(r"hold each row from its time|^duration_ns =")


class Channels(NamedTuple):
    """What a job needs of a waveform."""

    has_q: tuple[bool, ...]  # for each control; a Hermitian one is driven by its p alone
    unit: str  # of an amplitude whose column names none
    duration: float | None  # of the gate, in ns, or None for an experiment, which may have any
    period: float | None  # of the job's samples, in ns, if it has any
    flux_lines: Mapping[int, float | None]  # each one's volts_per_flux, by its number

    @property
    def controls(self) -> int:
        return len(self.has_q)

    @property
    def rate_lines(self) -> list[int]:
        """The numbers of the controls that are in rad/ns, which are all but the flux lines."""
        return [control for control in range(self.controls) if control not in self.flux_lines]

    @property
    def widths(self) -> set[int]:
        """The numbers of columns in a table without names: with a q for every control, or only where it has one."""
        return {1 + 2 * self.controls, 1 + self.controls + sum(self.has_q)}


def _vocabulary(unit: str) -> Vocabulary:
    """Return a waveform's headings, with `unit` for an amplitude that names none."""
    units = _AMPLITUDE_UNITS
    rabi_units = {name: factor / 2 for name, factor in units.items()}
    quantities = [
        Quantity("time", ("t", "time", "tau", "tlist"), TIMES, "ns"),
        Quantity("p", ("p", "i", "re", "real", "x", "ux", *_QUANDARY_P), units, unit, is_numbered=True),
        Quantity("q", ("q", "im", "imag", "y", "uy", *_QUANDARY_Q), units, unit, is_numbered=True),
        Quantity("amplitude", ("amp", "amplitude", "mag", "magnitude", "abs", "r"), units, unit, is_numbered=True),
        Quantity("amplitude", ("rabi", "rabi frequency"), rabi_units, unit, is_numbered=True),
        Quantity("phase", ("phase", "phi", "theta", "angle", "φ", "θ"), ANGLES, default=None, is_numbered=True),
        Quantity("channel", ("u", "ch", "control", "amps"), units, unit, is_numbered=True),
        Quantity("laboratory drive", ("f labframe",)),
        *_FLUX_QUANTITIES,
        Quantity("detuning", ("flux",), {"ghz": 1.0}, default=None),  # as Quandary has it
    ]
    refusals = {r"^f(req\w*|_\w*hz| \()\b(?!labframe)": "is against frequency. Give the waveform against time."}
    return Vocabulary(quantities, '["time_ns", "p0_mhz", "q0_mhz"]', refusals)


def is_waveform_name(heading: str) -> bool:
    return _vocabulary("mhz").knows(heading)


def read_waveform(table: DataTable, channels: Channels, stated: Stated, path: Path | None = None) -> Arrays:
    """Return a waveform as a job stores it. `path` is the table's file, if it has one.

    The arrays are `samples` (controls, count) in rad/ns or in flux quanta, their `period` in ns, `is_held`, and any
    `notes` in UTF-8.
    """
    if path and _is_from_quandary(table, path):
        if channels.flux_lines:
            raise InputError("is Quandary's file, which holds no flux in flux quanta. Give a table with flux columns.")
        times, samples = _quandary_samples(table, path, channels.controls, stated)
        recording = as_recording(times, samples, channels.duration, channels.period, is_held=False)
        return _as_arrays(recording)

    is_our_export = any(_HELD_EXPORT_TITLE.search(line) for line in table.title)
    if is_our_export and channels.flux_lines:  # Its title mentions the units of all its columns.
        table = replace(table, title=[])
    vocabulary = _vocabulary(channels.unit)
    by_place = ["time"] + [f"u{channel}" for channel in range(len(table.columns) - 1)]
    if not (stated.names or table.headings):  # A lack of times is named before any fault of the title.
        untitled = read_columns(replace(table, title=[]), vocabulary, stated, by_place)
        untitled.ascending("time")
    columns = read_columns(table, vocabulary, stated, by_place)
    times = columns.ascending("time")
    samples = _samples(columns, channels)
    is_held = True if is_our_export else None
    arrays = _as_arrays(as_recording(times, samples, channels.duration, channels.period, is_held))

    if lacking := _controls_without_q(columns, channels):
        listed = ", ".join(str(control) for control in lacking)
        note = f"has no q for control {listed}, so it was taken as 0. Add that column, with zeros if that is meant"
        arrays["notes"] = np.array([note.encode()])
    return arrays


def notes_on(waveform: Arrays) -> list[str]:
    """Return what the user should be told of a waveform that `read_waveform` gave."""
    return [note.decode() for note in waveform.get("notes", ())]


def _as_arrays(recording: Recording) -> Arrays:
    return {
        "samples": recording.values,
        "period": np.array(recording.period),
        "is_held": np.array(recording.is_staircase),
    }


def _samples(columns: Columns, channels: Channels) -> ComplexArray:
    """Return p + iq (controls, rows), in rad/ns or in flux quanta."""
    unusable = columns.having("detuning") if channels.flux_lines else columns.having("detuning", "flux", "volts")
    for column in unusable:
        if columns.real(column).any():
            what = "volts" if column.role == "volts" else "a flux"
            fix = "a flux line is in flux quanta" if channels.flux_lines else "a control has only p and q"
            raise InputError(
                f'has {what} in `{column.heading}`, but {fix}. To leave it out as "skip", {columns.advice}.'
            )

    unpaired = columns.having("channel")
    if len(unpaired) + 1 in channels.widths and not columns.having("p", "q", "amplitude", "phase"):
        return _paired(columns, channels)
    signals = _fluxes(columns, channels.flux_lines) if channels.flux_lines else {}
    others = _rate_columns(columns, channels).complex_values("p", "q", "amplitude", "phase")
    if not unpaired and len(others) == len(channels.rate_lines):
        signals |= dict(zip(channels.rate_lines, others, strict=True))
        return np.array([signals[control] for control in range(channels.controls)], complex)

    if all(channels.has_q):
        parts = "p and q"
    elif any(channels.has_q):
        parts = "p and any q"
    else:
        parts = "a value"
    each = f"each of the {channels.controls} controls" if channels.controls > 1 else "the control"
    if channels.flux_lines:
        parts, each = "a flux for each flux line and p and any q", f"the {len(channels.rate_lines)} other lines"
    raise InputError(
        f"has {len(columns.listed)} columns, but the job needs the time, and {parts} for {each}. "
        f"Check both, or {columns.advice}."
    )


def _fluxes(columns: Columns, flux_lines: Mapping[int, float | None]) -> dict[int, RealArray]:
    """Return each flux line's values (rows,) in flux quanta, by the line's number."""
    given = columns.having("flux", "volts")
    lines = sorted(flux_lines)
    if len(given) != len(lines) or not _are_numbers_of([column.control for column in given], lines):
        found = ", ".join(f"`{column.heading}`" for column in given) or "no flux"
        needed = ", ".join(f"flux{line}" for line in lines)
        raise InputError(
            f"has {found}, but the job's flux lines need {needed}, in flux quanta beyond the bias. "
            f"Check both, or {columns.advice}."
        )
    return {
        line: _in_quanta(columns, column, line, flux_lines[line]) for column, line in zip(given, lines, strict=True)
    }


def _are_numbers_of(numbers: list[int], lines: list[int]) -> bool:
    """Whether these count the lines from 0 or from 1, either among all of the job's or among themselves."""
    countings = (lines, range(len(lines)))
    return any(numbers == [number + first for number in counting] for counting in countings for first in (0, 1))


def _in_quanta(columns: Columns, column: Column, line: int, volts_per_flux: float | None) -> RealArray:
    if column.role == "flux":
        return columns.real(column)
    if volts_per_flux is None:
        raise InputError(f"`{column.heading}` is in volts. Give line.{line}.volts_per_flux, which converts them.")
    return columns.real(column) / volts_per_flux


def _rate_columns(columns: Columns, channels: Channels) -> Columns:
    """Return the columns of p and q, numbered from 0 even if flux lines lie between their lines."""
    parts = columns.having("p", "q", "amplitude", "phase")
    numbers = sorted({column.control for column in parts})
    if _are_numbers_of(numbers, channels.rate_lines):
        parts = [column._replace(number=str(numbers.index(column.control))) for column in parts]
    return columns._replace(listed=parts)


def _paired(columns: Columns, channels: Channels) -> ComplexArray:
    """Return p + iq (controls, rows), from columns that hold each control's p and any q in turn."""
    unpaired = columns.having("channel")
    all_have_q = len(unpaired) == 2 * channels.controls
    remaining = iter(unpaired)
    signals = []
    for control, has_q in enumerate(channels.has_q):
        p = next(remaining)
        q = columns.real(next(remaining)) if has_q or all_have_q else 0
        values = _as_flux(columns, p, channels) if control in channels.flux_lines else columns.real(p)
        signals.append(values + 1j * q)
    return np.array(signals, complex)


def _as_flux(columns: Columns, column: Column, channels: Channels) -> RealArray:
    """Return the values of a column that falls to a flux line by its place. They are flux quanta, and never a rate."""
    name = _vocabulary(channels.unit).find(column.heading)
    if column.unit != channels.unit or (name and name.unit):
        raise InputError(
            f"column {column.place + 1} is in {column.unit}, but falls to a flux line, which is in flux quanta. "
            f"Call it flux, or {columns.advice}."
        )
    return columns.real(column._replace(factor=1.0))


def _controls_without_q(columns: Columns, channels: Channels) -> list[int]:
    """Return the controls that take a q, but have only a column for p or for the amplitude."""
    completed = {column.control for column in columns.having("q", "phase")}
    lacking = []
    for control, column in zip(channels.rate_lines, columns.having("p", "amplitude"), strict=False):
        if channels.has_q[control] and column.control not in completed:
            lacking.append(control)
    return lacking


def _is_from_quandary(table: DataTable, path: Path) -> bool:
    """Whether the file is in Quandary's format: by its header, or by its name if it has no units of its own."""
    if any(plain(heading) in _QUANDARY_P for heading in table.headings) or _is_our_quandary_export(table):
        return True
    if not re.fullmatch(r"control\d+\.dat", path.name) or len(table.columns) not in (3, 4):
        return False
    names = [_vocabulary("ghz").find(heading) for heading in table.headings]
    return not any(name is not None and name.unit in _AMPLITUDE_UNITS for name in names)


def _is_our_quandary_export(table: DataTable) -> bool:
    return any(_QUANDARY_EXPORT_TITLE in line for line in table.title)


def _quandary_samples(table: DataTable, path: Path, controls: int, stated: Stated) -> tuple[RealArray, ComplexArray]:
    """Return the times and p + iq (controls, times). Quandary has a file for each control, and one stands for all."""
    times, samples = _quandary_control(table, stated)
    if controls == 1:
        return times, samples
    number = re.compile(r"(?<=control)\d+")
    if not number.search(path.name):
        raise InputError(
            f"is Quandary's file of one control, and the job has {controls}. "
            "Keep them in one folder, as control0.dat, control1.dat and so on."
        )
    by_control = []
    for control in range(controls):
        name = number.sub(str(control), path.name, count=1)
        with located(name):
            sibling = read_table(path.with_name(name), is_waveform_name)
            sibling_times, samples = _quandary_control(sibling, stated)
            if not np.array_equal(sibling_times, times):
                raise InputError("has other times than the file that the job names. Take all from one run.")
        by_control.append(samples)
    return times, np.vstack(by_control)


def _quandary_control(table: DataTable, stated: Stated) -> tuple[RealArray, ComplexArray]:
    """Return the times and p + iq (1, times) of one of Quandary's files."""
    is_our_export = _is_our_quandary_export(table)
    if is_our_export:
        table = replace(table, title=[])
    by_place = ["time", "p", "q", "skip"][: len(table.columns)]
    columns = read_columns(table, _vocabulary("ghz"), stated, by_place)
    times = columns.ascending("time")
    samples = _samples(columns, Channels(has_q=(True,), unit="ghz", duration=None, period=None, flux_lines={}))
    steps = np.diff(times)
    # Our export at a given rate ends with a row on the gate's end, however soon that comes.
    if is_our_export and len(times) > 2 and not math.isclose(steps[-1], steps[0], rel_tol=SAME_TIME):
        return times[:-1], samples[:, :-1]
    return times, samples
