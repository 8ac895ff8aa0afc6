"""What a column's heading means: one of a list of names, then any number of a control, then any of a list of units."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hpcqc.runtime.errors import InputError

TIMES = {"ps": 1e-3, "ns": 1.0, "us": 1e3, "ms": 1e6, "s": 1e9}
ANGLES = {"rad": 1.0, "radians": 1.0, "deg": math.pi / 180, "degrees": math.pi / 180, "turns": 2 * math.pi}
ANGLES |= {"pi": math.pi, "per pi": math.pi}

_SPELLED_OUT = str.maketrans({"/": " per ", "√": " sqrt ", "°": " deg ", "μ": "u", "π": "pi", "^": None})
_PUNCTUATION = re.compile(r"\([tf]\)|[_()\[\]\"]|(?<=[a-z])-(?=[a-z])|(?<!\S)-(?!\S)")


class Quantity(NamedTuple):
    role: str
    names: tuple[str, ...]
    units: Mapping[str, float] = {"": 1.0}  # each in the package's own
    default: str | None = ""  # the unit where none is named; None if one has to be
    is_numbered: bool = False


SKIPPED = Quantity("skip", ("skip", "index", "date", "note", "notes", "remark", "remarks", "comment", "comments"))


class Name(NamedTuple):
    quantity: Quantity
    number: str  # its digits, if any
    unit: str | None  # if it names one


class Stated(NamedTuple):
    """The job's key for a table's columns, and its value."""

    key: str
    names: list[str] | None = None

    def advice(self, example: str) -> str:
        return f"state the columns and their units, as in {self.key} = {example}"


class Vocabulary(NamedTuple):
    quantities: Sequence[Quantity]
    example: str  # of the key's value
    refusals: Mapping[str, str] = {}  # why a heading that matches the pattern cannot serve

    def find(self, heading: str) -> Name | None:
        text = plain(heading)
        for quantity in (*self.quantities, SKIPPED):
            number = r"(?: ?(\d+))?" if quantity.is_numbered else "()"
            units = "|".join(map(re.escape, quantity.units))
            # The last number is that of a row in an array of several columns.
            if found := re.fullmatch(
                rf"(?:{'|'.join(quantity.names)}){number}(?: (?:in )?({units}))?(?: #(\d+))?", text
            ):
                return Name(quantity, found[1] or found[3] or "", found[2])
        return None

    def knows(self, heading: str) -> bool:
        return self.find(heading) is not None

    def name(self, heading: str, stated: Stated) -> Name:
        for pattern, reason in self.refusals.items():
            if re.search(pattern, heading, re.IGNORECASE):
                raise InputError(f"`{heading}` {reason}")
        if name := self.find(heading):
            return name
        raise InputError(
            f"`{heading}` is no name and unit that is known here. Name the columns in a header, or "
            f'{stated.advice(self.example)}. A column called "skip" is left out.'
        )


def plain(text: str) -> str:
    """In lower case and in words, so that `PSD (Hz²/Hz)` and `psd_hz2_per_hz` are the same."""
    text = unicodedata.normalize("NFKC", text).lower().translate(_SPELLED_OUT)
    return " ".join(_PUNCTUATION.sub(" ", text).split())
