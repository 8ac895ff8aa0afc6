"""A line's response against time: to an impulse, to a step, or as a filter's taps."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.job.readers.arrays import read_numpy
from hpcqc.job.readers.columns import Columns, read_columns
from hpcqc.job.readers.names import ANGLES, TIMES, Quantity, Stated, Vocabulary
from hpcqc.job.readers.sheet import parse_sheet
from hpcqc.job.readers.spacing import SAME_TIME
from hpcqc.job.readers.table import DataTable
from hpcqc.job.readers.touchstone import is_touchstone, read_transmission
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files.text import read_text
from hpcqc.runtime.units import RealArray

# The names of each form of response, and of each part of a complex one. A column's role is "FORM PART".
_FORMS = {
    "impulse": ("impulse", "impulse response"),
    "step": ("step", "step response"),
    "taps": ("tap", "taps", "fir tap", "fir taps"),
    "unstated": ("h", "response", "value"),  # an impulse response, unless it could well be one of the others
}
_PARTS = {"re": ("re", "real"), "im": ("im", "imag"), "mag": ("mag", "amp", "amplitude"), "phase": ("phase",)}
_VALUE_UNITS = {"": 1.0, "v": 1.0, "mv": 1e-3, "1 per ns": 1.0, "1 per s": 1.0}  # The scale is divided out later.


def _vocabulary() -> Vocabulary:
    quantities = [Quantity("time", ("t", "time", "tau", "delay"), TIMES, "ns"), Quantity("sample", ("sample",))]
    for form, form_names in _FORMS.items():
        quantities.append(Quantity(f"{form} re", form_names, _VALUE_UNITS, is_numbered=True))
        for part, names in _PARTS.items():
            if form != "unstated":
                names = tuple(f"{form_name} {name}" for form_name in form_names for name in names)
            if part == "phase":
                quantities.append(Quantity(f"{form} {part}", names, ANGLES, default=None, is_numbered=True))
            else:
                quantities.append(Quantity(f"{form} {part}", names, _VALUE_UNITS, is_numbered=True))
    refusals = {
        r"^f(req|\b|_)|hz\b|\bs_?21": "is against frequency. Give the response against time, or as a .s2p file."
    }
    return Vocabulary(quantities, '["time_ns", "impulse"], or with "step" or "tap"', refusals)


def read_response(source: Path | Any, period: float, stated: Stated) -> NDArray[Any] | dict[str, NDArray[Any]]:
    """Return an impulse response as (points, 1 + lines), real or complex, with the time in ns as its first column.

    Taps or a step response are such an array under the name `taps` or `step`. A Touchstone file gives what
    `read_transmission` does. `period` is that of the generator's samples, in ns.
    """
    vocabulary = _vocabulary()
    given = read_numpy(source) if isinstance(source, Path) else source
    if given is not None:
        table = DataTable.from_object(given)
    else:
        text = read_text(source)
        if is_touchstone(source, text):
            return read_transmission(source, text)
        table = DataTable.from_sheet(parse_sheet(text), vocabulary.knows)
    by_place = ["time"] + [f"h{line}" for line in range(len(table.columns) - 1)]
    columns = read_columns(table, vocabulary, stated, by_place)

    forms = [form for form in _FORMS if columns.having(*_roles(form))]
    if len(forms) != 1:
        raise InputError(f"has {len(forms) or 'no'} kinds of response. Give one, and {columns.advice}.")
    form = forms[0]
    values = np.column_stack(columns.complex_values(*_roles(form)))
    times = _tap_times(columns, len(values), period) if form == "taps" else columns.ascending("time")
    if form == "unstated":
        _require_plainly_impulse(times, values, period, columns.advice)
    response = np.column_stack([times, values])
    return {form: response} if form in ("taps", "step") else response


def _roles(form: str) -> list[str]:
    return [f"{form} {part}" for part in _PARTS]


def _tap_times(columns: Columns, count: int, period: float) -> RealArray:
    """Return the taps' delays in ns. Without times they are one sample apart."""
    if columns.having("time"):
        delays = columns.ascending("time") / period
    elif columns.having("sample"):
        delays = columns.ascending("sample")
    else:
        delays = np.arange(count, dtype=float)
    # Times that were rounded for printing go back onto the samples.
    nearest = np.rint(delays)
    if np.abs(delays - nearest).max() < SAME_TIME and len(set(nearest)) == count:
        delays = nearest
    return period * delays


def _require_plainly_impulse(times: RealArray, values: NDArray[Any], period: float, advice: str) -> None:
    """Refuse a response of unstated form that could well be taps or a step response."""
    sizes = np.abs(values)
    if np.allclose(np.diff(times), period, rtol=SAME_TIME, atol=0):
        doubt = "has a row for each of the generator's samples, so it may be a filter's taps"
    elif (sizes[-1] > sizes.max(axis=0) / 2).any():
        doubt = "ends high, so it may be the response to a step"
    else:
        return
    raise InputError(f"{doubt}, or an impulse response. Say which in the header, or {advice}.")
