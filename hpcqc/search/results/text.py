"""Figures as a person reads them, after a command or in Python."""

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
    "modulus_mhz": ("modulus", "{:.4f} MHz"),
    "objective": ("objective", "{:.6e}"),
    "discrete_infidelity": ("  grid infidelity", "{:.6e}"),
    "guard_penalty": ("  leakage penalty", "{:.6e}"),
    "tikhonov": ("  Tikhonov term", "{:.6e}"),
    "smoothness": ("  smoothness term", "{:.6e}"),
    "loss": ("  first-order loss", "{:.6e}"),
    "gradient_norm": ("gradient's norm", "{:.6e} per rad/ns"),
    "gradient_error": ("  against differences", "{:.1e} relative"),
    "duration_ns": ("duration", "{:g} ns"),
    "states": ("states", "{:,} in the search"),
    "steps": ("time steps", "{:,}"),
    "decoherence": ("decoherence", "{} in the search"),
    "splines": ("splines", "{} for each carrier"),
    "rate_ghz": ("sampled and held at", "{:g} GHz"),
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
_CELLS = {"infidelity": "{:.2e}", "guard_population": "{:.2e}", "amplitude_mhz": "{:.3f}", "seconds": "{:.2f}"}


def aligned(pairs: Sequence[tuple[str, object]]) -> str:
    return "\n".join(f"{label:<24}{value}" for label, value in pairs)


def table(rows: Sequence[Figures], formats: Mapping[str, str]) -> str:
    def cell(row: Figures, key: str) -> str:
        text = formats[key].format(row[key]) if key in row else "-"
        return text if text.isprintable() else repr(text)

    lines = [list(formats), *([cell(row, key) for key in formats] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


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
        shown["gradient_norm"] = sum(entry**2 for entry in figures["gradient"]) ** 0.5
    lines = [(label, form.format(shown[key])) for key, (label, form) in _LINES.items() if key in shown]
    lines += _fit_lines(figures["fit"]) if "fit" in figures else []
    return lines + [("wrote", name) for name in figures.get("files", ())]


def pulse_text(figures: Figures) -> str:
    text = aligned(pulse_lines(figures))
    if "durations" in figures:
        columns = {"duration_ns": "{:g}", "met": "{}", "infidelity": "{:.2e}", "iterations": "{}"}
        text += "\n\n" + table(figures["durations"], columns)
    return text


def _each(key: str, values: Any) -> list[tuple[str, Any]]:
    """A key's one value or its list, each under its own name, and without those that are None."""
    named = [(f"{key}[{k}]", one) for k, one in enumerate(values)] if isinstance(values, list) else [(key, values)]
    return [(f"  {name}", value) for name, value in named if value is not None]


def _fit_lines(fit: Figures) -> list[tuple[str, str]]:
    quality = (
        "too few counts to test" if fit["chi2_per_degree"] is None else f"χ² per degree {fit['chi2_per_degree']:.3g}"
    )
    lines = [("fit", f"{quality}, of {fit['experiments']:,} experiments" + "; in doubt" * bool(fit["doubts"]))]
    for key, own in ((key, own) for key, own in fit.items() if isinstance(own, Mapping)):
        for (name, value), (_, error) in zip(_each(key, own["value"]), _each(key, own["error"]), strict=True):
            digits = max(1 - math.floor(math.log10(error)), 0)
            lines.append((name, f"{value:+.{digits}f} ± {error:.{digits}f}"))
    return lines


def plan_text(figures: Figures) -> str:
    errors = [(name, f"± {one:.2g}") for key, own in figures["errors"].items() for name, one in _each(key, own)]
    return aligned(
        [
            (
                "experiments",
                f"{figures['experiments']}, of {figures['shots']:,} shots and {figures['waveforms']} waveforms",
            ),
            ("the longest", f"{figures['longest_ns']:,.0f} ns"),
            ("expected errors", f"which cost the pulse about {figures['error_infidelity']:.1e}"),
            *errors,
            *(("wrote", f"{plan}, and the waveforms beside it") for plan in figures["files"][:1]),
            ("next", f"add the counts to it, as the columns n0 to n{figures['states'] - 1}, for `hpcqc calibrate`"),
        ]
    )


def assessment_text(figures: Figures) -> str:
    causes = {
        "infidelity_as_solved": "none: the model as solved",
        "infidelity": "what --set adds" if "infidelity_as_solved" in figures else "none: the model as solved",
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
    rows = [{"cause": cause, "infidelity": figures[key]} for key, cause in causes.items() if key in figures]
    counts = Counter(drift["key"] for drift in figures["drifts"])
    for drift in figures["drifts"]:
        name = drift["key"] + f"[{drift['number']}]" * (counts[drift["key"]] > 1)
        lost = {None: "never", 0.0: "0"}.get(drift["tolerance"]) or f"±{drift['tolerance']:.3g}"
        rows.append({"cause": f"{name} ±{drift['offset']:g}", "infidelity": drift["infidelity"], "is lost at": lost})
    for row in rows:
        row["the goal"] = "holds" if row["infidelity"] <= figures["max_infidelity"] else "is lost"
    if "worst_state_infidelity" in figures:  # That has to meet the goal, and the mean over the states says nothing.
        for row, key in zip(rows, (key for key in causes if key in figures), strict=False):
            if key in ("infidelity_as_solved", "infidelity", "coherent_infidelity"):
                row |= {"cause": f"{row['cause']}, in the mean", "the goal": "-"}
    columns = {"cause": "{}", "infidelity": "{:.3e}", "the goal": "{}", "is lost at": "{}"}
    remark = f"\nNote: {figures['no_transmon']}." if "no_transmon" in figures else ""
    if figures.get("infidelity_without_rwa", 0) > figures["max_infidelity"] and figures["status"] == "met":
        remark += "\nTo hold it with the counter-rotating terms too, solve again without system.rotating_wave."
    remark += "".join(f"\n{doubt}" for doubt in figures.get("fit", {}).get("doubts", ()))
    return f"{table(rows, columns)}\n\nThe goal is {figures['max_infidelity']:g}, and is {figures['status']}.{remark}"


def hessian_text(figures: Figures) -> str:
    lines: list[tuple[str, object]] = [("status", figures["status"])]
    if "eigenvalues" not in figures:
        return aligned([*lines, ("columns", f"{figures['columns_done']:,} of {figures['columns']:,}")])
    values, free, after = figures["eigenvalues"], figures["free_eigenvalues"], figures["gap_after"]
    least_free = f", the least {free[-1]:.3g}" if free else ""
    lines += [
        ("coefficients", figures["coefficients"]),
        ("epsilon", f"{figures['epsilon']:g}, which has the least asymmetry")
        if figures["table"]
        else ("Gauss-Newton leaves out", figures["leaves_out"]),
        ("eigenvalues", f"{values[0]:.4g} to {values[-1]:.3g}; {figures['negative']} negative"),
        ("largest gap", f"after {after}: from {values[after - 1]:.4g} to {values[after]:.3g}"),
        ("free of the bounds", f"{figures['free']} coefficients; {figures['free_negative']} negative{least_free}"),
        ("seconds", f"{figures['seconds']:.2f}"),
        ("ranks", f"{figures['ranks']}, in groups of {figures['ranks_per_group']}"),
    ]
    columns = {"epsilon": "{:g}", "symmetric_norm": "{:.4e}", "antisymmetric_norm": "{:.2e}"}
    return aligned(lines) + ("\n\n" + table(figures["table"], columns) if figures["table"] else "")


def varied_keys(rows: Sequence[Figures]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row if "." in key))


def campaign_text(figures: Figures) -> str:
    rows = figures["cases"]
    columns = dict.fromkeys(["name", *varied_keys(rows), "status"], "{}") | _CELLS | {"iterations": "{}"}
    counts = Counter(row["status"] for row in rows)
    return table(rows, columns) + "\n\n" + ", ".join(f"{count} {status}" for status, count in counts.items())
