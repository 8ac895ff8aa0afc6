"""A plan of experiments with its counts."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from hpcqc.job.readers.arrays import read_numpy
from hpcqc.job.readers.columns import Column, Columns, read_columns
from hpcqc.job.readers.labels import state_order
from hpcqc.job.readers.names import Quantity, Stated, Vocabulary
from hpcqc.job.readers.sheet import parse_sheet
from hpcqc.job.readers.table import DataTable
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.files.text import read_text
from hpcqc.runtime.limits import MAX_REPEATS

PLAN_COLUMNS = ("waveform", "repeats", "shots")
VOCABULARY = Vocabulary(
    [
        Quantity("waveform", ("waveform", "file")),
        Quantity("repeats", ("repeats", "repetitions")),
        Quantity("shots", ("shots",)),
        Quantity("count", ("n", "count", "counts"), is_numbered=True),
    ],
    '["waveform", "repeats", "shots", "n0", "n1"]',
)

_EMPTY = {"", "-", "–", "—", "n/a", "#n/a", "na", "nan", "null", "none"}
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*((?!\1)[.,]0*)?")
_MOST_SHOTS = 10**12


class Counted(NamedTuple):
    line: int
    waveform: str
    repeats: int
    counts: tuple[int, ...]


class _Experiment(NamedTuple):
    """A row's cells."""

    line: int
    waveform: str
    repeats: str
    shots: str
    counts: dict[str, str]  # by their headings, in the order of their states


def read_counts(path: Path, stated: Stated) -> tuple[list[Counted], list[str]]:
    """The rows that were measured, and what the user should be told."""
    if read_numpy(path) is not None:
        raise InputError(f"is a NumPy file. Give the plan as CSV, with the columns {VOCABULARY.example}.")
    rows = _experiments(read_columns(_table(path), VOCABULARY, stated))
    waiting = [row.line for row in rows if all(cell.lower() in _EMPTY for cell in row.counts.values())]
    if len(waiting) == len(rows):
        raise InputError("has no counts. Fill in n0, n1, … for each experiment that was measured.")
    notes = []
    if waiting:
        notes.append(f"line {waiting[0]} has no counts. Rows like that, {len(waiting)} in all, were left out")
    return [_counted(row) for row in rows if row.line not in waiting], notes


def has_counts(path: Path) -> bool:
    """Whether a plan has been filled in, however wrongly, and even if it cannot be read."""
    try:
        table = _table(path)
    except InputError:
        return path.is_file() and b"shots" in path.read_bytes().replace(b"\0", b"").lower()
    roles = [name.quantity.role if name else "" for name in map(VOCABULARY.find, table.headings)]
    others = (cells for role, cells in zip(roles, table.columns, strict=False) if role not in PLAN_COLUMNS)
    return bool(set(roles) & set(PLAN_COLUMNS)) and any(map(any, others))


def _table(path: Path) -> DataTable:
    return DataTable.from_sheet(parse_sheet(read_text(path)), VOCABULARY.knows)


def _experiments(columns: Columns) -> list[_Experiment]:
    """Without rows of totals, and without a header that comes again."""
    table, counts = columns.table, _count_columns(columns)
    places = [columns.only(role).place for role in PLAN_COLUMNS]
    experiments = []
    for line, cells in zip(table.lines or (), zip(*table.columns, strict=True), strict=True):
        waveform, repeats, shots = (cells[place] for place in places)
        is_total = "." not in waveform and any(cell.lower() in ("total", "sum") for cell in cells)
        if not is_total and list(cells) != table.headings:
            own = {column.heading: cells[column.place] for column in counts}
            experiments.append(_Experiment(line, waveform, repeats, shots, own))
    return experiments


def _count_columns(columns: Columns) -> list[Column]:
    counts = columns.having("count")
    if not counts:
        raise InputError("is a plan without counts. Add the columns n0, n1, …, one for each state that can be read.")
    if not all(column.number for column in counts) or int(counts[0].number):
        raise InputError(f"its counts begin with `{counts[0].heading}`. Number them from 0, as n0, n1 and so on.")
    return [counts[place] for place in state_order([column.number for column in counts])]


def _counted(row: _Experiment) -> Counted:
    """2.000 is two to some and two thousand to others. It is the one that adds up."""
    readings, complaints = set(), []
    with located(f"line {row.line}"):
        for number in (_with_groups, _with_decimals):
            try:
                readings.add(_read(row, number))
            except InputError as complaint:
                complaints.append(complaint)
        if not readings:
            raise complaints[0]
        if len(readings) > 1:
            raise InputError("is ambiguous, since a mark in it may part thousands. Write plain whole numbers.")
    return readings.pop()


def _read(row: _Experiment, number: Callable[[str], float]) -> Counted:
    def whole(name: str, cell: str, least: int, most: int) -> int:
        if cell.lower() in _EMPTY:
            raise InputError(f"{name} has no number. Write {least} if that is what it means.")
        try:
            value = number(re.sub(r"(?<=\d)[ \u2009'’](?=\d{3})", "", cell))
        except ValueError:
            value = -1.0
        if not (least <= value <= most and value.is_integer()):
            raise InputError(f"{name} is `{cell[:40]}`. Give a whole number from {least} to {most:,}.")
        return int(value)

    if not row.waveform:
        raise InputError("names no waveform. Give its file in every row.")
    repeats = whole("repeats", row.repeats, 1, MAX_REPEATS)
    shots = whole("shots", row.shots, 1, _MOST_SHOTS)
    counts = tuple(whole(heading, cell, 0, _MOST_SHOTS) for heading, cell in row.counts.items())
    if sum(counts) != shots:
        raise InputError(
            f"its {len(counts)} counts add up to {sum(counts):,}, and shots is {shots:,}. Give a column for "
            "every state that was read, and as shots only those that were kept."
        )
    return Counted(row.line, row.waveform, repeats, counts)


def _with_decimals(text: str) -> float:
    return float(text.replace(",", "."))


def _with_groups(text: str) -> float:
    grouped = _GROUPED.fullmatch(text)
    return _with_decimals(text.replace(grouped[1], "") if grouped else text)
