"""Vectors and matrices in text. Their columns have no meaning to name, so any words above them are a title."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.job.readers import labels
from hpcqc.job.readers.sheet import Row, Sheet, parse_sheet
from hpcqc.job.readers.table import DataTable
from hpcqc.runtime.errors import InputError

_NUMBER_WITH_COMMA = re.compile(r"(?i)[-+]?\d+(,\d+)?(e[-+]?\d+)?")
_IMAGINARY_HEADING = re.compile(r"(?i)im(ag|aginary)?([\W\d_].*)?")
_DECIMAL_FRACTION = re.compile(r"-?\d+[.,]\d+")


def parse_array(text: str, wraps: bool = True) -> NDArray[Any]:
    """Return an array (rows, columns), sorted by any labels. With `wraps`, the lines between two brackets are a row."""
    sheet = _array_sheet(text)
    if wraps and sheet.may_wrap:
        cells = [cell for row in sheet.rows for cell in row.cells]
        sheet = sheet._replace(rows=[sheet.rows[0]._replace(cells=cells)])
    values, row_states, column_states = _values_and_states(sheet)
    if 1 not in values.shape:
        return labels.in_label_order(values, row_states, column_states)
    states = row_states if len(values) > 1 else column_states
    if len(states) > 1:
        return values.ravel()[labels.state_order(states)].reshape(values.shape)
    return values


def parse_kets(text: str) -> NDArray[Any]:
    """Return (levels, kets) with the rows sorted by any labels. The columns keep their order, which pairs them."""
    values, row_states, _ = _values_and_states(_array_sheet(text))
    return values[labels.state_order(row_states)] if row_states else values


def is_vector(sheet: Sheet) -> bool:
    """Whether the sheet has one row, which may be wrapped, or one column."""
    if len(sheet.rows) == 1 or sheet.may_wrap:
        return True
    filled_cells = {sum(1 for cell in row.cells if cell) for row in sheet.rows}
    return filled_cells == {1} or _is_column_with_decimal_commas(sheet)


def _array_sheet(text: str) -> Sheet:
    sheet = parse_sheet(text)
    if _is_column_with_decimal_commas(sheet):
        return parse_sheet(text, separators=";")
    return labels.with_numeric_header(sheet)


def _is_column_with_decimal_commas(sheet: Sheet) -> bool:
    """Whether rows such as `0,25` are one number each.

    The other reading is two columns of integers. That makes sense only for rising times, or for a matrix of 0 and ±1.
    """
    rows = [row.cells for row in sheet.rows]
    if sheet.separator != "," or len(rows) < 2:
        return False
    if not all(_NUMBER_WITH_COMMA.fullmatch(",".join(cells)) for cells in rows):
        return False
    may_be_times = (np.diff([float(cells[0]) for cells in rows]) > 0).all()
    may_be_gate = all(cell in ("0", "1", "-1") for cells in rows for cell in cells)
    return not (may_be_times or may_be_gate)


def _values_and_states(sheet: Sheet) -> tuple[NDArray[Any], list[str], list[str]]:
    """Return the numbers, the states that label the rows, and those that label the columns. Either may be empty."""
    header = []
    if sheet.above:
        last = sheet.above[-1]
        width = len(sheet.rows[0].cells)
        _require_harmless(last, width)
        if len(last.cells) == width and all(labels.is_label(cell) for cell in last.cells[1:]):
            header = [last]
    table = DataTable.from_sheet(sheet._replace(above=header), labels.is_label)

    row_states = []
    first = 0
    if labels.has_row_labels(table):
        row_states = labels.labelled_states(table.columns[0])
        first = 1
    values = np.column_stack([table.numbers(place) for place in range(first, len(table.columns))])
    column_states = labels.labelled_states(table.headings[first:])
    if len(column_states) != values.shape[1]:
        column_states = []
    return values, row_states, column_states


def _require_harmless(last_above: Row, width: int) -> None:
    """Refuse a line just above the numbers that would change their meaning, if it were passed over as a title."""
    cells = last_above.cells
    for heading in cells:
        if _IMAGINARY_HEADING.fullmatch(heading):
            raise InputError(f"`{heading}` is a column of imaginary parts. Write each number whole, like 0.5+0.5j.")
    may_be_data = len(cells) == width and any(_DECIMAL_FRACTION.fullmatch(cell) for cell in cells)
    if may_be_data and not last_above.is_comment:
        raise InputError(f"line {last_above.line} has words among its numbers. Remove them, or begin it with #.")
