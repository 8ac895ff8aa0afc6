"""The columns of a waveform that belong to flux lines, in flux quanta or in the generator's volts."""

from collections.abc import Mapping

from hpcqc.job.readers.columns import Column, Columns
from hpcqc.job.readers.names import Quantity
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import RealArray

FluxLines = Mapping[int, float | None]  # each flux line's volts_per_flux, by the line's number

_QUANTA = ("φ0", "phi0", "per φ0", "per phi0", "quanta", "flux quanta")
_FLUX_UNITS = dict.fromkeys(_QUANTA, 1.0) | {"mφ0": 1e-3, "mphi0": 1e-3}
_VOLTS = {"v": 1.0, "volts": 1.0, "mv": 1e-3}
FLUX_QUANTITIES = (
    Quantity("flux", ("flux",), _FLUX_UNITS, "phi0", is_numbered=True, synonyms=_QUANTA),
    Quantity("flux", ("φ", "phi"), _FLUX_UNITS, default=None, is_numbered=True),
    Quantity("volts", ("volts", "voltage", "v", "flux"), _VOLTS, "v", is_numbered=True, synonyms=("volts",)),
)


def fluxes_of(columns: Columns, flux_lines: FluxLines) -> dict[int, RealArray]:
    """Return each flux line's values (rows,) in flux quanta, by the line's number."""
    given = columns.having("flux", "volts")
    lines = sorted(flux_lines)
    if len(given) != len(lines) or not are_numbers_of([column.control for column in given], lines):
        found = ", ".join(f"`{column.heading}`" for column in given) or "no flux"
        needed = ", ".join(f"flux{line}" for line in lines)
        raise InputError(
            f"has {found}, but the job's flux lines need {needed}, in flux quanta beyond the bias. "
            f"Check both, or {columns.advice}."
        )
    return {
        line: _in_quanta(columns, column, line, flux_lines[line]) for column, line in zip(given, lines, strict=True)
    }


def are_numbers_of(numbers: list[int], lines: list[int]) -> bool:
    """Whether these count the lines from 0 or from 1, either among all of the job's or among themselves."""
    countings = (lines, range(len(lines)))
    return any(numbers == [number + first for number in counting] for counting in countings for first in (0, 1))


def _in_quanta(columns: Columns, column: Column, line: int, volts_per_flux: float | None) -> RealArray:
    if column.role == "flux":
        return columns.real(column)
    if volts_per_flux is None:
        raise InputError(f"`{column.heading}` is in volts. Give line.{line}.volts_per_flux, which converts them.")
    return columns.real(column) / volts_per_flux
