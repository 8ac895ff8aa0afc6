"""A readout's confusion matrix, whose entry (j, k) is the probability of reading k when the state is j."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcqc.job.readers.arrays import read_numpy
from hpcqc.job.readers.labels import Label, has_row_labels, in_label_order, parse_label, with_numeric_header
from hpcqc.job.readers.names import SKIPPED, Stated, plain
from hpcqc.job.readers.sheet import Sheet, parse_sheet, split_cells
from hpcqc.job.readers.table import DataTable
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files.text import read_text
from hpcqc.runtime.units import RealArray

# What the words before a state, or over a column of states, say of those states.
_ROLES = {
    "prepared": "prepared",
    "prepared state": "prepared",
    "level": "prepared",
    "measured": "read",
    "measured state": "read",
    "read": "read",
    "n": "read",
    "state": None,
    "": None,
}
_SKIPPED_HEADINGS = (*SKIPPED.names, "shots", "total", "sum")
_PERCENT_SIGN = re.compile(r"(?<=\d) ?%")
_ZERO_FRACTION = re.compile(r"(?i)([.,]0*)?(e\+?0+)?$")  # as in 1.0, a state that was saved like the other numbers
_SUM_TOLERANCE = 0.021  # how far from 1 a row that was typed to two decimals may add up
_FEWEST_COUNTS = 50  # Whole numbers that add up to less are more likely a mistake than a row of counts.


def read_confusion(source: Path | Any, stated: Stated) -> RealArray:
    """Return the matrix (prepared, read) with rows that add up to 1, from probabilities, percentages or counts."""
    given = read_numpy(source) if isinstance(source, Path) else source
    if given is not None:
        table = DataTable.from_object(given)
        has_percent_signs = False
    else:
        text = read_text(source)
        sheet = parse_sheet(_PERCENT_SIGN.sub("", text))
        sheet = _with_bare_header(with_numeric_header(sheet))
        table = DataTable.from_sheet(sheet, _is_name)
        first_row = text.split("\n")[sheet.rows[0].line - 1]
        has_percent_signs = bool(_PERCENT_SIGN.search(first_row))
    if stated.names:
        if len(stated.names) != len(table.columns):
            raise InputError(
                f"has {len(table.columns)} columns, and {stated.key} names {len(stated.names)}. Name each."
            )
        table = replace(table, headings=stated.names)

    matrix, is_oriented = _by_labels(table, stated.advice('["prepared", "n0", "n1"]'))
    if min(matrix.shape) < 2 or matrix.imag.any() or (matrix.real < 0).any():
        raise InputError("is no table of probabilities. Give a row for each level, with a column for each reading.")
    if not is_oriented:
        _require_not_transposed(matrix.real)
    return _normalised(matrix.real, has_percent_signs)


def _is_name(heading: str) -> bool:
    if label := parse_label(heading):
        return label.word in _ROLES
    return bool(heading) and all(word in _ROLES or word in _SKIPPED_HEADINGS for word in _corner_words(heading))


def _corner_words(heading: str) -> list[str]:
    """Split a heading such as `prepared/measured` or `prepared\\measured`, whose first word describes the rows."""
    return [word.strip() for word in re.split(r" per |\\", plain(heading))]


def _with_bare_header(sheet: Sheet) -> Sheet:
    """Take a first row of 0, 1, 2… as the header, unless there is one already, or all other entries are 0 and 1."""
    first, *rows = sheet.rows
    is_counting = first.cells == [str(number) for number in range(len(first.cells))]
    is_binary = all(cell in ("0", "1") for row in rows for cell in row.cells)
    if not is_counting or len(rows) < 2 or is_binary:
        return sheet
    for row in sheet.above:
        if len(row.cells) > 1 and all(_is_name(cell) for cell in row.cells[1:]):
            return sheet
    return sheet.with_first_row_as_header()


def _by_labels(table: DataTable, advice: str) -> tuple[RealArray, bool]:
    """Return the matrix with a row for each prepared state, and whether the labels confirm that orientation."""
    _require_known_headings(table, advice)
    column_labels, state_column = _label_columns(table, advice)
    row_labels = []
    row_words = []
    if state_column is not None:
        row_labels = _row_labels(table, state_column)
        row_words = [label.word for label in row_labels]
        if table.headings:
            row_words.append(_corner_words(table.headings[state_column])[0])

    row_roles = _roles(row_words)
    column_roles = _roles([label.word for label in column_labels.values()])
    is_oriented = bool(row_roles or column_roles)
    is_contradictory = bool(row_roles & column_roles) or len(row_roles) > 1 or len(column_roles) > 1
    only_title_tells = not is_oriented and "prepared" in " ".join(table.title).lower()
    if is_contradictory or only_title_tells:
        raise InputError(f"its labels do not tell the prepared states from those read. Do so, or {advice}.")

    places = list(column_labels) or [place for place in range(len(table.columns)) if place != state_column]
    values = np.column_stack([table.numbers(place) for place in places])
    row_states = [label.state for label in row_labels]
    column_states = [label.state for label in column_labels.values()]
    matrix = in_label_order(values, row_states, column_states)
    if "read" in row_roles or "prepared" in column_roles:
        matrix = matrix.T
    return matrix, is_oriented


def _require_known_headings(table: DataTable, advice: str) -> None:
    """Without a known header, the title's last line is checked, since it may be a header in other words."""
    headings = table.headings
    if not headings and table.title:
        headings = split_cells(table.title[-1], table.separator)
    for heading in headings:
        if heading and not _is_name(heading):
            raise InputError(f"`{heading}` is no label that is known here. Label the columns, or {advice}.")


def _label_columns(table: DataTable, advice: str) -> tuple[dict[int, Label], int | None]:
    """Return the header's labels by their places, and the place of the column that labels the rows, if any."""
    if not table.headings:
        is_text = bool(table.lines)
        has_state_column = is_text and (has_row_labels(table) or _has_numbered_rows(table))
        return {}, 0 if has_state_column else None
    labels = {}
    other_places = []
    for place, heading in enumerate(table.headings):
        if label := parse_label(heading):
            labels[place] = label
        elif plain(heading) not in _SKIPPED_HEADINGS:
            other_places.append(place)
    if not labels or len(other_places) > 1:
        raise InputError(f"its header does not label each reading. Do so there, or {advice}.")
    return labels, other_places[0] if other_places else None


def _has_numbered_rows(table: DataTable) -> bool:
    """Whether the first column numbers the rows. It holds probabilities instead, if the row with its 1 has no other."""
    first = table.columns[0]
    width = len(table.columns)
    if len(first) < 2 or width < 3 or set(first) != {str(number) for number in range(len(first))}:
        return False
    row = first.index("1")
    return any(table.numbers(place)[row] != 0 for place in range(1, width))


def _row_labels(table: DataTable, place: int) -> list[Label]:
    labels = []
    for row, cell in enumerate(table.columns[place]):
        label = parse_label(_ZERO_FRACTION.sub("", str(cell)))
        if label is None or label.word not in _ROLES:
            raise InputError(f"{table.place(row)}: `{cell}` is no state. Label the rows 0, 1 and so on.")
        labels.append(label)
    return labels


def _roles(words: list[str]) -> set[str]:
    """Return what these words say of their states: "prepared", "read", both or neither."""
    roles = [_ROLES.get(word) for word in words]
    return {role for role in roles if role is not None}


def _require_not_transposed(matrix: RealArray) -> None:
    row_sums = matrix.sum(axis=1)
    column_sums = matrix.sum(axis=0)
    rows_differ = np.ptp(row_sums) > 1e-3 * row_sums.max()
    columns_agree = np.ptp(column_sums) < np.ptp(row_sums) / 4
    if rows_differ and columns_agree:
        raise InputError(
            f"its columns add up alike, to {column_sums[0]:.4g}, and its rows do not. Transpose it, so that row j is "
            "what is read of level j, or head its columns `prepared 0`, `prepared 1` and so on."
        )


def _normalised(matrix: RealArray, has_percent_signs: bool) -> RealArray:
    """Divide each row by its sum. Unless the entries are counts, that has to be close to 1 or to 100."""
    sums = matrix.sum(axis=1)
    are_whole = np.array_equal(matrix, np.rint(matrix))
    are_counts = are_whole and not has_percent_signs and sums.min() >= _FEWEST_COUNTS
    if not are_counts:
        expected = 100 if np.median(sums) > 10 else 1
        errors = np.abs(sums / expected - 1)
        worst = errors.argmax()
        if errors[worst] > _SUM_TOLERANCE:
            raise InputError(
                f"the readings of state {worst} add up to {sums[worst]:.4g}, not to {expected}. "
                "Give the probability of every reading."
            )
    return np.asarray(matrix / sums[:, None])
