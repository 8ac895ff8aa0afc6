"""The figure of a result: pulse, spectrum, levels against flux, populations, guard population and convergence."""

import math
from typing import Any, NamedTuple, cast

import matplotlib
import numpy as np

from hpcqc.commands.plots.fit import draw_fit
from hpcqc.commands.plots.flux import LEVELS_HEIGHT, PATH_HEIGHT, Path, draw_levels, flux_controls, ket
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
from hpcqc.runtime.units import GHZ, ComplexArray, RealArray
from hpcqc.search.results.result import Result
from hpcqc.search.results.store.result_file import Populations, load_populations
from hpcqc.search.results.traces import Unit, trace_parts
from hpcqc.search.verification.replay import replay


class _PopulationGrid(NamedTuple):
    """The layout of the populations' subplots, one for each of the first initial states."""

    subplots: int
    rows: int
    row_height: float  # in inches
    time_intervals: int  # between the ticks of each

    @classmethod
    def of(cls, initial_states: int) -> "_PopulationGrid":
        subplots = min(initial_states, 32)
        if subplots <= 12:
            return cls(subplots, rows=math.ceil(subplots / 4), row_height=1.2, time_intervals=3)
        return cls(subplots, rows=math.ceil(subplots / 8), row_height=0.9, time_intervals=2)


def plot_result(result: Result) -> Drawing:
    """Draw a result, with its first six controls, and the calibration's fit if it has one."""
    problem = result.job.problem
    controls = min(problem.basis.controls, 6)
    layout = _PopulationGrid.of(problem.columns)
    flux_lines = flux_controls(result.job)
    heights = [1.65 * controls]  # in inches
    heights += [LEVELS_HEIGHT + PATH_HEIGHT] * len(flux_lines)
    heights += [0.45 + layout.rows * layout.row_height, 1.8]
    if result.fit:
        heights.append(2.4)
    times, samples = problem.signal.overview(result.coefficients, SAMPLES_PER_PERIOD, 2_000_000)
    populations = _populations_of(result)

    title = f"{result.job.name}: infidelity {result.infidelity:.1e} in {problem.basis.duration:g} ns"
    with drawing(title, sum(heights) + 0.3) as figure:
        subfigures = iter(figure.subfigures(len(heights), height_ratios=heights))
        for control, (left, right) in enumerate(next(subfigures).subplots(controls, 2, squeeze=False)):
            _draw_pulse(left, result, control, times, samples[control])
            _draw_spectrum(right, result, control, samples[control])
        for control in flux_lines:
            draw_levels(next(subfigures), result.job, control, Path(times, samples[control].real))
        _draw_populations(next(subfigures), result, populations, layout)
        left, right = next(subfigures).subplots(1, 2)
        _draw_guard_population(left, result, populations)
        _draw_convergence(right, result)
        if result.fit:
            draw_fit(next(subfigures), result.fit)
    return cast(Drawing, figure)


def _populations_of(result: Result) -> Populations:
    """Read the populations from the result's file, or replay the pulse if there is none or it lacks them."""
    saved = None if result.path is None else load_populations(result.path)
    if saved is not None:
        return saved
    played = replay(result.job.problem, result.coefficients, Ranks.alone()).playback
    return Populations(played.times, played.populations, played.guard_peaks)


def _draw_pulse(axes: Any, result: Result, control: int, times: RealArray, samples: ComplexArray) -> None:
    problem = result.job.problem
    unit = Unit.of(result.job.lines[control])
    trace_parts(axes, times, samples / unit.size, result.job.lines[control])
    if problem.amplitude_limits is not None:
        lower, upper = (limit[control] / unit.size for limit in problem.amplitude_limits.extent)
        axes.axhline(upper, label="limit", **GUIDE)
        axes.axhline(lower, **GUIDE)
    if problem.device and problem.device.listed_lines:
        line = problem.device.lines[control]
        title = f"Line {control}: {result.job.lines[control].kind} on {', '.join(map(str, line.qudits))}"
    elif problem.basis.controls > 1:
        title = f"Control {control} of {problem.basis.controls}"
    elif isinstance(result.received, Pulse):
        title = "Pulse"
    else:
        title = "Pulse, as received"
    axes.set(title=title, xlabel="time (ns)", ylabel=unit.label, xlim=(0, times[-1]))
    corner_legend(axes)


def _draw_spectrum(axes: Any, result: Result, control: int, samples: ComplexArray) -> None:
    """Draw the spectrum of the laboratory drive 2·Re((p + iq)·e^{iωt}), which is that of p + iq, moved up by ω.

    It is shown around the carriers and the transitions that the control drives. All frequencies here are in GHz.
    """
    problem = result.job.problem
    line = result.job.lines[control]
    unit = Unit.of(line)
    rotation = result.job.line_rotations_ghz[control]
    period = problem.basis.duration / (len(samples) - 1)

    system = problem.system
    is_marked = system.driven[control] & ~system.is_guard[system.rows]
    transitions = -system.gaps[is_marked] / GHZ + rotation - problem.signal.oscillators[control] / GHZ
    if line.is_real:  # It drives either way, and its diagonal is no transition.
        transitions = np.abs(transitions[transitions != 0])
    transitions = np.unique(np.round(transitions, 6))
    transitions = transitions[np.abs(transitions - rotation) < 0.5 / period]  # A circuit has some far beyond Nyquist.
    carriers = rotation + np.array(problem.smooth_basis.carriers[control]) / GHZ
    of_interest = np.concatenate([transitions, carriers])
    margin = max(0.08 * np.ptp(of_interest), 1.5 / problem.smooth_basis.knot_spacing)

    padded_length = 4 * len(samples)
    frequencies = rotation + np.fft.fftshift(np.fft.fftfreq(padded_length, period))
    amplitudes = np.abs(np.fft.fftshift(np.fft.fft(samples, padded_length))) / len(samples) / unit.size
    is_shown = (frequencies > of_interest.min() - margin) & (frequencies < of_interest.max() + margin)
    if line.is_real:  # Its spectrum is even.
        is_shown &= frequencies >= 0
    peak = max(amplitudes.max(), 1e-9)

    if len(transitions):
        axes.vlines(transitions, 0, 1, transform=axes.get_xaxis_transform(), label="transitions", alpha=0.6, **GUIDE)
        corner_legend(axes)
    trace(axes, frequencies[is_shown], np.maximum(amplitudes[is_shown], 1e-4 * peak), BLUE)
    axes.set_title("Laboratory spectrum" if problem.device and not line.is_real else "Spectrum")
    axes.set(xlabel="frequency (GHz)", ylabel=unit.label, yscale="log", ylim=(1e-3 * peak, 2 * peak))


def _state_names(result: Result) -> list[str]:
    """Write each essential state as a ket."""
    essential = result.job.problem.system.essential
    device = result.job.device
    states = device.occupations()[:, essential].T if device else essential[:, None]
    return [ket(levels, states.max()) for levels in states]


def _draw_populations(figure: Any, result: Result, populations: Populations, layout: _PopulationGrid) -> None:
    """Draw the essential states' populations from each initial state: as curves, or as an image if they are many."""
    problem = result.job.problem
    essential = problem.system.essential
    names = _state_names(result)
    times = populations.times
    colours = matplotlib.colormaps["tab10"]
    as_curves = len(essential) <= colours.N

    per_row = math.ceil(layout.subplots / layout.rows)
    grid = figure.subplots(layout.rows, per_row, sharex=True, sharey=True, squeeze=False)
    for initial_state, axes in enumerate(grid.flat[: layout.subplots]):
        curves = populations.levels[initial_state][:, essential].T
        if as_curves:
            lines = [axes.plot(times, curve, color=colours(state))[0] for state, curve in enumerate(curves)]
        else:
            extent = (0, times[-1], -0.5, len(essential) - 0.5)
            shades = matplotlib.colors.PowerNorm(0.5, 0, 1)
            image = axes.imshow(
                curves, "Blues", shades, aspect="auto", origin="lower", extent=extent, interpolation="none"
            )
        amplitudes = np.abs(problem.target.initial[essential, initial_state])
        name = names[amplitudes.argmax()] if amplitudes.max() > 0.999 else f"initial state {initial_state}"
        axes.set_title(f"from {name}", fontsize=7, pad=2)
        axes.set(xlim=(0, times[-1]))
        axes.locator_params(nbins=layout.time_intervals, axis="x")
        axes.tick_params(labelsize=6.5)
    for unused in range(layout.subplots, grid.size):
        grid.flat[unused].set_visible(False)
        grid[-2, unused % per_row].tick_params(labelbottom=True)

    time_label = "time (ns)"
    if layout.subplots < problem.columns:
        time_label += f", for the first {layout.subplots} of {problem.columns} initial states"
    figure.supxlabel(time_label, fontsize=8)
    if as_curves:
        figure.supylabel("population", fontsize=8)
        figure.legend(lines, names, loc="outside upper center", ncols=len(names), handlelength=1.2, columnspacing=1.2)
    else:
        figure.supylabel("essential state", fontsize=8)
        figure.colorbar(image, ax=grid, label="population", aspect=30, pad=0.01)


def _draw_guard_population(axes: Any, result: Result, populations: Populations) -> None:
    axes.set(title="Guard population", xlabel="time (ns)", xlim=(0, populations.times[-1]))
    if not populations.guard_peaks.any():
        axes.text(0.5, 0.5, "none", transform=axes.transAxes, ha="center")
        return
    curves = axes.plot(populations.times, populations.guard_peaks.T, color=GREY, linewidth=0.4, alpha=0.4)
    curves[0].set_label("each")
    axes.plot(populations.times, populations.guard_peaks.max(axis=0), color=GREEN, label="worst")
    goal = result.job.settings.target.max_guard_population
    if goal is not None:
        axes.axhline(goal, label="goal", **GUIDE)
    axes.set(yscale="log", ylim=(1e-3 * result.guard_population, 2 * max(result.guard_population, goal or 0)))
    corner_legend(axes)


def _draw_convergence(axes: Any, result: Result) -> None:
    iterations = np.arange(1, result.iterations + 1)
    for name, colour, label in (("discrete_infidelity", BLUE, "grid"), ("guard_penalty", GREEN, "guard")):
        values = result.history[name]
        axes.plot(iterations, np.where(values > 0, values, np.nan), color=colour, label=label)
    if result.history["loss"].any():
        axes.plot(iterations, result.history["loss"], color=GREY, label="loss")
    newton = result.history["newton"]
    if newton.any():
        axes.plot(iterations[newton], result.history["discrete_infidelity"][newton], ".", color=BLUE, label="Newton")
    axes.axhline(result.job.settings.target.max_infidelity, **GUIDE)
    axes.plot([result.iterations], [max(result.infidelity, 1e-16)], "o", color=ORANGE, label="replay")
    axes.set(title="Convergence", xlabel="iteration", yscale="log")
    axes.locator_params(axis="x", integer=True)
    corner_legend(axes)
