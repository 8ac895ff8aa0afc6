"""A table's columns by what they mean. The job or the header says that; it is never inferred from the numbers."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.job.readers.names import SKIPPED, Name, Quantity, Stated, Vocabulary, plain
from hpcqc.job.readers.sheet import split_cells
from hpcqc.job.readers.table import DataTable
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.units import RealArray

_UNIT_LINE = re.compile(r"(?i)\s*(?:amplitudes |times |phases )?in (\S+?)[\s,;]*")  # as in `# in rad/ns`
_UNCONVERTIBLE_UNITS = ("v", "mv", "volts", "db", "dbm", "dbc", "percent", "codes")


class Column(NamedTuple):
    place: int  # its index in the table
    heading: str
    role: str
    number: str  # the digits in its heading, as they were written
    unit: str
    factor: float  # converts its values to the reader's unit

    @property
    def control(self) -> int:
        """The number in its heading, or 0 without one."""
        return int(self.number or 0)


class Columns(NamedTuple):
    table: DataTable
    listed: list[Column]  # without those that are skipped
    advice: str  # a clause for messages, on how to state the columns in the job
    is_named: bool  # whether the header or the job names them, and they do not go by their places

    def having(self, *roles: str) -> list[Column]:
        """Return the columns with any of these roles, in the order of their numbers."""
        columns = [column for column in self.listed if column.role in roles]
        return sorted(columns, key=lambda column: column.control)

    def only(self, role: str) -> Column:
        """Return the column with this role, and refuse a table that has none or several."""
        columns = self.having(role)
        if len(columns) != 1:
            raise InputError(f"has {len(columns) or 'no'} columns for the {role}. Give it one, or {self.advice}.")
        return columns[0]

    def values(self, column: Column) -> NDArray[Any]:
        """Return the column's values (rows,) in the reader's unit."""
        return np.asarray(self.table.numbers(column.place) * column.factor)

    def real(self, column: Column) -> RealArray:
        """Return the column's values (rows,) in the reader's unit, and refuse complex ones."""
        values = self.values(column)
        if np.iscomplexobj(values):
            raise InputError(f"column {column.place + 1} holds complex numbers. Give real ones there.")
        return values

    def ascending(self, role: str) -> RealArray:
        """Return the values (rows,) of the independent variable, such as the time. They have to rise strictly."""
        values = self.real(self.only(role))
        if len(values) < 2:
            raise InputError(f"has only one row of numbers, {self.table.place(0)}. Give at least two.")
        rises = np.diff(values) > 0
        if rises.all():
            return values
        row = int(np.argmin(rises)) + 1
        fault = f"{values[row]:g} follows {values[row - 1]:g} on {self.table.place(row)}"
        if self.is_named:
            raise InputError(f"its rows are not in order: the {role} {fault}. Sort them, and give each {role} once.")
        raise InputError(
            f"has no column for the {role}, or is not in order: in its first column, {fault}. "
            f"Put the {role} first, and sort the rows."
        )

    def complex_values(self, real: str, imaginary: str, modulus: str, phase: str) -> list[NDArray[Any]]:
        """Return a signal (rows,) for each control, from its columns with these four roles.

        A control has a real and an imaginary part, or a modulus and a phase. The second of either pair may be absent.
        """
        parts = self.having(real, imaginary, modulus, phase)
        numbers = sorted({column.control for column in parts})
        count = len(numbers)
        if numbers not in (list(range(count)), list(range(1, count + 1))):
            raise InputError(f"its columns have the numbers {numbers}. Number them from 0, or {self.advice}.")
        signals = []
        for number in numbers:
            by_role = {column.role: column for column in parts if column.control == number}
            roles = set(by_role)
            if roles == {real}:
                signals.append(self.values(by_role[real]))
            elif roles == {modulus}:
                signals.append(self.values(by_role[modulus]))
            elif roles == {real, imaginary}:
                signals.append(self.real(by_role[real]) + 1j * self.real(by_role[imaginary]))
            elif roles == {modulus, phase}:
                signals.append(self.real(by_role[modulus]) * np.exp(1j * self.real(by_role[phase])))
            else:
                headings = ", ".join(f"`{column.heading}`" for column in by_role.values())
                raise InputError(
                    f"{headings} is no pair of a real and an imaginary part, nor of an amplitude and a phase. "
                    f"Complete it, or {self.advice}."
                )
        return signals


def read_columns(table: DataTable, vocabulary: Vocabulary, stated: Stated, by_place: Sequence[str] = ()) -> Columns:
    """Give each column its meaning and its unit. Its heading comes from the job, the header or else `by_place`."""
    advice = stated.advice(vocabulary.example)
    is_named = bool(stated.names or table.headings)
    if not is_named:
        _require_no_title(table, vocabulary, stated)
    headings = list(stated.names or table.headings or by_place)
    if len(headings) != len(table.columns):
        source = f"{stated.key} names {len(headings)}" if stated.names else "no header"
        raise InputError(f"has {len(table.columns)} columns, and {source}. Name each in a header, or {advice}.")
    if not headings[0]:  # pandas leaves its index without a name.
        headings[0] = "index"
    title = [] if stated.names else table.title

    by_meaning: dict[tuple[str, int], Column] = {}
    for place, heading in enumerate(headings):
        with located(stated.key if stated.names else f"column {place + 1}"):
            name = vocabulary.require(heading or "(no name)", stated)
        quantity = name.quantity
        if quantity is SKIPPED:
            continue
        if stated.names and table.headings:
            _require_agreement(name, table.headings[place], vocabulary, stated)
        unit = name.unit or _implied_unit(heading, quantity, title, advice)
        column = Column(place, heading, quantity.role, name.number, unit, quantity.units[unit])
        meaning = (column.role, column.control)
        if meaning in by_meaning:
            earlier = by_meaning[meaning].heading
            raise InputError(f"`{earlier}` and `{heading}` mean the same. Remove one, or {advice}.")
        by_meaning[meaning] = column
    return Columns(table, list(by_meaning.values()), advice, is_named)


def _require_no_title(table: DataTable, vocabulary: Vocabulary, stated: Stated) -> None:
    """Refuse text above columns without known names, since it may be a header in other words."""
    lines = [line for line in table.title if not _UNIT_LINE.fullmatch(line)]
    if not lines:
        return
    with located("above its numbers"):
        for heading in split_cells(lines[-1], table.separator):
            if heading:
                vocabulary.require(heading, stated)
    raise InputError(f"has a title, but no header. Add one, or {stated.advice(vocabulary.example)}.")


def _require_agreement(in_job: Name, heading: str, vocabulary: Vocabulary, stated: Stated) -> None:
    """Refuse a stated column that the header's unit contradicts, since the key may be left over from another file."""
    in_header = vocabulary.find(heading)
    if in_header is None or not in_header.unit:
        return
    stated_unit = in_job.unit or in_job.quantity.default
    if in_header.quantity.role != in_job.quantity.role or in_header.unit != stated_unit:
        raise InputError(f"its header has `{heading}`, and {stated.key} says otherwise. Correct or remove one of them.")


def _implied_unit(heading: str, quantity: Quantity, title: list[str], advice: str) -> str:
    """Return the unit of a column that names none: that of a line such as `# in GHz`, or else the default."""
    declared = set()
    for line in title:
        match = _UNIT_LINE.fullmatch(line)
        if match and plain(match[1]) in quantity.units:
            declared.add(plain(match[1]))
    if len(declared) == 1:
        return declared.pop()
    if quantity.default is None:
        raise InputError(f"`{heading}` has no unit. Add one of {', '.join(quantity.units)}, or {advice}.")
    _require_no_other_unit(title, quantity, advice)
    return quantity.default


def _require_no_other_unit(title: list[str], quantity: Quantity, advice: str) -> None:
    """Refuse a title that mentions another unit than the default, since it may be meant for the column."""
    alike = (quantity.default, *quantity.synonyms)
    others = [unit for unit in quantity.units if len(unit) > 1]
    units = "|".join(re.escape(unit) for unit in (*others, *_UNCONVERTIBLE_UNITS) if unit not in alike)
    # A unit beside a number, as in `carrier 5 GHz` or `rate_ghz = 2`, belongs to that number.
    pattern = rf"(?<!\d )\b({units})\b(?! ?=)"
    for line in title:
        if mention := re.search(pattern, plain(line)):
            raise InputError(
                f"its title has `{mention[0]}`, which may be meant for a column. Say so in the header, or {advice}."
            )
