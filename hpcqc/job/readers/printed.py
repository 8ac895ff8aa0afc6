"""An array in brackets, as NumPy, JSON, MATLAB and Julia print it."""

import re
from typing import NamedTuple

_ARRAY = re.compile(
    r"""
    ^[ \t]*
    (?:\w+[ ]*=[ ]*)?                           # U =
    (?:(?:np\.)?array\( | [A-Za-z][\w{}]*)?     # np.array( or ComplexF64
    (?P<array> \[ [\s\[(]* [-+]?[.\d] .* \] )   # brackets that begin with a number
    [^\n]*\s*\Z                                 # nothing after their last line
    """,
    re.MULTILINE | re.DOTALL | re.VERBOSE,
)
# NumPy lines up the parts of complex numbers, as in `1.  +0.5 j`.
_PADDING = re.compile(r"(?<=[\d.]) +(?=j|[-+][\d.e+-]+ *j)")


class PrintedArray(NamedTuple):
    rows: list[tuple[int, str]]  # each row's line number, and its entries with spaces between them
    may_wrap: bool  # Only line breaks separate the rows, so they may be one long row.


def printed_array(text: str) -> PrintedArray | None:
    """Return the rows of the array that the text ends with, or None if it ends otherwise."""
    match = _ARRAY.search(text)
    if match is None:
        return None
    array = _without_padding(match["array"])
    is_nested = array.count("[") > 1
    row_ends = r"\]" if is_nested else ";\n"  # A row in brackets of its own may be wrapped over several lines.

    rows = []
    line = 1 + text.count("\n", 0, match.start("array"))
    for row in re.findall(rf"[^{row_ends}]*[{row_ends}]?", array):
        entries = re.sub(r"[\[\],;]", " ", row).split()
        last_line = line + row.rstrip().count("\n")
        rows.append((last_line, " ".join(entries)))
        line += row.count("\n")
    return PrintedArray(rows, may_wrap=not is_nested and ";" not in array)


def _without_padding(array: str) -> str:
    """NumPy writes both parts of every complex entry, each with a point. For others, `0.6 -0.8j` are two entries."""
    unpadded = _PADDING.sub("", array)
    entries = re.findall(r"[^\s,;\[\]]+", unpadded)
    is_from_numpy = all(entry.count(".") == 2 for entry in entries)
    return unpadded if is_from_numpy else array
