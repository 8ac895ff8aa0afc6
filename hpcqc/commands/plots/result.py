"""The figure of a result: pulse, spectrum, populations, guard population and convergence."""

import math
from typing import Any, cast

import matplotlib
import numpy as np

from hpcqc.commands.plots.fit import draw_fit
from hpcqc.model.pulse.splines import Pulse
from hpcqc.runtime.files.canvas import (
    BLUE,
    GREEN,
    GREY,
    GUIDE,
    ORANGE,
    SAMPLES_PER_PERIOD,
    Drawing,
    corner_legend,
    drawing,
    trace,
)
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import GHZ, MHZ, ComplexArray, RealArray
from hpcqc.search.results.result import Result
from hpcqc.search.results.store.result_file import Populations, load_populations
from hpcqc.search.verification.replay import replay

_MOST_CONTROLS = 6
_MOST_PANELS = 32
_MOST_LINES = 10  # essential levels; more are drawn as an image
_MOST_SAMPLES = 2_000_000


def plot_result(result: Result) -> Drawing:
    problem = result.job.problem
    controls, panels = min(problem.basis.controls, _MOST_CONTROLS), min(problem.columns, _MOST_PANELS)
    rows = math.ceil(panels / (4 if panels <= 12 else 8))
    heights = [1.65 * controls, 0.45 + rows * (1.2 if panels <= 12 else 0.9), 1.8] + [2.4] * bool(result.fit)
    title = f"{result.job.name}: infidelity {result.infidelity:.1e} in {problem.basis.duration:g} ns"
    with drawing(title, sum(heights) + 0.3) as figure:
        top, middle, bottom, *rest = figure.subfigures(len(heights), height_ratios=heights)
        times, samples = problem.signal.overview(result.coefficients, SAMPLES_PER_PERIOD, _MOST_SAMPLES)
        for control, (left, right) in enumerate(top.subplots(controls, 2, squeeze=False)):
            _pulse(left, result, control, times, samples[control])
            _spectrum(right, result, control, samples[control])
        populations = _populations_of(result)
        _populations(middle, result, populations, panels, rows)
        left, right = bottom.subplots(1, 2)
        _guard(left, result, populations)
        _convergence(right, result)
        if result.fit:
            draw_fit(rest[0], result.fit)
    return cast(Drawing, figure)


def _populations_of(result: Result) -> Populations:
    if result.path is not None and (saved := load_populations(result.path)) is not None:
        return saved
    played = replay(result.job.problem, result.coefficients, Ranks.alone()).playback
    return Populations(played.times, played.populations, played.guard_peaks)


def _pulse(axes: Any, result: Result, control: int, times: RealArray, samples: ComplexArray) -> None:
    problem = result.job.problem
    trace(axes, times, samples.real / MHZ, BLUE, "p")
    trace(axes, times, samples.imag / MHZ, ORANGE, "q")
    if problem.amplitude_limits is not None:
        lower, upper = (limit[control] / MHZ for limit in problem.amplitude_limits.extent)
        axes.axhline(upper, label="limit", **GUIDE)
        axes.axhline(lower, **GUIDE)
    count = problem.basis.controls
    alone = "Pulse" if isinstance(result.received, Pulse) else "Pulse, as received"
    title = alone if count == 1 else f"Control {control} of {count}"
    axes.set(title=title, xlabel="time (ns)", ylabel="amplitude (MHz)", xlim=(0, times[-1]))
    corner_legend(axes)


def _spectrum(axes: Any, result: Result, control: int, samples: ComplexArray) -> None:
    """The laboratory drive is 2·Re((p + iq)·e^{iωt}), so its spectrum is that of p + iq, moved up by ω."""
    problem, device = result.job.problem, result.job.device
    system, duration = problem.system, problem.basis.duration
    rotation = device.qudits[control].rotation / GHZ if device else 0.0
    driven = system.driven[control]
    transitions = -system.gaps[driven & ~system.is_guard[system.rows]] / GHZ
    marks = np.unique(np.round(transitions + rotation - problem.signal.oscillators[control] / GHZ, 6))
    carriers = rotation + np.array(problem.smooth_basis.carriers[control]) / GHZ
    marks = marks[np.abs(marks - rotation) < (len(samples) - 1) / (2 * duration)]  # A circuit has some far beyond.
    spread = np.concatenate([marks, carriers])
    margin = max(0.08 * np.ptp(spread), 1.5 / problem.smooth_basis.knot_spacing)

    padded = 4 * len(samples)
    frequencies = rotation + np.fft.fftshift(np.fft.fftfreq(padded, duration / (len(samples) - 1)))
    sizes = np.abs(np.fft.fftshift(np.fft.fft(samples, padded))) / len(samples) / MHZ
    shown = (frequencies > spread.min() - margin) & (frequencies < spread.max() + margin)
    top = max(sizes.max(), 1e-9)
    axes.vlines(marks, 0, 1, transform=axes.get_xaxis_transform(), label="transitions", **GUIDE | {"alpha": 0.6})
    trace(axes, frequencies[shown], np.maximum(sizes[shown], 1e-4 * top), BLUE)
    title = "Laboratory spectrum" if device else "Spectrum"
    axes.set(title=title, xlabel="frequency (GHz)", ylabel="amplitude (MHz)", yscale="log", ylim=(1e-3 * top, 2 * top))
    corner_legend(axes)


def _state_names(result: Result) -> list[str]:
    essential, device = result.job.problem.system.essential, result.job.device
    levels = device.occupations()[:, essential].T if device else essential[:, None]
    return ["|" + ("," if levels.max() > 9 else "").join(map(str, state)) + "⟩" for state in levels]


def _populations(figure: Any, result: Result, populations: Populations, panels: int, rows: int) -> None:
    problem, names = result.job.problem, _state_names(result)
    essential, times = problem.system.essential, populations.times
    grid = figure.subplots(rows, math.ceil(panels / rows), sharex=True, sharey=True, squeeze=False)
    colours = matplotlib.colormaps["tab10"]
    for column, axes in enumerate(grid.flat):
        if column >= panels:
            axes.set_visible(False)
            grid[-2, column % grid.shape[1]].tick_params(labelbottom=True)
            continue
        values = populations.levels[column][:, essential]
        if len(essential) <= _MOST_LINES:
            lines = [axes.plot(times, curve, color=colours(level))[0] for level, curve in enumerate(values.T)]
        else:
            extent = (0, times[-1], -0.5, len(essential) - 0.5)
            shades = matplotlib.colors.PowerNorm(0.5, 0, 1)
            image = axes.imshow(
                values.T, "Blues", shades, aspect="auto", origin="lower", extent=extent, interpolation="none"
            )
        shares = np.abs(problem.target.initial[essential, column])
        name = names[shares.argmax()] if shares.max() > 0.999 else f"initial state {column}"
        axes.set_title(f"from {name}", fontsize=7, pad=2)
        axes.set(xlim=(0, times[-1]))
        axes.locator_params(nbins=3 if panels <= 12 else 2, axis="x")
        axes.tick_params(labelsize=6.5)
    shown = f", for the first {panels} of {problem.columns} initial states" if panels < problem.columns else ""
    figure.supxlabel(f"time (ns){shown}", fontsize=8)
    if len(essential) <= _MOST_LINES:
        figure.supylabel("population", fontsize=8)
        figure.legend(lines, names, loc="outside upper center", ncols=len(names), handlelength=1.2, columnspacing=1.2)
    else:
        figure.supylabel("essential state", fontsize=8)
        figure.colorbar(image, ax=grid, label="population", aspect=30, pad=0.01)


def _guard(axes: Any, result: Result, populations: Populations) -> None:
    axes.set(title="Guard population", xlabel="time (ns)", xlim=(0, populations.times[-1]))
    if not populations.guard_peaks.any():
        axes.text(0.5, 0.5, "none", transform=axes.transAxes, ha="center")
        return
    each = axes.plot(populations.times, populations.guard_peaks.T, color=GREY, linewidth=0.4, alpha=0.4)
    each[0].set_label("each")
    axes.plot(populations.times, populations.guard_peaks.max(axis=0), color=GREEN, label="worst")
    goal = result.job.settings.target.max_guard_population
    if goal is not None:
        axes.axhline(goal, label="goal", **GUIDE)
    axes.set(yscale="log", ylim=(1e-3 * result.guard_population, 2 * max(result.guard_population, goal or 0)))
    corner_legend(axes)


def _convergence(axes: Any, result: Result) -> None:
    iterations = np.arange(1, result.iterations + 1)
    for name, colour, label in (("discrete_infidelity", BLUE, "grid"), ("guard_penalty", GREEN, "guard")):
        values = result.history[name]
        axes.plot(iterations, np.where(values > 0, values, np.nan), color=colour, label=label)
    if result.history["loss"].any():
        axes.plot(iterations, result.history["loss"], color=GREY, label="loss")
    if (newton := result.history["newton"]).any():
        axes.plot(iterations[newton], result.history["discrete_infidelity"][newton], ".", color=BLUE, label="Newton")
    axes.axhline(result.job.settings.target.max_infidelity, **GUIDE)
    axes.plot([result.iterations], [max(result.infidelity, 1e-16)], "o", color=ORANGE, label="replay")
    axes.set(title="Convergence", xlabel="iteration", yscale="log")
    axes.locator_params(axis="x", integer=True)
    corner_legend(axes)
