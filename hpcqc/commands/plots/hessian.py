"""The figure of a Hessian study: the spectrum, the table over ε, and the leading eigenvectors as pulses."""

from typing import Any, cast

import numpy as np

from hpcqc.model.pulse.line_units import LineUnits
from hpcqc.model.pulse.splines import Pulse
from hpcqc.runtime.files.canvas import BLUE, GUIDE, ORANGE, SAMPLES_PER_PERIOD, Drawing, corner_legend, drawing
from hpcqc.runtime.units import RealArray
from hpcqc.search.results.hessian_study import LEFT_OUT, HessianStudy
from hpcqc.search.results.traces import trace_parts


def plot_hessian(study: HessianStudy) -> Drawing:
    """Draw a finished study, with its four leading eigenvectors."""
    method = f"at ε = {study.epsilon:g}" if study.epsilons else "by Gauss-Newton"
    title = f"{study.job.name}: the Hessian in {len(study.coefficients)} coefficients, {method}"
    table_height = 0.45 + 0.17 * len(study.epsilons)
    with drawing(title, 5.6 + table_height) as figure:
        top, middle, bottom = figure.subfigures(3, height_ratios=[2.5, table_height, 2.8])
        large, small = top.subplots(1, 2)
        _draw_spectra(large, small, study)
        _draw_table(middle.subplots(), study)
        for index, axes in enumerate(bottom.subplots(2, 2, sharex=True).flat):
            if index < study.eigenvectors.shape[1]:
                _draw_eigenvector(axes, study, index)
        bottom.supxlabel("time (ns)", fontsize=8)
    return cast(Drawing, figure)


def _draw_spectra(large: Any, small: Any, study: HessianStudy) -> None:
    spectrum = study.finished
    above_gap, ratio = spectrum.largest_gap()
    series: list[tuple[RealArray, str, str, str]] = [(spectrum.eigenvalues, "o", BLUE, "all")]
    if not spectrum.free.all():
        series.append((spectrum.free_eigenvalues, "+", ORANGE, f"the {spectrum.free.sum()} free"))
    for values, marker, colour, label in series:
        index = np.arange(1, len(values) + 1)
        style = {"color": colour, "label": label, "markersize": 3.5 if len(values) < 200 else 1.5}
        large.plot(index[values > 0], values[values > 0], marker, **style)
        small.plot(index[above_gap:], values[above_gap:], marker, **style)
    large.axvline(above_gap + 0.5, label=f"gap ×{ratio:.3g}", **GUIDE)
    units = LineUnits.of(study.job.problem.is_flux).hessian.replace("^2", "²").replace("Phi0", "Φ₀")
    large.set(title="Positive eigenvalues", xlabel="index", ylabel=units, yscale="log")
    large.legend()
    small.axhline(0, **GUIDE)
    small.set(title=f"Small eigenvalues; {(spectrum.eigenvalues < 0).sum()} are negative", xlabel="index")
    # Near enough to zero for the negative ones to show, and wide enough for most of the rest.
    least = spectrum.eigenvalues[-1]
    if least < 0:
        upper = max(np.quantile(spectrum.eigenvalues[above_gap:], 0.85), -2 * least)
        small.set_ylim(1.2 * least, 1.2 * upper)


def _draw_table(axes: Any, study: HessianStudy) -> None:
    rows = [
        [f"{row['epsilon']:g}", f"{row['symmetric_norm']:.3e}", f"{row['antisymmetric_norm']:.2e}"]
        for row in study.summary()["table"]
    ]
    axes.axis("off")
    if not rows:
        axes.text(0.5, 0.5, f"2JJᵀ leaves out {LEFT_OUT}.", transform=axes.transAxes, ha="center", va="center")
        return
    axes.table(
        rows, colLabels=["ε", "‖L + Lᵀ‖/2", "‖L − Lᵀ‖/2"], cellLoc="center", edges="horizontal", bbox=(0.2, 0, 0.6, 1)
    )


def _draw_eigenvector(axes: Any, study: HessianStudy, index: int) -> None:
    """Draw an eigenvector as a pulse, on the control that holds the most of it."""
    basis = study.job.problem.basis
    times = basis.overview(SAMPLES_PER_PERIOD, 500_000)
    samples = Pulse(basis, study.eigenvectors[:, index].copy()).sample(0.0, times[1], len(times))
    control = int(np.linalg.norm(samples, axis=1).argmax())
    trace_parts(axes, times, samples[control], study.job.lines[control])
    title = f"Eigenvector {index + 1}, λ = {study.eigenvalues[index]:.4g}"
    if basis.controls > 1:
        title += f", control {control}"
    axes.set(title=title, xlim=(0, basis.duration))
    corner_legend(axes)
