"""A calibration in a result's figure: the counts against the model, and how far off each experiment is."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

from hpcqc.job.fit import Fit
from hpcqc.runtime.files.canvas import BLUE, GUIDE, corner_legend
from hpcqc.studies.calibration.likelihood import scatter


def draw_fit(figure: Any, fit: Fit) -> None:
    """Fill a subfigure with the fit's two subplots."""
    left, right = figure.subplots(1, 2)
    _draw_counts(left, fit)
    _draw_misfits(right, fit)


def _draw_counts(axes: Any, fit: Fit) -> None:
    shots = fit.counts.sum(axis=1)
    states = fit.counts.shape[1]
    for state in range(states):
        predicted = fit.probabilities[:, state]
        measured = fit.counts[:, state] / shots
        errors = np.sqrt(predicted * np.abs(1 - predicted) / shots)
        colour = matplotlib.colormaps["tab10"](state % 10)
        axes.errorbar(predicted, measured, errors, fmt=".", color=colour, label=f"n{state}")
    axes.axline((0, 0), (1, 1), **GUIDE)
    axes.set(title="Counts", xlabel="probability on the fitted device", ylabel="share of the shots")
    if states <= 5:  # More would not fit in the legend's one row.
        corner_legend(axes)


def _draw_misfits(axes: Any, fit: Fit) -> None:
    chi2, degrees = scatter(fit.counts, fit.probabilities)
    axes.plot(fit.durations_ns, chi2 / np.maximum(degrees, 1), "o", color=BLUE)
    axes.axhline(1, **GUIDE)
    axes.set(xlabel="length of the experiment (ns)", ylabel="χ² per degree", xscale="log")
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}", minor_formatter=NullFormatter())
    axes.set_yscale("symlog", linthresh=1)
    axes.set_ylim(bottom=0)
    axes.set_title("Each experiment; the fit is in doubt" if fit.doubts else "Each experiment")
