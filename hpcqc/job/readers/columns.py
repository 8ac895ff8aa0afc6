"""A table's columns by what they mean. That is what the job states, or else the header, and it is never inferred."""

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
_UNCONVERTIBLE = ("v", "mv", "volts", "db", "dbm", "dbc", "percent", "codes")


class Column(NamedTuple):
    place: int
    heading: str
    role: str
    number: str
    unit: str
    factor: float


class Columns(NamedTuple):
    table: DataTable
    listed: list[Column]  # without those that are skipped
    advice: str  # on how to state them
    is_named: bool  # by the header or the job, and not by their places

    def having(self, role: str) -> list[Column]:
        """In the order of their numbers."""
        return sorted((column for column in self.listed if column.role == role), key=lambda one: int(one.number or 0))

    def only(self, role: str) -> Column:
        found = self.having(role)
        if len(found) != 1:
            raise InputError(f"has {len(found) or 'no'} columns for the {role}. Give it one, or {self.advice}.")
        return found[0]

    def values(self, column: Column) -> NDArray[Any]:
        """(rows,) in the package's units."""
        return np.asarray(self.table.numbers(column.place) * column.factor)

    def real(self, column: Column) -> RealArray:
        if np.iscomplexobj(values := self.values(column)):
            raise InputError(f"column {column.place + 1} holds complex numbers. Give real ones there.")
        return values

    def ascending(self, role: str) -> RealArray:
        """(rows,) of the column that the others are against. It is the first, in a table without names."""
        values = self.real(self.only(role))
        if len(values) < 2:
            raise InputError(f"has only one row of numbers, {self.table.place(0)}. Give at least two.")
        if (np.diff(values) > 0).all():
            return values
        row = int(np.argmax(np.diff(values) <= 0)) + 1
        found = f"{values[row]:g} follows {values[row - 1]:g} on {self.table.place(row)}"
        if self.is_named:
            raise InputError(f"its rows are not in order: the {role} {found}. Sort them, and give each {role} once.")
        raise InputError(
            f"has no column for the {role}, or is not in order: in its first column, {found}. "
            f"Put the {role} first, and sort the rows."
        )

    def complex_values(self, real: str, imaginary: str, modulus: str, phase: str) -> list[NDArray[Any]]:
        """(rows,) for each control, from the columns of these roles with its number. A second part may be absent."""
        parts = [column for column in self.listed if column.role in (real, imaginary, modulus, phase)]
        numbers = sorted({int(column.number or 0) for column in parts})
        if numbers not in (list(range(len(numbers))), list(range(1, len(numbers) + 1))):
            raise InputError(f"its columns have the numbers {numbers}. Number them from 0, or {self.advice}.")
        signals = []
        for number in numbers:
            own = {column.role: column for column in parts if int(column.number or 0) == number}
            if own.keys() in ({real}, {modulus}):
                signals.append(self.values(*own.values()))
            elif own.keys() == {real, imaginary}:
                signals.append(self.real(own[real]) + 1j * self.real(own[imaginary]))
            elif own.keys() == {modulus, phase}:
                signals.append(self.real(own[modulus]) * np.exp(1j * self.real(own[phase])))
            else:
                raise InputError(
                    f"{', '.join(f'`{column.heading}`' for column in own.values())} is no pair of a real and an "
                    f"imaginary part, nor of an amplitude and a phase. Complete it, or {self.advice}."
                )
        return signals


def read_columns(table: DataTable, vocabulary: Vocabulary, stated: Stated, by_place: Sequence[str] = ()) -> Columns:
    """`by_place` are the names of a table that has none."""
    advice = stated.advice(vocabulary.example)
    is_named = bool(stated.names or table.headings)
    if not is_named:
        _require_no_text(table, vocabulary, stated)
    headings = stated.names or table.headings or list(by_place)
    if len(headings) != len(table.columns):
        source = f"{stated.key} names {len(headings)}" if stated.names else "no header"
        raise InputError(f"has {len(table.columns)} columns, and {source}. Name each in a header, or {advice}.")
    if not headings[0]:  # pandas leaves its index without a name.
        headings = ["index", *headings[1:]]
    listed: dict[tuple[str, int], Column] = {}
    for place, heading in enumerate(headings):
        with located(stated.key if stated.names else f"column {place + 1}"):
            name = vocabulary.name(heading or "(no name)", stated)
        if name.quantity is SKIPPED:
            continue
        if stated.names and table.headings:
            _require_agreement(name, vocabulary.find(table.headings[place]), table.headings[place], stated)
        unit = name.unit or _unnamed_unit(heading, name.quantity, [] if stated.names else table.title, advice)
        column = Column(place, heading, name.quantity.role, name.number, unit, name.quantity.units[unit])
        if (twin := listed.setdefault((column.role, int(column.number or 0)), column)) is not column:
            raise InputError(f"`{twin.heading}` and `{heading}` mean the same. Remove one, or {advice}.")
    return Columns(table, list(listed.values()), advice, is_named)


def _require_no_text(table: DataTable, vocabulary: Vocabulary, stated: Stated) -> None:
    """Above columns without known names, nothing tells a title from a header in other words."""
    if lines := [line for line in table.title if not _UNIT_LINE.fullmatch(line)]:
        with located("above its numbers"):
            for heading in filter(None, split_cells(lines[-1], table.separator)):
                vocabulary.name(heading, stated)
        raise InputError(f"has a title, but no header. Add one, or {stated.advice(vocabulary.example)}.")


def _require_agreement(name: Name, own: Name | None, heading: str, stated: Stated) -> None:
    """The key may be left over from another file."""
    if own and own.unit and (own.quantity.role, own.unit) != (name.quantity.role, name.unit or name.quantity.default):
        raise InputError(f"its header has `{heading}`, and {stated.key} says otherwise. Correct or remove one of them.")


def _unnamed_unit(heading: str, quantity: Quantity, title: list[str], advice: str) -> str:
    """That of a line such as `# in GHz`; or the default, unless the title speaks of another."""
    given = {plain(found[1]) for line in title if (found := _UNIT_LINE.fullmatch(line))} & quantity.units.keys()
    if len(given) == 1:
        return given.pop()
    if quantity.default is None:
        raise InputError(f"`{heading}` has no unit. Add one of {', '.join(quantity.units)}, or {advice}.")
    others = [unit for unit in quantity.units if unit != quantity.default and len(unit) > 1]
    # A unit with a number, as in `carrier 5 GHz` or `rate_ghz = 2`, is that number's.
    pattern = rf"(?<!\d )\b({'|'.join(map(re.escape, [*others, *_UNCONVERTIBLE]))})\b(?! ?=)"
    for line in map(plain, title):
        if found := re.search(pattern, line):
            raise InputError(
                f"its title has `{found[0]}`, which may be meant for a column. Say so in the header, or {advice}."
            )
    return quantity.default
