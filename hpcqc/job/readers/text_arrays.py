"""Vectors and matrices in text. Their columns have no meaning to name, so any words above them are a title."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.job.readers.labels import has_row_labels, label_of, matched, state_order, with_numeric_header
from hpcqc.job.readers.sheet import Sheet, parse_sheet
from hpcqc.job.readers.table import DataTable
from hpcqc.runtime.errors import InputError

_COMMA_NUMBER = re.compile(r"(?i)[-+]?\d+(,\d+)?(e[-+]?\d+)?")
_IMAGINARY_PART = re.compile(r"(?i)im(ag|aginary)?([\W\d_].*)?")
_DECIMAL = re.compile(r"-?\d+[.,]\d+")


def parse_array(text: str, wraps: bool = True) -> NDArray[Any]:
    """(rows, columns) in the order of any labels. If it `wraps`, all the lines between two brackets are one row."""
    sheet = _sheet(text)
    if wraps and sheet.may_wrap:
        cells = [cell for row in sheet.rows for cell in row.cells]
        sheet = sheet._replace(rows=[sheet.rows[0]._replace(cells=cells)])
    values, rows, columns = _labelled(sheet)
    if 1 not in values.shape:
        return matched(values, rows, columns)
    states = rows if len(values) > 1 else columns
    return values.ravel()[state_order(states)].reshape(values.shape) if len(states) > 1 else values


def parse_kets(text: str) -> NDArray[Any]:
    """(levels, kets) with the rows in the order of any labels. The columns keep theirs, which pairs them."""
    values, rows, _ = _labelled(_sheet(text))
    return values[state_order(rows)] if rows else values


def is_vector(sheet: Sheet) -> bool:
    """Whether it is one row, which may be wrapped, or one column."""
    widths = {sum(map(bool, row.cells)) for row in sheet.rows}
    return len(sheet.rows) == 1 or widths == {1} or sheet.may_wrap or _is_comma_column(sheet)


def _sheet(text: str) -> Sheet:
    sheet = parse_sheet(text)
    return parse_sheet(text, ";") if _is_comma_column(sheet) else with_numeric_header(sheet)


def _is_comma_column(sheet: Sheet) -> bool:
    """Whether rows such as `0,25` are one number each. As two they would be whole, yet neither times nor 0 and ±1."""
    rows = [row.cells for row in sheet.rows]
    if sheet.separator != "," or len(rows) < 2 or not all(_COMMA_NUMBER.fullmatch(",".join(row)) for row in rows):
        return False
    is_timed = (np.diff([float(row[0]) for row in rows]) > 0).all()
    return not is_timed and bool({cell for row in rows for cell in row} - {"0", "1", "-1"})


def _is_label(heading: str) -> bool:
    return label_of(heading) is not None


def _labelled(sheet: Sheet) -> tuple[NDArray[Any], list[str], list[str]]:
    """The numbers, and the states that label the rows and the columns. Words that are no labels are a title."""
    last = sheet.above[-1].cells if sheet.above else []
    if parts := [heading for heading in last if _IMAGINARY_PART.fullmatch(heading)]:
        raise InputError(f"`{parts[0]}` is a column of imaginary parts. Write each number whole, like 0.5+0.5j.")
    if len(last) == len(sheet.rows[0].cells) and not sheet.above[-1].is_comment and any(map(_DECIMAL.fullmatch, last)):
        raise InputError(f"line {sheet.above[-1].line} has words among its numbers. Remove them, or begin it with #.")
    is_header = len(last) == len(sheet.rows[0].cells) and all(map(label_of, last[1:]))
    table = DataTable.from_sheet(sheet._replace(above=sheet.above[-1:] if is_header else []), _is_label)
    first = 1 if has_row_labels(table) else 0
    rows = [label.state for cell in table.columns[0] if first and (label := label_of(cell))]
    columns = [label.state for heading in table.headings[first:] if (label := label_of(heading))]
    values = np.column_stack([table.numbers(place) for place in range(first, len(table.columns))])
    return values, rows, columns if len(columns) == values.shape[1] else []
