"""`experiments`: a plan of measurements, and the folder that a laboratory plays it from."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcqc.commands.exports import writers
from hpcqc.job.job import Job
from hpcqc.kernels.replay.drives import HeldDrive
from hpcqc.runtime.compiled.threads import one_thread
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files import atomic
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.search.results.result import Result, require_result
from hpcqc.studies.calibration.counts import PLAN_COLUMNS, has_counts
from hpcqc.studies.calibration.experiment import Plan
from hpcqc.studies.calibration.planning import plan_experiments
from hpcqc.studies.calibration.update import keeping_frame

_PLAN_FILE = "plan.csv"
_MOST_SHOTS = 10**9
_IF_IN_THE_WAY = "Replace it with --overwrite, or choose another folder."


def experiments(
    result: Result,
    output: str | os.PathLike[str] | None = None,
    comm: Any = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    shots: int = 2000,
    overwrite: bool = False,
) -> Plan:
    """Plan measurements of so many shots each, which pin down what the job's [calibrate] names.

    Every rank of `comm` calls this, and gets the plan. `output` is a folder for plan.csv and the waveforms; None
    writes nothing. `overrides` change the result's job first, as `--set` does.
    """
    require_result(result, "experiments")
    ranks = Ranks(comm)
    folder = None if output is None else Path(output)

    def checked_job() -> Job:
        if not 1 <= shots <= _MOST_SHOTS or shots != int(shots):
            raise InputError(f"--shots: {shots} is not allowed. Give a whole number from 1 to {_MOST_SHOTS:,}.")
        if folder is not None:
            _require_free(folder, overwrite)
        return result.saved.continued(keeping_frame(result.job, overrides or {}))

    job = ranks.on_root(checked_job)
    with one_thread("calibration"):
        plan = plan_experiments(job, result.saved.stage.added_levels, result.pulse, int(shots), ranks)
    if folder is None:
        return plan
    files = ranks.on_root(lambda: _write(plan, job, folder, overwrite))
    return replace(plan, files=files)


def _require_free(folder: Path, overwrite: bool) -> None:
    with atomic.writing(folder):
        if not folder.is_dir():
            if folder.exists() or not folder.parent.is_dir():
                raise InputError(f"{folder}: this is no folder, nor a new name in one. Choose another path.")
            return
        with_counts = [path for path in sorted(folder.glob("*.csv")) if has_counts(path)]
        if with_counts:
            raise InputError(
                f"{with_counts[0]}: holds counts, which need the waveforms beside it. Choose another folder."
            )
        atomic.require_usable(folder / _PLAN_FILE, overwrite, _IF_IN_THE_WAY)


def _write(plan: Plan, job: Job, folder: Path, overwrite: bool) -> tuple[str, ...]:
    """Write the waveforms and then the plan, so that no plan lacks them. Return the files' names, the plan's first."""
    remark = (
        "reset the carriers' phases before each shot, start all lines together, and let them run on between repeats"
    )
    waveform_files = {}
    for name, waveform in plan.waveforms.items():
        held = HeldDrive(waveform.values, waveform.period, waveform.duration)
        waveform_files[folder / name] = writers.csv(job, held, [remark])
    plan_path = folder / _PLAN_FILE
    plan_lines = [",".join(map(str, row)) + "\n" for row in [PLAN_COLUMNS, *plan.experiments]]
    contents = waveform_files | {plan_path: "".join(plan_lines).encode()}

    with atomic.writing(folder):
        folder.mkdir(exist_ok=True)
    for path in contents:
        atomic.require_usable(path, overwrite, _IF_IN_THE_WAY)
    atomic.replace_files(contents)
    return (str(plan_path), *map(str, waveform_files))
