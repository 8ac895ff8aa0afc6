"""A readout's confusion matrix: row j is what is read when the level is j."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcqc.job.readers.arrays import read_numpy
from hpcqc.job.readers.labels import has_row_labels, label_of, matched, with_numeric_header
from hpcqc.job.readers.names import SKIPPED, Stated, plain
from hpcqc.job.readers.sheet import Sheet, parse_sheet, split_cells
from hpcqc.job.readers.table import DataTable
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files.text import read_text
from hpcqc.runtime.units import RealArray

# The words before a state, or over a column of states: whether those were prepared, were read, or do not say.
WORDS = {"prepared": "prepared", "level": "prepared", "measured": "read", "read": "read", "n": "read"}
WORDS |= {"": "", "state": "", "prepared state": "prepared", "measured state": "read"}
_SKIPPED = (*SKIPPED.names, "shots", "total", "sum")
_EXAMPLE = '["prepared", "n0", "n1"]'
_PERCENT = re.compile(r"(?<=\d) ?%")
_WHOLE = re.compile(r"(?i)([.,]0*)?(e\+?0+)?$")  # as in 1.0, a state that was saved like the other numbers
_ROUNDED = 0.021  # how far from 1 a row that was typed to two decimals may add up
_FEWEST_COUNTS = 50  # in a row, for it to be taken as counts


def read_confusion(source: Path | Any, stated: Stated) -> RealArray:
    """From probabilities, percentages or counts. Its rows add up to 1."""
    given = read_numpy(source) if isinstance(source, Path) else source
    may_be_counts = True
    if given is not None:
        table = DataTable.from_object(given)
    else:
        text = read_text(source)
        sheet = _with_bare_header(with_numeric_header(parse_sheet(_PERCENT.sub("", text))))
        table = DataTable.from_sheet(sheet, _is_name)
        may_be_counts = not _PERCENT.search(text.split("\n")[sheet.rows[0].line - 1])
    if stated.names and len(stated.names) != len(table.columns):
        raise InputError(f"has {len(table.columns)} columns, and {stated.key} names {len(stated.names)}. Name each.")
    matrix, is_oriented = _by_labels(replace(table, headings=stated.names or table.headings), stated)
    return _normalised(matrix, may_be_counts, is_oriented)


def _is_name(heading: str) -> bool:
    if label := label_of(heading):
        return label.word in WORDS
    return bool(heading) and set(_corner_words(heading)) <= {*WORDS, *_SKIPPED}


def _corner_words(heading: str) -> list[str]:
    """Of `prepared/measured` or `prepared\\measured`. The first is the rows'."""
    return [word.strip() for word in re.split(r" per |\\", plain(heading))]


def _with_bare_header(sheet: Sheet) -> Sheet:
    """A first row of 0, 1, 2 is a header. So is 0, 1, unless the rows below it are such as well."""
    first, *rows = sheet.rows
    is_counting = first.cells == [str(k) for k in range(len(first.cells))]
    if is_counting and len(rows) > 1 and any(set(row.cells) - {"0", "1"} for row in rows):
        is_headed = any(all(map(_is_name, row.cells[1:])) and len(row.cells) > 1 for row in sheet.above)
        return sheet if is_headed else sheet._replace(above=[*sheet.above, first], rows=rows)
    return sheet


def _by_labels(table: DataTable, stated: Stated) -> tuple[RealArray, bool]:
    """The matrix with a row for each prepared state, and whether the labels say that it is so."""
    places = range(len(table.columns))
    above = table.headings or (split_cells(table.title[-1], table.separator) if table.title else [])
    if unknown := [heading for heading in above if heading and not _is_name(heading)]:
        raise InputError(
            f"`{unknown[0]}` is no label that is known here. Label the columns, or {stated.advice(_EXAMPLE)}."
        )
    headings = dict(enumerate(table.headings))
    columns = {place: label for place, heading in headings.items() if (label := label_of(heading))}
    corners = [place for place in headings if place not in columns and plain(headings[place]) not in _SKIPPED]
    if table.lines and not headings and (has_row_labels(table) or _has_numbered_rows(table)):
        corners = [0]
    if len(corners) > 1 or (headings and not columns):
        raise InputError(f"its header does not label each reading. Do so there, or {stated.advice(_EXAMPLE)}.")

    rows, row_words = [], set()
    for corner in corners:
        row_words.add(_corner_words(headings.get(corner, ""))[0])
        for row, cell in enumerate(table.columns[corner]):
            if not ((label := label_of(_WHOLE.sub("", str(cell)))) and label.word in WORDS):
                raise InputError(f"{table.place(row)}: `{cell}` is no state. Label the rows 0, 1 and so on.")
            rows.append(label.state)
            row_words.add(label.word)
    row_kinds = {WORDS.get(word, "") for word in row_words} - {""}
    column_kinds = {WORDS[label.word] for label in columns.values()} - {""}
    is_in_title = not (row_kinds or column_kinds) and re.search(r"(?i)prepared", " ".join(table.title))
    if is_in_title or row_kinds & column_kinds or len(row_kinds) > 1 or len(column_kinds) > 1:
        raise InputError(
            f"its labels do not tell the prepared states from those read. Do so, or {stated.advice(_EXAMPLE)}."
        )

    values = np.column_stack([table.numbers(place) for place in columns or places if place not in corners])
    matrix = matched(values, rows, [label.state for label in columns.values()])
    is_transposed = "read" in row_kinds or "prepared" in column_kinds
    return matrix.T if is_transposed else matrix, bool(row_kinds or column_kinds)


def _has_numbered_rows(table: DataTable) -> bool:
    """A first column of 1, 0 holds probabilities, if the rest of the row with the 1 is zero."""
    first, *others = table.columns
    is_counted = sorted(first) == sorted(map(str, range(len(first))))
    return (
        is_counted
        and min(len(first), len(others)) > 1
        and any(table.numbers(1 + k)[first.index("1")] for k in range(len(others)))
    )


def _normalised(matrix: RealArray, may_be_counts: bool, is_oriented: bool) -> RealArray:
    if min(matrix.shape) < 2 or matrix.imag.any() or (matrix.real < 0).any():
        raise InputError("is no table of probabilities. Give a row for each level, with a column for each reading.")
    matrix = matrix.real
    sums, column_sums = matrix.sum(axis=1), matrix.sum(axis=0)
    unevenness = np.ptp(sums)
    if not is_oriented and unevenness > 1e-3 * sums.max() and np.ptp(column_sums) < unevenness / 4:
        raise InputError(
            f"its columns add up alike, to {column_sums[0]:.4g}, and its rows do not. Transpose it, so that row j is "
            "what is read of level j, or head its columns `prepared 0`, `prepared 1` and so on."
        )
    is_counts = may_be_counts and np.array_equal(matrix, np.rint(matrix)) and sums.min() >= _FEWEST_COUNTS
    whole = 100 if np.median(sums) > 10 else 1
    gaps = np.abs(sums / whole - 1)
    if not is_counts and gaps.max() > _ROUNDED:
        raise InputError(
            f"the readings of state {gaps.argmax()} add up to {sums[gaps.argmax()]:.4g}, not to {whole}. "
            "Give the probability of every reading."
        )
    return np.asarray(matrix / sums[:, None])
