"""The panels of a calibration: the counts against the model, and how far off each experiment is."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

from hpcqc.job.fit import Fit
from hpcqc.runtime.files.canvas import BLUE, GUIDE, corner_legend
from hpcqc.studies.calibration.likelihood import scatter

_MOST_LABELS = 5


def draw_fit(figure: Any, fit: Fit) -> None:
    left, right = figure.subplots(1, 2)
    shots = fit.counts.sum(axis=1)
    for state, (counts, model) in enumerate(zip(fit.counts.T, fit.probabilities.T, strict=True)):
        label = f"n{state}" if fit.counts.shape[1] <= _MOST_LABELS else None
        errors, colour = np.sqrt(model * np.abs(1 - model) / shots), matplotlib.colormaps["tab10"](state % 10)
        left.errorbar(model, counts / shots, errors, fmt=".", color=colour, label=label)
    left.axline((0, 0), (1, 1), **GUIDE)
    left.set(title="Counts", xlabel="probability on the fitted device", ylabel="share of the shots")
    if fit.counts.shape[1] <= _MOST_LABELS:
        corner_legend(left)
    chi2, degrees = scatter(fit.counts, fit.probabilities)
    right.plot(fit.durations_ns, chi2 / np.maximum(degrees, 1), "o", color=BLUE)
    right.axhline(1, **GUIDE)
    right.set(xlabel="length of the experiment (ns)", ylabel="χ² per degree", xscale="log")
    right.xaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}", minor_formatter=NullFormatter())
    right.set_yscale("symlog", linthresh=1)
    right.set_ylim(bottom=0)
    right.set_title("Each experiment" + "; the fit is in doubt" * bool(fit.doubts))
