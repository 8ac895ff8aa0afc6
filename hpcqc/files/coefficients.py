"""Coefficients from our own files, Quandary's params.dat, and Juqbox's text or .jld2."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hpcqc.errors import InputError
from hpcqc.files import hdf5
from hpcqc.files.arrays import as_vector, read_vector
from hpcqc.model.pulse import Pulse, PulseBasis
from hpcqc.model.starts import refit
from hpcqc.units import RealArray

# Bare coefficients, or the arrays of `pulse_arrays`.
Saved = NDArray[Any] | dict[str, NDArray[Any]]

_BASIS_UNITS = {"duration": "ns", "carriers": "rad/ns", "carrier_controls": "1"}


def pulse_arrays(pulse: Pulse) -> dict[str, NDArray[Any]]:
    basis = pulse.basis
    return {
        "coefficients": pulse.coefficients,
        "duration": np.array(basis.duration),
        "carriers": basis.frequencies,
        "carrier_controls": basis.owners,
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
        return read_vector(path, (basis.size,))
    with hdf5.reading(path) as file:
        if hdf5.kind_of(file):
            arrays = {name: hdf5.get(file, f"basis/{name}") for name in _BASIS_UNITS}
            return {"coefficients": hdf5.get(file, "coefficients"), **arrays}
        if "pcof" not in file:
            raise InputError("is no result of hpcqc, and lacks Juqbox's dataset pcof. Give one of those.")
        return hdf5.get(file, "pcof")


def in_basis(saved: Saved, basis: PulseBasis) -> tuple[RealArray, bool]:
    """(D,) coefficients, and whether a pulse of another basis had to be refitted to get them."""
    if not isinstance(saved, dict):
        values = as_vector(saved, (basis.size,))
        if values.imag.any():
            raise InputError("holds complex numbers. Give real ones, as [control][carrier][real, imaginary][spline].")
        return values.real.copy(), False
    owners, coefficients = saved["carrier_controls"], saved["coefficients"]
    carriers = tuple(tuple(saved["carriers"][owners == control].tolist()) for control in np.unique(owners))
    if len(carriers) != basis.controls:
        raise InputError(f"has {len(carriers)} controls, and the job {basis.controls}. Give a pulse for this system.")
    own = PulseBasis(float(saved["duration"]), len(coefficients) // (2 * len(owners)), carriers)
    return refit(Pulse(own, coefficients), basis), own != basis
