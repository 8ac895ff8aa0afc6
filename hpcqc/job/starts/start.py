"""[start] as coefficients."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from hpcqc.job.build.bases import Bases
from hpcqc.job.inputs import Reader, for_each
from hpcqc.job.readers.names import Stated
from hpcqc.job.readers.waveforms import Channels, notes_on
from hpcqc.job.schema.settings import StartTable
from hpcqc.job.starts.coefficients import Saved, as_pulse, as_saved, for_problem, pulse_arrays, read_saved
from hpcqc.job.starts.noise import random_start
from hpcqc.model.pulse.splines import Pulse, PulseBasis
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.units import MHZ, ComplexArray, RealArray

_FAR_ABOVE, _FAR_BELOW = 50.0, 1e-2  # times the limit; rad/ns that are read as MHz shrink to 6e-3


def channels_of(bases: Bases) -> Channels:
    """What a table of waveforms for this job has. A drive in the laboratory frame has its q through the mixer."""
    is_mixed_up = any(bases.oscillators)
    pairs = zip(bases.system.has_q, bases.lines, strict=True)
    has_q = tuple(bool(has_q or is_mixed_up) and not line.is_real for has_q, line in pairs)
    unit = "rad per ns" if any(line.max_amplitude for line in bases.lines) else "mhz"
    basis = bases.default
    return Channels(has_q, unit, basis.duration, basis.knot_spacing if basis.is_held else None)


def read_pulse(source: Any, bases: Bases, columns: list[str] | None) -> Saved:
    """From a file or an object. A Result stands for its pulse, and a table or named columns for a waveform."""
    channels, stated = channels_of(bases), Stated("start.columns", columns)
    if isinstance(source, Path):
        return read_saved(source, bases, channels, stated)
    source = getattr(source, "pulse", source)
    return pulse_arrays(source) if isinstance(source, Pulse) else as_saved(source, bases, channels, stated)


def basis_of(saved: Saved, bases: Bases) -> PulseBasis:
    """The basis that a stored pulse states, if the job allows that one; or else the job's own."""
    pulse = as_pulse(saved)
    return pulse.basis if pulse and bases.admits(pulse.basis) else bases.default


def starting_basis(bases: Bases, reader: Reader, columns: list[str] | None) -> PulseBasis:
    """The basis that the search begins in. This reads any `start.file`."""
    if "start.file" not in reader.sources:
        return bases.default
    read = functools.partial(read_pulse, bases=bases, columns=columns)
    with reader.content("start.file", read, read) as saved:
        return basis_of(saved, bases)


def build_start(table: StartTable, problem: Problem, reader: Reader) -> RealArray | None:
    """(D,), or None where it is automatic. It comes after `starting_basis`."""
    basis = problem.basis
    if table.amplitude_mhz is not None:
        key = "start.amplitude_mhz"
        amplitudes = MHZ * np.array(for_each(key, table.amplitude_mhz, basis.controls, "lines"))
        start = random_start(problem, amplitudes, table.seed)
        with located(key):
            _require_sane_size(start, problem)
    elif table.file is not None:
        key = "start.file"
        with reader.located(key):
            start, notes = checked_coefficients(reader.read[key].content, problem)
        reader.notes += [f"{key}: {note}" for note in notes]
    else:
        return None
    shaped = problem.unknowns.projected(start)
    if not np.allclose(start, shaped, rtol=1e-9, atol=1e-12):
        reader.notes.append(f"{key}: the pulse was refitted to each line's own shape")
        start = shaped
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
