"""The figure of a campaign: infidelity and time against each key that varied."""

from typing import Any, cast

from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files.canvas import BLUE, ORANGE, Drawing, drawing
from hpcqc.search.results.text import varied_keys
from hpcqc.studies.campaign.cases import as_text
from hpcqc.studies.campaign.folder import Folder

_MOST_KEYS, _MOST_SERIES = 4, 6


def plot_campaign(folder: Folder) -> Drawing:
    every = folder.rows()
    rows = [row for row in every if "infidelity" in row]
    if not rows:
        raise InputError(f"{folder.path}: no case has finished yet. Run the campaign first.")
    keys = [key for key in varied_keys(rows) if len({as_text(row.get(key)) for row in rows}) > 1][:_MOST_KEYS] or [
        "name"
    ]
    met = sum(row["status"] == "met" for row in rows)
    with drawing(
        f"{folder.path.resolve().name}: {met} of {len(every)} cases met their goal; × marks the others", 4.2
    ) as figure:
        grid = figure.subplots(2, len(keys), sharex="col", sharey="row", squeeze=False)
        for key, (upper, lower) in zip(keys, grid.T, strict=True):
            _scatter(upper, lower, rows, key, keys)
        grid[0, 0].set_ylabel("infidelity")
        grid[1, 0].set_ylabel("seconds")
    return cast(Drawing, figure)


def _scatter(upper: Any, lower: Any, rows: list[dict[str, Any]], key: str, keys: list[str]) -> None:
    places = [row.get(key, "default") for row in rows]
    if not all(type(place) in (int, float) for place in places):
        labels = list(dict.fromkeys(map(as_text, places)))
        places = [labels.index(as_text(place)) for place in places]
        lower.set_xticks(
            range(len(labels)), [label[:20] for label in labels], rotation=45, ha="right", parse_math=False
        )
    elif all(type(place) is int for place in places):
        lower.locator_params(axis="x", integer=True)
    others = [other for other in keys if other not in (key, "start.seed", "name")]
    series = [
        ", ".join(f"{other.partition('.')[2]} {as_text(row.get(other))[:20]}" for other in others) for row in rows
    ]
    series = series if len(set(series)) <= _MOST_SERIES else [""] * len(rows)
    for number, name in enumerate(dict.fromkeys(series)):
        own = [k for k in range(len(rows)) if series[k] == name]
        has_met = any(rows[k]["status"] == "met" for k in own)
        missed = "not met" if not name else None if has_met else name  # Each series has one entry in the legend.
        for is_met, marker, label in ((True, "o", name or "met"), (False, "x", missed)):
            chosen = [k for k in own if (rows[k]["status"] == "met") == is_met]
            colour = f"C{number}" if name else BLUE if is_met else ORANGE
            for axes, figure in ((upper, "infidelity"), (lower, "seconds")) if chosen else ():
                heights = [max(rows[k][figure], 1e-16) for k in chosen]
                axes.semilogy([places[k] for k in chosen], heights, marker, color=colour, label=label, alpha=0.7)
    for text in upper.legend(frameon=True).get_texts() if upper.get_legend_handles_labels()[0] else ():
        text.set_parse_math(False)
    lower.set_xlabel(key, parse_math=False)
