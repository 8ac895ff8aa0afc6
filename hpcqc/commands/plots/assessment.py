"""The figure of an assessment: the infidelity against each parameter's offset."""

import itertools
import math
from typing import Any, cast

import matplotlib

from hpcqc.runtime.files.canvas import BLUE, GREEN, GUIDE, Drawing, corner_legend, drawing
from hpcqc.studies.assessment import Assessment, Drift

_AXES = {
    "frequency_khz": ("frequency offset (kHz)", "qudit"),
    "self_kerr_khz": ("self-Kerr offset (kHz)", "qudit"),
    "offset_charge": ("drift of the offset charge (2e)", "transmon"),
    "amplitude_percent": ("amplitude error (%)", "control"),
    "coupling_percent": ("coupling error (%)", "pair"),
    "transitions_khz": ("offset of one transition (kHz)", "transition"),
    "terms": ("multiple of the term", "term"),
}
_MOST_COLUMNS = 3


def plot_assessment(assessment: Assessment) -> Drawing:
    job = assessment.job
    groups = [list(drifts) for _, drifts in itertools.groupby(assessment.drifts, lambda drift: drift.key)]
    rows = math.ceil(len(groups) / _MOST_COLUMNS)
    title = f"{job.name}: infidelity {assessment.infidelity:.1e}, and as the device drifts"
    with drawing(title, 2.5 * rows) as figure:
        grid = figure.subplots(rows, math.ceil(len(groups) / rows), sharey=True, squeeze=False)
        for axes, drifts in itertools.zip_longest(grid.flat, groups):
            if drifts is None:
                axes.set_visible(False)
                continue
            widest = max(one.size for one in job.problem.parameters if one.key == drifts[0].key)
            _panel(axes, drifts, widest, job.settings.target.max_infidelity)
        for axes in grid[:, 0]:
            axes.set_ylabel("infidelity")
    return cast(Drawing, figure)


def _panel(axes: Any, drifts: list[Drift], widest: float, goal: float) -> None:
    label, owner = _AXES[drifts[0].key]
    for drift in drifts:
        colour = BLUE if len(drifts) == 1 else matplotlib.colormaps["tab10"](drift.number % 10)
        held = "holds throughout" if drift.tolerance is None else f"holds to ±{drift.tolerance:.3g}"
        name = held if len(drifts) == 1 else f"{owner} {drift.number}"
        axes.plot(list(drift.curve), [max(value, 1e-16) for value in drift.curve.values()], color=colour, label=name)
    axes.axhline(goal, label="goal", **GUIDE)
    if widest:
        axes.axvspan(-widest, widest, color=GREEN, alpha=0.12, linewidth=0, label="range")
    axes.set(xlabel=label, yscale="log", xmargin=0)
    corner_legend(axes)
