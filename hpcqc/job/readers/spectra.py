"""The spectrum of a noise."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcqc.job.readers.arrays import read_table
from hpcqc.job.readers.columns import read_columns
from hpcqc.job.readers.names import Quantity, Stated, Vocabulary
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import RealArray

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_RATES = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}  # the inverse of each time, in 1/s
_ROOT_HERTZ = ("sqrt hz", "sqrthz", "rthz", "hz1 per 2", "hz 1 per 2", "hz0.5")
# As `plain` spells them, with each one's size in flux quanta.
_FLUXES = {
    prefix + quantum: size
    for prefix, size in {"": 1.0, "m": 1e-3, "u": 1e-6, "u ": 1e-6, "micro": 1e-6, "micro ": 1e-6, "n": 1e-9}.items()
    for quantum in ("phi0", "phi 0", "φ0", "φ 0", "φo")
}
_NOISIEST_FLUX = 1e-2  # root mean square, in flux quanta. A thousandth of it is usual.
_MILLIHERTZ = {r"(?-i:mHz)": "may be millihertz or megahertz. Give it in Hz."}
_OF_FLUX = {r"flux|phi|[Φϕ]": 'is a noise of flux. Give the table on = "flux", or give another spectrum.'}
_NOT_OF_FLUX = {
    r"(frequency|amplitude)[ _]noise|hz(\^?2|²|\s*/\s*(√|sqrt)|_per_sqrt)": (
        'is no noise of flux, which is in Φ0²/Hz or µΦ0/√Hz. Give that, or change the table\'s on = "flux".'
    )
}


class _Kind(NamedTuple):
    """The headings of one kind of noise."""

    units: dict[str, float]  # of the noise itself, with their sizes. The first is the default
    noise_names: tuple[str, ...]  # of a column whose unit tells whether it is a density or the root of one
    symbols: tuple[str, ...]  # further names of the density
    refusals: dict[str, str]


# By the table's `on`. A noise on an operator has no unit, like that of an amplitude.
_KINDS = {
    "frequency": _Kind(_HERTZ, ("noise", "frequency noise"), (), _OF_FLUX),
    "amplitude": _Kind({"1": 1.0, "": 1.0}, ("noise", "amplitude noise"), (), _OF_FLUX),
    "flux": _Kind(_FLUXES, ("noise", "flux noise"), ("s ?phi", "s ?φ", "flux psd", "flux noise psd"), _NOT_OF_FLUX),
}


def _vocabulary(kind: _Kind) -> Vocabulary:
    """Return the headings for one kind of noise.

    The factor of an amplitude density's unit applies to the square of the values.
    """
    power_units = {}
    amplitude_units = {}
    for unit, size in kind.units.items():
        squares = [unit] if unit in ("1", "") else [f"{unit}2", f"{unit} 2"]
        for square in squares:
            power_units[f"{square} per hz".strip()] = size**2
        for root in _ROOT_HERTZ:
            amplitude_units[f"{unit} per {root}".strip()] = size**2
    default_power = next(iter(power_units))
    default_amplitude = next(iter(amplitude_units))
    density_names = ("psd", "s", "density", "one sided psd", *kind.symbols)
    root_names = ("asd", *(f"sqrt {name}" for name in density_names))
    two_sided_units = {unit: 2 * factor for unit, factor in power_units.items()}
    angular_units = {f"rad per {time}": rate / (2 * math.pi) for time, rate in _RATES.items()}
    inverse_times = {f"1 per {time}": rate / (2 * math.pi) for time, rate in _RATES.items()}
    quantities = [
        Quantity("frequency", ("f", "freq", "frequency"), _HERTZ | angular_units, "hz"),
        Quantity("frequency", ("omega", "ω", "angular frequency"), angular_units | inverse_times, default=None),
        Quantity("density", density_names, power_units | amplitude_units, default_power),
        Quantity("density", root_names, amplitude_units, default_amplitude),
        Quantity("density", kind.noise_names, power_units | amplitude_units, default=None),
        Quantity("two-sided density", ("two sided psd",), two_sided_units, default_power),
    ]
    example_heading = "psd_" + default_power.replace(" ", "_")
    return Vocabulary(quantities, f'["f_hz", "{example_heading}"]', kind.refusals | _MILLIHERTZ)


def read_spectrum(source: Path | Any, on: str, stated: Stated) -> RealArray:
    """Return (points, 2): ascending frequencies in Hz, and the one-sided density in Hz²/Hz, 1/Hz or Φ0²/Hz."""
    vocabulary = _vocabulary(_KINDS[on])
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
        raise InputError("has a negative density. Give it in Hz²/Hz, 1/Hz or Φ0²/Hz, and not in decibels.")
    if density.unit.endswith(_ROOT_HERTZ):
        values = values**2
    densities = density.factor * values
    if on == "flux":
        _require_weak_flux(frequencies, densities, columns.advice)
    return np.column_stack([frequencies, densities])


def _require_weak_flux(frequencies: RealArray, densities: RealArray, advice: str) -> None:
    """Refuse a spectrum that no loop has. It is in µΦ0, or the root of a density, or that of another noise."""
    least_size = math.sqrt(np.minimum(densities[1:], densities[:-1]) @ np.diff(frequencies))
    if least_size > _NOISIEST_FLUX:
        raise InputError(
            f"adds up to a noise of over {least_size:.2g} flux quanta, which looks like a wrong unit. Name the unit in "
            f"the header, such as Φ0²/Hz or µΦ0/√Hz, or {advice}."
        )
