"""Reads a laboratory's file of counts, and the waveforms that its rows name."""

import logging
import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcqc.job.build.lines import shared_rate
from hpcqc.job.job import Job
from hpcqc.job.readers.arrays import read_numpy, read_table
from hpcqc.job.readers.columns import Column, Columns, read_columns
from hpcqc.job.readers.labels import state_order
from hpcqc.job.readers.names import Quantity, Stated, Vocabulary
from hpcqc.job.readers.sheet import parse_sheet
from hpcqc.job.readers.table import DataTable
from hpcqc.job.readers.waveforms import is_waveform_name, notes_on, read_waveform
from hpcqc.job.starts.coefficients import waveform_table
from hpcqc.job.starts.start import channels_of, require_sane_peak
from hpcqc.model.pulse.splines import Recording
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.files.text import read_text
from hpcqc.runtime.limits import MAX_REPEATS
from hpcqc.studies.calibration.experiment import Experiment, Measurements

_log = logging.getLogger(__name__)

PLAN_COLUMNS = ("waveform", "repeats", "shots")
_VOCABULARY = Vocabulary(
    [
        Quantity("waveform", ("waveform", "file")),
        Quantity("repeats", ("repeats", "repetitions")),
        Quantity("shots", ("shots",)),
        Quantity("count", ("n", "count", "counts"), is_numbered=True),
    ],
    '["waveform", "repeats", "shots", "n0", "n1"]',
)
_EMPTY_CELLS = {"", "-", "–", "—", "n/a", "#n/a", "na", "nan", "null", "none"}
_MOST_SHOTS = 10**12  # Far more than anyone takes, and still exact as a float.


class CountsRow(NamedTuple):
    """One measured experiment, with the number of its line in the file."""

    line: int
    waveform: str
    repeats: int
    counts: tuple[int, ...]


class _RawRow(NamedTuple):
    """The cells of one experiment, still as text."""

    line: int
    waveform: str
    repeats: str
    shots: str
    counts: dict[str, str]  # by heading, in the order of the states

    @property
    def is_measured(self) -> bool:
        return any(cell.lower() not in _EMPTY_CELLS for cell in self.counts.values())


def read_measurements(path: Path, job: Job) -> Measurements:
    """Read the counts and each waveform that they name, and log what the user should know about them."""
    waveforms: dict[str, Recording] = {}
    with located(path):
        rows, notes = read_counts(path, Stated("calibrate.count_columns", job.settings.calibrate.count_columns))
        for row in rows:
            if row.waveform in waveforms:
                continue
            with located(f"line {row.line}: {row.waveform}"):
                waveform, waveform_notes = _read_held_samples(_find_waveform(row.waveform, path.parent), job)
            waveforms[row.waveform] = waveform
            notes += [f"{row.waveform}: {note}" for note in waveform_notes]
    for note in notes:
        _log.warning("%s: %s", path, note)
    experiments = tuple(Experiment(row.waveform, row.repeats, sum(row.counts)) for row in rows)
    return Measurements(experiments, waveforms, np.array([row.counts for row in rows]))


def read_counts(path: Path, stated: Stated) -> tuple[list[CountsRow], list[str]]:
    """Return the rows that have been measured, and notes for the user."""
    if read_numpy(path) is not None:
        raise InputError(f"is a NumPy file. Give the plan as CSV, with the columns {_VOCABULARY.example}.")
    rows = _raw_rows(read_columns(_read_plan(path), _VOCABULARY, stated))
    unmeasured = [row for row in rows if not row.is_measured]
    if len(unmeasured) == len(rows):
        raise InputError("has no counts. Fill in n0, n1, … for each experiment that was measured.")
    notes = []
    if unmeasured:
        first = unmeasured[0].line
        notes.append(f"line {first} has no counts. Rows like that, {len(unmeasured)} in all, were left out")
    return [_parse_row(row) for row in rows if row.is_measured], notes


def has_counts(path: Path) -> bool:
    """Tell whether the file is a plan that has been filled in, even if wrongly or unreadably."""
    try:
        table = _read_plan(path)
    except InputError:
        # Dropping the zero bytes finds the word in UTF-16 too.
        return path.is_file() and b"shots" in path.read_bytes().replace(b"\0", b"").lower()
    is_plan = False
    is_filled_in = False
    for heading, cells in zip(table.headings, table.columns, strict=False):
        name = _VOCABULARY.find(heading)
        if name and name.quantity.role in PLAN_COLUMNS:
            is_plan = True
        elif any(cells):
            is_filled_in = True
    return is_plan and is_filled_in


def _read_plan(path: Path) -> DataTable:
    return DataTable.from_sheet(parse_sheet(read_text(path)), _VOCABULARY.knows)


def _raw_rows(columns: Columns) -> list[_RawRow]:
    """Return the experiments' rows, without any row of totals or repeated header."""
    table = columns.table
    count_columns = _count_columns(columns)
    places = [columns.only(role).place for role in PLAN_COLUMNS]
    rows = []
    for line, cells in zip(table.lines or (), zip(*table.columns, strict=True), strict=True):
        waveform, repeats, shots = (cells[place] for place in places)
        is_total = "." not in waveform and any(cell.lower() in ("total", "sum") for cell in cells)
        if is_total or list(cells) == table.headings:
            continue
        counts = {column.heading: cells[column.place] for column in count_columns}
        rows.append(_RawRow(line, waveform, repeats, shots, counts))
    return rows


def _count_columns(columns: Columns) -> list[Column]:
    """Return the columns n0, n1, … in the order of their states."""
    counts = columns.having("count")
    if not counts:
        raise InputError("is a plan without counts. Add the columns n0, n1, …, one for each state that can be read.")
    if not all(column.number for column in counts) or int(counts[0].number) != 0:
        raise InputError(f"its counts begin with `{counts[0].heading}`. Number them from 0, as n0, n1 and so on.")
    return [counts[place] for place in state_order([column.number for column in counts])]


def _parse_row(row: _RawRow) -> CountsRow:
    """Read the row's numbers. 2.000 may mean two or two thousand, so take the reading in which the counts add up."""
    readings = set()
    errors = []
    with located(f"line {row.line}"):
        for parse in (_parse_with_thousands, _parse_with_decimals):
            try:
                readings.add(_parse_row_with(parse, row))
            except InputError as error:
                errors.append(error)
        if not readings:
            raise errors[0]
        if len(readings) > 1:
            raise InputError("is ambiguous, since a mark in it may part thousands. Write plain whole numbers.")
    return readings.pop()


def _parse_row_with(parse: Callable[[str], float], row: _RawRow) -> CountsRow:
    def whole_number(name: str, cell: str, least: int, most: int) -> int:
        if cell.lower() in _EMPTY_CELLS:
            raise InputError(f"{name} has no number. Write {least} if that is what it means.")
        try:
            # A space or an apostrophe before three digits can only part thousands.
            value = parse(re.sub(r"(?<=\d)[ \u2009'’](?=\d{3})", "", cell))
        except ValueError:
            value = math.nan
        if not (least <= value <= most and value.is_integer()):
            raise InputError(f"{name} is `{cell[:40]}`. Give a whole number from {least} to {most:,}.")
        return int(value)

    if not row.waveform:
        raise InputError("names no waveform. Give its file in every row.")
    repeats = whole_number("repeats", row.repeats, 1, MAX_REPEATS)
    shots = whole_number("shots", row.shots, 1, _MOST_SHOTS)
    counts = tuple(whole_number(heading, cell, 0, _MOST_SHOTS) for heading, cell in row.counts.items())
    if sum(counts) != shots:
        raise InputError(
            f"its {len(counts)} counts add up to {sum(counts):,}, and shots is {shots:,}. Give a column for "
            "every state that was read, and as shots only those that were kept."
        )
    return CountsRow(row.line, row.waveform, repeats, counts)


def _parse_with_decimals(text: str) -> float:
    """Take a point or a comma for the decimal mark."""
    return float(text.replace(",", "."))


def _parse_with_thousands(text: str) -> float:
    """Take a point or a comma that stands between groups of three digits for a mark of thousands."""
    grouped = re.fullmatch(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*((?!\1)[.,]0*)?", text)
    if grouped:
        text = text.replace(grouped[1], "")
    return _parse_with_decimals(text)


def _find_waveform(name: str, folder: Path) -> Path:
    # Windows writes backslashes, and a spreadsheet may keep the apostrophe that marks a cell as text.
    for spelling in (name, name.removeprefix("'").replace("\\", "/")):
        path = folder / spelling
        if os.path.isfile(path):  # noqa: PTH113 (never raises)
            return path
    raise InputError("there is no such waveform. Put it beside the counts, or give its path from their folder.")


def _read_held_samples(path: Path, job: Job) -> tuple[Recording, list[str]]:
    """Return a waveform as the samples that the generator holds, and notes for the user."""
    rate = shared_rate(job.lines, "a calibration needs")
    job_period = 1 / rate if rate else None

    array = read_numpy(path)
    table = read_table(path, is_waveform_name) if array is None else waveform_table(array)
    _require_same_frame("\n".join(table.title).lower(), job)
    channels = channels_of(job.bases)._replace(duration=None, period=job_period)
    stated = Stated("calibrate.waveform_columns", job.settings.calibrate.waveform_columns)
    arrays = read_waveform(table, channels, stated, path)
    notes = notes_on(arrays) + require_sane_peak(arrays["samples"], job.problem)

    period = float(arrays["period"])
    _require_sane_period(period, job)
    if rate and math.isclose(period * rate, 1, rel_tol=1e-4):  # The file's times were rounded for printing.
        period = 1 / rate
    recording = Recording(arrays["samples"], period, bool(arrays["is_held"]))
    if recording.is_staircase:
        if rate and period != job_period:
            notes.append(f"is taken to be played at its own {1 / period:.6g} GS/s, and not at the job's {rate:g}")
        return recording, notes

    # The file has points of a curve. Without the job's rate, samples that are eight times as dense stand for it.
    period = job_period or period / 8
    count = max(round(recording.duration / period), 1)
    return Recording(recording.means(period, count), period, is_staircase=True), notes


def _require_sane_period(period: float, job: Job) -> None:
    """Catch a wrong unit of time by a sample's length, since an experiment may last any number of gates."""
    if not 1e-7 < period / job.bases.default.duration < 10:
        raise InputError(
            f"a sample lasts {period:.3g} ns, which looks like a wrong unit. "
            "Give the times in ns, or name their unit in the header, as in time_us."
        )


def _require_same_frame(header: str, job: Job) -> None:
    """Refuse a waveform whose header, as hpcqc writes it, states another rotating frame than the job's."""
    match = re.search(r"rotating frame at f = ([-\d.e+, ]+) ghz", header)
    if job.device is None or match is None:
        return
    stated_ghz = [float(number) for number in re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?", match[1])]
    job_ghz = job.line_rotations_ghz
    if len(stated_ghz) in (1, len(job_ghz)) and not np.allclose(stated_ghz, job_ghz, rtol=0, atol=1e-8):
        listed = ", ".join(f"{frequency:.10g}" for frequency in job_ghz)
        raise InputError(
            f"is in the frame at {match[1]} GHz, and the job in that at {listed} GHz. "
            "Give the result that it was planned for, or set system.rotation_ghz to the frame that it was played in."
        )
