"""Tables of real or complex numbers as people and programs write them.

A comma may part two numbers or be a decimal mark. Both readings are tried, and the caller, who knows the shape
that it needs, takes the one that fits. If both do, the file is ambiguous.
"""

import itertools
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from hpcqc.errors import InputError

Fitted = TypeVar("Fitted")

_REAL = r"(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?"
_UNIT = r"(?:im|i|j)"
_NUMBER = re.compile(
    rf"(?P<real>[+-]?{_REAL})(?:(?P<sign>[+-])(?P<imaginary>-?{_REAL})?\*?{_UNIT})?"
    rf"|(?P<only_sign>[+-]?)(?P<only_imaginary>{_REAL})?\*?{_UNIT}"
)
# MATLAB and Julia put a space on both sides of the sign, and NumPy may put some before it, as in `1.  +0.j`.
_SPACED_COMPLEX = re.compile(rf"(?<=[\d.]) +([+-]) +(?=[\d.,ed+-]*\*?{_UNIT}\b)")
_PADDED_COMPLEX = re.compile(r"(?<=[\d.]) +([+-])(?=[\d.ed+-]+j\b)")
_PADDED_UNIT = re.compile(r"(?<=[\d.]) +(?=j\b)")
_WORD = re.compile(r"[^\s,;\"'()]+")
_DASHES = str.maketrans(dict.fromkeys("‐‑‒–—", "-"))
_COMMENT = re.compile(r"(#(?!n/a|div/0!|value!|ref!|num!|name\?)|%|//).*")  # A spreadsheet's errors are no comments.
_WRAPPER = re.compile(r"^(\s*)(\w+\s*=\s*)?((np\.)?array\(|[a-z][\w{}]*(?=\[))?|, *dtype=\w+")


@dataclass(frozen=True)
class Sheet:
    rows: list[list[complex]]
    lines: list[int]  # where each row is in the file
    # Where the file has empty columns: what parts its cells, and which of its columns hold numbers.
    separator: str = ""
    filled: tuple[bool, ...] = ()

    def describe(self) -> str:
        count = sum(map(len, self.rows))
        for row, line in zip(self.rows, self.lines, strict=True):
            if len(row) != len(self.rows[0]):
                return f"{count} numbers, {len(self.rows[0])} on line {self.lines[0]} but {len(row)} on line {line}"
        return f"{count} numbers" + (f" in {len(self.rows)} rows" if 1 < len(self.rows) < count else "")


def parse_number(word: str) -> complex | None:
    match = _NUMBER.fullmatch(word.lower().replace(" ", "").strip("()"))
    if match is None:
        return None
    real, sign, imaginary, only_sign, only_imaginary = (part and part.replace("d", "e") for part in match.groups())
    if real is None:
        return complex(0, float(only_sign + (only_imaginary or "1")))
    return complex(float(real), float(sign + "1") * float(imaginary or 1) if sign else 0)


def parse_table(text: str, fit: Callable[[Sheet], Fitted | None], wanted: str) -> Fitted:
    """What `fit` makes of the one reading that it accepts. `wanted` names that shape in a message."""
    lines, titles = _content_lines(text)
    lines, separator, filled = _without_empty_columns(lines)
    below = f" below the title on line {titles[-1]}" if titles else ""
    fits, complaints = [], []
    for decimal_comma, padded in _readings(lines, is_printed="[" in text):
        try:
            table = Sheet(_read(lines, decimal_comma, padded), [number for number, _ in lines], separator, filled)
        except InputError as complaint:
            complaints.append(str(complaint))
            continue
        if (fitted := fit(table)) is not None:
            fits.append((table, fitted))
        complaints.append(
            f"holds {table.describe()}{below}, but the job needs {wanted}. Check both, and drop any labels."
        )
    if not fits:
        raise InputError(complaints[0])
    for table, _ in fits[1:]:
        for line, one, other in zip(table.lines, fits[0][0].rows, table.rows, strict=True):
            if one != other:
                raise InputError(
                    f"line {line} is ambiguous: it can be read as {len(one)} numbers or as {len(other)}. "
                    "Write decimal points, and put commas between the numbers."
                )
    return fits[0][1]


def split_cells(line: str, separator: str) -> list[str]:
    return re.split(rf'{separator}(?=[^"]*(?:"[^"]*"[^"]*)*$)', line) if '"' in line else line.split(separator)


def _without_empty_columns(lines: list[tuple[int, str]]) -> tuple[list[tuple[int, str]], str, tuple[bool, ...]]:
    """And `Sheet.separator` and `Sheet.filled`. A cell that is empty in some rows only may be a lost number."""
    separator = next((mark for mark in ";\t," if len(lines) > 1 and mark in lines[0][1]), "")
    if not separator or all(cell.strip(' "') for cell in split_cells(lines[0][1], separator)):
        return lines, "", ()
    rows = [split_cells(line, separator) for _, line in lines]
    filled = tuple(bool("".join(column).strip(' "')) for column in itertools.zip_longest(*rows, fillvalue=""))
    kept = (separator.join(itertools.compress(row, filled)) for row in rows)
    return [(number, line) for (number, _), line in zip(lines, kept, strict=True)], separator, filled


def _readings(lines: list[tuple[int, str]], is_printed: bool) -> list[tuple[bool, bool]]:
    """Whether commas are decimal marks, and whether `1.  +2.j` is one number. A message describes the first."""
    text = "\n".join(line.strip(" \t,;") for _, line in lines)
    commas = [False, True] if "," in text else [False]
    if "." not in text and re.search(r"\d,\d", text):
        commas = [True] if re.search("[;\t]", text) else [True, False] if re.search(r"\d,\d\d", text) else commas
    # NumPy writes both parts of every entry, always with a point.
    words = _WORD.findall(_PADDED_UNIT.sub("", _PADDED_COMPLEX.sub(r"\1", text)))
    is_numpy = is_printed and all(word.count(".") == 2 for word in words)
    return [(comma, padded) for comma in commas for padded in ([True, False] if is_numpy else [False])]


def _content_lines(text: str) -> tuple[list[tuple[int, str]], list[int]]:
    """Numbered rows, without comments, blank rows or the brackets of a printed array; and the titles' numbers."""
    lines: list[tuple[int, str]] = []
    titles = []
    for number, line in enumerate(text.lower().translate(_DASHES).split("\n"), start=1):
        line = _WRAPPER.sub(r"\1", _COMMENT.sub("", line))
        if line.strip(" \t,;\"'`"):
            if lines or not _is_title(line):
                lines.append((number, line))
            else:
                titles.append(number)
    if any("[" in line for _, line in lines):
        lines = _bracketed_rows(lines)
    return [(number, line) for number, line in lines if line.strip(" \t,;()")], titles


def _is_title(line: str) -> bool:
    """Whether a line ahead of the numbers is in words. A row of numbers with a slip in it is not."""
    if "-" in line and not line.strip(' \t,;"[]()-'):  # a row of units with none in it, or a rule
        return True
    words = re.findall(r"[^\s,;\"'\[\]()+-]+", line)
    numeric = [word for word in words if re.fullmatch(rf"\.?\d(?!\d*×|/[a-zµμ]).*|#.*|{_UNIT}|nan|inf|n/?a|null", word)]
    is_like_a_row = any("." in word for word in numeric) or re.match(r"\s*\d+[,;\t]", line)
    return bool(words) and (2 * len(numeric) < len(words) or (2 * len(numeric) == len(words) and not is_like_a_row))


def _bracketed_rows(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """NumPy and JSON end a row with `]` and may wrap it; MATLAB and Julia end it with `;` or the line."""
    if sum(line.count("[") for _, line in lines) == 1:
        return [(number, re.sub(r"[\[\]]", " ", part)) for number, line in lines for part in line.split(";")]
    rows, unfinished = [], ""
    for number, line in lines:
        *finished, unfinished = (unfinished + " " + line.replace("[", " ")).split("]")
        rows += [(number, row.strip(" ,")) for row in finished]
    return [*rows, (lines[-1][0], unfinished)]


def _read(lines: list[tuple[int, str]], decimal_comma: bool, padded: bool) -> list[list[complex]]:
    if not lines:
        raise InputError("holds no line of numbers alone. Write plain numbers, without labels or formulas.")
    rows = []
    for number, line in lines:
        if decimal_comma:
            if "." in line:
                raise InputError(f"line {number} has a decimal point where others have commas. Use one of them.")
            quoted = re.findall(r'"([^"]*)"', line)
            line = re.sub(r'(?<="),|,(?=")', ";", line) if quoted else line
            line = re.sub(r"(?<=\d),(?=\d)", ".", line)
        line = _PADDED_UNIT.sub("", _SPACED_COMPLEX.sub(r"\1", line))
        line = (_PADDED_COMPLEX.sub(r"\1", line) if padded else line).strip(" \t,;")
        if re.search(r"[,;] *[,;]|\t *\t", line):
            raise InputError(f"line {number} has an empty cell. Write 0 if that is what it means.")
        if bracketed := re.search(rf"\({_REAL}\)", line):
            raise InputError(f"line {number}: `{bracketed[0]}` may mean a negative number. Write it with its sign.")
        rows.append([_cell(word, number) for word in _WORD.findall(line)])
    return rows


def _cell(word: str, line: int) -> complex:
    with suppress(ValueError):
        if (value := parse_number(word)) is not None and abs(value.real) + abs(value.imag) < float("inf"):
            return value
    raise InputError(f"line {line}: `{word[:40]}` is not a finite number. Write it like 0.5, -1e-3 or 0.5+0.5j.")
