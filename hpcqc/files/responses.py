"""An instrument's measured impulse response."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from hpcqc.errors import InputError
from hpcqc.files.arrays import read_numpy
from hpcqc.files.columns import AGAINST_FREQUENCY, Columns
from hpcqc.files.text import read_text
from hpcqc.units import RealArray

_ANALYSER = re.compile(r"(?im)^\W*(freq\w*[^:=\n]*$|[kmg]?hz +s\b)")  # the header of a network analyser's file


def read_response(path: Path, controls: int) -> RealArray:
    given = read_numpy(path)
    if given is not None:
        return as_response(given)
    text, wanted = read_text(path), "rows of a time and a value" + f", or {controls} values" * (controls > 1)
    try:
        columns = Columns.from_text(text, range(2, 3 + controls), wanted)
    except InputError:
        if _ANALYSER.search(text[:5000]):
            raise InputError(AGAINST_FREQUENCY) from None
        raise
    return _response(columns)


def as_response(given: Any) -> RealArray:
    return _response(Columns.from_object(given))


def _response(columns: Columns) -> RealArray:
    """(points, 1 + responses) with the time first, in ns. A lone column of values may have any name."""
    times, data = columns.times(), columns.data
    if columns.having("phase") or (columns.having("p") and columns.having("q")):
        raise InputError("is complex, but a response acts on p and q alike. Give a real one for each control.")
    if logarithmic := [k for k in data if {"db", "dbm"} & set(columns.labels[k].words)]:
        raise InputError(f"{columns.quoted(logarithmic)} is in decibels, which have no sign. Give linear values.")
    if len(data) > 1 and not (columns.are_unnamed(data) or columns.are_numbered(data)):
        raise InputError(f"{columns.quoted(data)} do not say which control each is for. Name them h0, h1 and so on.")
    return np.column_stack([times, columns.values[:, columns.in_order(data)]])
