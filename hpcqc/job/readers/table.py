"""Columns with their headings, from a sheet, an array or a mapping of names to arrays."""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hpcqc.job.readers.names import plain
from hpcqc.job.readers.numbers import as_number, as_numbers, parse_number
from hpcqc.job.readers.sheet import SEPARATORS, Sheet, is_numeric, split_cells
from hpcqc.runtime.errors import InputError, located

_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class DataTable:
    headings: list[str]  # one for each column, or none
    columns: Sequence[Any]  # each an array, or cells of text
    title: list[str]  # the other lines above the numbers
    lines: list[int] | None = None  # where each row is in a file of text
    separator: str = ""

    @classmethod
    def from_sheet(cls, sheet: Sheet, is_name: Callable[[str], bool]) -> Self:
        """Without the empty columns, unless `is_name` knows their headings."""
        place, headings = _header(sheet, is_name)
        title = [row.text for row in sheet.above[:place]]
        early = []
        for row in sheet.above[place + 1 :]:
            units = _as_headings(row.text, sheet.separator, len(headings))
            if row.is_comment or not (row.numbers or len(units) == len(headings)):
                title.append(row.text)
            elif row.numbers:
                early.append(row)
            else:
                headings = list(map(_with_unit, headings, units))
        rows = early + sheet.rows
        width = len(headings or rows[0].cells)
        if long := next((row for row in rows if len(row.cells) > width), None):
            others = f"under {width} names" if headings else f"and line {rows[0].line} has {width}"
            raise InputError(
                f"line {long.line} has {len(long.cells)} cells {others}. Give every row the same columns, and write "
                "numbers without marks between their thousands."
            )
        columns = list(zip(*(row.cells + [""] * (width - len(row.cells)) for row in rows), strict=True))
        # In a lone row, an empty cell may be a lost number.
        is_gap = len(rows) == 1 and not headings
        is_kept = [is_gap or any(column) or bool(headings and is_name(headings[k])) for k, column in enumerate(columns)]
        headings = list(itertools.compress(headings, is_kept))
        columns = list(itertools.compress(columns, is_kept))
        return cls(headings, columns, title, [row.line for row in rows], sheet.separator)

    @classmethod
    def from_object(cls, given: Any) -> Self:
        """Of a mapping, the longest arrays are the columns, and its other entries are the title."""
        if not isinstance(given, Mapping):
            values = as_numbers(given)
            if values.ndim != 2 or not values.size:
                raise InputError(f"has the shape {values.shape}. Give a table, with a row for each point.")
            return cls([], list(values.T), [])
        arrays = {str(name): _array(value) for name, value in given.items()}
        count = max((len(array) for array in arrays.values() if array.ndim == 1), default=0)
        named, title = {}, []
        for name, array in arrays.items():
            if array.shape == (count,):
                named[name] = array
            elif array.ndim == 2 and count in array.shape:
                several = array if array.shape[1] == count else array.T
                named |= {f"{name} #{k}": column for k, column in enumerate(several)}
            elif array.ndim == 0:
                title.append(f"{name} = {array}")
            else:
                raise InputError(
                    f"`{name}` has the shape {array.shape}, beside {count} rows. Give columns of one length."
                )
        if not named:
            raise InputError("has no columns. Give an array for each.")
        return cls(list(named), list(named.values()), title)

    def place(self, row: int) -> str:
        return f"line {self.lines[row]}" if self.lines else f"row {row}"

    def numbers(self, column: int) -> NDArray[Any]:
        """(rows,) real, or complex if any is."""
        cells = self.columns[column]
        values = as_numbers([self._number(row, cell) for row, cell in enumerate(cells)] if self.lines else cells)
        return values if values.imag.any() else values.real

    def _number(self, row: int, cell: str) -> complex:
        if "," not in cell and (number := parse_number(cell)) is not None:
            return number
        with located(self.place(row)):
            if not cell:
                raise InputError("a cell is empty. Write 0 if that is what it means.")
            if "," in cell and is_numeric(cell.replace(".", "")) and ("." in cell or not self._has_decimal_commas):
                raise InputError(
                    f"the comma in `{cell}` may part thousands. Use one decimal mark throughout, and no other mark."
                )
            return as_number(cell.replace(",", ".") if self._has_decimal_commas else cell)

    @cached_property
    def _has_decimal_commas(self) -> bool:
        """Not beside decimal points; nor if each could part thousands, unless semicolons show a European's file."""
        marked = [cell for column in self.columns for cell in column if re.search("[.,]", cell) and is_numeric(cell)]
        if any("." in cell for cell in marked):
            return False
        return self.separator == ";" or not all(map(_THOUSANDS.fullmatch, marked))


def _with_unit(heading: str, unit: str) -> str:
    """A row of units may repeat what the header says."""
    return heading if plain(heading).endswith(f" {plain(unit)}") else f"{heading} {unit}".strip()


def _array(value: Any) -> NDArray[Any]:
    return np.asarray(value) if isinstance(value, str | np.ndarray) else as_numbers(value)


def _header(sheet: Sheet, is_name: Callable[[str], bool]) -> tuple[int, list[str]]:
    """The last line of mostly known names: its place among those above the numbers, and its headings."""
    width = len(sheet.rows[0].cells)
    for place in reversed(range(len(sheet.above))):
        for separator in sheet.separator + SEPARATORS:
            headings = _as_headings(sheet.above[place].text, separator, width)
            filled = list(filter(None, headings))
            if len(filled) >= min(width, 2) and 2 * sum(map(is_name, filled)) > len(filled):
                return place, headings
    return len(sheet.above), []


def _as_headings(text: str, separator: str, width: int) -> list[str]:
    """Between spaces, a heading may have spaces of its own: single ones among wider gaps, or one before its unit."""
    cells = split_cells(text, separator)
    if separator != " " or len(cells) <= width:
        return cells
    apart = re.split(r"\s{2,}|\t", text.strip())
    return apart if len(apart) == width else re.split(r"\s+(?![\s(\[])", text.strip())
