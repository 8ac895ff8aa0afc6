"""A result as a notebook shows it: its figures, and its pulse."""

import base64
from html import escape

from hpcqc.runtime.files.canvas import SAMPLES_PER_PERIOD, corner_legend, drawing
from hpcqc.search.results.record import Record
from hpcqc.search.results.text import pulse_lines
from hpcqc.search.results.traces import Unit, trace_parts

_MOST_CONTROLS = 4
_MOST_SAMPLES = 100_000


def as_html(record: Record) -> str:
    cell = '<td style="text-align: left; white-space: pre">{}</td>'.format
    rows = "".join(
        f"<tr>{cell(escape(label))}{cell(escape(value))}</tr>" for label, value in pulse_lines(record.summary())
    )
    picture = base64.b64encode(_picture(record)).decode()
    return f'<img alt="The pulse" width="640" src="data:image/png;base64,{picture}"><table>{rows}</table>'


def _picture(record: Record) -> bytes:
    times, samples = record.job.problem.signal.overview(record.coefficients, SAMPLES_PER_PERIOD, _MOST_SAMPLES)
    shown = samples[:_MOST_CONTROLS]
    with drawing(record.job.name, 0.8 + 1.1 * len(shown)) as figure:
        all_axes = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
        for control, (axes, values) in enumerate(zip(all_axes, shown, strict=True)):
            line = record.job.lines[control]
            unit = Unit.of(line)
            trace_parts(axes, times, values / unit.size, line)
            axes.set(ylabel=f"control {control} ({unit.symbol})", xmargin=0)
            corner_legend(axes)
        all_axes[-1].set_xlabel("time (ns)")
    return bytes(figure.image("png"))
