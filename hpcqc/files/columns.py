"""Columns of numbers against time, with whatever their header says of their names and units."""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from hpcqc.errors import InputError
from hpcqc.files.arrays import as_numbers
from hpcqc.files.numbers import Sheet, parse_table
from hpcqc.units import GHZ, MHZ, RealArray

_TIMES = {"ps": 1e-3, "ns": 1.0, "us": 1e3, "ms": 1e6, "s": 1e9, "sec": 1e9, "seconds": 1e9, "nanoseconds": 1.0}
_RATES = {
    "ghz": GHZ, "mhz": MHZ, "khz": MHZ / 1e3, "hz": MHZ / 1e6, "radns": 1.0, "radus": 1e-3, "mrads": 1e-3, "rads": 1e-9,
}  # fmt: skip
_ROLES = {
    **dict.fromkeys(["t", "time", "times", "tlist"], "time"),
    **dict.fromkeys(["p", "i", "re", "real", "inphase", "x"], "p"),
    **dict.fromkeys(["q", "im", "imag", "imaginary", "quadrature", "y"], "q"),
    **dict.fromkeys(["index", "sample", "n", "no", "row", "f", "lab", "laboratory"], "other"),
    **dict.fromkeys(["phase", "angle", "arg"], "phase"),
}
_REMARKS = re.compile(r'(?im)([,;\t])"?(remark|comment|note)s?"? *$')  # the name of a last column, of text


class Label(NamedTuple):
    role: str | None  # a value of _ROLES
    number: int | None
    words: list[str]
    bracketed: str | None  # which should be a unit

    @classmethod
    def of(cls, text: str) -> "Label":
        text = re.sub(r"2 ?\*?(pi|π)|\(t\)", " ", text.lower())
        words, number, bracketed = _words(text), re.search(r"\d+", text), re.search(r"[(\[](.*[a-z].*)[)\]]", text)
        roles = [_ROLES[word] for word in words if word in _ROLES]
        role = "p" if roles[:2] == ["q", "p"] else roles[0] if roles else None  # q0_I is qubit 0's p
        return cls(role, int(number[0]) if number else None, words, bracketed[1] if bracketed else None)


class Columns(NamedTuple):
    values: RealArray  # (rows, columns)
    labels: list[Label]
    header: str  # all the text before the numbers, in lower case
    lines: list[int] | None = None  # where each row is in a text file

    @classmethod
    def from_text(cls, text: str, widths: Collection[int], wanted: str) -> "Columns":
        def fit(sheet: Sheet) -> Sheet | None:
            found = set(map(len, sheet.rows))
            return sheet if len(found) == 1 and found <= set(widths) and len(sheet.rows) > 1 else None

        if remarks := _REMARKS.search(text[:5000]):
            rest = re.sub(rf"(?m){remarks[1]}(\"[^\"\n]*\"|[^{remarks[1]}\n]*)$", "", text[remarks.start() :])
            text = text[: remarks.start()] + rest
        sheet = parse_table(text, fit, wanted)
        header = text.lower().split("\n")[: sheet.lines[0] - 1]
        width = len(sheet.rows[0])
        rows = [cells for cells in (_cells(line, width) for line in header[-6:]) if cells]
        # The names are the last row that has some, and a row of units may follow it.
        first = max((k for k, cells in enumerate(rows) if any(Label.of(cell).role for cell in cells)), default=-1)
        labels = [Label.of(" ".join(cells[column] for cells in rows[first:])) for column in range(width)]
        return cls(_real(sheet.rows), labels, "\n".join(header), sheet.lines)

    @classmethod
    def from_object(cls, given: Any) -> "Columns":
        """A table, or a mapping of names to columns, or to several as rows."""
        if not isinstance(given, Mapping):
            values = _real(given)
            if values.ndim != 2 or min(values.shape) < 2:
                raise InputError(f"has the shape {values.shape}. Give a row for each time, with the time first.")
            return cls(values, [Label.of("")] * values.shape[1], "")
        arrays = {
            str(name): np.atleast_2d(_real(value))
            for name, value in given.items()
            if np.size(value) > 1 and (Label.of(str(name)).role or len(given) == 2)
        }
        if len({array.shape[1:] for array in arrays.values()}) != 1:
            raise InputError("has no columns of one length. Give time_ns, p_mhz and q_mhz.")
        names = [f"{name} {k if len(array) > 1 else ''}" for name, array in arrays.items() for k in range(len(array))]
        return cls(np.vstack(list(arrays.values())).T, list(map(Label.of, names)), " ".join(map(str, given)).lower())

    def having(self, role: str) -> list[int]:
        """The columns of this role, in the order of their numbers."""
        columns = [k for k, label in enumerate(self.labels) if label.role == role]
        return sorted(columns, key=lambda k: self.labels[k].number or 0)

    @property
    def clock(self) -> int:
        """The column of the times."""
        if not self.having("time") and self.labels[0].role:
            raise InputError("has no column of times. Put one first, in ns.")
        return (self.having("time") or [0])[0]

    @property
    def data(self) -> list[int]:
        """The columns beside the times, less any that is named as something else, or is the only one with no name."""
        is_named = any(label.words for label in self.labels[1:])
        listed = enumerate(self.labels)
        return [k for k, label in listed if k != self.clock and label.role != "other" and (label.words or not is_named)]

    def times(self) -> RealArray:
        """In ns. They ascend."""
        times = self.values[:, self.clock] * self._unit(self.clock, _TIMES, default=1.0)
        for row in (np.flatnonzero(np.diff(times) <= 0) + 1).tolist():
            raise InputError(
                f"{self.place(row)}: the times are not in order, since {times[row]:g} ns follows "
                f"{times[row - 1]:g} ns. Sort the rows, with the time first, and give each time once."
            )
        return times

    def rates(self, column: int, default: float) -> RealArray:
        """In rad/ns."""
        return self.values[:, column] * self._unit(column, _RATES, default)

    def place(self, row: int) -> str:
        return f"line {self.lines[row]}" if self.lines else f"row {row}"

    def _unit(self, column: int, units: Mapping[str, float], default: float) -> float:
        """The column's own; or the one that the header names as in "in MHz" or "units: MHz"."""
        label, pattern = self.labels[column], r"(?:\bin|\bunits?\W+)\s*([^\s\d]+(?: (?:or|and) \S+)?)"
        named = [word for word in label.words if word in units]
        if not named and (unknown := label.bracketed or " ".join(set(label.words) & {"v", "mv", "dbm", "codes"})):
            raise InputError(f"`{unknown}` is no unit that is known here. Give the times in ns, and p and q in MHz.")
        named = named or list(
            dict.fromkeys(filter(units.__contains__, _words(" ".join(re.findall(pattern, self.header)))))
        )
        if len({units[word] for word in named}) > 1:
            raise InputError(f"its header names both {named[0]} and {named[1]}. Name each column's unit, as in p_mhz.")
        return units[named[0]] if named else default


def _real(given: Any) -> RealArray:
    values = as_numbers(given)
    if values.imag.any():
        raise InputError("holds complex numbers. Give p and q in columns of their own.")
    return np.asarray(values.real)


def _words(text: str) -> list[str]:
    text = re.sub("[µμ]", "u", text.lower()).replace("in-phase", "inphase")
    return re.findall("[a-z]+", re.sub(r"rad ?(?:/|_per_|_| per ) ?", "rad", text))


def _cells(line: str, width: int) -> list[str] | None:
    """The line as that many labels, if it can be."""
    line = line.strip().lstrip("#%/ ")
    for separator in ("[;\t]", ",", r"\s{2,}(?![\s(\[])", r"\s+(?![\s(\[/])(?<!/ )"):
        for trimmed in (line, line.rstrip(",;\t"), line.strip(",;\t")):
            if len(cells := re.split(separator, trimmed)) == width and max(len(cell.split()) for cell in cells) <= 4:
                return cells
    return None
