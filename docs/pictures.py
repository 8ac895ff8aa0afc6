"""Draws every picture of the manual, beside this file. `tools/docs pictures` runs it."""

import re
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np

import hpcqc
from hpcqc.runtime.files.canvas import BLUE, GREEN, GREY, GUIDE, ORANGE, corner_legend, drawing, trace
from hpcqc.runtime.units import GHZ, MHZ
from hpcqc.search.opening import forecast_of

DOCS = Path(__file__).parent
RANKS = 2 ** np.arange(11)


def solved(page, name):
    """The job that a page shows."""
    text = re.search(r"```toml\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)[1]
    return hpcqc.optimize(replace(hpcqc.Job.from_dict(tomllib.loads(text)), name=name))


def qutrit():
    return hpcqc.plot(solved("../README.md", "qutrit"))


def chip():
    return hpcqc.plot(solved("chips.md", "chip"))


def hessian():
    return hpcqc.plot(hpcqc.hessian(hpcqc.optimize(hpcqc.example("cnot")), epsilons=[1e-4, 1e-5, 1e-6, 1e-7]))


def concepts():
    result = solved("../README.md", "qutrit")
    times = np.linspace(0, result.pulse.basis.duration, 2000)
    with drawing("", 2.3) as figure:
        levels, pulse, spectrum = figure.subplots(1, 3, width_ratios=[1, 1.4, 1.2])
        roles = [("essential", BLUE, "-")] * 3 + [("guard", ORANGE, "-"), ("truncated", GREY, ":")]
        for level, (role, colour, style) in enumerate(roles):
            levels.hlines(level, 0, 1, colour, style, linewidth=1.5)
            levels.text(1.05, level, f"|{level}⟩ {role}", va="center", color=colour)
        for level, ghz in enumerate(result.job.device.qudits[0].transitions[:2] / GHZ):
            levels.annotate("", (0.1, level), (0.1, level + 1), arrowprops={"arrowstyle": "<->", "color": GREEN})
            levels.text(0.2, level + 0.5, f"{ghz:.2f} GHz", va="center", color=GREEN)
        levels.set(title="Levels", xlim=(0, 2))
        levels.axis("off")
        values = result.pulse(times)[0] / MHZ
        trace(pulse, times, values.real, BLUE, "p")
        trace(pulse, times, values.imag, ORANGE, "q")
        pulse.set(title="The pulse, in the rotating frame", xlabel="time (ns)", ylabel="MHz", xmargin=0)
        pulse.legend(loc="upper right", ncols=2)
        offsets = np.linspace(-0.5, 0.2, 700)
        sizes = np.abs(np.exp(-1j * GHZ * np.outer(offsets, times)) @ values)
        spectrum.plot(offsets, sizes / sizes.max(), color=GREEN)
        spectrum.set(title="Its two carriers", xlabel="from the rotating frame (GHz)", yticks=[], xmargin=0)
    return figure


def robust():
    job = hpcqc.example("robust-swap6")
    results = {"ordinary": hpcqc.optimize(job.updated({"robust.frequency_khz": None})), "robust": hpcqc.optimize(job)}
    (size,), times = job.settings.robust.frequency_khz, np.linspace(0, job.settings.target.duration_ns, 8000)
    with drawing("The SWAP of levels 0 and 6", 2.8) as figure:
        axes = figure.subplot_mosaic([["ordinary", "drift"], ["robust", "drift"]])
        for (name, result), colour in zip(results.items(), (ORANGE, BLUE), strict=True):
            trace(axes[name], times, result.pulse(times)[0].real / MHZ, colour)
            axes[name].set(ylabel=f"{name} p (MHz)", xmargin=0)
            curve = hpcqc.assess(result, {"robust.frequency_khz": size}, curves=True).drifts[0].curve
            axes["drift"].semilogy(list(curve), list(curve.values()), color=colour, label=name)
        axes["robust"].set_xlabel("time (ns)")
        axes["drift"].axhline(job.settings.target.max_infidelity, label="goal", **GUIDE)
        axes["drift"].axvspan(-size, size, color=GREEN, alpha=0.12, linewidth=0, label="range")
        axes["drift"].set(xlabel="frequency offset (kHz)", ylabel="infidelity", xlim=(-1.5 * size, 1.5 * size))
        corner_legend(axes["drift"])
    return figure


def flux_cz():
    return hpcqc.plot(hpcqc.optimize(hpcqc.example("flux-cz")))


def flux_robust():
    names = {"plain": "flux-cz", "robust": "robust-flux-cz"}
    size = 1e-3
    with drawing("A CZ by flux", 2.6) as figure:
        pulses, drift = figure.subplots(1, 2)
        for (label, name), colour in zip(names.items(), (ORANGE, BLUE), strict=True):
            result = hpcqc.optimize(hpcqc.example(name))
            times = np.linspace(0, result.pulse.basis.duration, 1000)
            trace(pulses, times, result.pulse(times)[0].real, colour)
            drifts = hpcqc.assess(result, {"robust.flux": size}, curves=True).drifts
            curve = next(row.curve for row in drifts if row.key == "flux")
            drift.semilogy(1e3 * np.array(list(curve)), list(curve.values()), color=colour, label=label)
        pulses.set(xlabel="time (ns)", ylabel="flux (Φ₀)", xmargin=0)
        drift.axhline(result.job.settings.target.max_infidelity, label="goal", **GUIDE)
        drift.axvspan(-1, 1, color=GREEN, alpha=0.12, linewidth=0, label="range")
        drift.set(xlabel="offset of the bias (mΦ₀)", ylabel="infidelity", xlim=(-1.5, 1.5))
        corner_legend(drift)
    return figure


def scaling():
    with drawing("A whole search's speed-up, by the model", 3.2) as figure:
        axes = figure.subplots()
        for name in ("swap63", "swap31", "chain-cnot"):
            forecast = forecast_of(hpcqc.example(name), 16)
            axes.plot(RANKS, [forecast.gain(count) for count in RANKS.tolist()], "o-", label=name)
        axes.plot(RANKS, RANKS, label="ideal", **GUIDE)
        axes.set(xlabel="ranks", ylabel="times as fast", xscale="log", yscale="log")
        axes.minorticks_off()
        axes.set_xticks(RANKS, map(str, RANKS))
        axes.set_yticks(RANKS[::2], map(str, RANKS[::2]))
        axes.legend()
    return figure


PICTURES = (qutrit, chip, hessian, concepts, robust, flux_cz, flux_robust, scaling)

if __name__ == "__main__":
    for draw in PICTURES:
        draw().save(DOCS / f"{draw.__name__}.png", overwrite=True)
