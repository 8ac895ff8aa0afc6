"""Matrices whose rows and columns may be labelled with states, and are then put in the order of those."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.job.readers.names import plain
from hpcqc.job.readers.sheet import Sheet, is_numeric
from hpcqc.job.readers.table import DataTable
from hpcqc.runtime.errors import InputError

_LABEL = re.compile(r"(?P<word>[a-z ]*?) ?[|<⟨]?(?P<state>\d+|\b[gefh]+)[|>⟩]?")
_LETTERS = str.maketrans("gefh", "0123")


class Label(NamedTuple):
    word: str  # before the state, as in `prepared 1`
    state: str  # its number, or each qudit's level


def label_of(cell: str) -> Label | None:
    """Of `1`, `01`, `|01>`, `ge` or `n01`."""
    found = _LABEL.fullmatch(plain(cell))
    return Label(found["word"], found["state"].translate(_LETTERS)) if found else None


def state_order(states: Sequence[str]) -> list[int]:
    """The places of these states, from the lowest to the highest. Digits of one length count with qudit 0 first."""
    numbers = sorted(map(int, states))
    levels = [sorted(set(digits)) for digits in zip(*states, strict=False)]
    is_by_qudit = len(set(map(len, states))) == 1 and np.prod(list(map(len, levels))) == len(states)
    is_by_qudit = is_by_qudit and all(int(own[-1]) == len(own) - 1 for own in levels)
    is_counted = numbers[0] <= 1 and numbers[-1] - numbers[0] == len(numbers) - 1
    if len(set(numbers)) < len(numbers) or not (is_by_qudit or is_counted):
        raise InputError(f"its states are labelled {', '.join(states)}. Number them from 0, with each once.")
    return sorted(range(len(states)), key=lambda place: int(states[place]))


def with_numeric_header(sheet: Sheet) -> Sheet:
    """A first row such as `,0,1` or `00,01,10,11` is a header, though it looks like numbers."""
    first, *rows = sheet.rows
    corner, *others = first.cells
    if not (rows and len(others) > 1 and all(cell.isdecimal() for cell in others)):
        return sheet
    has_labels_below = all(row.cells and row.cells[0] and label_of(row.cells[0]) for row in rows)
    is_corner = not (is_numeric(corner) or label_of(corner)) and has_labels_below
    if is_corner or (corner.isdecimal() and _are_padded([corner, *others])):
        return sheet._replace(above=[*sheet.above, first], rows=rows)
    return sheet


def has_row_labels(table: DataTable) -> bool:
    """Whether the first column holds them. Plain numbers there are labels only under a header's corner."""
    cells = table.columns[0]
    if len(table.columns) < 2 or not all(map(label_of, cells)):
        return False
    has_corner = bool(table.headings) and not label_of(table.headings[0]) and any(map(label_of, table.headings))
    return has_corner or _are_padded(cells) or not any(map(is_numeric, cells))


def matched(values: NDArray[Any], rows: Sequence[str] | None, columns: Sequence[str] | None) -> NDArray[Any]:
    """A matrix from states to states, with its rows and its columns in the order of their labels."""
    orders = [state_order(states) if states else None for states in (rows, columns)]
    if None in orders and any(order and order != sorted(order) for order in orders):
        labelled, other = ("rows", "columns") if rows else ("columns", "rows")
        raise InputError(f"its {labelled} are labelled out of order, and its {other} not at all. Label those too.")
    return values if None in orders else values[np.ix_(*orders)]


def _are_padded(cells: Sequence[str]) -> bool:
    """As 00, 01, 10 and 11 are, and no numbers would be."""
    return len(set(map(len, cells))) == 1 and any(re.fullmatch(r"0\d+", cell) for cell in cells)
