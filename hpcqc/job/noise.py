"""[[noise]] as costs."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcqc.costs.noise import Noise
from hpcqc.errors import InputError
from hpcqc.files.arrays import as_numbers, as_square, read_numpy, read_square
from hpcqc.files.numbers import Sheet, parse_table
from hpcqc.files.text import read_text
from hpcqc.job.inputs import Reader
from hpcqc.job.robust import require_hermitian
from hpcqc.job.schema import NoiseTable
from hpcqc.model.parameters import Parameter, parameters_of
from hpcqc.problem.grid import interaction_rate
from hpcqc.problem.problem import Problem
from hpcqc.units import RealArray

# The key of [robust] that each moves, and how many of its units are in a Hz, or in 1.
_PARAMETERS = {"frequency": ("frequency_khz", 1e-3), "amplitude": ("amplitude_percent", 100.0)}
_OTHER_UNITS = re.compile(r"(?<![a-z])(?:[kmg]hz|dbc?m?|rad|sqrt|√)(?![a-z])")


def build_noise(name: str, table: NoiseTable, problem: Problem, reader: Reader) -> Iterator[Noise]:
    """One for each qudit that it acts on. They are independent."""
    frequencies, densities = _spectrum(f"{name}.spectrum", table, reader)
    if table.on is None:
        key, unit, parameters = f"{name}.operator", 1.0, _operator(f"{name}.operator", problem, reader)
    else:
        key, (moved, unit) = "", _PARAMETERS[table.on]
        parameters = [one for one in problem.parameters if one.key == moved and table.qudit in (None, one.number)]
    if not parameters:
        lacks = "qudit" + f" {table.qudit}" * (table.qudit is not None)
        raise InputError(f"{name}: the system has no {lacks}. Number qudits from 0; for matrices, give an operator.")
    noises = [Noise(one, frequencies, unit**2 * densities, key) for one in parameters]
    reach = 1e9 * noises[0].intervals(problem) / problem.basis.duration
    if reach < min(frequencies[-1], 1e9 * interaction_rate(problem, problem.drive_sizes) / (2 * math.pi)):
        reader.notes.append(f"{name}: the spectrum is left out above {reach:.2g} Hz, where this gate may still feel it")
    yield from noises


def _operator(key: str, problem: Problem, reader: Reader) -> list[Parameter]:
    levels = problem.system.levels
    with reader.content(key, lambda path: read_square(path, levels), lambda x: as_square(x, levels)) as matrix:
        require_hermitian(matrix[None])
    return parameters_of(levels, problem.system.controls, None, matrix[None])[-1:]


def _spectrum(key: str, table: NoiseTable, reader: Reader) -> tuple[RealArray, RealArray]:
    if table.one_over_f is not None:
        ends = np.array([table.low_hz, table.high_hz])
        return ends, table.one_over_f**2 / ends
    with reader.content(key, _read, as_numbers) as rows:
        if rows.ndim != 2 or rows.shape[1] != 2 or len(rows) < 2 or rows.imag.any():
            raise InputError(f"has the shape {rows.shape}. Give two or more real rows of a frequency and a density.")
        frequencies, densities = rows.real.T
        if frequencies[0] < 0 or (np.diff(frequencies) <= 0).any():
            raise InputError("its frequencies do not rise from 0 or above. Give the one-sided spectrum, in order.")
        if (densities < 0).any():
            raise InputError("has a negative density. Give it in Hz²/Hz or 1/Hz, and not in decibels.")
    return frequencies, densities


def _read(path: Path) -> Any:
    def fit(sheet: Sheet) -> Sheet | None:
        return sheet if set(map(len, sheet.rows)) == {2} else None

    if (given := read_numpy(path)) is not None:
        return as_numbers(np.column_stack(list(given.values())) if isinstance(given, dict) else given)
    sheet = parse_table(text := read_text(path), fit, "rows of a frequency and a density")
    if unit := _OTHER_UNITS.search("\n".join(text.lower().split("\n")[: sheet.lines[0] - 1][-2:])):
        raise InputError(f"its header names `{unit[0]}`. Give the frequency in Hz, and the density in Hz²/Hz or 1/Hz.")
    return as_numbers(sheet.rows)
