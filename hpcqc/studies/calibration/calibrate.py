"""`calibrate`: fit the device to a laboratory's counts, and solve the job again for it."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcqc.job.build.limits import line_extents
from hpcqc.job.fit import Fit
from hpcqc.job.job import Job
from hpcqc.runtime.compiled.threads import one_thread
from hpcqc.runtime.errors import NOTE, InputError, located
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.search.journal import Progress
from hpcqc.search.results.result import Result, require_result
from hpcqc.search.results.store.claim import require_output
from hpcqc.search.run.optimize import optimize
from hpcqc.simulation.resources.warm_up import ensure_compiled
from hpcqc.studies.calibration.counts import read_measurements
from hpcqc.studies.calibration.experiment import Measurements
from hpcqc.studies.calibration.model import (
    readout_matrix,
    solved_problem,
    with_probe_drives,
    with_spare_level,
    with_static_shifts,
)
from hpcqc.studies.calibration.simulator import Simulator
from hpcqc.studies.calibration.update import fitted_keys, keeping_frame
from hpcqc.studies.calibration.verdict import fit_counts

_log = logging.getLogger(__name__)

_ROUNDING_SHARE = 0.01  # of a line's range, by which a saved waveform may pass it


def calibrate(
    result: Result,
    counts: str | os.PathLike[str] | Measurements,
    output: str | os.PathLike[str] | None = None,
    comm: Any = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    walltime: float | None = None,
    progress: Progress | None = None,
) -> Result:
    """Fit what the job's [calibrate] names by maximum likelihood, and find the pulse for that device and its errors.

    Every rank of `comm` calls this, and gets the new result; see its `fit` and its `status`. `counts` is a file, or
    what a plan's `with_counts` gives. `overrides` change the result's job first, as `--set` does. The rest is as in
    `optimize`.
    """
    require_result(result, "calibrate")
    if not isinstance(counts, str | os.PathLike | Measurements):
        raise TypeError("calibrate takes the path of the counts, or what a plan's with_counts returns.")
    ranks = Ranks(comm)
    changes: dict[str, Any] = {}  # Only the root needs them.

    def job_before_fit() -> Job:
        if output is not None:
            _require_usable_output(Path(output), [result.path, counts], may_exist=resume or overwrite)
        changes.update(keeping_frame(result.job, overrides or {}))
        return result.saved.continued(changes)

    job = ranks.on_root(job_before_fit)
    fit = fit_device(job, result.saved.stage.added_levels, counts, ranks)

    def job_after_fit() -> Job:
        fitted = result.saved.continued(changes | fitted_keys(job, fit, changes))
        # The error bars are far too narrow to need the further splines that [robust] would bring.
        return fitted.in_basis(replace(fitted.problem.basis, splines=job.problem.basis.splines))

    fitted_job = ranks.on_root(job_after_fit)
    return optimize(fitted_job, output, comm, resume=resume, overwrite=overwrite, walltime=walltime, progress=progress)


def fit_device(
    job: Job, added_levels: tuple[int, ...], counts: str | os.PathLike[str] | Measurements, ranks: Ranks
) -> Fit:
    """Fit the job's unknowns to the counts, with the levels that a search added. Every rank calls this."""
    with ranks.together():
        job = with_probe_drives(job)
        solved = solved_problem(job, added_levels)
        model = with_static_shifts(with_spare_level(solved))

    if isinstance(counts, Measurements):
        source = "counts"
        measured = counts
    else:
        source = os.fspath(counts)
        measured = ranks.on_root(lambda: read_measurements(Path(source), job))
    with ranks.together(), located(source):
        readout = readout_matrix(solved, model, job.calibration.confusion, measured.counts.shape[1])
        _require_flux_within_limits(measured, job)

    ensure_compiled([model], ranks)
    if ranks.is_root:
        _log.warning("fitting the counts of %d experiments", len(measured.counts), extra=NOTE)
    with one_thread("calibration"):
        simulator = Simulator(job, model, readout, measured, ranks)
        has_q = not all(line.is_real for line in job.lines)
        return ranks.lead(simulator, lambda shared: fit_counts(shared, measured, job.calibration, has_q))


def _require_flux_within_limits(measured: Measurements, job: Job) -> None:
    """Refuse a waveform whose flux goes where the model was not made to hold."""
    extents = line_extents(job.lines)
    for number in np.flatnonzero(job.problem.is_flux).tolist():
        least, most = extents[:, number]
        for name, waveform in measured.waveforms.items():
            flux = waveform.values[number].real
            excess = np.abs(flux - np.clip(flux, least, most))
            if excess.max() > _ROUNDING_SHARE * (most - least):
                raise InputError(
                    f"{name}: its flux of {flux[excess.argmax()]:+.4g} passes the limits of line {number}, within "
                    f"which the model holds. Widen line.{number}.max_flux or min_flux, or leave this waveform out."
                )


def _require_usable_output(output: Path, inputs: Sequence[object], may_exist: bool) -> None:
    """Refuse a bad output path now, and not after the fit."""
    require_output(output, may_exist=True)
    input_paths = [Path(source).resolve() for source in inputs if isinstance(source, str | os.PathLike)]
    if output.resolve() in input_paths:
        raise InputError(f"{output}: this is an input itself. Choose another path with -o.")
    require_output(output, may_exist)
