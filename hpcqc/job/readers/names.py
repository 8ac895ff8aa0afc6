"""What a column's heading means. It is a name, a control's number if any, and a unit, from a fixed table."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hpcqc.runtime.errors import InputError

# Units are spelled as `plain` leaves them. These give the size of each in ns, and in radians.
TIMES = {"ps": 1e-3, "ns": 1.0, "us": 1e3, "ms": 1e6, "s": 1e9}
ANGLES = {
    "rad": 1.0,
    "radians": 1.0,
    "deg": math.pi / 180,
    "degrees": math.pi / 180,
    "turns": 2 * math.pi,
    "pi": math.pi,
    "per pi": math.pi,
}

_SPELLED_OUT = str.maketrans({"/": " per ", "√": " sqrt ", "°": " deg ", "μ": "u", "π": "pi", "^": None})
# An argument as in p(t), brackets, and a hyphen that is no minus sign.
_PUNCTUATION = re.compile(r"\([tf]\)|[_()\[\]\"]|(?<=[a-z])-(?=[a-z])|(?<!\S)-(?!\S)")


def plain(text: str) -> str:
    """Return the text as words in lower case, so that `PSD (Hz²/Hz)` and `psd_hz2_per_hz` are the same."""
    text = unicodedata.normalize("NFKC", text).lower().translate(_SPELLED_OUT)
    return " ".join(_PUNCTUATION.sub(" ", text).split())


class Quantity(NamedTuple):
    """Something that a column may hold, with the names and the units that it may be given under."""

    role: str  # what the reader asks for it by
    names: tuple[str, ...]
    units: Mapping[str, float] = {"": 1.0}  # the factor that converts each to the reader's unit
    default: str | None = ""  # the unit of a column that names none, or None if it has to name one
    is_numbered: bool = False  # whether there may be one for each control
    synonyms: tuple[str, ...] = ()  # other words for the default unit

    @property
    def pattern(self) -> str:
        """The regular expression for its headings. `#k` is what `DataTable` adds for row k of a matrix."""
        names = "|".join(self.names)
        number = r"(?: ?(?P<number>\d+))?" if self.is_numbered else "(?P<number>)"
        units = "|".join(re.escape(unit) for unit in self.units)
        return rf"(?:{names}){number}(?: (?:in )?(?P<unit>{units}))?(?: #(?P<row>\d+))?"


SKIPPED = Quantity("skip", ("skip", "index", "date", "note", "notes", "remark", "remarks", "comment", "comments"))


class Name(NamedTuple):
    """A heading, taken apart."""

    quantity: Quantity
    number: str  # the digits as they were written, or none
    unit: str | None


class Stated(NamedTuple):
    """The job's key that may state a table's columns, and its value."""

    key: str
    names: list[str] | None = None

    def advice(self, example: str) -> str:
        return f"state the columns and their units, as in {self.key} = {example}"


class Vocabulary(NamedTuple):
    """The headings that one type of table may have."""

    quantities: Sequence[Quantity]
    example: str  # a value for the key that states the columns
    refusals: Mapping[str, str] = {}  # patterns of headings that cannot serve, each with the reason

    def find(self, heading: str) -> Name | None:
        """Take a heading apart, or return None if it is not known."""
        words = plain(heading)
        for quantity in (*self.quantities, SKIPPED):
            if match := re.fullmatch(quantity.pattern, words):
                return Name(quantity, match["number"] or match["row"] or "", match["unit"])
        return None

    def knows(self, heading: str) -> bool:
        return self.find(heading) is not None

    def require(self, heading: str, stated: Stated) -> Name:
        """Take a heading apart, and refuse one that is not known or cannot serve."""
        for pattern, reason in self.refusals.items():
            if re.search(pattern, heading, re.IGNORECASE):
                raise InputError(f"`{heading}` {reason}")
        name = self.find(heading)
        if name is None:
            raise InputError(
                f"`{heading}` is no name and unit that is known here. Name the columns in a header, or "
                f'{stated.advice(self.example)}. A column called "skip" is left out.'
            )
        return name
