"""Text as rows of cells. Every table of every kind is read here."""

import csv
import re
from typing import NamedTuple

from hpcqc.job.readers.numbers import parse_number
from hpcqc.job.readers.printed import printed_array
from hpcqc.runtime.errors import InputError

SEPARATORS = ";\t, "

_COMMENT_MARK = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//)+")  # A spreadsheet's #DIV/0! is no comment.
_LATE_COMMENT = re.compile(r"\s+(#(?![A-Z/0]+[!?]|N/A|\d)|//|%(?=\s*[A-Za-z])).*")
_BLANK = re.compile(r"[\s,;\"'=_-]*|```.*")
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.,eE+-]*\*?(im|i|j)\b)")
# A gap, or a number with a unit or with marks between its thousands. It must never be taken for a title.
_FAULTY_NUMBER = re.compile(r"(?i)[-+(]?\.?\d[\d.,' ]*[^\d/]{0,4}|nan|inf|n/?a|null|#.*")
_SAMPLED_LINES = 20


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]  # up to the last that is filled
    is_comment: bool = False

    @property
    def numbers(self) -> int:
        """How many of its cells are meant as numbers."""
        return sum(map(is_numeric, self.cells))

    @property
    def words(self) -> int:
        """How many are neither numbers, nor kets that label them."""
        return sum(bool(cell) and not cell.startswith("|") for cell in self.cells) - self.numbers

    @property
    def is_data(self) -> bool:
        return not self.is_comment and self.numbers > self.words


class Sheet(NamedTuple):
    above: list[Row]  # titles, comments and any header
    rows: list[Row]  # from the first that has more numbers than words
    separator: str
    may_wrap: bool  # The rows are the lines between two brackets, and may be one.


def is_numeric(cell: str) -> bool:
    """Whether it is meant as a number."""
    return _is_number(cell) or bool(_FAULTY_NUMBER.fullmatch(cell))


def _is_number(cell: str) -> bool:
    return parse_number(cell.replace(",", ".")) is not None


def parse_sheet(text: str, separators: str = SEPARATORS) -> Sheet:
    """The separator is the one that leaves rows of numbers. Any comma inside a cell is a decimal mark."""
    printed = printed_array(text)
    numbered = printed.rows if printed else enumerate(text.split("\n"), start=1)
    lines = [_without_comment(number, line) for number, line in numbered]
    lines = [line for line in lines if not _BLANK.fullmatch(line.text)]
    sample = [line for line in lines if not line.is_comment][-_SAMPLED_LINES:]

    separator = max(separators, key=lambda one: _merit([_split(line, one) for line in sample]))
    rows = [_split(line, separator) for line in lines]
    for first, row in enumerate(rows):
        if row.is_data:
            below = [row for row in rows[first:] if not row.is_comment]
            return Sheet(rows[:first], below, separator, bool(printed and printed.may_wrap))
    raise InputError("holds no row of numbers. Write them plainly, without units or formulas.")


def split_cells(text: str, separator: str) -> list[str]:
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


def _merit(rows: list[Row]) -> tuple[int, float, int]:
    """How many rows are data; the share of their cells that are numbers; and how many those are."""
    data = [row.cells for row in rows if row.is_data and any(map(_is_number, row.cells))]
    cells = [cell for own in data for cell in own if cell]
    numbers = sum(map(_is_number, cells))
    return len(data), numbers / max(len(cells), 1), numbers


def _without_comment(number: int, line: str) -> Row:
    """A whole line of comment keeps its words, which may be the header."""
    if mark := _COMMENT_MARK.match(line):
        return Row(number, line[mark.end() :], [], is_comment=True)
    return Row(number, _LATE_COMMENT.sub("", line), [])


def _split(row: Row, separator: str) -> Row:
    return Row(row.line, row.text, split_cells(row.text, separator), row.is_comment)
