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
_RATES = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}  # the inverse of each time, in 1/s
_REFUSALS = {
    r"flux|phi_?0|Φ": "is a noise of flux, which needs a flux line. Give the noise of the frequency that it causes.",
    r"(?-i:mHz)": "may be millihertz or megahertz. Give it in Hz.",
}


def _vocabulary(is_relative: bool) -> Vocabulary:
    """Return the headings for a noise without a unit, or else for one in Hz.

    The factor of an amplitude density's unit applies to the square of the values.
    """
    if is_relative:
        power_units = {"1 per hz": 1.0, "per hz": 1.0}
        amplitude_units = {"1 per sqrt hz": 1.0, "per sqrt hz": 1.0}
        default_power = "1 per hz"
        default_amplitude = "1 per sqrt hz"
        noise_names = ("noise", "amplitude noise")
    else:
        power_units = {f"{unit}2 per hz": size**2 for unit, size in _HERTZ.items()}
        amplitude_units = {f"{unit} per sqrt hz": size**2 for unit, size in _HERTZ.items()}
        default_power = "hz2 per hz"
        default_amplitude = "hz per sqrt hz"
        noise_names = ("noise", "frequency noise")
    two_sided_units = {unit: 2 * factor for unit, factor in power_units.items()}
    angular_units = {f"rad per {time}": rate / (2 * math.pi) for time, rate in _RATES.items()}
    inverse_times = {f"1 per {time}": rate / (2 * math.pi) for time, rate in _RATES.items()}
    quantities = [
        Quantity("frequency", ("f", "freq", "frequency"), _HERTZ | angular_units, "hz"),
        Quantity("frequency", ("omega", "ω", "angular frequency"), angular_units | inverse_times, default=None),
        Quantity("density", ("psd", "s", "density", "one sided psd"), power_units | amplitude_units, default_power),
        Quantity("density", ("asd",), amplitude_units, default_amplitude),
        Quantity("density", noise_names, power_units | amplitude_units, default=None),
        Quantity("two-sided density", ("two sided psd",), two_sided_units, default_power),
    ]
    example_heading = "psd_" + default_power.replace(" ", "_")
    return Vocabulary(quantities, f'["f_hz", "{example_heading}"]', _REFUSALS)


def read_spectrum(source: Path | Any, is_relative: bool, stated: Stated) -> RealArray:
    """Return (points, 2): ascending frequencies in Hz, and the one-sided density in Hz²/Hz, or 1/Hz if relative."""
    vocabulary = _vocabulary(is_relative)
    table = read_table(source, vocabulary.knows)
    columns = read_columns(table, vocabulary, stated, by_place=["f", "psd"])
    if len(columns.listed) == 2 and columns.having("two-sided density"):
        density = columns.only("two-sided density")
    else:
        density = columns.only("density")
        mention = re.search(r"(?i)(two|double|2)[-_ ]sided", "\n".join(table.title))
        if mention and not stated.names:
            raise InputError(f"its title has `{mention[0]}`. Call the column two_sided_psd, or {columns.advice}.")

    frequencies = columns.ascending("frequency")
    values = columns.real(density._replace(factor=1.0))  # The factor comes after any squaring.
    if frequencies[0] < 0:
        raise InputError("has negative frequencies. Give the one-sided spectrum, from 0 or above.")
    if (values < 0).any():
        raise InputError("has a negative density. Give it in Hz²/Hz or 1/Hz, and not in decibels.")
    if "sqrt" in density.unit:
        values = values**2
    return np.column_stack([frequencies, density.factor * values])
