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
from hpcqc.job.starts.coefficients import (
    Saved,
    as_pulse,
    as_saved,
    for_problem,
    pulse_arrays,
    read_saved,
    require_same_units,
)
from hpcqc.job.starts.noise import random_start
from hpcqc.model.pulse.splines import Pulse, PulseBasis
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.units import MHZ, ComplexArray, MaskArray, RealArray

# A pulse that is this many times its limit is likely in a wrong unit. Rad/ns that are read as MHz shrink to 6e-3.
_FAR_ABOVE = 50.0
_FAR_BELOW = 1e-2
_RATE_RULE = (
    "A waveform is in the unit of the job's limit, and Quandary's in GHz, unless its header says otherwise, as in "
    "p_ghz or p_rad_per_ns"
)
_FLUX_RULE = "A flux is in flux quanta, unless its header says otherwise, as in flux_mphi0 or flux_mv"


def channels_of(bases: Bases) -> Channels:
    """Return what a table of waveforms for this job has. A drive in the laboratory frame has a q through its mixer."""
    is_mixed_up = any(bases.oscillators)
    pairs = zip(bases.system.has_q, bases.lines, strict=True)
    has_q = tuple(bool(drives_q or is_mixed_up) and not line.is_real for drives_q, line in pairs)
    unit = "rad per ns" if any(line.max_amplitude for line in bases.lines) else "mhz"
    basis = bases.default
    period = basis.knot_spacing if basis.is_held else None
    flux_lines = {number: line.volts_per_flux for number, line in enumerate(bases.lines) if line.is_flux}
    return Channels(has_q, unit, basis.duration, period, flux_lines)


def read_pulse(source: Any, bases: Bases, columns: list[str] | None) -> Saved:
    """Read a pulse from a file or an object. A Result stands for its pulse, and a table for a waveform."""
    channels = channels_of(bases)
    stated = Stated("start.columns", columns)
    if isinstance(source, Path):
        return read_saved(source, bases, channels, stated)
    if hasattr(source, "job"):
        require_same_units(source.job.problem.is_flux, channels)
    source = getattr(source, "pulse", source)
    if isinstance(source, Pulse):
        return pulse_arrays(source)
    return as_saved(source, bases, channels, stated)


def basis_of(saved: Saved, bases: Bases) -> PulseBasis:
    """Return the basis that a stored pulse states, if the job allows that one; or else the job's own."""
    pulse = as_pulse(saved)
    return pulse.basis if pulse and bases.admits(pulse.basis) else bases.default


def starting_basis(bases: Bases, reader: Reader, columns: list[str] | None) -> PulseBasis:
    """Return the basis that the search begins in. This reads any `start.file`."""
    if "start.file" not in reader.sources:
        return bases.default
    read = functools.partial(read_pulse, bases=bases, columns=columns)
    with reader.content("start.file", read, read) as saved:
        stored = basis_of(saved, bases)
    # A harder job, such as a robust one, has more splines by default than the pulse that it starts from.
    return stored if stored.splines >= bases.default.splines else bases.default


def build_start(table: StartTable, problem: Problem, reader: Reader) -> RealArray | None:
    """Return the first coefficients (D,), or None if the start is automatic. `starting_basis` has read any file."""
    if table.amplitude_mhz is not None:
        key = "start.amplitude_mhz"
        amplitudes = MHZ * np.array(for_each(key, table.amplitude_mhz, problem.basis.controls, "lines"))
        start = random_start(problem, amplitudes, table.seed)
        with located(key):
            _require_no_flux(amplitudes, problem)
            _require_sane_size(start, problem)
        notes: list[str] = []
    elif table.file is not None:
        key = "start.file"
        with reader.located(key):
            start, notes = checked_coefficients(reader.read[key].content, problem)
    else:
        return None
    start = _within_shapes_and_bounds(start, problem, notes)
    reader.notes += [f"{key}: {note}" for note in notes]
    return start


def _require_no_flux(amplitudes: RealArray, problem: Problem) -> None:
    is_noisy_flux = problem.is_flux & (amplitudes > 0)
    if is_noisy_flux.any():
        raise InputError(
            f"line {is_noisy_flux.argmax()} is a flux line, whose pulse is not in MHz. Remove the key for an automatic "
            "start, or list a value for each line, with 0 for the flux lines."
        )


def _within_shapes_and_bounds(start: RealArray, problem: Problem, notes: list[str]) -> RealArray:
    """Return the start with each line's own shape, and within the bounds. A note is added for either change."""
    projected = problem.unknowns.projected(start)
    if _count_changed(start, projected):
        notes.append("the pulse was refitted to each line's own shape")
        start = projected

    clipped = np.clip(start, *problem.bounds)
    outside = _count_changed(start, clipped)
    if not outside:
        return np.asarray(clipped)
    if problem.basis.is_held or problem.is_flux.all():
        bounds = "the range that the limits and the ends allow"
    else:
        bounds = "the bounds that pulse.max_coefficient_mhz, zero_ends or a limit of 0 sets"
    notes.append(f"{outside} of the start's {len(start)} coefficients lie outside {bounds}, and were clipped to it")
    return problem.unknowns.allowed(start)  # Clipping each coefficient by itself would undo a line's shape.


def _count_changed(before: RealArray, after: RealArray) -> int:
    """Return how many coefficients differ by more than round-off."""
    return int(np.count_nonzero(~np.isclose(before, after, rtol=1e-9, atol=1e-12)))


def checked_coefficients(saved: Saved, problem: Problem) -> tuple[RealArray, list[str]]:
    """Return a stored pulse's coefficients (D,) for the problem, with notes. One in a wrong unit is refused."""
    coefficients, notes = for_problem(saved, problem)
    if isinstance(saved, dict) and "samples" in saved:
        return coefficients, notes_on(saved) + notes + require_sane_peak(saved["samples"], problem)
    _require_sane_size(coefficients, problem)
    return coefficients, notes


def require_sane_peak(samples: ComplexArray, problem: Problem) -> list[str]:
    """Refuse a waveform whose peak is far above the limit, and return a note if it is far below, or holds a bias."""
    notes = _notes_on_biases(samples, problem)
    for lines, rule in ((~problem.is_flux, _RATE_RULE), (problem.is_flux, _FLUX_RULE)):
        share = np.abs(samples[lines]).max(initial=0) / _largest_limit(problem, lines)
        complaint = f"a peak of {share:.3g} times the limit looks like a wrong unit. {rule}"
        if share > _FAR_ABOVE:
            raise InputError(f"{complaint}.")
        if 0 < share < _FAR_BELOW:
            notes.append(complaint)
    return notes


def _largest_limit(problem: Problem, lines: MaskArray) -> float:
    """Return the largest limit among these lines (C,). Where all are off, nothing can be judged by it."""
    return float(problem.drive_sizes[lines].max(initial=0)) or np.inf


def _notes_on_biases(samples: ComplexArray, problem: Problem) -> list[str]:
    """Return a note for each flux that begins and ends at its circuit's bias, as the whole flux would."""
    notes = []
    for control in np.flatnonzero(problem.is_flux):
        assert problem.device is not None
        bias = problem.device.qudits[problem.device.lines[control].qudits[0]].circuit.bias
        if bias and np.allclose(samples[control, [0, -1]], bias, rtol=0.05):
            notes.append(f"the flux of line {control} rests at {bias:g}, but is added to the bias. Subtract the bias")
    return notes


def _require_sane_size(coefficients: RealArray, problem: Problem) -> None:
    is_flux = problem.basis.per_coefficient(problem.is_flux.astype(float)) > 0
    flux = np.abs(coefficients[is_flux]).max(initial=0)
    if flux > _FAR_ABOVE * _largest_limit(problem, problem.is_flux):
        raise InputError(
            f"a coefficient of {flux:.3g} on a flux line is so far above its limit that it looks like a wrong unit. "
            "Give flux quanta beyond the bias."
        )
    largest = np.abs(coefficients[~is_flux]).max(initial=0)
    if largest > _FAR_ABOVE * _largest_limit(problem, ~problem.is_flux):
        raise InputError(
            f"a coefficient of {largest:.3g} rad/ns ({largest / MHZ:.3g} MHz) is so far above the pulse's limit that "
            "it looks like a wrong unit. Files hold rad/ns: multiply MHz by 2π/1000."
        )
