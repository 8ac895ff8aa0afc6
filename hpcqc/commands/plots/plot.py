"""The figure for whatever a command has found."""

import os
from pathlib import Path

from hpcqc.commands.plots.assessment import plot_assessment
from hpcqc.commands.plots.campaign import plot_campaign
from hpcqc.commands.plots.flux import plot_job
from hpcqc.commands.plots.hessian import plot_hessian
from hpcqc.commands.plots.result import plot_result
from hpcqc.job.job import Job
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.files import pictures
from hpcqc.runtime.files.canvas import Drawing
from hpcqc.runtime.files.file_types import FileType
from hpcqc.runtime.files.hdf5 import file_type
from hpcqc.search.results.hessian_study import HessianStudy
from hpcqc.search.results.result import Result
from hpcqc.studies.assessment import Assessment
from hpcqc.studies.campaign.folder import Folder, load


def plot(
    subject: Result | HessianStudy | Folder | Assessment | Job | str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
) -> Drawing:
    """Draw a result, a Hessian study, a campaign, an assessment or a job with flux lines, or what is saved at a path.

    Returns a Matplotlib figure. Given an `output` that ends in .png, .pdf or .svg, it also saves that. A file
    there is replaced if hpcqc drew it and nobody has changed it, or with `overwrite`. The caller works alone, so one
    rank is enough.
    """
    if output is not None:
        pictures.require_free(Path(output), overwrite)
    figure = _draw_saved(Path(subject)) if isinstance(subject, str | os.PathLike) else _draw(subject)
    if output is not None:
        figure.save(output, overwrite=overwrite)
    return figure


def _draw_saved(path: Path) -> Drawing:
    with located(path):
        is_job = file_type(path) is FileType.JOB
    if not is_job:
        return _draw(load(path), path)
    job = Job.load(path)
    with located(path):
        return plot_job(job)


def _draw(subject: object, path: Path | None = None) -> Drawing:
    if isinstance(subject, Job):
        return plot_job(subject)
    if isinstance(subject, Result):
        return plot_result(subject)
    if isinstance(subject, Folder):
        return plot_campaign(subject)
    if isinstance(subject, Assessment):
        return plot_assessment(subject)
    if not isinstance(subject, HessianStudy):
        raise TypeError("plot takes what optimize, hessian, campaign or assess returns, a Job, or a path.")
    if subject.status != "done":
        name = path or subject.job.name
        raise InputError(f"{name}: the study is not finished. Wait for it, or continue it with --resume.")
    return plot_hessian(subject)
