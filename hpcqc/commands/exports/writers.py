"""Our own files of samples and of coefficients, each with a header that says what it holds."""

import io
import json
from typing import Any

import numpy as np

from hpcqc.commands.exports.verdict import Verdict
from hpcqc.job.job import Job
from hpcqc.job.starts.coefficients import pulse_arrays
from hpcqc.kernels.replay.drives import HeldDrive
from hpcqc.runtime.units import MHZ, RealArray
from hpcqc.runtime.version import RELEASE, __version__
from hpcqc.search.results.result import Result

_HAMILTONIAN = "H = drift + p*symmetric + i*q*antisymmetric for each control; for a qudit, p(a + a') + iq(a - a')"
_PHASES = (
    "the pulse makes diag(exp(i*theta))*gate, where a state's theta is the sum of its qudits' free phases; "
    "undo [0, theta] on a qubit by multiplying p + iq of its later pulses by exp(-i*theta)"
)


def table_text(comments: list[str], table: RealArray, delimiter: str = " ", column_names: str = "") -> bytes:
    """Write a table of numbers to full precision, below its comment lines and any line of names."""
    text = io.BytesIO()
    for comment in comments:
        text.write(f"# {comment}\n".encode())
    if column_names:
        text.write(f"{column_names}\n".encode())
    np.savetxt(text, table + 0.0, fmt="%.17g", delimiter=delimiter)  # Adding 0 turns −0 into 0.
    return text.getvalue()


def csv(job: Job, held: HeldDrive, remarks: list[str]) -> bytes:
    """Write a row for each sample: its time in ns, and each control's p/2π and q/2π in MHz."""
    header = [
        RELEASE,
        f"p/2pi and q/2pi in MHz, in the {_frame_text(job)}",
        _HAMILTONIAN,
        *line_notes(job),
        f"hold each row from its time until the next, and the last until {held.duration:.15g} ns",
        *instrument_notes(job),
        *remarks,
    ]
    columns = {"time_ns": held.starts}
    for control, (line, samples) in enumerate(zip(job.lines, held.values, strict=True)):
        if line.volts_per_flux:
            columns[f"volts{control}"] = samples.real * line.volts_per_flux
        elif line.is_flux:
            columns[f"flux{control}"] = samples.real
        else:
            columns[f"p{control}_mhz"] = samples.real / MHZ
            columns[f"q{control}_mhz"] = samples.imag / MHZ
    return table_text(header, np.column_stack(list(columns.values())), ",", ",".join(columns))


def npz(result: Result, verdict: Verdict) -> bytes:
    """Write a NumPy archive of the samples, the coefficients with their basis, and what both mean."""
    job = result.job
    held = verdict.held
    assert held is not None
    arrays: dict[str, Any] = {
        "time_ns": held.starts,
        "p_mhz": held.values.real / MHZ,
        "q_mhz": held.values.imag / MHZ,
        "duration_ns": held.duration,
        "rate_ghz": 1 / held.period,
        "rotation_ghz": _rotations_ghz(job),
        "coefficients": result.coefficients,
        "units": "p_mhz and q_mhz are p/2pi and q/2pi, held from each time_ns to the next; coefficients are in rad/ns",
        "frame": _frame_text(job),
        "hamiltonian": _HAMILTONIAN,
        "hpcqc": __version__,
    }
    if notes := line_notes(job):
        arrays["lines"] = "; ".join(notes)
    if notes := instrument_notes(job):
        arrays["instrument"] = "; ".join(notes)
    code_sizes = _code_sizes(job)
    if code_sizes is not None:
        arrays["mhz_per_code"] = code_sizes / MHZ
        arrays["codes"] = np.rint([held.values.real, held.values.imag] / code_sizes[:, None]).astype(np.int64)
    if result.phases:
        for qudit, phases in enumerate(result.phases):
            arrays[f"free_phases_{qudit}_rad"] = phases
        arrays["free_phases"] = _PHASES
    if verdict.miss:
        arrays["missed"] = verdict.miss.reason
    if verdict.unchecked:
        arrays["unchecked"] = verdict.unchecked
    if notes := synchronization_notes(job):
        arrays["synchronization"] = "; ".join(notes)
    for name, array in pulse_arrays(result.pulse).items():
        if name != "coefficients":
            arrays[f"basis_{name}"] = array

    archive = io.BytesIO()
    np.savez(archive, **arrays)
    return archive.getvalue()


def coefficients(result: Result, verdict: Verdict) -> bytes:
    """Write the coefficients in one column, in rad/ns, below a header from which their basis can be read back."""
    basis = result.pulse.basis
    if basis.is_held:
        order = "[control][p, q][sample], before rounding"
        basis_lines = [f"duration_ns = {basis.duration:.15g}, samples = {basis.splines}"]
    else:
        order = "[control][carrier][real, imaginary][spline]"
        basis_lines = [
            f"duration_ns = {basis.duration:.15g}, splines = {basis.splines}",
            f"carriers_ghz = {result.job.figures()['carriers_ghz']}",
        ]
    header = [
        f"coefficients in rad/ns, as {order}",
        f"in the {_frame_text(result.job)}",
        *basis_lines,
        *line_notes(result.job),
        *instrument_notes(result.job),
        *caveats(result, verdict),
        RELEASE,
    ]
    return table_text(header, result.coefficients)


def caveats(result: Result, verdict: Verdict) -> list[str]:
    """List the reasons why playing the pulse does not simply give the gate. Every export states them."""
    lines = []
    if verdict.miss:
        lines.append(f"GOAL MISSED: written because of --force, although {verdict.miss.reason}")
    if verdict.unchecked:
        lines.append(f"NOT CHECKED: {verdict.unchecked}")
    if result.phases:
        lines += [f"free phases (radians), by qudit and level: {json.dumps(result.phases)}", _PHASES]
    return lines


def line_notes(job: Job) -> list[str]:
    """Say what each line does, unless each qudit simply has its own drive."""
    if job.device is None or not job.device.listed_lines:
        return []
    notes = []
    for control, line in enumerate(job.device.lines):
        notes.append(f"control {control} is {line}")
        if line.is_real:
            notes[-1] += ", and has no mixer: play p as it is"
    return notes


def synchronization_notes(job: Job) -> list[str]:
    """Say how several lines have to start, since their gate fails if the oscillators have run on since the last."""
    if job.problem.basis.controls == 1:
        return []
    return ["all lines start together, with their carriers' phases reset before each gate"]


def instrument_notes(job: Job) -> list[str]:
    """Say what the pulse already allows for, so that the laboratory does not correct it again."""
    instrument = job.settings.instrument
    lines = []
    if instrument.rate_ghz:
        widths = [str(line.bandwidth_ghz or "none") for line in job.lines]
        if set(widths) != {"none"}:
            response = f"a Gaussian filter of {', '.join(widths if len(set(widths)) > 1 else widths[:1])} GHz"
        elif instrument.response:
            response = "the job's measured response"
        else:
            response = "no filter"
        lines.append(f"made for {instrument.rate_ghz:.12g} GS/s and {response}, so load the samples as they are")
    keys = ("delay_ns", "iq_gain", "iq_phase_deg")
    wiring = [key for key in keys if any(getattr(line, key) is not None for line in job.lines)]
    if instrument.crosstalk:
        wiring.append("crosstalk")
    if wiring:
        lines.append(f"it makes up for the job's {', '.join(wiring)}, so correct none of that again")
    code_sizes = _code_sizes(job)
    if code_sizes is not None:
        sizes_mhz = ", ".join(f"{size / MHZ:.12g}" for size in code_sizes)
        lines.append(f"{instrument.bits} bits, with one code for {sizes_mhz} MHz")
    return lines


def _rotations_ghz(job: Job) -> list[float]:
    """Return the frames of the lines; as the job states them, where each qudit has its own drive."""
    if job.device and job.device.listed_lines:
        return job.line_rotations_ghz
    return job.settings.system.rotation_ghz or []


def _frame_text(job: Job) -> str:
    rotations = ", ".join(f"{rotation:.10g}" for rotation in _rotations_ghz(job))
    if not rotations:
        return "frame of the job's matrices"
    return f"rotating frame at f = {rotations} GHz; the laboratory drive is 2p*cos(2*pi*f*t) - 2q*sin(2*pi*f*t)"


def _code_sizes(job: Job) -> RealArray | None:
    """Return the amplitude (C,) in rad/ns of one code of each control's converter, if the job gives its bits."""
    limits = job.problem.amplitude_limits
    bits = job.settings.instrument.bits
    return limits.quanta(bits) if limits and bits else None
