"""A file of counts, with the waveforms that it names."""

import logging
import math
import os
import re
from pathlib import Path

import numpy as np

from hpcqc.job.job import Job
from hpcqc.job.readers.arrays import read_numpy, read_table
from hpcqc.job.readers.names import Stated
from hpcqc.job.readers.waveforms import is_waveform_name, notes_on, read_waveform
from hpcqc.job.starts.coefficients import waveform_table
from hpcqc.job.starts.start import channels_of, require_sane_peak
from hpcqc.model.pulse.splines import Recording
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.units import GHZ
from hpcqc.studies.calibration.counts import read_counts
from hpcqc.studies.calibration.experiment import Experiment, Measurements

_log = logging.getLogger(__name__)

_FRAME = re.compile(r"rotating frame at f = ([-\d.e+, ]+) ghz")
_SAME_GHZ = 1e-8
_PARTS = 8  # into which a step between the points of a curve is cut, if the job has no rate
_PERIODS = 1e-4, 1e4  # that a sample may last, in thousandths of the gate
_PRINTED = 1e-4  # how far times that were rounded for printing may put the rate off


def read_measurements(path: Path, job: Job) -> Measurements:
    waveforms: dict[str, Recording] = {}
    with located(path):
        rows, notes = read_counts(path, Stated("calibrate.count_columns", job.settings.calibrate.count_columns))
        for row in rows:
            if row.waveform not in waveforms:
                with located(f"line {row.line}: {row.waveform}"):
                    waveforms[row.waveform], own = _waveform(_found(row.waveform, path.parent), job)
                notes += [f"{row.waveform}: {note}" for note in own]
    for note in notes:
        _log.warning("%s: %s", path, note)
    experiments = tuple(Experiment(row.waveform, row.repeats, sum(row.counts)) for row in rows)
    return Measurements(experiments, waveforms, np.array([row.counts for row in rows]))


def _found(name: str, folder: Path) -> Path:
    """Windows writes backslashes, and a spreadsheet may keep the apostrophe that marks a cell as text."""
    for spelling in (name, name.removeprefix("'").replace("\\", "/")):
        if os.path.isfile(path := folder / spelling):  # noqa: PTH113 (never raises)
            return path
    raise InputError("there is no such waveform. Put it beside the counts, or give its path from their folder.")


def _waveform(path: Path, job: Job) -> tuple[Recording, list[str]]:
    """As held samples, and what the user should be told."""
    given, rate = read_numpy(path), job.settings.instrument.rate_ghz
    table = read_table(path, is_waveform_name) if given is None else waveform_table(given)
    _require_frame("\n".join(table.title).lower(), job)
    channels = channels_of(job.bases, job.settings.pulse)._replace(duration=None, period=1 / rate if rate else None)
    stated = Stated("calibrate.waveform_columns", job.settings.calibrate.waveform_columns)
    arrays = read_waveform(table, channels, stated, path)
    notes = notes_on(arrays) + require_sane_peak(arrays["samples"], job.problem)
    period = float(arrays["period"])
    _require_sane_period(period, job)
    period = 1 / rate if rate and math.isclose(period * rate, 1, rel_tol=_PRINTED) else period
    recording = Recording(arrays["samples"], period, bool(arrays["is_held"]))
    if recording.is_staircase:
        if rate and period != 1 / rate:
            notes.append(f"is taken to be played at its own {1 / period:.6g} GS/s, and not at the job's {rate:g}")
        return recording, notes
    period = 1 / rate if rate else period / _PARTS
    return Recording(recording.means(period, max(round(recording.duration / period), 1)), period, True), notes


def _require_sane_period(period: float, job: Job) -> None:
    """An experiment's length has nothing to do with the gate's, so only that of a sample betrays a wrong unit."""
    if not _PERIODS[0] < 1000 * period / job.bases.default.duration < _PERIODS[1]:
        raise InputError(
            f"a sample lasts {period:.3g} ns, which looks like a wrong unit. "
            "Give the times in ns, or name their unit in the header, as in time_us."
        )


def _require_frame(header: str, job: Job) -> None:
    """Our own files state theirs."""
    if job.device is None or not (found := _FRAME.search(header)):
        return
    stated = [float(one) for one in re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?", found[1])]
    own = [qudit.rotation / GHZ for qudit in job.device.qudits]
    if len(stated) in (1, len(own)) and not np.allclose(stated, own, rtol=0, atol=_SAME_GHZ):
        raise InputError(
            f"is in the frame at {found[1]} GHz, and the job in that at {', '.join(f'{one:.10g}' for one in own)} GHz. "
            "Give the result that it was planned for, or set system.rotation_ghz to the frame that it was played in."
        )
