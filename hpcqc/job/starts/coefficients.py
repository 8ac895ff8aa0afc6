"""A pulse from our own files, Quandary's params.dat, Juqbox's text or .jld2, or a sampled waveform."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hpcqc.job.build.bases import Bases
from hpcqc.job.readers.arrays import as_vector, read_numpy
from hpcqc.job.readers.names import Stated
from hpcqc.job.readers.numbers import as_numbers
from hpcqc.job.readers.sheet import Sheet, parse_sheet
from hpcqc.job.readers.table import DataTable
from hpcqc.job.readers.text_arrays import is_vector, parse_array
from hpcqc.job.readers.waveforms import Channels, is_waveform_name, read_waveform
from hpcqc.model.pulse.line_units import flux_lines_of
from hpcqc.model.pulse.splines import Pulse, PulseBasis, Recording
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files import hdf5
from hpcqc.runtime.files.text import read_text
from hpcqc.runtime.units import GHZ, MaskArray, RealArray
from hpcqc.simulation.signals.refit import as_splines

# Bare coefficients, the arrays of `pulse_arrays`, or those of a waveform.
Saved = NDArray[Any] | dict[str, NDArray[Any]]

_BASIS_UNITS = {"duration": "ns", "carriers": "rad/ns", "carrier_controls": "1", "degree": "1"}
_Q_ITERATIONS = 12  # Each about halves the error.
_EXPORTED_SAMPLES = re.compile(r"[pq]\d*_mhz|(flux|volts)\d+")  # their names in our own .npz
# The basis, as our own export of coefficients states it.
_HEADER = re.compile(
    r"duration_ns = (?P<duration>[\d.e+-]+), splines = (?P<splines>\d+)\W+carriers_ghz = (?P<carriers>[][\d.,e+ -]+)"
)


def pulse_arrays(pulse: Pulse) -> dict[str, NDArray[Any]]:
    """Return a pulse's coefficients and its basis as arrays, by the names that our files give them."""
    basis = pulse.basis
    return {
        "coefficients": pulse.coefficients,
        "duration": np.array(basis.duration),
        "carriers": basis.frequencies,
        "carrier_controls": basis.owners,
        "degree": np.array(basis.degree),
    }


def as_pulse(saved: Saved) -> Pulse | None:
    """Make a pulse of what `pulse_arrays` returned. Bare coefficients and waveforms give None."""
    if not isinstance(saved, dict) or "carriers" not in saved:
        return None
    coefficients = saved["coefficients"]
    owners = saved["carrier_controls"]
    carriers = tuple(tuple(saved["carriers"][owners == control].tolist()) for control in np.unique(owners))
    splines = len(coefficients) // (2 * len(owners))
    degree = int(saved.get("degree", 2))
    return Pulse(PulseBasis(float(saved["duration"]), splines, carriers, degree), coefficients)


def put_pulse(file: h5py.File, pulse: Pulse, units: str) -> None:
    """Write /coefficients, which are in these units, and in /basis what they mean."""
    arrays = pulse_arrays(pulse)
    hdf5.put(file, "coefficients", arrays["coefficients"], units)
    for name, unit in _BASIS_UNITS.items():
        hdf5.put(file, f"basis/{name}", arrays[name], unit)


def read_saved(path: Path, bases: Bases, channels: Channels, stated: Stated) -> Saved:
    """Read a pulse from an HDF5, NumPy or text file. The caller names the file in any complaint."""
    if hdf5.is_hdf5(path):
        return _from_hdf5(path, channels)
    arrays = read_numpy(path)
    if arrays is None:
        return _from_text(path, bases, channels, stated)
    return as_saved(arrays, bases, channels, stated)


def require_same_units(is_flux: MaskArray, channels: Channels) -> None:
    """Refuse a result's pulse if its flux lines (C,) are other lines than the job's."""
    differing = set(np.flatnonzero(is_flux).tolist()).symmetric_difference(channels.flux_lines)
    if differing and len(is_flux) == channels.controls:
        line = min(differing)
        where = "there, and not in the job" if is_flux[line] else "in the job, and not there"
        raise InputError(f"line {line} is a flux line {where}, so their units differ. Give a pulse for these lines.")


def _from_hdf5(path: Path, channels: Channels) -> Saved:
    with hdf5.reading(path) as file:
        if hdf5.format_of(file):
            basis = {name: hdf5.get(file, f"basis/{name}") for name in _BASIS_UNITS if name in file["basis"]}
            controls = len(np.unique(basis["carrier_controls"]))
            require_same_units(flux_lines_of(str(file["coefficients"].attrs.get("units")), controls), channels)
            return {"coefficients": hdf5.get(file, "coefficients"), **basis}
        if "pcof" not in file:
            raise InputError("is no result of hpcqc, and lacks Juqbox's dataset pcof. Give one of those.")
        return hdf5.get(file, "pcof")


def as_saved(given: Any, bases: Bases, channels: Channels, stated: Stated) -> Saved:
    """Take a pulse from an array, or from arrays by name. An array is a waveform if it is as wide as one."""
    if not isinstance(given, Mapping):
        array = as_numbers(given)
        has_rows = array.ndim == 2 and len(array) != 1
        is_waveform = has_rows and (array.shape[1] in channels.widths or stated.names)
        if not is_waveform:
            return as_coefficients(array, bases.default)
    elif "coefficients" in given:
        if not any(map(_EXPORTED_SAMPLES.fullmatch, given)):
            return as_coefficients(given["coefficients"], bases.default)
        coefficients = _exported_coefficients(given, bases)
        if coefficients is not None:
            return coefficients
    return read_waveform(waveform_table(given), channels, stated)


def waveform_table(given: Any) -> DataTable:
    """Make a table of an array, or of arrays by name. Of our own export, it takes only the samples and their frame."""
    if isinstance(given, Mapping) and "coefficients" in given:
        samples = [name for name in given if _EXPORTED_SAMPLES.fullmatch(name)]
        given = {name: given[name] for name in ("time_ns", *samples, "duration_ns", "frame") if name in given}
    return DataTable.from_object(given)


def _exported_coefficients(export: Mapping[str, Any], bases: Bases) -> Saved | None:
    """Return the coefficients of our own export if they fit the job's splines, or None if its samples have to serve."""
    if bases.default.is_held:
        return None
    coefficients = export["coefficients"]
    if all(f"basis_{name}" in export for name in _BASIS_UNITS):
        basis = {name: export[f"basis_{name}"] for name in _BASIS_UNITS}
        pulse = as_pulse({"coefficients": coefficients, **basis})
        if pulse and bases.admits(pulse.basis):
            return pulse_arrays(pulse)
    if coefficients.size == bases.default.size and "instrument" not in export:
        return as_coefficients(coefficients, bases.default)
    return None


def _from_text(path: Path, bases: Bases, channels: Channels, stated: Stated) -> Saved:
    """Read a text file, in which one row or one column holds coefficients, and any other table a waveform."""
    text = read_text(path)
    header_of_other_shape = "[spline]" if bases.default.is_held else "[p, q][sample]"
    if header_of_other_shape in text[:200]:
        raise InputError("holds the coefficients of the other pulse.shape. Give the result itself, or its CSV.")
    sheet = parse_sheet(text)
    if not is_vector(sheet):
        return read_waveform(DataTable.from_sheet(sheet, is_waveform_name), channels, stated, path)
    if _has_waveform_header(sheet):
        raise InputError("is a waveform with only one row or one column. Give it times, and two rows or more.")
    values = parse_array(text)
    basis = _basis_in_header(text, channels.controls)
    if basis and bases.admits(basis):
        return pulse_arrays(Pulse(basis, as_coefficients(values, basis)))
    return as_coefficients(values, bases.default)


def _has_waveform_header(sheet: Sheet) -> bool:
    if not sheet.above:
        return False
    header = sheet.above[-1]
    return not header.is_comment and bool(header.cells) and is_waveform_name(header.cells[0])


def _basis_in_header(text: str, controls: int) -> PulseBasis | None:
    """Return the basis that the header of our own export states, or None if there is no sound one."""
    header = _HEADER.search(text[:100_000])
    if header is None:
        return None
    try:
        duration = float(header["duration"])
        splines = int(header["splines"])
        carriers_ghz = json.loads(header["carriers"])
        if not any(isinstance(item, list) for item in carriers_ghz):  # One list serves all lines.
            carriers_ghz = [carriers_ghz] * controls
        carriers = tuple(tuple(GHZ * carrier for carrier in of_line) for of_line in carriers_ghz)
    except (ValueError, TypeError):
        return None
    return PulseBasis(duration, splines, carriers) if splines > 2 else None


def as_coefficients(given: NDArray[Any], basis: PulseBasis) -> RealArray:
    """Return bare numbers as coefficients (D,). They do not say which basis they are for, so they must fit this one."""
    if np.size(given) != basis.size:
        raise InputError(
            f"has {np.size(given):,} numbers, but the job needs {basis.size:,}. A search may add splines and carriers, "
            "so for a result's coefficients use result.job in place of the job, or give the result itself."
        )
    values = as_vector(given, (basis.size,))
    if values.imag.any():
        raise InputError("holds complex numbers. Give real ones, as [control][carrier][real, imaginary][spline].")
    return values.real.copy()


def for_problem(saved: Saved, problem: Problem) -> tuple[RealArray, list[str]]:
    """Return a stored pulse's coefficients (D,) in the problem's basis, and a note if it had to be refitted."""
    basis = problem.basis
    if not isinstance(saved, dict):
        return as_coefficients(saved, basis), []

    source: Pulse | Recording
    pulse = as_pulse(saved)
    if pulse:
        _require_as_many_lines(pulse.basis.controls, basis)
        is_same_basis = basis.is_close(pulse.basis)
        source = Pulse(basis, pulse.coefficients) if is_same_basis else pulse
    else:
        source = Recording(saved["samples"], float(saved["period"]), bool(saved["is_held"]))
        lines, samples = source.values.shape
        _require_as_many_lines(lines, basis)
        is_as_long = math.isclose(source.duration, basis.duration, rel_tol=1e-6)
        is_same_basis = basis.is_held and samples == basis.splines and is_as_long
        is_only_resampled = basis.is_held and abs(source.duration - basis.duration) < source.period
        if not is_only_resampled:
            source = _with_idle_q(source, problem)

    notes = []
    if not is_same_basis:
        shape = "samples" if basis.is_held else "splines, carriers"
        notes.append(f"the pulse was refitted to this job's {shape} and duration")
    return problem.signal.fitted(source), notes


def _require_as_many_lines(lines: int, basis: PulseBasis) -> None:
    if lines != basis.controls:
        raise InputError(f"has {lines} lines, and the job {basis.controls}. Give a pulse for this system.")


def _with_idle_q(recording: Recording, problem: Problem) -> Recording:
    """Return the waveform with the q that suits a fit of splines, on each line that has none and whose q is idle.

    The q of a Hermitian control drives nothing. If it were held at 0, a fit would halve the p of a carrier.
    """
    basis = replace(problem.smooth_basis, duration=recording.duration)
    has_carrier = np.array([any(carriers) for carriers in basis.carriers])
    drives_q = problem.system.elements.antisymmetric.any(axis=1)
    is_idle = has_carrier & ~drives_q & ~recording.values.imag.any(axis=1)
    if not is_idle.any():
        return recording

    offset = 0.5 if recording.is_staircase else 0.0  # A held sample is compared at its middle.
    times = (np.arange(recording.values.shape[1]) + offset) * recording.period
    for _ in range(_Q_ITERATIONS):
        fitted = as_splines(recording, basis)(times)
        with_fitted_q = recording.values.real + 1j * fitted.imag
        recording = recording._replace(values=np.where(is_idle[:, None], with_fitted_q, recording.values))
    return recording
