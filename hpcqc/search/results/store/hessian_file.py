"""The Hessian file. While the study runs, row i·D + k of /work/columns is column k of L at the i-th ε.

A column counts as done only if its checksum matches, so no kill or crash can leave a wrong one marked.
"""

import functools
import io
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import h5py
import numpy as np

from hpcqc.job.starts.coefficients import put_pulse
from hpcqc.model.pulse.splines import Pulse
from hpcqc.runtime.files import atomic, hdf5
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import MaskArray, RealArray
from hpcqc.search.results.hessian_study import HessianStudy, Matrices, Spectrum
from hpcqc.search.results.store.collective import lay_out, write_rows
from hpcqc.search.results.store.common import get_job, put_job, put_provenance, units_of

_HESSIAN_UNITS = None  # stands for those of the Hessian, which depend on the lines
_SPECTRUM = {
    "symmetric_norms": ("table/symmetric_norm", _HESSIAN_UNITS),
    "antisymmetric_norms": ("table/antisymmetric_norm", _HESSIAN_UNITS),
    "eigenvalues": ("eigenvalues", _HESSIAN_UNITS),
    "free": ("free/mask", "1"),
    "free_eigenvalues": ("free/eigenvalues", _HESSIAN_UNITS),
}
_MATRICES = (("matrix", _HESSIAN_UNITS), ("eigenvectors", "1"), ("free/eigenvectors", "1"))


def _checksum(column: RealArray) -> int:
    return zlib.crc32(column.tobytes()) + 1  # Zero means never written.


def save_study(path: Path, study: HessianStudy, matrices: Matrices | None) -> None:
    """Write the finished study, or without matrices an empty one for the ranks to fill in."""
    image = io.BytesIO()
    size = len(study.coefficients)
    line_units = units_of(study.job)
    with hdf5.drafted(hdf5.HESSIAN, study.status, image) as file:
        put_job(file, study.job)
        put_pulse(file, Pulse(study.job.problem.basis, study.coefficients), line_units.values)
        hdf5.put(file, "table/epsilon", study.epsilons, line_units.values)
        scalars = {key: value for key, value in study.summary().items() if not isinstance(value, list)}
        hdf5.put_attributes(file, "summary", scalars if matrices else study.run)
        put_provenance(file, study.job, study.run["ranks"])
        if matrices is None:
            lay_out(file, "work/columns", (len(study.epsilons) * size, size), float, line_units.hessian)
            lay_out(file, "work/checksums", (len(study.epsilons) * size,), np.int64, "1")
        else:
            for field, (name, units) in _SPECTRUM.items():
                hdf5.put(file, name, getattr(study.finished, field), units or line_units.hessian)
            for array, (name, units) in zip(matrices, _MATRICES, strict=True):
                if array is not None:
                    hdf5.put(file, name, array, units or line_units.hessian)
    atomic.replace_file(path, image.getbuffer())


def save_columns(path: Path, ranks: Ranks, columns: Mapping[int, RealArray], seconds: float) -> None:
    """Collective. Each rank gives the columns that it has, by row; and the root the seconds of all runs so far."""
    rows = sorted(columns)
    data = {
        "work/columns": np.array([columns[row] for row in rows]),
        "work/checksums": np.array([_checksum(columns[row]) for row in rows]),
    }
    ranks.on_root(lambda: _save_seconds(path, seconds))  # First, so that a kill leaves no column without its time.
    draft = ranks.on_root(lambda: atomic.link_draft(path))
    try:
        write_rows(path, draft, ranks, rows, data)
    finally:
        if ranks.is_root:
            atomic.discard(draft)


def _save_seconds(path: Path, seconds: float) -> None:
    """Overwrite the attribute in its place, which changes none of the file's structure."""
    with atomic.writing(path), path.open("r+b") as stream, h5py.File(stream, "r+") as file:
        file["summary"].attrs.modify("seconds", seconds)


def _done(file: h5py.File) -> MaskArray:
    columns = file["work/columns"]
    marks = enumerate(hdf5.get(file, "work/checksums"))
    return np.array([mark != 0 and mark == _checksum(columns[row]) for row, mark in marks])


def load_done(path: Path) -> MaskArray:
    with hdf5.opened(path, hdf5.HESSIAN) as file:
        return _done(file)


def load_columns(path: Path) -> RealArray:
    with hdf5.opened(path, hdf5.HESSIAN) as file:
        return np.asarray(file["work/columns"][()])


def load_matrices(path: Path) -> Matrices:
    with hdf5.opened(path, hdf5.HESSIAN) as file:
        has_matrix = file["table/epsilon"].size > 0  # Gauss-Newton has only eigenvectors.
        matrix = file["matrix"][()] if has_matrix else None
        return Matrices(matrix, file["eigenvectors"][()], file["free/eigenvectors"][()])


def load_study(path: Path) -> HessianStudy:
    with hdf5.opened(path, hdf5.HESSIAN) as file:
        coefficients = hdf5.get(file, "coefficients")
        epsilons = tuple(hdf5.get(file, "table/epsilon").tolist())
        summary = hdf5.get_attributes(file, "summary")
        status: Literal["done", "stopped", "running"]
        if file.attrs["status"] == "done":
            status = "done"
            columns_done = len(epsilons) * len(coefficients)
            spectrum = Spectrum(**{field: hdf5.get(file, name) for field, (name, _) in _SPECTRUM.items()})
        else:
            status = "running" if atomic.OutputLock(path).has_file() else "stopped"
            columns_done = int(_done(file).sum())
            spectrum = None
        return HessianStudy(
            job=get_job(file),
            coefficients=coefficients,
            epsilons=epsilons,
            status=status,
            columns_done=columns_done,
            run={key: summary[key] for key in ("seconds", "ranks", "ranks_per_group")},
            spectrum=spectrum,
            read_matrices=functools.partial(load_matrices, path.absolute()),
        )
