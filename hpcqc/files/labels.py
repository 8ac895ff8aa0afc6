"""What a table's header says of each column: its role, its control's number and its unit."""

import math
import re
from typing import Literal, NamedTuple

from hpcqc.errors import InputError
from hpcqc.files.numbers import Sheet, split_cells
from hpcqc.units import GHZ, MHZ

Role = Literal["time", "p", "q", "phase", "other", "amplitude", "frequency"]


def _spelled(values: dict[str, float]) -> dict[str, float]:
    return {word: value for words, value in values.items() for word in words.split()}


TIMES = _spelled({
    "fs": 1e-6, "ps psec picosecond picoseconds": 1e-3, "ns nsec nanosecond nanoseconds": 1.0,
    "us usec microsecond microseconds": 1e3, "ms msec millisecond milliseconds": 1e6, "s sec second seconds": 1e9,
})  # fmt: skip
RATES = _spelled({
    "thz": 1e3 * GHZ, "ghz": GHZ, "mhz": MHZ, "khz": MHZ / 1e3, "hz": MHZ / 1e6,
    "radns": 1.0, "radus mrads": 1e-3, "radms": 1e-6, "rads radsec": 1e-9,
})  # fmt: skip
ANGLES = _spelled({
    "rad rads radian radians": 1.0, "mrad": 1e-3, "deg degs degree degrees": math.pi / 180, "pi": math.pi,
    "turn turns cycle cycles": 2 * math.pi,
})  # fmt: skip
# Those that only a calibration could convert.
FOREIGN_UNITS = {"v", "mv", "volt", "volts", "db", "dbm", "codes", "dac", "lsb", "percent", "normalized", "dt"}
_UNITS = {*TIMES, *RATES, *ANGLES, *FOREIGN_UNITS}

_NAMES: dict[Role, str] = {
    "time": "t time times tlist tgrid timestamp zeit temps tiempo tempo",
    "p": "p pt i re real inphase x cos ux hx sx ex fx ax bx omegax sigmax ich idata iwave "
    "px cx ix epsx realpart ival ampi wi di cr",
    "q": "q qt im imag imaginary quadrature quad y sin uy hy sy ey fy ay by omegay sigmay qch qdata qwave "
    "py cy iy epsy imagpart qval ampq wq dq ci",
    "phase": "phase phases phi ph theta angle arg argument",
    "other": "index idx sample n no row f lab laboratory marker",
    # These two yield to the rest, as in amp_i or rabi_freq_x.
    "amplitude": "amplitude amplitudes amp amps ampl a mag magnitude abs modulus r envelope env omega rabi "
    "u c ch chan channel control controls ctrl drive pulse signal field eps epsilon value values col column var",
    "frequency": "frequency frequencies freq freqs frequenz",
}
_ROLES = {word: role for role, words in _NAMES.items() for word in words.split()}
_GLUED = re.compile(rf"\b(t|time|p|q|i|amp|amplitude|phase|freq)({'|'.join(_UNITS - {'s', 'v'})})\b")
_SIGNS = str.maketrans(
    {"µ": "u", "μ": "u", "°": " deg ", "π": "pi", "ω": " omega ", "τ": " tau "} | dict.fromkeys("φϕθ", " phi ")
)
_PROSE = re.compile(r"[:=]|\b(in(?![- ]phase)|of|for|from|the|my|our|by|with|and|or|at|on|to|is|are|vs)\b")
_TITLE_WORDS = re.compile(r"\b(pulse|waveform|data|response|gate|export(ed)?|measured|optimi[sz]ed)\b")
_SEPARATORS = ("[;\t]", ",", r"\s{2,}(?![\s(\[])", r"\s+(?![\s(\[/])(?<!/ )")


def words_of(text: str) -> list[str]:
    text = re.sub("in[-_ ]phase", "inphase", text.lower().translate(_SIGNS))
    text = re.sub(r"rad(?:ians)? ?(?:/|_per_|_| per ) ?(?=[num]?s)", "rad", text)
    return _GLUED.sub(r"\1 \2", " ".join(re.findall(r"[^\W\d_]+", text))).split()


class Label(NamedTuple):
    text: str
    role: Role | None
    number: int | None
    words: list[str]
    bracketed: str | None  # which should be a unit

    @classmethod
    def of(cls, text: str) -> "Label":
        shown, text = " ".join(text.replace('"', "").split()), text.lower().translate(_SIGNS)
        if any(_ROLES.get(word) == "phase" for word in words_of(text)):
            text = re.sub(r"(/ ?\(?|[(\[]|over_)2 ?\*?pi", " turns ", text)
        text = re.sub(r"2 ?\*?pi|\((t|rotating|labframe)\)", " ", text)
        text = re.sub(r"\b(ch|channel)[ _]?([a-h])\b", lambda found: f"ch{ord(found[2]) - ord('a')}", text)
        words, number, bracketed = words_of(text), re.search(r"\d+", text), re.search(r"[(\[](.*[a-z].*)[)\]]", text)
        roles = [_ROLES[word] for word in words if word in _ROLES]
        roles.sort(key=lambda role: (role == "frequency", role == "amplitude"))
        if roles[:2] in (["q", "p"], ["q", "phase"]):  # q0_I is qubit 0's p
            del roles[0]
        role = roles[0] if roles else None
        return cls(shown, role, int(number[0]) if number else None, words, bracketed[1] if bracketed else None)

    @property
    def name(self) -> list[str]:
        """Its words, less the unit."""
        return [word for word in self.words if word not in _UNITS]

    def mentions(self, role: Role) -> bool:
        return any(_ROLES.get(word) == role for word in self.words)


def labels_above(sheet: Sheet, header: list[str]) -> list[Label]:
    """From the last row that has names, and any row of units below it."""
    lines = [line for line in header if line.strip('#%/,;" \t')][-6:]
    rows = [cells for line in lines if (cells := _cells(line, sheet)) and not _is_title(cells, line)]
    labelled = [[Label.of(cell) for cell in cells] for cells in rows]
    known = [k for k, row in enumerate(labelled) if any(label.role for label in row)]
    named = known or [k for k, row in enumerate(labelled) if any(label.name for label in row)]
    width = len(sheet.rows[0])
    if not named:
        _refuse_misfits(lines[-2:], width)
    rows = rows[max(named, default=-1) :]
    return [Label.of(" ".join(cells[column] for cells in rows)) for column in range(width)]


def _cells(line: str, sheet: Sheet) -> list[str] | None:
    """The line as a label for each column, if it can be."""
    line, readings = line.lstrip("#%/ "), []
    if sheet.filled and len(cells := split_cells(line, sheet.separator)) == len(sheet.filled):
        readings.append([cell for cell, is_filled in zip(cells, sheet.filled, strict=True) if is_filled])
    line = line.strip()
    for separator in _SEPARATORS:
        readings += [re.split(separator, trimmed) for trimmed in (line, line.rstrip(",;\t"), line.strip(",;\t"))]
    fitting = (cells for cells in readings if len(cells) == len(sheet.rows[0]))
    return next((cells for cells in fitting if max(len(cell.split()) for cell in cells) <= 4), None)


def _is_title(cells: list[str], line: str) -> bool:
    """Whether a line only happens to have as many parts as there are columns."""
    roles = {Label.of(cell).role for cell in cells}
    if not "".join(cells[1:]).strip():
        return "time" not in roles
    if re.search(r"[,;\t]|\S {2,}\S", line.strip("#%/,; \t")):
        return bool(re.search("[:=]", line)) and not roles & {"time", "p", "q", "phase"}
    return bool(_PROSE.search(line) or (_TITLE_WORDS.search(line) and roles <= {None, "amplitude"}))


def _refuse_misfits(lines: list[str], width: int) -> None:
    """Names that cannot be matched to the columns must not pass for a title."""
    for line in lines:
        for separator in _SEPARATORS:
            cells = re.split(separator, line.strip("#%/,; \t"))
            roles = [Label.of(cell).role for cell in cells]
            if "time" in roles and sum(map(bool, roles)) > 1 and not _PROSE.search(line):
                raise InputError(f"its header has {len(cells)} names for {width} columns. Give each column one name.")
