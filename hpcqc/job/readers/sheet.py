"""Cutting text into rows of cells. Every table that a user gives as text goes through here."""

import csv
import re
from typing import NamedTuple

from hpcqc.job.readers.numbers import parse_number
from hpcqc.job.readers.printed import printed_array
from hpcqc.runtime.errors import InputError

SEPARATORS = ";\t, "  # If two of them serve equally well, the earlier is taken.

_COMMENT_MARK = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//)+")  # A spreadsheet's #DIV/0! is no comment.
_TRAILING_COMMENT = re.compile(r"\s+(#(?![A-Z/0]+[!?]|N/A|\d)|//|%(?=\s*[A-Za-z])).*")
_BLANK = re.compile(r"[\s,;\"'=_-]*|```.*")  # including empty cells, ruled lines and Markdown's fences
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.,eE+-]*\*?(im|i|j)\b)")  # the sign in `1 + 2i`
# A missing value, or a number with a unit or with marks between its thousands. It must never be taken for a title.
_FAULTY_NUMBER = re.compile(r"(?i)[-+(]?\.?\d[\d.,' ]*[^\d/]{0,4}|nan|inf|n/?a|null|#.*")


class Row(NamedTuple):
    line: int  # counted from 1
    text: str  # without a comment's mark, and without a trailing comment
    cells: list[str]  # up to the last that is filled
    is_comment: bool = False

    @property
    def number_count(self) -> int:
        """How many cells are meant as numbers."""
        return sum(is_numeric(cell) for cell in self.cells)

    @property
    def is_data(self) -> bool:
        """Whether the row has more numbers than words. A ket that labels the row is neither."""
        if self.is_comment:
            return False
        numbers = self.number_count
        words = sum(1 for cell in self.cells if cell and not cell.startswith("|")) - numbers
        return numbers > words

    def split(self, separator: str) -> "Row":
        return self._replace(cells=split_cells(self.text, separator))


class Sheet(NamedTuple):
    above: list[Row]  # titles, comments and any header
    rows: list[Row]  # from the first row of data on, without comments
    separator: str
    may_wrap: bool  # The rows are the lines between two brackets, and may be one long row.

    def with_first_row_as_header(self) -> "Sheet":
        return self._replace(above=[*self.above, self.rows[0]], rows=self.rows[1:])


def parse_sheet(text: str, separators: str = SEPARATORS) -> Sheet:
    """Cut the text at the separator that best leaves rows of numbers. A comma inside a cell is then a decimal mark."""
    printed = printed_array(text)
    numbered_lines = printed.rows if printed else enumerate(text.split("\n"), start=1)
    rows = [_unsplit_row(number, line) for number, line in numbered_lines]
    rows = [row for row in rows if not _BLANK.fullmatch(row.text)]

    last_rows = [row for row in rows if not row.is_comment][-20:]  # A few suffice, and the last are below any title.
    separator = max(separators, key=lambda candidate: _merit(candidate, last_rows))
    rows = [row.split(separator) for row in rows]

    first = next((index for index, row in enumerate(rows) if row.is_data), None)
    if first is None:
        raise InputError("holds no row of numbers. Write them plainly, without units or formulas.")
    data = [row for row in rows[first:] if not row.is_comment]
    return Sheet(rows[:first], data, separator, may_wrap=printed is not None and printed.may_wrap)


def split_cells(text: str, separator: str) -> list[str]:
    """Return a line's cells, up to the last that is filled."""
    if separator == " ":
        text = _SPACED_COMPLEX.sub(r"\1", text).strip()
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # A long row is one huge cell under any other separator than its own.
        cells = [text]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_numeric(cell: str) -> bool:
    """Whether the cell is meant as a number, even if it cannot be read as one."""
    return _is_number(cell) or bool(_FAULTY_NUMBER.fullmatch(cell))


def _is_number(cell: str) -> bool:
    return parse_number(cell.replace(",", ".")) is not None


def _unsplit_row(number: int, line: str) -> Row:
    """A line that is all comment keeps its words, since they may be the header."""
    if mark := _COMMENT_MARK.match(line):
        return Row(number, line[mark.end() :], [], is_comment=True)
    return Row(number, _TRAILING_COMMENT.sub("", line), [])


def _merit(separator: str, rows: list[Row]) -> tuple[int, float, int]:
    """Rank a separator by its rows of data, then by the share of their cells that are numbers, then by their count."""
    data_rows = 0
    filled_cells = 0
    numbers = 0
    for unsplit in rows:
        row = unsplit.split(separator)
        numbers_in_row = sum(_is_number(cell) for cell in row.cells)
        if numbers_in_row and row.is_data:
            data_rows += 1
            filled_cells += sum(1 for cell in row.cells if cell)
            numbers += numbers_in_row
    return data_rows, numbers / max(filled_cells, 1), numbers
