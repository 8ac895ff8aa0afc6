"""[start] as coefficients."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from hpcqc.job.build.bases import Bases
from hpcqc.job.build.pulse import per_control
from hpcqc.job.inputs import Reader
from hpcqc.job.readers.names import Stated
from hpcqc.job.readers.waveforms import Channels, notes_on
from hpcqc.job.schema.pulse import PulseTable
from hpcqc.job.schema.settings import StartTable
from hpcqc.job.starts.coefficients import Saved, as_pulse, as_saved, for_problem, pulse_arrays, read_saved
from hpcqc.job.starts.guesses import random_start
from hpcqc.model.pulse.splines import Pulse, PulseBasis
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.units import MHZ, ComplexArray, RealArray

_FAR_ABOVE, _FAR_BELOW = 50.0, 1e-2  # times the limit; rad/ns that are read as MHz shrink to 6e-3


def channels_of(bases: Bases, table: PulseTable) -> Channels:
    has_q = tuple(bool(has_q or any(bases.oscillators)) for has_q in bases.system.has_q)
    basis = bases.default
    unit = "rad per ns" if table.max_amplitude else "mhz"
    return Channels(has_q, unit, basis.duration, basis.knot_spacing if basis.is_held else None)


def read_pulse(source: Any, bases: Bases, table: PulseTable, columns: list[str] | None) -> Saved:
    """From a file or an object. A Result stands for its pulse, and a table or named columns for a waveform."""
    channels, stated = channels_of(bases, table), Stated("start.columns", columns)
    if isinstance(source, Path):
        return read_saved(source, bases, channels, stated)
    source = getattr(source, "pulse", source)
    return pulse_arrays(source) if isinstance(source, Pulse) else as_saved(source, bases, channels, stated)


def basis_of(saved: Saved, bases: Bases) -> PulseBasis:
    """The one that a stored pulse was made in, if the job allows that one; or else the job's own."""
    if pulse := as_pulse(saved):
        return pulse.basis if bases.admits(pulse.basis) else bases.default
    return bases.default if isinstance(saved, dict) else bases.by_size.get(saved.size, bases.default)


def starting_basis(bases: Bases, table: PulseTable, reader: Reader, columns: list[str] | None) -> PulseBasis:
    """Reads any `start.file`."""
    if "start.file" not in reader.sources:
        return bases.default
    read = functools.partial(read_pulse, bases=bases, table=table, columns=columns)
    with reader.content("start.file", read, read) as saved:
        basis = basis_of(saved, bases)
    if basis.size != bases.default.size and not isinstance(saved, dict):
        reader.notes.append(f"start.file: {guessed(basis)}")
    return basis


def guessed(basis: PulseBasis) -> str:
    return f"its size calls for {basis.splines} splines on {len(basis.frequencies)} carriers, so those are used"


def build_start(table: StartTable, problem: Problem, reader: Reader) -> RealArray | None:
    """(D,), or None where it is automatic. It comes after `starting_basis`."""
    basis = problem.basis
    if (amplitudes := per_control("start.amplitude_mhz", table.amplitude_mhz, basis.controls)) is not None:
        key, start = "start.amplitude_mhz", random_start(problem, amplitudes, table.seed)
        with located(key):
            _require_sane_size(start, problem)
    elif table.file is not None:
        key = "start.file"
        with reader.located(key):
            start, notes = checked_coefficients(reader.read[key].content, problem)
        reader.notes += [f"{key}: {note}" for note in notes]
    else:
        return None
    clipped = np.clip(start, *problem.bounds)
    if outside := np.count_nonzero(~np.isclose(start, clipped, rtol=1e-9, atol=1e-12)):
        what = (
            "the range that the limits and the ends allow"
            if basis.is_held
            else "the bounds that pulse.max_coefficient_mhz or zero_ends sets"
        )
        reader.notes.append(
            f"{key}: {outside} of the start's {len(start)} coefficients lie outside {what}, and were clipped to it"
        )
    return np.asarray(clipped)


def checked_coefficients(saved: Saved, problem: Problem) -> tuple[RealArray, list[str]]:
    """(D,), and what the user should be told."""
    coefficients, notes = for_problem(saved, problem)
    if isinstance(saved, dict) and "samples" in saved:
        return coefficients, notes_on(saved) + notes + require_sane_peak(saved["samples"], problem)
    _require_sane_size(coefficients, problem)
    return coefficients, notes


def require_sane_peak(samples: ComplexArray, problem: Problem) -> list[str]:
    """Of a waveform. One that is far below the limit gets only a note."""
    largest, limit = np.abs(samples).max(), problem.drive_sizes.max()
    found = f"a peak of {largest / limit:.3g} times the limit looks like a wrong unit"
    fix = (
        "A waveform is in the unit of the job's limit, and Quandary's in GHz, unless its header says otherwise, "
        "as in p_ghz or p_rad_per_ns"
    )
    if largest > _FAR_ABOVE * limit:
        raise InputError(f"{found}. {fix}.")
    return [f"{found}. {fix}"] if 0 < largest < _FAR_BELOW * limit else []


def _require_sane_size(coefficients: RealArray, problem: Problem) -> None:
    largest = np.abs(coefficients).max()
    if largest > _FAR_ABOVE * problem.drive_sizes.max():
        raise InputError(
            f"a coefficient of {largest:.3g} rad/ns ({largest / MHZ:.3g} MHz) is so far above the pulse's limit that "
            "it looks like a wrong unit. Files hold rad/ns: multiply MHz by 2π/1000."
        )
