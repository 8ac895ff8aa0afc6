"""`calibrate`: fit the device to a laboratory's counts, and solve the job again for it."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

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
from hpcqc.studies.calibration.experiment import Measurements
from hpcqc.studies.calibration.measured import read_measurements
from hpcqc.studies.calibration.readout import readout_matrix
from hpcqc.studies.calibration.simulator import Simulator, solved_problem, with_spare_level, with_static_shifts
from hpcqc.studies.calibration.update import fitted_keys, keeping_frame
from hpcqc.studies.calibration.verdict import fit_counts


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
    ranks, changes = Ranks(comm), dict[str, Any]()

    def prepared() -> Job:
        if output is not None:
            _require_free(Path(output), [result.path, counts], resume or overwrite)
        changes.update(keeping_frame(result.job, overrides or {}))
        return result.saved.continued(changes)

    job = ranks.on_root(prepared)
    fit = fit_device(job, result.saved.stage.added_levels, counts, ranks)

    def fitted() -> Job:
        """The errors are far too narrow to need the splines that [robust] would bring."""
        new = result.saved.continued(changes | fitted_keys(job, fit, changes))
        return new.in_basis(replace(new.problem.basis, splines=job.problem.basis.splines))

    return optimize(
        ranks.on_root(fitted), output, comm, resume=resume, overwrite=overwrite, walltime=walltime, progress=progress
    )


def fit_device(job: Job, added: tuple[int, ...], counts: str | os.PathLike[str] | Measurements, ranks: Ranks) -> Fit:
    """Collective. On the job with these levels added."""
    with ranks.together():
        solved = solved_problem(job, added)
        model = with_static_shifts(with_spare_level(solved))
    measured = (
        counts if isinstance(counts, Measurements) else ranks.on_root(lambda: read_measurements(Path(counts), job))
    )
    with ranks.together(), located("counts" if measured is counts else counts):
        readout = readout_matrix(solved, model, job.calibration.confusion, measured.counts.shape[1])
    ensure_compiled([model], ranks)
    if ranks.is_root:
        logging.getLogger(__name__).warning("fitting the counts of %d experiments", len(measured.counts), extra=NOTE)
    with one_thread("calibration"):
        simulator = Simulator(job, model, readout, measured, ranks)
        return ranks.lead(simulator, lambda led: fit_counts(led, measured, job.calibration))


def _require_free(output: Path, inputs: list[Any], may_exist: bool) -> None:
    """Before the fit is spent on it."""
    require_output(output, may_exist=True)
    if any(isinstance(one, str | os.PathLike) and Path(one).resolve() == output.resolve() for one in inputs):
        raise InputError(f"{output}: this is an input itself. Choose another path with -o.")
    require_output(output, may_exist)
