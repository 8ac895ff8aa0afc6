"""Our own files of samples and of coefficients, each with a header that says what it holds."""

import io
import json
from typing import Any

import numpy as np

from hpcqc.commands.exports.verdict import Verdict
from hpcqc.job.job import Job
from hpcqc.job.schema.pulse import SETTLING_KEYS, LineTable
from hpcqc.job.starts.coefficients import pulse_arrays
from hpcqc.kernels.replay.drives import HeldDrive
from hpcqc.model.device.device import Device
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
    """Write a row for each sample: its time in ns, and each line's columns."""
    header = [RELEASE]
    if not job.problem.is_flux.all():
        header += [f"p/2pi and q/2pi in MHz, in the {_frame_text(job)}", _HAMILTONIAN]
    header += [
        *line_notes(job),
        f"hold each row from its time until the next, and the last until {held.duration:.15g} ns",
        *instrument_notes(job),
        *remarks,
    ]
    columns = {"time_ns": held.starts} | _line_columns(job, held)
    return table_text(header, np.column_stack(list(columns.values())), ",", ",".join(columns))


def _line_columns(job: Job, held: HeldDrive) -> dict[str, RealArray]:
    """Return each control's p/2π and q/2π in MHz by name; or a flux line's volts, or else its flux quanta."""
    columns = {}
    for control, (line, samples) in enumerate(zip(job.lines, held.values, strict=True)):
        if line.volts_per_flux:
            columns[f"volts{control}"] = samples.real * line.volts_per_flux
        elif line.is_flux:
            columns[f"flux{control}"] = samples.real
        else:
            columns[f"p{control}_mhz"] = samples.real / MHZ
            columns[f"q{control}_mhz"] = samples.imag / MHZ
    return columns


def npz(result: Result, verdict: Verdict) -> bytes:
    """Write a NumPy archive of the samples, the coefficients with their basis, and what both mean."""
    job = result.job
    held = verdict.held
    assert held is not None
    arrays: dict[str, Any] = {
        "time_ns": held.starts,
        **_sample_arrays(job, held),
        "duration_ns": held.duration,
        "rate_ghz": 1 / held.period,
        "rotation_ghz": _rotations_ghz(job),
        "coefficients": result.coefficients,
        "frame": _frame_text(job),
        "hamiltonian": _HAMILTONIAN,
        "hpcqc": __version__,
    }
    if notes := line_notes(job):
        arrays["lines"] = "; ".join(notes)
    if notes := instrument_notes(job):
        arrays["instrument"] = "; ".join(notes)
    if verdict.repeats:
        arrays["repeats"] = verdict.repeats
    arrays |= _code_arrays(job, held)
    if leftover := _leftover_notes(result):
        arrays["leftover"] = "; ".join(leftover)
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


def _sample_arrays(job: Job, held: HeldDrive) -> dict[str, Any]:
    """Return the samples and their units. With a flux line, the rows would have unlike units, so each has a name."""
    if not job.problem.is_flux.any():
        units = "p_mhz and q_mhz are p/2pi and q/2pi, held from each time_ns to the next; coefficients are in rad/ns"
        return {"p_mhz": held.values.real / MHZ, "q_mhz": held.values.imag / MHZ, "units": units}
    units = (
        "for control 0, flux0 is in flux quanta, volts0 in V, and p0_mhz and q0_mhz are p/2pi and q/2pi; each is held "
        f"from one time_ns to the next; coefficients are in {_coefficient_unit(job)}"
    )
    return {**_line_columns(job, held), "units": units}


def _code_arrays(job: Job, held: HeldDrive) -> dict[str, Any]:
    """Return the converters' codes: as one array if all lines have them and their sizes are in MHz, or else by line."""
    sizes = _code_sizes(job)
    codes = {}
    for control, size in sizes.items():
        samples = held.values[control]
        codes[control] = np.rint(np.array([samples.real, samples.imag]) / size).astype(np.int64)
    if len(sizes) == len(job.lines) and not job.problem.is_flux.any():
        return {"mhz_per_code": np.array(list(sizes.values())) / MHZ, "codes": np.stack(list(codes.values()), axis=1)}
    return {f"codes{control}": own[0] if job.lines[control].is_flux else own for control, own in codes.items()}


def _coefficient_unit(job: Job) -> str:
    is_flux = job.problem.is_flux
    if is_flux.all():
        return "flux quanta"
    return "rad/ns, or in flux quanta on a flux line" if is_flux.any() else "rad/ns"


def coefficients(result: Result, verdict: Verdict) -> bytes:
    """Write the coefficients in one column, below a header from which their basis can be read back."""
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
        f"coefficients in {_coefficient_unit(result.job)}, as {order}",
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
    return lines + _leftover_notes(result)


def _leftover_notes(result: Result) -> list[str]:
    score = result.saved.score
    if score is None or score.leftover_flux is None:
        return []
    return [
        f"the lines have to be at rest at the start. Up to {score.leftover_flux:.2e} flux quanta arrive after the end, "
        f"and turn a qubit by {score.leftover_phase_rad:.2e} rad, which no infidelity or free phase includes"
    ]


def repeat_notes(verdict: Verdict) -> list[str]:
    """Say which rows hold each line's own samples, where the lines' rates differ."""
    assert verdict.held is not None
    notes = []
    for control, count in enumerate(verdict.repeats):
        rate_ghz = 1 / (count * verdict.held.period)
        notes.append(
            f"control {control} has {rate_ghz:.12g} GS/s: its samples are the rows 0, {count}, {2 * count}, ..."
        )
    return notes


def line_notes(job: Job) -> list[str]:
    """Say what each line does, unless each qudit simply has its own drive."""
    if job.device is None or not job.device.listed_lines:
        return []
    notes = []
    for control, line in enumerate(job.device.lines):
        notes.append(f"control {control} is {line}")
        if line.is_flux:
            notes[-1] += f", and has no mixer. {_bias_text(job.device, control, job.lines[control])}"
        elif line.is_real:
            notes[-1] += ", and has no mixer: play p as it is"
    return notes


def _bias_text(device: Device, control: int, line: LineTable) -> str:
    """Say what a flux line's waveform adds to."""
    (index,) = device.lines[control].qudits
    text = f"It adds to the bias of {device.qudits[index].circuit.bias:.10g} flux quanta, which "
    if line.offset_volts is None:
        text += "you have to hold, as by the output's offset"
    else:
        text += f"the output's offset of {line.offset_volts:.10g} V holds"
    return f"{text}; one flux quantum is {line.volts_per_flux:.10g} V" if line.volts_per_flux else text


def synchronization_notes(job: Job) -> list[str]:
    """Say how several lines have to start, since their gate fails if the oscillators have run on since the last."""
    if job.problem.basis.controls == 1:
        return []
    return ["all lines start together, with their carriers' phases reset before each gate"]


def instrument_notes(job: Job) -> list[str]:
    """Say what the pulse already allows for, so that the laboratory does not correct it again."""
    notes = _by_line([_generator_text(line) for line in job.lines])
    names = {"delay_ns": "delay_ns", "iq_gain": "iq_gain", "iq_phase_deg": "iq_phase_deg"}
    names |= dict.fromkeys(SETTLING_KEYS, "settling")
    given = [name for key, name in names.items() if any(getattr(line, key) is not None for line in job.lines)]
    wiring = list(dict.fromkeys(given))
    if job.settings.instrument.crosstalk:
        wiring.append("crosstalk")
    if wiring:
        notes.append(f"it makes up for the job's {', '.join(wiring)}, so correct none of that again")
    sizes = _code_sizes(job)
    return notes + _by_line([_code_text(line, sizes.get(control)) for control, line in enumerate(job.lines)])


def _by_line(texts: list[str | None]) -> list[str]:
    """Return one note if it holds for all lines, and else a note for each line that has one."""
    if len(set(texts)) == 1:
        return [texts[0]] if texts[0] else []
    return [f"control {control}: {text}" for control, text in enumerate(texts) if text]


def _generator_text(line: LineTable) -> str | None:
    if line.rate_ghz is None:
        return None
    filters = []
    if line.bandwidth_ghz:
        filters.append(f"a Gaussian filter of {line.bandwidth_ghz} GHz")
    if line.response:
        filters.append("the job's measured response")
    response = " and ".join(filters) or "no filter"
    return f"made for {line.rate_ghz:.12g} GS/s and {response}, so load the samples as they are"


def _code_text(line: LineTable, size: float | None) -> str | None:
    if size is None:
        return None
    if line.volts_per_flux:
        code = f"{size * abs(line.volts_per_flux):.12g} V"
    else:
        code = f"{size:.12g} flux quanta" if line.is_flux else f"{size / MHZ:.12g} MHz"
    return f"{line.bits} bits, with one code for {code}"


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


def _code_sizes(job: Job) -> dict[int, float]:
    """Return what one code plays, in rad/ns or in flux quanta, for each control whose bits the job gives."""
    limits = job.problem.amplitude_limits
    if limits is None:
        return {}
    return {control: float(limits.quanta(line.bits)[control]) for control, line in enumerate(job.lines) if line.bits}
