"""The figure for whatever a command has found."""

import os
from pathlib import Path

from hpcqc.commands.plots.assessment import plot_assessment
from hpcqc.commands.plots.campaign import plot_campaign
from hpcqc.commands.plots.hessian import plot_hessian
from hpcqc.commands.plots.result import plot_result
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files import pictures
from hpcqc.runtime.files.canvas import Drawing
from hpcqc.search.results.hessian_study import HessianStudy
from hpcqc.search.results.result import Result
from hpcqc.studies.assessment import Assessment
from hpcqc.studies.campaign.folder import Folder, load


def plot(
    subject: Result | HessianStudy | Folder | Assessment | str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
) -> Drawing:
    """Draw a result, a Hessian study, a campaign or an assessment, or what is saved at a path.

    Returns a Matplotlib figure. Given an `output` that ends in .png, .pdf or .svg, it also saves that. A file
    there is replaced if hpcqc drew it and nobody has changed it, or with `overwrite`. The caller works alone, so one
    rank is enough.
    """
    if output is not None:
        pictures.require_free(Path(output), overwrite)
    figure = _draw(load(subject), subject) if isinstance(subject, str | os.PathLike) else _draw(subject)
    if output is not None:
        figure.save(output, overwrite=overwrite)
    return figure


def _draw(subject: object, path: str | os.PathLike[str] | None = None) -> Drawing:
    if isinstance(subject, Result):
        return plot_result(subject)
    if isinstance(subject, Folder):
        return plot_campaign(subject)
    if isinstance(subject, Assessment):
        return plot_assessment(subject)
    if not isinstance(subject, HessianStudy):
        raise TypeError("plot takes what optimize, hessian, campaign or assess returns, or a path.")
    if subject.status != "done":
        name = path or subject.job.name
        raise InputError(f"{name}: the study is not finished. Wait for it, or continue it with --resume.")
    return plot_hessian(subject)
