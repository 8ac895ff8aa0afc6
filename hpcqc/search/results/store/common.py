"""What both formats hold: the job with its inputs, and where the file came from."""

import datetime
import functools
import os
import platform
from collections.abc import Iterable
from importlib import metadata
from typing import Any

import h5py
import numba
import numpy as np
import scipy

from hpcqc.job.job import Job
from hpcqc.job.migration import migrated, still_defaults
from hpcqc.model.pulse.line_units import LineUnits
from hpcqc.runtime.files import hdf5
from hpcqc.runtime.version import __version__

_PULSE_INPUTS = ("start", "coefficients", "samples")  # which are in the lines' own units
_INPUT_UNITS = {
    "carriers": "rad/ns",
    "energies": "rad/ns",
    "coupling": "rad/ns",
    "terms": "rad/ns",
    "calibrate_terms": "rad/ns",
    "offsets_terms": "rad/ns",
    "duration": "ns",
    "period": "ns",
    "collapse_values": "1/sqrt(ns)",
}
_SLURM_VARIABLES = ("SLURM_JOB_ID", "SLURM_ARRAY_JOB_ID", "SLURM_ARRAY_TASK_ID", "SLURM_RESTART_COUNT")


def units_of(job: Job) -> LineUnits:
    return LineUnits.of(job.problem.is_flux)


def put_job(file: h5py.File, job: Job) -> None:
    hdf5.put(file, "job", job.to_toml(), "TOML")
    file["job"].attrs["name"] = printable(job.name)
    put_inputs(file, job)


def put_inputs(parent: h5py.Group, job: Job) -> None:
    group = parent.create_group("inputs")
    units = _INPUT_UNITS | dict.fromkeys(_PULSE_INPUTS, units_of(job).values)
    for name, content in job.inputs.items():
        if isinstance(content, dict):
            for part, array in content.items():
                hdf5.put(group, f"{name}/{part}", array, units.get(part, "1"))
        else:
            hdf5.put(group, name, content, units.get(name, "1"))


def get_job(file: h5py.File, dataset: str = "job", defaulted: Iterable[str] = ()) -> Job:
    """Restore the job in this dataset, with the inputs that stand beside it, or else with the file's."""
    inputs = {}
    for name, item in file[dataset].parent.get("inputs", file["inputs"]).items():
        if isinstance(item, h5py.Group):
            inputs[name] = {part: hdf5.get(item, part) for part in item}
        else:
            inputs[name] = item[()]
    defaulted = still_defaults(defaulted, int(file.attrs["format_version"]))
    return Job.restore(get_job_text(file, dataset), inputs, str(file["job"].attrs["name"]), defaulted)


def get_job_text(file: h5py.File, dataset: str) -> str:
    """The job in TOML, with the meaning that it had in the file's format."""
    return migrated(hdf5.get_text(file, dataset), int(file.attrs["format_version"]))


def printable(text: str) -> str:
    """A file's name may hold bytes that are not UTF-8, which HDF5 would refuse."""
    return text.encode(errors="replace").decode()


@functools.cache
def _versions() -> dict[str, str]:
    libraries = {library.__name__: library.__version__ for library in (np, scipy, numba, h5py)}
    libraries["mpi4py"] = metadata.version("mpi4py")  # which a lone process never imports
    return {"hpcqc": __version__, "python": platform.python_version(), **libraries}


def put_provenance(file: h5py.File, job: Job, ranks: int, **more: Any) -> None:
    slurm = {name.lower(): os.environ.get(name) for name in _SLURM_VARIABLES}
    written = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    run = {"ranks": ranks, "seed": job.settings.start.seed, "written": written}
    hdf5.put_attributes(file, "provenance", {**_versions(), **run, **slurm, **more})
