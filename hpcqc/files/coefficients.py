"""A pulse from our own files, Quandary's params.dat, Juqbox's text or .jld2, or a sampled waveform."""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hpcqc.errors import InputError
from hpcqc.files import hdf5
from hpcqc.files.arrays import as_vector, parse_vector, read_numpy
from hpcqc.files.text import read_text
from hpcqc.files.waveforms import as_recording, from_columns, is_table, waveform_columns
from hpcqc.model.problem import Problem
from hpcqc.model.pulse import Pulse, PulseBasis
from hpcqc.model.refit import Recording, in_problem
from hpcqc.units import RealArray

# Bare coefficients, the arrays of `pulse_arrays`, or those of a waveform.
Saved = NDArray[Any] | dict[str, NDArray[Any]]

_BASIS_UNITS = {"duration": "ns", "carriers": "rad/ns", "carrier_controls": "1", "degree": "1"}


def pulse_arrays(pulse: Pulse) -> dict[str, NDArray[Any]]:
    basis = pulse.basis
    return {
        "coefficients": pulse.coefficients,
        "duration": np.array(basis.duration),
        "carriers": basis.frequencies,
        "carrier_controls": basis.owners,
        "degree": np.array(basis.degree),
    }


def put_pulse(file: h5py.File, pulse: Pulse) -> None:
    """Write /coefficients, and in /basis what they mean."""
    arrays = pulse_arrays(pulse)
    hdf5.put(file, "coefficients", arrays["coefficients"], "rad/ns")
    for name, units in _BASIS_UNITS.items():
        hdf5.put(file, f"basis/{name}", arrays[name], units)


def read_saved(path: Path, basis: PulseBasis) -> Saved:
    """The caller names the file in any complaint."""
    if not hdf5.is_hdf5(path):
        given = read_numpy(path)
        return _from_text(read_text(path), basis, path) if given is None else _from_numpy(given, basis)
    with hdf5.reading(path) as file:
        if hdf5.kind_of(file):
            arrays = {name: hdf5.get(file, f"basis/{name}") for name in _BASIS_UNITS if name in file["basis"]}
            return {"coefficients": hdf5.get(file, "coefficients"), **arrays}
        if "pcof" not in file:
            raise InputError("is no result of hpcqc, and lacks Juqbox's dataset pcof. Give one of those.")
        return hdf5.get(file, "pcof")


def _from_numpy(given: Saved, basis: PulseBasis) -> Saved:
    """Our own export holds both the coefficients and the samples. The first serve only splines of their size."""
    if isinstance(given, dict) and "coefficients" in given:
        is_sampled = "p_mhz" in given and (
            given["coefficients"].size != basis.size or basis.is_held or "instrument" in given
        )
        given = given if is_sampled else given["coefficients"]
    return (
        as_recording(given, basis)
        if isinstance(given, dict) or is_table(given, basis)
        else as_vector(given, (basis.size,))
    )


def _from_text(text: str, basis: PulseBasis, path: Path) -> Saved:
    """A waveform is tried first, since a table may happen to have as many numbers as the job has coefficients."""
    if ("[spline]" if basis.is_held else "[p, q][sample]") in text[:200]:
        raise InputError("holds the coefficients of the other pulse.shape. Give the result itself, or its CSV.")
    columns = None
    with suppress(InputError):
        columns = waveform_columns(text, basis.controls)
        return from_columns(columns, basis, path)
    try:
        if columns is None or not columns.having("time"):
            return as_vector(parse_vector(text, (basis.size,)), (basis.size,))
    except InputError:
        if columns is None and not re.search(r"(?im)^\W*(t|time)(?![a-z])", text[:2000]):
            raise
    return from_columns(columns or waveform_columns(text, basis.controls), basis, path)


def as_coefficients(given: NDArray[Any], basis: PulseBasis) -> RealArray:
    """(D,)"""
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
    if "samples" in saved:
        source = Recording(saved["samples"], float(saved["period"]), bool(saved["is_held"]))
        controls, count = source.values.shape
        is_same = (
            basis.is_held and count == basis.splines and math.isclose(source.duration, basis.duration, rel_tol=1e-6)
        )
    else:
        owners, coefficients = saved["carrier_controls"], saved["coefficients"]
        carriers = tuple(tuple(saved["carriers"][owners == control].tolist()) for control in np.unique(owners))
        splines, degree = len(coefficients) // (2 * len(owners)), int(saved.get("degree", 2))
        source = Pulse(PulseBasis(float(saved["duration"]), splines, carriers, degree), coefficients)
        controls, is_same = len(carriers), source.basis == basis
    if controls != basis.controls:
        raise InputError(f"has {controls} controls, and the job {basis.controls}. Give a pulse for this system.")
    own = "samples" if basis.is_held else "splines, carriers"
    return in_problem(source, problem), [f"the pulse was refitted to this job's {own} and duration"] * (not is_same)
