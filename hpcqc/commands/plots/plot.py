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
from hpcqc.studies.campaign.folder import Folder
from hpcqc.studies.saved import load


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
    found = load(subject) if isinstance(subject, str | os.PathLike) else subject
    if isinstance(found, Result):
        figure = plot_result(found)
    elif isinstance(found, Folder):
        figure = plot_campaign(found)
    elif isinstance(found, Assessment):
        figure = plot_assessment(found)
    elif not isinstance(found, HessianStudy):
        raise TypeError("plot takes what optimize, hessian, campaign or assess returns, or a path.")
    elif found.status == "done":
        figure = plot_hessian(found)
    else:
        name = found.job.name if found is subject else subject
        raise InputError(f"{name}: the study is not finished. Wait for it, or continue it with --resume.")
    if output is not None:
        figure.save(output, overwrite=overwrite)
    return figure
