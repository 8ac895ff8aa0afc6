"""Sampled waveforms and impulse responses: our exports, Quandary's control files, and users' own tables."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.errors import InputError, located
from hpcqc.files.arrays import read_numpy
from hpcqc.files.columns import Columns
from hpcqc.files.text import read_text
from hpcqc.units import GHZ, MHZ, ComplexArray, RealArray

Arrays = dict[str, NDArray[Any]]  # samples (C, n) in rad/ns, period, is_held

_QUANDARY = re.compile(r"control\d+\.dat")
_JITTER = 0.2  # of a period, which times that were rounded for printing may be off by
_ON_THE_END = 0.02  # of a period
_MOST_STRETCH = 20.0


class Channels(NamedTuple):
    """What a job needs of a waveform."""

    duration: float
    has_q: tuple[bool, ...]  # for each control; a Hermitian one is driven by its p alone
    unit: float  # in rad/ns, of a column that names none: MHz, or 1 in a job without units

    @property
    def controls(self) -> int:
        return len(self.has_q)


def is_table(array: NDArray[Any], channels: Channels) -> bool:
    return array.ndim == 2 and len(array) > 1 and array.shape[1] == 1 + 2 * channels.controls


def waveform_columns(text: str, controls: int) -> Columns:
    """The time, and p and q. Under a header, q may be missing, and there may be other columns."""
    wanted = f"a row of the time, and p and q for each of the {controls} controls"
    columns = Columns.from_text(text, range(min(1 + controls, 4), 5 + 2 * controls), wanted)
    if not any(label.role for label in columns.labels) and columns.values.shape[1] not in (1 + 2 * controls, 4):
        raise InputError(
            f"has {columns.values.shape[1]} columns, which no header names, but the job needs {wanted}. Name them."
        )
    return columns


def from_columns(columns: Columns, channels: Channels, path: Path | None = None) -> Arrays:
    """Quandary has a file for each control, so one of them stands for all in its folder."""
    is_quandary = columns.values.shape[1] == 4 and bool(
        (path and _QUANDARY.fullmatch(path.name)) or re.search(r"labframe|laboratory f", columns.header)
    )
    times = columns.times()
    if not is_quandary:
        samples = _samples(columns, channels.controls)
    elif channels.controls == 1 or path is None:
        samples = _quandary_samples(columns)[None]
    else:
        samples = np.array([_sibling(path.with_name(f"control{k}.dat"), times) for k in range(channels.controls)])
    steps = np.diff(times)
    if is_quandary and len(times) > 2 and steps[-1] < (1 - _ON_THE_END) * steps[0]:  # The gate's end closes our export.
        times, samples = times[:-1], samples[:, :-1]
    period = _period(columns, times)
    if not 1 / _MOST_STRETCH < len(times) * period / channels.duration < _MOST_STRETCH:
        raise InputError(
            f"lasts {len(times) * period:.4g} ns and the gate {channels.duration:g} ns, which looks like a wrong unit. "
            "Give the times in ns, or name their unit in the header, as in time_us."
        )
    ends_with_gate = abs(times[-1] - times[0] - channels.duration) < _ON_THE_END * period
    is_held = bool(re.search(r"\bhold\b|\bheld\b|duration_ns", columns.header)) or not (is_quandary or ends_with_gate)
    return {"samples": samples, "period": np.array(period), "is_held": np.array(is_held)}


def as_recording(given: Any, channels: Channels) -> Arrays:
    return from_columns(Columns.from_object(given), channels)


def _samples(columns: Columns, controls: int) -> ComplexArray:
    """(C, n) by the columns' names; and without names, p and q take turns."""
    real, imaginary, data = columns.having("p"), columns.having("q"), columns.data
    if columns.having("phase"):
        raise InputError("has a phase, but p and q are needed. Give amplitude·cos(phase) and amplitude·sin(phase).")
    if not (real and imaginary) and sorted(real + imaginary) != data:
        by_turns = (data, []) if len(data) == controls == 1 else (data[::2], data[1::2])
        is_named = controls > 1 and any(columns.labels[k].words for k in data)
        if is_named or set(real) - set(by_turns[0]) or set(imaginary) - set(by_turns[1]):
            raise InputError("has columns whose names are not known. Name them time, p0, q0, p1 and so on.")
        real, imaginary = by_turns
    if len(real) != controls or len(imaginary) not in (0, controls):
        raise InputError(
            f"has {len(real)} columns for p and {len(imaginary)} for q, and the job has {controls} controls. "
            "Give the time, and p and q for each."
        )
    samples = np.array([columns.rates(k, MHZ) for k in real], complex)
    return np.asarray(samples + 1j * np.array([columns.rates(k, MHZ) for k in imaginary] or 0.0))


def _quandary_samples(columns: Columns) -> ComplexArray:
    return np.asarray(GHZ * columns.values[:, 1:3] @ [1, 1j], complex)


def _sibling(path: Path, times: RealArray) -> ComplexArray:
    with located(path.name):
        columns = Columns.from_text(read_text(path), [4], "four columns")
        if not np.array_equal(columns.times(), times):
            raise InputError("has other times than the file that the job names. Take all from one run.")
    return _quandary_samples(columns)


def _period(columns: Columns, times: RealArray) -> float:
    period, start = np.polyfit(np.arange(len(times)), times, 1)
    if np.abs(times - start - period * np.arange(len(times))).max() > _JITTER * period:
        steps = np.diff(times)
        row = int(np.abs(steps - np.median(steps)).argmax())
        raise InputError(
            f"{columns.place(row + 1)}: the times are uneven, with a step of {steps[row]:.4g} ns where most are "
            f"{np.median(steps):.4g} ns. Give a row for every sample, or resample the waveform."
        )
    return float(period)


def read_response(path: Path, controls: int) -> RealArray:
    given = read_numpy(path)
    if given is not None:
        return as_response(given)
    wanted = "rows of a time and a value" + f", or {controls} values" * (controls > 1)
    return _response(Columns.from_text(read_text(path), range(2, 3 + controls), wanted))


def as_response(given: Any) -> RealArray:
    return _response(Columns.from_object(given))


def _response(columns: Columns) -> RealArray:
    """(points, 1 + responses) with the time first, in ns."""
    if columns.having("phase") or (columns.having("p") and columns.having("q")):
        raise InputError("is complex, but a response acts on p and q alike. Give a real one for each control.")
    data = sorted(columns.data, key=lambda k: columns.labels[k].number or 0)
    return np.column_stack([columns.times(), columns.values[:, data]])
