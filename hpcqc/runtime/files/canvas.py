"""A figure that needs no display, in a style fit for a paper."""

import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from hpcqc.runtime.files import pictures
from hpcqc.runtime.units import RealArray
from hpcqc.runtime.version import RELEASE

_DOTS_ACROSS_PAGE = 1500
SAMPLES_PER_PERIOD = 16  # of a pulse that is drawn

# From Okabe and Ito's palette, which readers with colour blindness can tell apart.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREEN = "#009E73"
GREY = "#555555"
GUIDE: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 0.7}  # the style of a limit or a goal
_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 0.9,
    "lines.markersize": 3.5,
    "legend.frameon": False,
    "legend.fontsize": 7,
    "pdf.fonttype": 42,
    "savefig.dpi": 170,
}


class Drawing(Figure):
    """A Matplotlib figure, which shows itself in a notebook."""

    def image(self, form: str) -> bytes:
        """Return the figure as a file of the format "png", "pdf" or "svg"."""
        image = io.BytesIO()
        creator_key = "Software" if form == "png" else "Creator"
        with _styled():
            self.savefig(image, format=form, metadata={creator_key: RELEASE})
        return image.getvalue()

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the figure. Without `overwrite`, only an unchanged picture by hpcqc is replaced."""
        target = Path(path)
        pictures.write(target, self.image(pictures.format_of(target)), overwrite)

    def _repr_png_(self) -> bytes:
        return self.image("png")


@contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


@contextmanager
def drawing(title: str, height: float) -> Iterator[Any]:
    """Give a `Drawing` of a page's width and this height in inches. What is drawn inside has our style."""
    with _styled():
        figure = Drawing(figsize=(7.5, height), layout="constrained")
        figure.suptitle(title, parse_math=False, fontsize=10)
        yield figure


def trace(axes: Any, x: RealArray, y: RealArray, color: str, label: str | None = None) -> None:
    """Draw y against x. A line with more wiggles than the page has dots is drawn as the band that it fills."""
    if len(x) <= 8 * _DOTS_ACROSS_PAGE:
        axes.plot(x, y, color=color, label=label, linewidth=0.6, alpha=0.85)
        return
    starts = np.linspace(0, len(x), _DOTS_ACROSS_PAGE, endpoint=False).astype(int)
    low = np.minimum.reduceat(y, starts)
    high = np.maximum.reduceat(y, starts)
    axes.fill_between(x[starts], low, high, color=color, label=label, alpha=0.5, linewidth=0.3)


def corner_legend(axes: Any) -> None:
    """Put the legend in one row above the right corner, where it hides no data."""
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=5, handlelength=1.2, columnspacing=0.7, borderpad=0)
