"""A line's response against time: to an impulse, to a step, or as a filter's taps."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.job.readers.arrays import read_numpy
from hpcqc.job.readers.columns import Columns, read_columns
from hpcqc.job.readers.names import ANGLES, TIMES, Quantity, Stated, Vocabulary
from hpcqc.job.readers.sheet import parse_sheet
from hpcqc.job.readers.table import DataTable
from hpcqc.job.readers.touchstone import is_touchstone, read_transmission
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files.text import read_text
from hpcqc.runtime.units import RealArray

_KINDS = {
    "impulse": ("impulse", "impulse response"),
    "step": ("step", "step response"),
    "taps": ("tap", "taps", "fir tap", "fir taps"),
    "unsaid": ("h", "response", "value"),  # An impulse response, unless it could well be one of the others.
}
_PARTS = {"re": ("re", "real"), "im": ("im", "imag"), "mag": ("mag", "amp", "amplitude"), "phase": ("phase",)}
_ANY_SCALE = {"": 1.0, "v": 1.0, "mv": 1e-3, "1 per ns": 1.0, "1 per s": 1.0}
_SAME_TIME = 0.02  # of a period


def _quantities(kind: str) -> list[Quantity]:
    names = _KINDS[kind]
    quantities = [Quantity(f"{kind} re", names, _ANY_SCALE, "", True)]
    for part, words in _PARTS.items():
        own = words if kind == "unsaid" else tuple(f"{name} {word}" for name in names for word in words)
        units, default = (ANGLES, None) if part == "phase" else (_ANY_SCALE, "")
        quantities.append(Quantity(f"{kind} {part}", own, units, default, True))
    return quantities


VOCABULARY = Vocabulary(
    [
        Quantity("time", ("t", "time", "tau", "delay"), TIMES, "ns"),
        Quantity("sample", ("sample",)),
        *(quantity for kind in _KINDS for quantity in _quantities(kind)),
    ],
    '["time_ns", "impulse"], or with "step" or "tap"',
    {r"^f(req|\b|_)|hz\b|\bs_?21": "is against frequency. Give the response against time, or as a .s2p file."},
)


def read_response(source: Path | Any, period: float, stated: Stated) -> NDArray[Any] | dict[str, NDArray[Any]]:
    """An impulse response as (points, 1 + lines), real or complex, with the time first, in ns.

    Taps or a step response are such an array under the name `taps` or `step`. A Touchstone file gives what
    `read_transmission` does. `period` is that of the generator's samples.
    """
    given = read_numpy(source) if isinstance(source, Path) else source
    if given is not None:
        table = DataTable.from_object(given)
    elif is_touchstone(source, text := read_text(source)):
        return read_transmission(source, text)
    else:
        table = DataTable.from_sheet(parse_sheet(text), VOCABULARY.knows)
    columns = read_columns(table, VOCABULARY, stated, ["time", *(f"h{k}" for k in range(len(table.columns) - 1))])
    kinds = [kind for kind in _KINDS if any(columns.having(f"{kind} {part}") for part in _PARTS)]
    if len(kinds) != 1:
        raise InputError(f"has {len(kinds) or 'no'} kinds of response. Give one, and {columns.advice}.")
    kind = kinds[0]
    values = np.column_stack(columns.complex_values(*(f"{kind} {part}" for part in _PARTS)))
    times = _tap_times(columns, len(values), period) if kind == "taps" else columns.ascending("time")
    if kind == "unsaid":
        _require_impulse(times, values, period, columns.advice)
    response = np.column_stack([times, values])
    return {kind: response} if kind in ("taps", "step") else response


def _tap_times(columns: Columns, count: int, period: float) -> RealArray:
    """Without times, they are one sample apart. Times that were rounded for printing go back onto the samples."""
    if columns.having("time"):
        samples = columns.ascending("time") / period
    elif columns.having("sample"):
        samples = columns.ascending("sample")
    else:
        samples = np.arange(count, dtype=float)
    is_rounded = np.abs(samples - np.rint(samples)).max() < _SAME_TIME and len(set(np.rint(samples))) == count
    return period * (np.rint(samples) if is_rounded else samples)


def _require_impulse(times: RealArray, values: NDArray[Any], period: float, advice: str) -> None:
    if np.allclose(np.diff(times), period, rtol=_SAME_TIME, atol=0):
        doubt = "has a row for each of the generator's samples, so it may be a filter's taps"
    elif (np.abs(values[-1]) > np.abs(values).max(axis=0) / 2).any():
        doubt = "ends high, so it may be the response to a step"
    else:
        return
    raise InputError(f"{doubt}, or an impulse response. Say which in the header, or {advice}.")
