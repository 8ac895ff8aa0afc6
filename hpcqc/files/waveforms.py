"""Sampled waveforms: our exports, Quandary's control files, QuTiP's amplitudes, and users' own tables."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.errors import InputError, located
from hpcqc.files.columns import Columns
from hpcqc.files.labels import RATES
from hpcqc.files.quadratures import Channels, samples_of
from hpcqc.files.text import read_text
from hpcqc.units import GHZ, ComplexArray, RealArray

Arrays = dict[str, NDArray[Any]]  # samples (C, n) in rad/ns, period, is_held, and any notes as UTF-8

_QUANDARY_NAME = re.compile(r"control\d+\.dat")
_QUANDARY_HEADER = re.compile(r"p\(t\) \(rotating\)|labframe|laboratory f/2pi")
_JITTER = 0.2  # of a period, which times that were rounded for printing may be off by
_ON_THE_END = 0.02  # of a period
_MOST_STRETCH = 20.0


def is_table(array: NDArray[Any], channels: Channels) -> bool:
    return array.ndim == 2 and len(array) > 1 and array.shape[1] in channels.widths


def waveform_columns(text: str, channels: Channels) -> Columns:
    """Under a header there may be columns to spare, and Quandary's files have those of one control only."""
    return Columns.from_text(text, range(min(1 + channels.controls, 3), 5 + 2 * channels.controls), channels.row)


def from_columns(columns: Columns, channels: Channels, path: Path | None = None) -> Arrays:
    times, is_quandary = columns.times(), _is_quandarys(columns, path)
    samples, notes = _quandary_samples(columns, channels, path) if is_quandary else samples_of(columns, channels)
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
    arrays = {"samples": samples, "period": np.array(period), "is_held": np.array(is_held)}
    return arrays | ({"notes": np.array([note.encode(errors="replace") for note in notes])} if notes else {})


def as_recording(given: Any, channels: Channels) -> Arrays:
    return from_columns(Columns.from_object(given), channels)


def notes_on(waveform: Arrays) -> list[str]:
    return [note.decode() for note in waveform.get("notes", ())]


def _is_quandarys(columns: Columns, path: Path | None) -> bool:
    """The time, p and q, and perhaps the laboratory drive or a flux. A header of another kind outweighs the name."""
    width, labels = len(columns.labels), columns.labels[1:3]
    if width not in (3, 4) or not (columns.are_unnamed([1, 2]) or [label.role for label in labels] == ["p", "q"]):
        return False
    is_own = width == 3 and any(RATES.keys() & label.words for label in labels)
    return bool(
        _QUANDARY_HEADER.search(columns.header) or (path and _QUANDARY_NAME.fullmatch(path.name) and not is_own)
    )


def _quandary_samples(columns: Columns, channels: Channels, path: Path | None) -> tuple[ComplexArray, list[str]]:
    """Quandary has a file for each control, so one of them stands for all in its folder."""
    files = [columns]
    if channels.controls > 1:
        if path is None or not (found := re.search(r"(?<=control)\d+", path.name)):
            raise InputError(
                f"is Quandary's file of one control, and the job has {channels.controls}. "
                "Keep them in one folder, as control0.dat, control1.dat and so on."
            )
        names = (f"{path.name[: found.start()]}{k}{path.name[found.end() :]}" for k in range(channels.controls))
        files = [_sibling(path.with_name(name), columns.times()) for name in names]
    samples = np.array([one.rates(1, GHZ) + 1j * one.rates(2, GHZ) for one in files], complex)
    has_flux = any("flux" in one.header and one.values[:, 3:].any() for one in files)
    return samples, ["its flux was left out, since a control has only p and q"] * has_flux


def _sibling(path: Path, times: RealArray) -> Columns:
    with located(path.name):
        columns = Columns.from_text(read_text(path), [3, 4], "three or four columns")
        if not np.array_equal(columns.times(), times):
            raise InputError("has other times than the file that the job names. Take all from one run.")
    return columns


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
