"""The levels and the ZZ against a line's flux, above the path that the pulse takes."""

from typing import Any, NamedTuple, cast

import matplotlib
import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import SymmetricalLogLocator

from hpcqc.job.job import Job
from hpcqc.model.device.device import Device
from hpcqc.model.device.lines import FluxLine
from hpcqc.model.flux_spectrum import FluxSpectrum
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files.canvas import BLUE, GREY, GUIDE, Drawing, drawing
from hpcqc.runtime.units import IndexArray, MaskArray, RealArray

_MOST_LINES = 6
_FLUXES = 161
_BEYOND_LIMITS = 0.15  # of their span, on either side
_FARTHEST = 0.49  # from a SQUID's sweet spot. The model ends at half a quantum.
_WINDOW_GHZ = 0.7  # around the essential levels, which takes in the usual detuning of two qubits
_LINEAR_ZZ_MHZ = 0.1  # The axis is logarithmic beyond this.
_BIAS: dict[str, Any] = {"color": GREY, "linestyle": ":", "linewidth": 0.8}
_VISITED: dict[str, Any] = {"color": BLUE, "alpha": 0.1, "linewidth": 0}

LEVELS_HEIGHT = 2.7  # of one line's subplots, in inches
PATH_HEIGHT = 0.8


class Path(NamedTuple):
    """What a line delivers, before its weight."""

    times: RealArray
    values: RealArray


def flux_controls(job: Job) -> list[int]:
    """The first few flux lines that carry a pulse, be it their own or another's crosstalk."""
    problem = job.problem
    return list(np.flatnonzero(problem.is_flux & problem.system.is_driven)[:_MOST_LINES].tolist())


def plot_job(job: Job) -> Drawing:
    """Draw the levels against each line's flux, from which its limits may be chosen."""
    controls = flux_controls(job)
    if not controls:
        raise InputError(
            "this is a job. Give a result instead. `hpcqc optimize` solves a job, and writes its result. Only a job "
            "with flux lines has a picture before that."
        )
    with drawing(f"{job.name}: the levels against flux", LEVELS_HEIGHT * len(controls) + 0.3) as figure:
        for control, subfigure in zip(controls, figure.subfigures(len(controls), squeeze=False).flat, strict=True):
            draw_levels(subfigure, job, control)
    return cast(Drawing, figure)


def ket(levels: IndexArray, highest: int = 2) -> str:
    """Write a product state. `highest` is the highest level in any of the states that it stands among."""
    separator = "," if highest > 9 else ""
    return f"|{separator.join(map(str, levels))}⟩"


def draw_levels(figure: Any, job: Job, control: int, path: Path | None = None) -> None:
    """Fill a subfigure with the levels of one and of two quanta and the ZZ, while the other lines are at their bias."""
    device = job.device
    assert device is not None
    line = device.lines[control]
    assert isinstance(line, FluxLine)
    (index,) = line.qudits
    spectrum = FluxSpectrum.of(device, index, _fluxes(device, line))

    quanta = np.unique(spectrum.states.sum(axis=1)).tolist()
    heights = [LEVELS_HEIGHT - 1.2, PATH_HEIGHT] if path else [1]
    columns = len(quanta) + bool(spectrum.pairs)
    grid = figure.subplots(len(heights), columns, sharex=True, squeeze=False, height_ratios=heights)
    for axes, count in zip(grid[0], quanta, strict=False):
        _draw_manifold(axes, spectrum, count, device)
    if spectrum.pairs:
        _draw_zz(grid[0, -1], spectrum)

    marks: dict[str, Any] = {"bias": Line2D([], [], **_BIAS), "limits": Line2D([], [], **GUIDE)}
    for axes in grid.flat:
        axes.axvline(0, **_BIAS)
        for limit in line.reach:
            axes.axvline(limit, **GUIDE)
        axes.set_xlim(spectrum.fluxes[[0, -1]])
        axes.locator_params(axis="x", nbins=4)
    if path:
        _draw_path(grid, path.times, line.weights[0] * path.values)
        marks["the pulse's range"] = Patch(**_VISITED)
    title = f"Line {control}: flux on qudit {index}, beyond its bias of {device.qudits[index].circuit.bias:g} (Φ₀)"
    figure.supxlabel(title, fontsize=8)
    figure.legend(marks.values(), marks, loc="lower right", ncols=3, handlelength=1.2, columnspacing=0.8, borderpad=0)


def _fluxes(device: Device, line: FluxLine) -> RealArray:
    """The fluxes to draw, which go somewhat beyond the limits to show what wider ones would reach."""
    least, most = line.reach
    margin = _BEYOND_LIMITS * (most - least)
    squid = device.qudits[line.qudits[0]].squid
    ends = np.array([least - margin, most + margin])
    if squid:
        ends = ends.clip(min(squid.sweet_spot - _FARTHEST, least), max(squid.sweet_spot + _FARTHEST, most))
    return np.linspace(ends[0], ends[1], _FLUXES)


def _draw_manifold(axes: Any, spectrum: FluxSpectrum, quanta: int, device: Device) -> None:
    """Draw the levels with so many quanta, near the essential ones. Each is named after its state at the bias."""
    levels = np.flatnonzero(spectrum.states.sum(axis=1) == quanta)
    energies = spectrum.energies_ghz[:, levels]
    is_essential = np.all(spectrum.states[levels] < [qudit.essential for qudit in device.qudits], axis=1)
    low, high = _window(energies, is_essential)
    is_shown = ((energies >= low) & (energies <= high)).any(axis=0)

    colours = matplotlib.colormaps["tab10"]
    for number, column in enumerate(reversed(np.flatnonzero(is_shown).tolist())):
        level = int(levels[column])
        style = {"color": colours(number % colours.N), "linewidth": 1.5 if is_essential[column] else 0.9}
        axes.plot(spectrum.fluxes, energies[:, column], label=ket(spectrum.states[level]), **style)
    margin = 0.04 * (high - low)
    axes.set(ylabel="one quantum (GHz)" if quanta == 1 else "two quanta (GHz)", ylim=(low - margin, high + margin))
    _legend_above(axes)


def _window(energies: RealArray, is_essential: MaskArray) -> tuple[float, float]:
    """The range that shows the essential ones among these levels (G, n), and the other that comes nearest to them."""
    least, most = energies.min(), energies.max()
    if is_essential.any() and not is_essential.all():
        low, high = energies[:, is_essential].min(), energies[:, is_essential].max()
        others = energies[:, ~is_essential]
        reach = max(_WINDOW_GHZ, 1.5 * np.abs(others - others.clip(low, high)).min())
        least, most = max(least, low - reach), min(most, high + reach)
    return float(least), float(most)


def _draw_zz(axes: Any, spectrum: FluxSpectrum) -> None:
    for first, second in spectrum.pairs:
        axes.plot(spectrum.fluxes, 1000 * spectrum.zz_ghz(first, second), label=f"of {first} and {second}")
    axes.axhline(0, color=GREY, linewidth=0.4)
    axes.set_yscale("asinh", linear_width=_LINEAR_ZZ_MHZ / 2)
    axes.yaxis.set_major_locator(SymmetricalLogLocator(base=10, linthresh=_LINEAR_ZZ_MHZ))
    axes.minorticks_off()
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}".replace("-", "−"))
    axes.autoscale(axis="y")
    low, high = axes.get_ylim()
    axes.set(ylabel="ZZ (MHz)", ylim=(min(low, -_LINEAR_ZZ_MHZ), max(high, _LINEAR_ZZ_MHZ)))
    _legend_above(axes)


def _draw_path(grid: Any, times: RealArray, fluxes: RealArray) -> None:
    """Draw the pulse under each subplot, with time running down, and shade the range that it covers."""
    for axes in grid.flat:
        axes.axvspan(fluxes.min(), fluxes.max(), **_VISITED)
    for axes in grid[1]:
        axes.plot(fluxes, times, color=BLUE)
        axes.set(ylabel="time (ns)", ylim=(times[-1], 0))


def _legend_above(axes: Any) -> None:
    _, labels = axes.get_legend_handles_labels()
    columns = 3 if max(map(len, labels)) <= 6 else 2
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, handlelength=1, columnspacing=0.7, borderpad=0)
