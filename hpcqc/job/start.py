"""[start] as coefficients."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcqc.errors import InputError, located
from hpcqc.files.arrays import as_numbers
from hpcqc.files.coefficients import Saved, for_problem, pulse_arrays, read_saved
from hpcqc.files.waveforms import as_recording, is_table
from hpcqc.job.inputs import Reader, Stored
from hpcqc.job.pulse import per_control
from hpcqc.job.schema import StartTable
from hpcqc.model.defaults import MOST_DOUBLINGS
from hpcqc.model.problem import Problem
from hpcqc.model.pulse import Pulse, PulseBasis
from hpcqc.model.starts import random_start
from hpcqc.units import MHZ, RealArray

_FAR_ABOVE, _FAR_BELOW = 50.0, 2e-3  # times the limit


def build_start(table: StartTable, problem: Problem, reader: Reader) -> RealArray | None:
    """(D,), or None where it is automatic."""
    basis = problem.basis
    if (amplitudes := per_control("start.amplitude_mhz", table.amplitude_mhz, basis.controls)) is not None:
        key, start = "start.amplitude_mhz", random_start(problem, amplitudes, table.seed)
        with located(key):
            _require_sane_size(start, problem)
    elif table.file is not None:
        key = "start.file"
        with reader.content(key, lambda path: read_saved(path, basis), lambda x: _saved_object(x, basis)) as saved:
            start, notes = checked_coefficients(saved, problem)
        reader.notes += [f"{key}: {note}" for note in notes]
    else:
        return None
    clipped = np.clip(start, *problem.bounds)
    if outside := np.count_nonzero(~np.isclose(start, clipped, rtol=1e-9, atol=1e-12)):
        what = (
            "samples' parts pass a limit, or must be zero at an end"
            if basis.is_held
            else ("coefficients lie outside the box that pulse.max_coefficient_mhz or zero_ends sets")
        )
        reader.notes.append(f"{key}: {outside} of the start's {len(start)} {what}, and were clipped to it")
    return np.asarray(clipped)


def splines_of(source: Any, basis: PulseBasis, former: int) -> int:
    """How many splines bare coefficients are for, where the job leaves that open.

    Beside the default and a search's refinements of it, that may be the first release's default, `former`.
    """
    if isinstance(source, Path) and not os.path.isfile(source):  # noqa: PTH113 (a pipe reads only once)
        return basis.splines
    for count in (
        basis.splines,
        former,
        *(2 + (basis.intervals << doubling) for doubling in range(1, MOST_DOUBLINGS + 1)),
    ):
        with suppress(InputError):
            other = replace(basis, splines=count)
            if isinstance(source, Stored):
                saved = source.content
            else:
                saved = read_saved(source, other) if isinstance(source, Path) else _saved_object(source, other)
            if isinstance(saved, dict) or saved.size == other.size:
                return basis.splines if isinstance(saved, dict) else count
    return basis.splines


def checked_coefficients(saved: Saved, problem: Problem) -> tuple[RealArray, list[str]]:
    """(D,), and what the user should be told."""
    limit = problem.drive_sizes.max()
    coefficients, notes = for_problem(saved, problem)
    if isinstance(saved, dict) and "samples" in saved:
        largest = np.abs(saved["samples"]).max()
        found = f"a peak of {largest / MHZ:.3g} MHz beside a limit of {limit / MHZ:.3g} MHz looks like a wrong unit"
        fix = "A waveform is in MHz, unless its header says otherwise, as in p_ghz"
        if largest > _FAR_ABOVE * limit:
            raise InputError(f"{found}. {fix}.")
        return coefficients, notes + [f"{found}. {fix}"] * bool(0 < largest < _FAR_BELOW * limit)
    _require_sane_size(coefficients, problem)
    return coefficients, notes


def _require_sane_size(coefficients: RealArray, problem: Problem) -> None:
    largest = np.abs(coefficients).max()
    if largest > _FAR_ABOVE * problem.drive_sizes.max():
        raise InputError(
            f"a coefficient of {largest:.3g} rad/ns ({largest / MHZ:.3g} MHz) is so far above the pulse's limit that "
            "it looks like a wrong unit. Files hold rad/ns: multiply MHz by 2π/1000."
        )


def _saved_object(value: Any, basis: PulseBasis) -> Saved:
    """A Result stands for its pulse, and a table or named columns for a waveform."""
    value = getattr(value, "pulse", value)
    if isinstance(value, Pulse):
        return pulse_arrays(value)
    if isinstance(value, Mapping) or is_table(as_numbers(value), basis):
        return as_recording(value, basis)
    return as_numbers(value)
