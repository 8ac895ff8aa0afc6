"""Matrices whose rows and columns may be labelled with states, and are then put in the order of those."""

import math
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
_LETTERS_TO_LEVELS = str.maketrans("gefh", "0123")


class Label(NamedTuple):
    word: str  # what stands before the state, as in `prepared 1`
    state: str  # the digits of the state's number, or of each qudit's level


def parse_label(cell: str) -> Label | None:
    """Take apart a label such as `1`, `01`, `|01>`, `ge` or `n01`. Return None for anything else."""
    match = _LABEL.fullmatch(plain(cell))
    if match is None:
        return None
    return Label(match["word"], match["state"].translate(_LETTERS_TO_LEVELS))


def is_label(cell: str) -> bool:
    return parse_label(cell) is not None


def labelled_states(cells: Sequence[str]) -> list[str]:
    """Return the states of those cells that are labels."""
    labels = [parse_label(cell) for cell in cells]
    return [label.state for label in labels if label is not None]


def state_order(states: Sequence[str]) -> list[int]:
    """Return the indices that sort the states. They have to be a whole basis, by number or by each qudit's level."""
    numbers = [int(state) for state in states]
    are_distinct = len(set(numbers)) == len(numbers)
    are_consecutive = min(numbers) <= 1 and max(numbers) - min(numbers) == len(numbers) - 1
    if not (are_distinct and (are_consecutive or _are_product_basis(states))):
        raise InputError(f"its states are labelled {', '.join(states)}. Number them from 0, with each once.")
    return sorted(range(len(numbers)), key=lambda index: numbers[index])


def _are_product_basis(states: Sequence[str]) -> bool:
    """Whether distinct states have a digit for each qudit, and are all the combinations of levels from 0 up."""
    if len({len(state) for state in states}) != 1:
        return False
    level_counts = [int(max(digits)) + 1 for digits in zip(*states, strict=True)]
    return math.prod(level_counts) == len(states)


def with_numeric_header(sheet: Sheet) -> Sheet:
    """Take a first row such as `,0,1` or `00,01,10,11` as the header, though it looks like numbers."""
    first, *rows = sheet.rows
    corner, *others = first.cells
    if not rows or len(others) < 2 or not all(cell.isdecimal() for cell in others):
        return sheet
    if corner.isdecimal():
        is_header = _are_zero_padded(first.cells)
    else:
        has_labels_below = all(row.cells and is_label(row.cells[0]) for row in rows)
        is_header = has_labels_below and not is_numeric(corner) and not is_label(corner)
    return sheet.with_first_row_as_header() if is_header else sheet


def has_row_labels(table: DataTable) -> bool:
    """Whether the first column holds labels. Plain numbers there are labels only under a header's corner."""
    cells = table.columns[0]
    if len(table.columns) < 2 or not all(is_label(cell) for cell in cells):
        return False
    has_corner = bool(labelled_states(table.headings)) and not is_label(table.headings[0])
    return has_corner or _are_zero_padded(cells) or not any(is_numeric(cell) for cell in cells)


def in_label_order(matrix: NDArray[Any], row_states: Sequence[str], column_states: Sequence[str]) -> NDArray[Any]:
    """Sort a matrix's rows and columns by their states. If only one side has labels, it has to be in order."""
    if row_states and column_states:
        return matrix[np.ix_(state_order(row_states), state_order(column_states))]
    if row_states or column_states:
        order = state_order(row_states or column_states)
        if order != sorted(order):
            labelled, other = ("rows", "columns") if row_states else ("columns", "rows")
            raise InputError(f"its {labelled} are labelled out of order, and its {other} not at all. Label those too.")
    return matrix


def _are_zero_padded(cells: Sequence[str]) -> bool:
    """Whether the cells are like 00, 01, 10 and 11, which is how labels are written and numbers are not."""
    have_one_length = len({len(cell) for cell in cells}) == 1
    return have_one_length and any(re.fullmatch(r"0\d+", cell) for cell in cells)
