"""[start] as coefficients."""

import functools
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
        read = functools.partial(_saved, basis=basis)
        with reader.content(key, read, read) as saved:
            start, notes = checked_coefficients(saved, problem)
        reader.notes += [f"{key}: {note}" for note in notes]
    else:
        return None
    clipped = np.clip(start, *problem.bounds)
    if outside := np.count_nonzero(~np.isclose(start, clipped, rtol=1e-9, atol=1e-12)):
        what = (
            "the range that the limits and the ends allow"
            if basis.is_held
            else "the box that pulse.max_coefficient_mhz or zero_ends sets"
        )
        reader.notes.append(
            f"{key}: {outside} of the start's {len(start)} coefficients lie outside {what}, and were clipped to it"
        )
    return np.asarray(clipped)


def splines_of(reader: Reader, basis: PulseBasis, former: int) -> int:
    """How many splines a start of bare coefficients is for, where the job leaves that open.

    Beside the default and a search's refinements of it, that may be the first release's default, `former`.
    """
    source = reader.sources.get("start.file")
    if source is None or (isinstance(source, Path) and not os.path.isfile(source)):  # noqa: PTH113 (a pipe reads once)
        return basis.splines
    refined = (2 + (basis.intervals << doubling) for doubling in range(1, MOST_DOUBLINGS + 1))
    for other in (replace(basis, splines=count) for count in (basis.splines, former, *refined)):
        with suppress(InputError):
            saved = source.content if isinstance(source, Stored) else _saved(source, other)
            if isinstance(saved, dict):
                break
            if saved.size == other.size:
                reader.notes += [f"start.file: its size calls for {other.splines} splines, so those are used"] * (
                    other != basis
                )
                return other.splines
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


def _saved(value: Any, basis: PulseBasis) -> Saved:
    """A Result stands for its pulse, and a table or named columns for a waveform."""
    if isinstance(value, Path):
        return read_saved(value, basis)
    value = getattr(value, "pulse", value)
    if isinstance(value, Pulse):
        return pulse_arrays(value)
    if isinstance(value, Mapping) or is_table(as_numbers(value), basis):
        return as_recording(value, basis)
    return as_numbers(value)
