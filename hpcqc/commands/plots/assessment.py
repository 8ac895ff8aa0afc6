"""The figure of an assessment: the infidelity against each parameter's offset."""

import itertools
import math
from typing import Any, cast

import matplotlib

from hpcqc.runtime.files.canvas import BLUE, GREEN, GUIDE, Drawing, corner_legend, drawing
from hpcqc.studies.assessment import Assessment, Drift

# By a parameter's key: the label of its axis, and what each of its curves belongs to.
_LABELS = {
    "frequency_khz": ("frequency offset (kHz)", "qudit"),
    "self_kerr_khz": ("self-Kerr offset (kHz)", "qudit"),
    "offset_charge": ("drift of the offset charge (2e)", "transmon"),
    "flux": ("offset of the bias (Φ₀)", "qudit"),
    "amplitude_percent": ("amplitude error (%)", "control"),
    "coupling_percent": ("coupling error (%)", "pair"),
    "transitions_khz": ("offset of one transition (kHz)", "transition"),
    "terms": ("multiple of the term", "term"),
}


def plot_assessment(assessment: Assessment) -> Drawing:
    """Draw one subplot for each key of the parameters, up to three in a row."""
    job = assessment.job
    groups = [list(drifts) for _, drifts in itertools.groupby(assessment.drifts, lambda drift: drift.key)]
    rows = math.ceil(len(groups) / 3)
    title = f"{job.name}: infidelity {assessment.infidelity:.1e}, and as the device drifts"
    with drawing(title, 2.5 * rows) as figure:
        grid = figure.subplots(rows, math.ceil(len(groups) / rows), sharey=True, squeeze=False)
        for axes, drifts in zip(grid.flat, groups, strict=False):
            widest_range = max(parameter.size for parameter in job.problem.parameters if parameter.key == drifts[0].key)
            _draw_drifts(axes, drifts, widest_range, job.settings.target.max_infidelity)
        for axes in grid.flat[len(groups) :]:
            axes.set_visible(False)
        for axes in grid[:, 0]:
            axes.set_ylabel("infidelity")
    return cast(Drawing, figure)


def _draw_drifts(axes: Any, drifts: list[Drift], widest_range: float, goal: float) -> None:
    axis_label, owner = _LABELS[drifts[0].key]
    for drift in drifts:
        colour: Any = BLUE
        if len(drifts) > 1:
            colour = matplotlib.colormaps["tab10"](drift.number % 10)
            label = f"{owner} {drift.number}"
        elif drift.tolerance is None:
            label = "holds throughout"
        else:
            label = f"holds to ±{drift.tolerance:.3g}"
        infidelities = [max(infidelity, 1e-16) for infidelity in drift.curve.values()]
        axes.plot(list(drift.curve), infidelities, color=colour, label=label)
    axes.axhline(goal, label="goal", **GUIDE)
    if widest_range:
        axes.axvspan(-widest_range, widest_range, color=GREEN, alpha=0.12, linewidth=0, label="range")
    axes.set(xlabel=axis_label, yscale="log", xmargin=0)
    corner_legend(axes)
