"""Figures as a person reads them, after a command or in Python."""

import io
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

Figures = Mapping[str, Any]

_LINES = {
    "status": ("status", "{}"),
    "infidelity": ("infidelity", "{:.6e}  by an independent simulation"),
    "max_infidelity": ("  the goal", "{:g}"),
    "worst_state_infidelity": ("  from the worst state", "{:.3e}"),
    "coherent_infidelity": ("  without losses", "{:.3e}"),
    "max_coherent_infidelity": ("  the goal for that", "{:g}"),
    "noise_infidelity": ("  of which noise", "{:.3e}"),
    "infidelity_unrounded": ("  before rounding", "{:.3e}"),
    "infidelity_more_levels": ("  with more levels", "{:.3e}"),
    "worst_infidelity": ("  on the worst device", "{:.3e}"),
    "worst_case": ("  which is off by", "{}"),
    "worst_more_levels": ("  with both", "{:.3e}"),
    "held_share": ("  the goal holds over", "{:.0%} of each range"),
    "phases": ("free phases", "{} rad, by qudit and level, for software to undo"),
    "expectation": ("expectation", "{:.9g}"),
    "weyl_coordinates": ("Weyl coordinates", "{0[0]:.4f}, {0[1]:.4f}, {0[2]:.4f} times π; --json has the gate"),
    "smooth_infidelity": ("  of the smooth pulse", "{:.6e}"),
    "whole_samples_infidelity": ("  as whole samples", "{:.6e}"),
    "guard_population": ("guard population", "{:.3e}  the peak leakage on the way"),
    "worst_guard_population": ("  within the ranges", "{:.3e}"),
    "amplitude_mhz": ("amplitude", "{:.4f} MHz"),
    "amplitude": ("  without a unit", "{:.6g}"),
    "leftover_flux": ("left after the gate", "{:.2e} flux quanta, which no infidelity includes"),
    "leftover_phase_rad": ("  it turns a qubit by", "{:.2e} rad, until the lines have settled"),
    "modulus_mhz": ("modulus", "{:.4f} MHz"),
    "peak_flux": ("peak flux", "{:.4f} flux quanta"),
    "objective": ("objective", "{:.6e}"),
    "discrete_infidelity": ("  grid infidelity", "{:.6e}"),
    "guard_penalty": ("  leakage penalty", "{:.6e}"),
    "tikhonov": ("  Tikhonov term", "{:.6e}"),
    "smoothness": ("  smoothness term", "{:.6e}"),
    "loss": ("  first-order loss", "{:.6e}"),
    "gradient_norm": ("gradient's norm", "{}"),
    "gradient_error": ("  against differences", "{:.1e} relative"),
    "duration_ns": ("duration", "{:g} ns"),
    "states": ("states", "{:,} in the search"),
    "steps": ("time steps", "{:,}"),
    "decoherence": ("decoherence", "{} in the search"),
    "splines": ("splines", "{} for each carrier"),
    "rate_ghz": ("sampled and held at", "{:g} GHz"),
    "line_rates_ghz": ("sampled and held at", "{} GHz, by line"),
    "samples": ("samples", "{:,}"),
    "iterations": ("iterations", "{:,}"),
    "newton_steps": ("  Newton steps", "{:,}"),
    "evaluations": ("evaluations", "{:,}"),
    "optimizer": ("optimizer", "{}"),
    "seconds": ("seconds", "{:.2f}"),
    "ranks": ("ranks", "{}"),
    "layout": (
        "  work split",
        "{0[members]} × {0[windows]} × {0[columns]} × {0[rows]}, by devices, time, columns and rows",
    ),
}
_CAUSES = {
    "infidelity_as_solved": "none: the model as solved",
    "infidelity": "none: the model as solved",
    "infidelity_unrounded": "the same, before rounding",
    "coherent_infidelity": "the same, without losses",
    "noise_infidelity": "the noise alone",
    "infidelity_t1": "T1 alone",
    "infidelity_t2": "T2's pure dephasing alone",
    "worst_state_infidelity": "the worst initial state",
    "infidelity_more_levels": "more levels",
    "infidelity_without_rwa": "counter-rotating terms",
    "infidelity_transmon": "the transmon with this spectrum",
    "worst_infidelity": "the worst device in the ranges",
    "worst_more_levels": "the same, with more levels",
}


def aligned(pairs: Sequence[tuple[str, object]]) -> str:
    return "\n".join(f"{label:<24}{value}" for label, value in pairs)


def table(rows: Sequence[Figures], formats: Mapping[str, str]) -> str:
    """A plain table with a column for each key of `formats`. No line is wrapped, since logs keep it too."""
    from rich.console import Console
    from rich.table import Table

    grid = Table(*formats, box=None, pad_edge=False)
    for row in rows:
        grid.add_row(*(_cell(row, key, form) for key, form in formats.items()))
    text = io.StringIO()
    Console(file=text, width=10**6, force_terminal=False, force_jupyter=False, markup=False, emoji=False).print(grid)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def _cell(row: Figures, key: str, form: str) -> str:
    if key not in row:
        return "-"
    text = form.format(row[key])
    return text if text.isprintable() else repr(text)


def pulse_lines(figures: Figures) -> list[tuple[str, str]]:
    """Labels and values, for a result, an evaluation or an export."""
    from hpcqc.model.device.parameters import described

    shown = {key: value for key, value in figures.items() if key not in ("tikhonov", "smoothness", "loss") or value}
    if "layout" in figures and math.prod(figures["layout"].values()) == 1:
        del shown["layout"]
    if "worst_case" in figures:
        shown["worst_case"] = described(figures["worst_case"])
    if "phases" in figures:
        shown["phases"] = [[round(phase, 6) for phase in qudit] for qudit in figures["phases"]]
    if "gradient" in figures:
        unit = "unit of the coefficients" if "peak_flux" in figures else "rad/ns"
        shown["gradient_norm"] = f"{math.hypot(*figures['gradient']):.6e} per {unit}"
    if _has_only_flux(figures):
        shown.pop("amplitude_mhz", None)
    lines = [(label, form.format(shown[key])) for key, (label, form) in _LINES.items() if key in shown]
    if "fit" in figures:
        lines += _fit_lines(figures["fit"])
    return lines + [("wrote", name) for name in figures.get("files", ())]


def _has_only_flux(figures: Figures) -> bool:
    return "peak_flux" in figures and not figures.get("amplitude_mhz")


def pulse_text(figures: Figures) -> str:
    text = aligned(pulse_lines(figures))
    if "durations" in figures:
        columns = {"duration_ns": "{:g}", "met": "{}", "infidelity": "{:.2e}", "iterations": "{}"}
        text += "\n\n" + table(figures["durations"], columns)
    return text


def _each(key: str, values: Any) -> list[tuple[str, Any]]:
    """A key's one value or its list, each under its own label, and without those that are None."""
    if isinstance(values, list):
        return [(f"  {key}[{index}]", value) for index, value in enumerate(values) if value is not None]
    return [] if values is None else [(f"  {key}", values)]


def _fit_lines(fit: Figures) -> list[tuple[str, str]]:
    chi_squared = fit["chi2_per_degree"]
    quality = "too few counts to test" if chi_squared is None else f"χ² per degree {chi_squared:.3g}"
    headline = f"{quality}, of {fit['experiments']:,} experiments"
    if fit["doubts"]:
        headline += "; in doubt"
    lines = [("fit", headline)]
    estimates = {key: entry for key, entry in fit.items() if isinstance(entry, Mapping)}
    for key, estimate in estimates.items():
        values = _each(key, estimate["value"])
        errors = _each(key, estimate["error"])
        for (label, value), (_, error) in zip(values, errors, strict=True):
            digits = max(1 - math.floor(math.log10(error)), 0)  # so that the error shows two
            lines.append((label, f"{value:+.{digits}f} ± {error:.{digits}f}"))
    return lines


def plan_text(figures: Figures) -> str:
    experiments = f"{figures['experiments']}, of {figures['shots']:,} shots and {figures['waveforms']} waveforms"
    lines = [
        ("experiments", experiments),
        ("the longest", f"{figures['longest_ns']:,.0f} ns"),
        ("expected errors", f"which cost the pulse about {figures['error_infidelity']:.1e}"),
    ]
    for key, errors in figures["errors"].items():
        lines += [(label, f"± {error:.2g}") for label, error in _each(key, errors)]
    if figures["files"]:
        lines.append(("wrote", f"{figures['files'][0]}, and the waveforms beside it"))
    lines.append(
        ("next", f"add the counts to it, as the columns n0 to n{figures['states'] - 1}, for `hpcqc calibrate`")
    )
    return aligned(lines)


def assessment_text(figures: Figures) -> str:
    goal = figures["max_infidelity"]
    columns = {"cause": "{}", "infidelity": "{:.3e}", "the goal": "{}", "is lost at": "{}"}
    lines = [
        table(_cause_rows(figures) + _drift_rows(figures), columns),
        "",
        f"The goal is {goal:g}, and is {figures['status']}.",
    ]
    if "no_transmon" in figures:
        lines.append(f"Note: {figures['no_transmon']}.")
    if figures.get("infidelity_without_rwa", 0) > goal and figures["status"] == "met":
        lines.append("To hold it with the counter-rotating terms too, solve again without system.rotating_wave.")
    if "fit" in figures:
        lines += figures["fit"]["doubts"]
    return "\n".join(lines)


def _assessed(cause: str, infidelity: float, figures: Figures) -> dict[str, Any]:
    verdict = "holds" if infidelity <= figures["max_infidelity"] else "is lost"
    return {"cause": cause, "infidelity": infidelity, "the goal": verdict}


def _cause_rows(figures: Figures) -> list[dict[str, Any]]:
    causes = {key: cause for key, cause in _CAUSES.items() if key in figures}
    if "infidelity_as_solved" in figures:
        causes["infidelity"] = "what --set adds"
    rows = []
    for key, cause in causes.items():
        row = _assessed(cause, figures[key], figures)
        # Where the worst state has to meet the goal, the mean over the states says nothing.
        if "worst_state_infidelity" in figures and key in ("infidelity_as_solved", "infidelity", "coherent_infidelity"):
            row |= {"cause": f"{cause}, in the mean", "the goal": "-"}
        rows.append(row)
    return rows


def _drift_rows(figures: Figures) -> list[dict[str, Any]]:
    rows = []
    for drift in figures["drifts"]:
        name = drift["key"]
        if isinstance(figures["tolerances"][name], list):
            name += f"[{drift['number']}]"
        row = _assessed(f"{name} ±{drift['offset']:g}", drift["infidelity"], figures)
        if drift["tolerance"] is None:
            row["is lost at"] = "never"
        else:
            row["is lost at"] = f"±{drift['tolerance']:.3g}" if drift["tolerance"] else "0"
        rows.append(row)
    return rows


def hessian_text(figures: Figures) -> str:
    lines: list[tuple[str, object]] = [("status", figures["status"])]
    if "eigenvalues" not in figures:
        return aligned([*lines, ("columns", f"{figures['columns_done']:,} of {figures['columns']:,}")])
    lines.append(("coefficients", figures["coefficients"]))
    if figures["table"]:
        lines.append(("epsilon", f"{figures['epsilon']:g}, which has the least asymmetry"))
    else:
        lines.append(("Gauss-Newton leaves out", figures["leaves_out"]))
    values = figures["eigenvalues"]
    after = figures["gap_after"]
    free = f"{figures['free']} coefficients; {figures['free_negative']} negative"
    if figures["free_eigenvalues"]:
        free += f", the least {figures['free_eigenvalues'][-1]:.3g}"
    lines += [
        ("eigenvalues", f"{values[0]:.4g} to {values[-1]:.3g}; {figures['negative']} negative"),
        ("largest gap", f"after {after}: from {values[after - 1]:.4g} to {values[after]:.3g}"),
        ("free of the bounds", free),
        ("seconds", f"{figures['seconds']:.2f}"),
        ("ranks", f"{figures['ranks']}, in groups of {figures['ranks_per_group']}"),
    ]
    if not figures["table"]:
        return aligned(lines)
    columns = {"epsilon": "{:g}", "symmetric_norm": "{:.4e}", "antisymmetric_norm": "{:.2e}"}
    return f"{aligned(lines)}\n\n{table(figures['table'], columns)}"


def varied_keys(rows: Sequence[Figures]) -> list[str]:
    """The job keys that a campaign's rows have, in order. Only those have a dot in their name."""
    return list(dict.fromkeys(key for row in rows for key in row if "." in key))


def campaign_text(figures: Figures) -> str:
    rows = figures["cases"]
    columns = dict.fromkeys(["name", *varied_keys(rows), "status"], "{}")
    columns |= {
        "infidelity": "{:.2e}",
        "guard_population": "{:.2e}",
        "amplitude_mhz": "{:.3f}",
        "peak_flux": "{:.4f}",
        "seconds": "{:.2f}",
        "iterations": "{}",
    }
    if not any("peak_flux" in row for row in rows):
        del columns["peak_flux"]
    elif not any(row.get("amplitude_mhz") for row in rows):
        del columns["amplitude_mhz"]
    counts = Counter(row["status"] for row in rows)
    return table(rows, columns) + "\n\n" + ", ".join(f"{count} {status}" for status, count in counts.items())
