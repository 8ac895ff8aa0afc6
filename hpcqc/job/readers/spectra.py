"""The spectrum of a noise."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from hpcqc.job.readers.arrays import read_table
from hpcqc.job.readers.columns import read_columns
from hpcqc.job.readers.names import Quantity, Stated, Vocabulary
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import RealArray

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_ANGULAR = {f"rad per {time}": size / (2 * math.pi) for time, size in (("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9))}
_INVERSE_TIMES = {unit.replace("rad", "1"): factor for unit, factor in _ANGULAR.items()}
_REFUSALS = {
    r"flux|phi_?0|Φ": "is a noise of flux, which needs a flux line. Give the noise of the frequency that it causes.",
    r"(?-i:mHz)": "may be millihertz or megahertz. Give it in Hz.",
}
_TWO_SIDED = re.compile(r"(?i)(two|double|2)[-_ ]sided")


def vocabulary(is_relative: bool) -> Vocabulary:
    """For a noise in Hz, or one without a unit. The factor of an amplitude's density is that of its square."""
    if is_relative:
        powers = {"1 per hz": 1.0, "per hz": 1.0}
        roots = {"1 per sqrt hz": 1.0, "per sqrt hz": 1.0}
        noise = ("noise", "amplitude noise")
    else:
        powers = {f"{unit}2 per hz": size**2 for unit, size in _HERTZ.items()}
        roots = {f"{unit} per sqrt hz": size**2 for unit, size in _HERTZ.items()}
        noise = ("noise", "frequency noise")
    power, root = next(iter(powers)), next(iter(roots))
    doubled = {unit: 2 * factor for unit, factor in powers.items()}
    quantities = [
        Quantity("frequency", ("f", "freq", "frequency"), _HERTZ | _ANGULAR, "hz"),
        Quantity("frequency", ("omega", "ω", "angular frequency"), _ANGULAR | _INVERSE_TIMES, None),
        Quantity("density", ("psd", "s", "density", "one sided psd"), powers | roots, power),
        Quantity("density", ("asd",), roots, root),
        Quantity("density", noise, powers | roots, None),
        Quantity("two-sided density", ("two sided psd",), doubled, power),
    ]
    return Vocabulary(quantities, f'["f_hz", "psd_{power.replace(" ", "_")}"]', _REFUSALS)


def read_spectrum(source: Path | Any, is_relative: bool, stated: Stated) -> RealArray:
    """(points, 2) ascending frequencies in Hz, and the one-sided density in Hz²/Hz or 1/Hz."""
    names = vocabulary(is_relative)
    table = read_table(source, names.knows)
    columns = read_columns(table, names, stated, ["f", "psd"])
    if len(columns.listed) == 2 and columns.having("two-sided density"):
        density = columns.only("two-sided density")
    else:
        density = columns.only("density")
        if not stated.names and (found := _TWO_SIDED.search("\n".join(table.title))):
            raise InputError(f"its title has `{found[0]}`. Call the column two_sided_psd, or {columns.advice}.")
    frequencies = columns.ascending("frequency")
    values = columns.real(density._replace(factor=1.0))
    if frequencies[0] < 0:
        raise InputError("has negative frequencies. Give the one-sided spectrum, from 0 or above.")
    if (values < 0).any():
        raise InputError("has a negative density. Give it in Hz²/Hz or 1/Hz, and not in decibels.")
    return np.column_stack([frequencies, density.factor * (values**2 if "sqrt" in density.unit else values)])
