"""Columns with their headings, from a sheet, an array or a mapping of names to arrays."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hpcqc.job.readers.names import plain
from hpcqc.job.readers.numbers import as_number, as_numbers, parse_number
from hpcqc.job.readers.sheet import SEPARATORS, Row, Sheet, is_numeric, split_cells
from hpcqc.runtime.errors import InputError, located

_MAY_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class DataTable:
    headings: list[str]  # one for each column, or none
    columns: Sequence[Any]  # each an array, or cells of text
    title: list[str]  # the other lines above the numbers
    lines: list[int] | None = None  # each row's line number, in a file of text
    separator: str = ""

    @classmethod
    def from_sheet(cls, sheet: Sheet, is_name: Callable[[str], bool]) -> Self:
        """Make a table under the header whose headings `is_name` knows. Empty columns with other headings go."""
        header_index, headings = _find_header(sheet, is_name)
        title = [row.text for row in sheet.above[:header_index]]
        rows = []
        for row in sheet.above[header_index + 1 :]:
            units = _split_headings(row.text, sheet.separator, len(headings))
            if row.is_comment:
                title.append(row.text)
            elif row.number_count:  # It is data, though it has many words.
                rows.append(row)
            elif len(units) == len(headings):
                headings = [_with_unit(heading, unit) for heading, unit in zip(headings, units, strict=True)]
            else:
                title.append(row.text)
        rows += sheet.rows

        columns = _columns_of(rows, headings)
        if headings:
            kept = [index for index, cells in enumerate(columns) if any(cells) or is_name(headings[index])]
            headings = [headings[index] for index in kept]
            columns = [columns[index] for index in kept]
        elif len(rows) > 1:  # In a lone row, an empty cell may be a lost number.
            columns = [cells for cells in columns if any(cells)]
        return cls(headings, columns, title, [row.line for row in rows], sheet.separator)

    @classmethod
    def from_object(cls, given: Any) -> Self:
        """Make a table of an array (rows, columns), or of a mapping of names to columns."""
        if isinstance(given, Mapping):
            return cls._from_mapping(given)
        values = as_numbers(given)
        if values.ndim != 2 or not values.size:
            raise InputError(f"has the shape {values.shape}. Give a table, with a row for each point.")
        return cls([], list(values.T), [])

    @classmethod
    def _from_mapping(cls, given: Mapping[Any, Any]) -> Self:
        """A vector is a column, and a scalar a line of the title. A matrix gives the columns `name #0`, `name #1`…"""
        arrays = {}
        for key, value in given.items():
            arrays[str(key)] = np.asarray(value) if isinstance(value, str | np.ndarray) else as_numbers(value)
        length = max((len(array) for array in arrays.values() if array.ndim == 1), default=0)

        columns = {}
        title = []
        for name, array in arrays.items():
            if array.shape == (length,):
                columns[name] = array
            elif array.ndim == 2 and length in array.shape:
                for number, column in enumerate(array if array.shape[1] == length else array.T):
                    columns[f"{name} #{number}"] = column
            elif array.ndim == 0:
                title.append(f"{name} = {array}")
            else:
                raise InputError(
                    f"`{name}` has the shape {array.shape}, beside {length} rows. Give columns of one length."
                )
        if not columns:
            raise InputError("has no columns. Give an array for each.")
        return cls(list(columns), list(columns.values()), title)

    def place(self, row: int) -> str:
        """Return how a message refers to a row."""
        return f"line {self.lines[row]}" if self.lines else f"row {row}"

    def numbers(self, column: int) -> NDArray[Any]:
        """Return a column's numbers (rows,), as real ones unless any has an imaginary part."""
        cells = self.columns[column]
        if self.lines:
            cells = [self._parse_cell(row, cell) for row, cell in enumerate(cells)]
        values = as_numbers(cells)
        return values if values.imag.any() else values.real

    def _parse_cell(self, row: int, cell: str) -> complex:
        if "," not in cell:
            number = parse_number(cell)
            if number is not None:
                return number
        with located(self.place(row)):
            if not cell:
                raise InputError("a cell is empty. Write 0 if that is what it means.")
            is_number_with_comma = "," in cell and is_numeric(cell.replace(".", ""))
            if is_number_with_comma and ("." in cell or not self._has_decimal_commas):
                raise InputError(
                    f"the comma in `{cell}` may part thousands. Use one decimal mark throughout, and no other mark."
                )
            return as_number(cell.replace(",", ".") if self._has_decimal_commas else cell)

    @cached_property
    def _has_decimal_commas(self) -> bool:
        """Whether the commas in the table's numbers are surely decimal marks, and not marks between thousands."""
        marked = [cell for cells in self.columns for cell in cells if re.search("[.,]", cell) and is_numeric(cell)]
        if any("." in cell for cell in marked):
            return False
        if self.separator == ";":  # Spreadsheets use it where the comma is the decimal mark.
            return True
        return not all(_MAY_BE_THOUSANDS.fullmatch(cell) for cell in marked)


def _find_header(sheet: Sheet, is_name: Callable[[str], bool]) -> tuple[int, list[str]]:
    """Return the index in `sheet.above` of the last line of mostly known names, and its headings.

    Without such a line, the index is beyond the end. A header in a comment may have a separator of its own.
    """
    width = len(sheet.rows[0].cells)
    for index in reversed(range(len(sheet.above))):
        for separator in sheet.separator + SEPARATORS:
            headings = _split_headings(sheet.above[index].text, separator, width)
            filled = [heading for heading in headings if heading]
            known = [heading for heading in filled if is_name(heading)]
            if len(filled) >= min(width, 2) and 2 * len(known) > len(filled):
                return index, headings
    return len(sheet.above), []


def _split_headings(text: str, separator: str, width: int) -> list[str]:
    """Split a header of `width` columns. Where spaces separate them, a heading may still have spaces of its own."""
    cells = split_cells(text, separator)
    if separator != " " or len(cells) <= width:
        return cells
    between_wide_gaps = re.split(r"\s{2,}|\t", text.strip())
    if len(between_wide_gaps) == width:
        return between_wide_gaps
    return re.split(r"\s+(?![\s(\[])", text.strip())  # A unit in brackets stays with its name.


def _with_unit(heading: str, unit: str) -> str:
    """Add a cell from the row of units to its heading, unless the heading has that unit already."""
    if plain(heading).endswith(f" {plain(unit)}"):
        return heading
    return f"{heading} {unit}".strip()


def _columns_of(rows: list[Row], headings: list[str]) -> list[tuple[str, ...]]:
    """Transpose the rows' cells. A short row is filled up with empty cells, and a long one is refused."""
    width = len(headings or rows[0].cells)
    padded = []
    for row in rows:
        if len(row.cells) > width:
            expected = f"under {width} names" if headings else f"and line {rows[0].line} has {width}"
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells {expected}. Give every row the same columns, and write "
                "numbers without marks between their thousands."
            )
        padded.append(row.cells + [""] * (width - len(row.cells)))
    return list(zip(*padded, strict=True))
