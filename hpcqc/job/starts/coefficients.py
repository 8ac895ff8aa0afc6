"""A pulse from our own files, Quandary's params.dat, Juqbox's text or .jld2, or a sampled waveform."""

import json
import math
import re
from collections.abc import Mapping
from contextlib import suppress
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
from hpcqc.job.readers.sheet import parse_sheet
from hpcqc.job.readers.table import DataTable
from hpcqc.job.readers.text_arrays import is_vector, parse_array
from hpcqc.job.readers.waveforms import Channels, is_waveform_name, read_waveform
from hpcqc.model.pulse.splines import Pulse, PulseBasis, Recording
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files import hdf5
from hpcqc.runtime.files.text import read_text
from hpcqc.runtime.units import GHZ, RealArray
from hpcqc.simulation.signals.refit import as_splines

# Bare coefficients, the arrays of `pulse_arrays`, or those of a waveform.
Saved = NDArray[Any] | dict[str, NDArray[Any]]

_BASIS_UNITS = {"duration": "ns", "carriers": "rad/ns", "carrier_controls": "1", "degree": "1"}
_Q_ROUNDS = 12  # each about halves the error
_HEADER = re.compile(r"duration_ns = ([\d.e+-]+), splines = (\d+)\W+carriers_ghz = ([][\d.,e+ -]+)")


def pulse_arrays(pulse: Pulse) -> dict[str, NDArray[Any]]:
    basis = pulse.basis
    return {
        "coefficients": pulse.coefficients,
        "duration": np.array(basis.duration),
        "carriers": basis.frequencies,
        "carrier_controls": basis.owners,
        "degree": np.array(basis.degree),
    }


def as_pulse(saved: Saved) -> Pulse | None:
    """The inverse of `pulse_arrays`. None for bare coefficients or a waveform."""
    if not isinstance(saved, dict) or "carriers" not in saved:
        return None
    owners, coefficients = saved["carrier_controls"], saved["coefficients"]
    carriers = tuple(tuple(saved["carriers"][owners == control].tolist()) for control in np.unique(owners))
    splines, degree = len(coefficients) // (2 * len(owners)), int(saved.get("degree", 2))
    return Pulse(PulseBasis(float(saved["duration"]), splines, carriers, degree), coefficients)


def put_pulse(file: h5py.File, pulse: Pulse) -> None:
    """Write /coefficients, and in /basis what they mean."""
    arrays = pulse_arrays(pulse)
    hdf5.put(file, "coefficients", arrays["coefficients"], "rad/ns")
    for name, units in _BASIS_UNITS.items():
        hdf5.put(file, f"basis/{name}", arrays[name], units)


def read_saved(path: Path, bases: Bases, channels: Channels, stated: Stated) -> Saved:
    """The caller names the file in any complaint."""
    if not hdf5.is_hdf5(path):
        given = read_numpy(path)
        if given is None:
            return _from_text(path, bases, channels, stated)
        return as_saved(given, bases, channels, stated)
    with hdf5.reading(path) as file:
        if hdf5.format_of(file):
            arrays = {name: hdf5.get(file, f"basis/{name}") for name in _BASIS_UNITS if name in file["basis"]}
            return {"coefficients": hdf5.get(file, "coefficients"), **arrays}
        if "pcof" not in file:
            raise InputError("is no result of hpcqc, and lacks Juqbox's dataset pcof. Give one of those.")
        return hdf5.get(file, "pcof")


def as_saved(given: Any, bases: Bases, channels: Channels, stated: Stated) -> Saved:
    """From an array, or from arrays by name. An array is a waveform if it is as wide as one."""
    if not isinstance(given, Mapping):
        array = as_numbers(given)
        if array.ndim != 2 or len(array) == 1 or not (array.shape[1] in channels.widths or stated.names):
            return as_coefficients(array, bases.default)
    elif "coefficients" in given:
        if "p_mhz" not in given:
            return as_coefficients(given["coefficients"], bases.default)
        if (saved := _exported_coefficients(given, bases)) is not None:
            return saved
    return read_waveform(waveform_table(given), channels, stated)


def waveform_table(given: Any) -> DataTable:
    """Of an array or of arrays by name. Our own export holds much beside its samples."""
    if isinstance(given, Mapping) and "coefficients" in given:
        given = {name: given[name] for name in ("time_ns", "p_mhz", "q_mhz", "duration_ns", "frame") if name in given}
    return DataTable.from_object(given)


def _exported_coefficients(given: Mapping[str, Any], bases: Bases) -> Saved | None:
    """Our own export holds both the coefficients and the samples. The first serve only splines that they fit."""
    if bases.default.is_held:
        return None
    stated = {name: given[f"basis_{name}"] for name in _BASIS_UNITS if f"basis_{name}" in given}
    pulse = as_pulse({"coefficients": given["coefficients"], **stated}) if len(stated) == len(_BASIS_UNITS) else None
    if pulse and bases.admits(pulse.basis):
        return pulse_arrays(pulse)
    if given["coefficients"].size == bases.default.size and "instrument" not in given:
        return as_coefficients(given["coefficients"], bases.default)
    return None


def _from_text(path: Path, bases: Bases, channels: Channels, stated: Stated) -> Saved:
    """One row or one column holds coefficients, and any other table a waveform."""
    text = read_text(path)
    if ("[spline]" if bases.default.is_held else "[p, q][sample]") in text[:200]:
        raise InputError("holds the coefficients of the other pulse.shape. Give the result itself, or its CSV.")
    if not is_vector(sheet := parse_sheet(text)):
        return read_waveform(DataTable.from_sheet(sheet, is_waveform_name), channels, stated, path)
    if sheet.above and any(map(is_waveform_name, sheet.above[-1].cells[:1])) and not sheet.above[-1].is_comment:
        raise InputError("is a waveform with only one row or one column. Give it times, and two rows or more.")
    values = parse_array(text)
    if (basis := _stated_basis(text, channels.controls)) and bases.admits(basis):
        return pulse_arrays(Pulse(basis, as_coefficients(values, basis)))
    return as_coefficients(values, bases.default)


def _stated_basis(text: str, controls: int) -> PulseBasis | None:
    """The one in the header of our own export."""
    if found := _HEADER.search(text[:100_000]):
        with suppress(ValueError, TypeError):
            listed = json.loads(found[3])
            listed = listed if any(isinstance(item, list) for item in listed) else [listed] * controls
            carriers = tuple(tuple(GHZ * one for one in own) for own in listed)
            return PulseBasis(float(found[1]), int(found[2]), carriers) if int(found[2]) > 2 else None
    return None


def as_coefficients(given: NDArray[Any], basis: PulseBasis) -> RealArray:
    """(D,) from bare numbers. They do not say which basis they are for, so they have to fit this one."""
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
    """(D,) coefficients, and a note if a pulse of another kind had to be refitted to get them."""
    basis = problem.basis
    if not isinstance(saved, dict):
        return as_coefficients(saved, basis), []
    source: Pulse | Recording
    if pulse := as_pulse(saved):
        controls, is_same = pulse.basis.controls, basis.is_close(pulse.basis)
        source = Pulse(basis, pulse.coefficients) if is_same else pulse
    else:
        source = Recording(saved["samples"], float(saved["period"]), bool(saved["is_held"]))
        controls, count = source.values.shape
        is_same = (
            basis.is_held and count == basis.splines and math.isclose(source.duration, basis.duration, rel_tol=1e-6)
        )
    if controls != basis.controls:
        raise InputError(f"has {controls} lines, and the job {basis.controls}. Give a pulse for this system.")
    if isinstance(source, Recording) and not (basis.is_held and abs(source.duration - basis.duration) < source.period):
        source = _with_idle_q(source, problem)
    own = "samples" if basis.is_held else "splines, carriers"
    notes = [] if is_same else [f"the pulse was refitted to this job's {own} and duration"]
    return problem.signal.fitted(source), notes


def _with_idle_q(recording: Recording, problem: Problem) -> Recording:
    """A Hermitian control's q drives nothing, so it is what suits the fit. Held at 0, it would halve a carrier's p."""
    basis = replace(problem.smooth_basis, duration=recording.duration)
    parts = zip(problem.system.elements.antisymmetric, recording.values, basis.carriers, strict=True)
    idle = np.array([any(carriers) and not (operator.any() or row.imag.any()) for operator, row, carriers in parts])
    times = (np.arange(recording.values.shape[1]) + recording.is_staircase / 2) * recording.period
    for _ in range(_Q_ROUNDS if idle.any() else 0):
        fitted = as_splines(recording, basis)(times)
        recording = recording._replace(
            values=np.where(idle[:, None], recording.values.real + 1j * fitted.imag, recording.values)
        )
    return recording
