"""The figure of a campaign: infidelity and time against each key that varied."""

from typing import Any, cast

from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files.canvas import BLUE, ORANGE, Drawing, drawing
from hpcqc.search.results.text import varied_keys
from hpcqc.studies.campaign.cases import as_text
from hpcqc.studies.campaign.folder import Folder

Row = dict[str, Any]  # a case's name, varied keys and figures

_LABEL_LENGTH = 20


def plot_campaign(folder: Folder) -> Drawing:
    """Draw a column for each of the first four keys that vary, with the infidelity above and the time below."""
    all_rows = folder.rows()
    rows = [row for row in all_rows if "infidelity" in row]
    if not rows:
        raise InputError(f"{folder.path}: no case has finished yet. Run the campaign first.")
    varying = [key for key in varied_keys(rows) if len({as_text(row.get(key)) for row in rows}) > 1]
    keys = varying[:4] or ["name"]

    met = sum(row["status"] == "met" for row in rows)
    title = f"{folder.path.resolve().name}: {met} of {len(all_rows)} cases met their goal; × marks the others"
    with drawing(title, 4.2) as figure:
        grid = figure.subplots(2, len(keys), sharex="col", sharey="row", squeeze=False)
        for key, (upper, lower) in zip(keys, grid.T, strict=True):
            other_keys = [other for other in keys if other not in (key, "start.seed", "name")]
            _draw_column(upper, lower, rows, key, other_keys)
        grid[0, 0].set_ylabel("infidelity")
        grid[1, 0].set_ylabel("seconds")
    return cast(Drawing, figure)


def _draw_column(upper: Any, lower: Any, rows: list[Row], key: str, other_keys: list[str]) -> None:
    positions = _set_up_x_axis(lower, rows, key)

    def draw(cases: list[int], marker: str, colour: str, label: str | None) -> None:
        x = [positions[case] for case in cases]
        for axes, column in ((upper, "infidelity"), (lower, "seconds")):
            y = [max(rows[case][column], 1e-16) for case in cases]
            axes.semilogy(x, y, marker, color=colour, label=label, alpha=0.7)

    for number, (name, cases) in enumerate(_series(rows, other_keys).items()):
        met = [case for case in cases if rows[case]["status"] == "met"]
        missed = [case for case in cases if rows[case]["status"] != "met"]
        if met:
            draw(met, "o", f"C{number}" if name else BLUE, name or "met")
        if missed and name:
            draw(missed, "x", f"C{number}", None if met else name)  # A named series has one entry in the legend.
        elif missed:
            draw(missed, "x", ORANGE, "not met")

    _, labels = upper.get_legend_handles_labels()
    if labels:
        for text in upper.legend(frameon=True).get_texts():
            text.set_parse_math(False)


def _set_up_x_axis(axes: Any, rows: list[Row], key: str) -> list[Any]:
    """Label the axis for this key, and return each case's position on it. Each value that is no number gets a tick."""
    axes.set_xlabel(key, parse_math=False)
    values = [row.get(key, "default") for row in rows]
    types = {type(value) for value in values}
    if types == {int}:
        axes.locator_params(axis="x", integer=True)
    if types <= {int, float}:
        return values
    texts = [as_text(value) for value in values]
    ticks = list(dict.fromkeys(texts))
    labels = [tick[:_LABEL_LENGTH] for tick in ticks]
    axes.set_xticks(range(len(ticks)), labels, rotation=45, ha="right", parse_math=False)
    return [ticks.index(text) for text in texts]


def _series(rows: list[Row], keys: list[str]) -> dict[str, list[int]]:
    """Group the cases' numbers by their values of these keys. More than six series become one without a name."""
    series: dict[str, list[int]] = {}
    for case, row in enumerate(rows):
        parts = [f"{key.partition('.')[2]} {as_text(row.get(key))[:_LABEL_LENGTH]}" for key in keys]
        series.setdefault(", ".join(parts), []).append(case)
    if len(series) > 6:
        return {"": list(range(len(rows)))}
    return series
