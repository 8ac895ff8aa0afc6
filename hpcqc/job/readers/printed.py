"""An array in brackets, as NumPy, JSON, MATLAB and Julia print it."""

import re
from typing import NamedTuple

_ARRAY = re.compile(
    r"(?ms)^[ \t]*(?:\w+ *= *)?(?:(?:np\.)?array\(|[A-Za-z][\w{}]*)?(\[[\s\[(]*[-+]?[.\d].*\])[^\n]*\s*\Z"
)
# NumPy lines up the parts of complex numbers, as in `1.  +0.5 j`.
_PADDING = re.compile(r"(?<=[\d.]) +(?=j|[-+][\d.e+-]+ *j)")


class Printed(NamedTuple):
    rows: list[tuple[int, str]]  # with their lines' numbers
    may_wrap: bool  # Nothing but the lines parts the rows, so they may be one.


def printed_array(text: str) -> Printed | None:
    """If the text ends in one."""
    if not (found := _ARRAY.search(text)):
        return None
    array = found[1]
    unpadded = _PADDING.sub("", array)
    # NumPy writes both parts of every entry, each with a point. For others, `0.6 -0.8j` are two entries.
    if all(entry.count(".") == 2 for entry in re.findall(r"[^\s,;\[\]]+", unpadded)):
        array = unpadded
    # A row in brackets of its own may be wrapped over several lines.
    ends = r"\]" if array.count("[") > 1 else ";\n"
    rows = []
    line = 1 + text.count("\n", 0, found.start(1))
    for row in re.findall(rf"[^{ends}]*[{ends}]?", array):
        line += row.rstrip().count("\n")
        rows.append((line, " ".join(re.sub(r"[\[\],;]", " ", row).split())))
        line += row[len(row.rstrip()) :].count("\n")
    return Printed(rows, may_wrap=array.count("[") == 1 and ";" not in array)
