"""Sampled waveforms: our exports, Quandary's control files, QuTiP's amplitudes, and users' own tables."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.job.readers.arrays import read_table
from hpcqc.job.readers.columns import Columns, read_columns
from hpcqc.job.readers.names import ANGLES, SKIPPED, TIMES, Quantity, Stated, Vocabulary, plain
from hpcqc.job.readers.spacing import as_recording
from hpcqc.job.readers.table import DataTable
from hpcqc.model.pulse.splines import Recording
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.units import GHZ, MHZ, ComplexArray, RealArray

Arrays = dict[str, NDArray[Any]]  # samples (C, n) in rad/ns, period, is_held, and any notes as UTF-8

_CYCLES = {"hz": MHZ / 1e6, "khz": MHZ / 1e3, "mhz": MHZ, "ghz": GHZ}
_RATES = _CYCLES | {f"{turn} {unit}": factor for turn in ("2pi", "per 2pi") for unit, factor in _CYCLES.items()}
_RATES |= {"rad per s": 1e-9, "rad per ms": 1e-6, "rad per us": 1e-3, "rad per ns": 1.0}
_QUANDARY_FILE = re.compile(r"control\d+\.dat")
_QUANDARY_P, _QUANDARY_Q = ((f"{part} rotating", f"drive {part}", f"drive {part} rotating") for part in "pq")
_OUR_QUANDARY_TITLE = "time (ns), then in GHz: p/2pi and q/2pi"
_OUR_HOLD = re.compile(r"hold each row from its time|^duration_ns =")  # in our CSV and npz exports


class Channels(NamedTuple):
    """What a job needs of a waveform."""

    has_q: tuple[bool, ...]  # for each control; a Hermitian one is driven by its p alone
    unit: str  # of a column that names none
    duration: float | None  # of the gate, in ns. An experiment has any
    period: float | None  # of the job's samples, if it has any

    @property
    def controls(self) -> int:
        return len(self.has_q)

    @property
    def widths(self) -> set[int]:
        """Of a table without names: every control has a column for q, or only those that have a q."""
        return {1 + 2 * self.controls, 1 + self.controls + sum(self.has_q)}


def vocabulary(unit: str) -> Vocabulary:
    """`unit` is that of an amplitude that names none."""
    halves = {name: factor / 2 for name, factor in _RATES.items()}
    quantities = [
        Quantity("time", ("t", "time", "tau", "tlist"), TIMES, "ns"),
        Quantity("p", ("p", "i", "re", "real", "x", "ux", *_QUANDARY_P), _RATES, unit, True),
        Quantity("q", ("q", "im", "imag", "y", "uy", *_QUANDARY_Q), _RATES, unit, True),
        Quantity("amplitude", ("amp", "amplitude", "mag", "magnitude", "abs", "r"), _RATES, unit, True),
        Quantity("amplitude", ("rabi", "rabi frequency"), halves, unit, True),
        Quantity("phase", ("phase", "phi", "theta", "angle", "φ", "θ"), ANGLES, None, True),
        Quantity("channel", ("u", "ch", "control", "amps"), _RATES, unit, True),
        Quantity("laboratory drive", ("f labframe",)),
        Quantity("flux", ("flux",), {"": 1.0, "ghz": 1.0}),
    ]
    refusals = {r"^f(req\w*|_\w*hz| \()\b(?!labframe)": "is against frequency. Give the waveform against time."}
    return Vocabulary(quantities, '["time_ns", "p0_mhz", "q0_mhz"]', refusals)


def is_waveform_name(heading: str) -> bool:
    return vocabulary("mhz").knows(heading)


def read_waveform(table: DataTable, channels: Channels, stated: Stated, path: Path | None = None) -> Arrays:
    notes = []
    if path and _is_quandarys(table, path):
        times, samples = _quandary_samples(table, path, channels.controls, stated)
        recording = as_recording(times, samples, channels.duration, channels.period, is_held=False)
    else:
        by_place = ["time", *(f"u{k}" for k in range(len(table.columns) - 1))]
        if not (stated.names or table.headings):  # To have no times is a graver fault than any in its title.
            read_columns(replace(table, title=[]), vocabulary(channels.unit), stated, by_place).ascending("time")
        columns = read_columns(table, vocabulary(channels.unit), stated, by_place)
        times = columns.ascending("time")
        samples = _samples(columns, channels)
        is_held = True if any(map(_OUR_HOLD.search, table.title)) else None
        recording = as_recording(times, samples, channels.duration, channels.period, is_held)
        notes = _lacking_q(columns, channels)
    return _stored(recording, notes)


def notes_on(waveform: Arrays) -> list[str]:
    return [note.decode() for note in waveform.get("notes", ())]


def _stored(recording: Recording, notes: list[str]) -> Arrays:
    arrays = {
        "samples": recording.values,
        "period": np.array(recording.period),
        "is_held": np.array(recording.is_staircase),
    }
    if notes:
        arrays["notes"] = np.array([note.encode() for note in notes])
    return arrays


def _samples(columns: Columns, channels: Channels) -> ComplexArray:
    """(C, rows) p + iq in rad/ns."""
    if any(columns.real(flux).any() for flux in columns.having("flux")):
        raise InputError(f'has a flux, but a control has only p and q. To leave it out as "skip", {columns.advice}.')
    signals = columns.complex_values("p", "q", "amplitude", "phase")
    in_turn = [columns.real(column) for column in columns.having("channel")]
    if not signals and 1 + len(in_turn) in channels.widths:
        has_columns_for_q = [has_q or len(in_turn) == 2 * channels.controls for has_q in channels.has_q]
        signals = [in_turn.pop(0) + 1j * (in_turn.pop(0) if has_q else 0) for has_q in has_columns_for_q]
    if in_turn or len(signals) != channels.controls:
        parts = "p and q" if all(channels.has_q) else "p and any q" if any(channels.has_q) else "a value"
        each = f"each of the {channels.controls} controls" if channels.controls > 1 else "the control"
        raise InputError(
            f"has {len(columns.listed)} columns, but the job needs the time, and {parts} for {each}. "
            f"Check both, or {columns.advice}."
        )
    return np.array(signals, complex)


def _lacking_q(columns: Columns, channels: Channels) -> list[str]:
    firsts = sorted(columns.having("p") + columns.having("amplitude"), key=lambda column: int(column.number or 0))
    paired = {int(column.number or 0) for column in columns.having("q") + columns.having("phase")}
    lacking = [str(k) for k, first in enumerate(firsts) if channels.has_q[k] and int(first.number or 0) not in paired]
    if not lacking:
        return []
    return [
        f"has no q for control {', '.join(lacking)}, so it was taken as 0. Add that column, with zeros if that is meant"
    ]


def _is_quandarys(table: DataTable, path: Path) -> bool:
    """By its header, or by its name if it has no units of its own."""
    if any(plain(heading) in _QUANDARY_P for heading in table.headings) or _is_our_export(table):
        return True
    has_units = any(name and name.unit in _RATES for name in map(vocabulary("ghz").find, table.headings))
    return bool(_QUANDARY_FILE.fullmatch(path.name)) and len(table.columns) in (3, 4) and not has_units


def _is_our_export(table: DataTable) -> bool:
    return any(_OUR_QUANDARY_TITLE in line for line in table.title)


def _quandary_samples(table: DataTable, path: Path, controls: int, stated: Stated) -> tuple[RealArray, ComplexArray]:
    """Times, and p + iq (C, times). Quandary has a file for each control, so one of them stands for all."""
    times, samples = _quandary_control(table, stated)
    if controls == 1:
        return times, samples
    if not (found := re.search(r"(?<=control)\d+", path.name)):
        raise InputError(
            f"is Quandary's file of one control, and the job has {controls}. "
            "Keep them in one folder, as control0.dat, control1.dat and so on."
        )
    every = []
    for control in range(controls):
        name = f"{path.name[: found.start()]}{control}{path.name[found.end() :]}"
        with located(name):
            own_times, samples = _quandary_control(read_table(path.with_name(name), is_waveform_name), stated)
            if not np.array_equal(own_times, times):
                raise InputError("has other times than the file that the job names. Take all from one run.")
        every.append(samples)
    return times, np.vstack(every)


def _quandary_control(table: DataTable, stated: Stated) -> tuple[RealArray, ComplexArray]:
    by_place = ["time", "p", "q", SKIPPED.role][: len(table.columns)]
    if is_our_export := _is_our_export(table):
        table = replace(table, title=[])
    columns = read_columns(table, vocabulary("ghz"), stated, by_place)
    times, samples = columns.ascending("time"), _samples(columns, Channels((True,), "ghz", None, None))
    steps = np.diff(times)
    # Our export at a given rate ends with a row on the gate's end, however soon that comes.
    if is_our_export and len(times) > 2 and not math.isclose(steps[-1], steps[0], rel_tol=0.02):
        return times[:-1], samples[:, :-1]
    return times, samples
