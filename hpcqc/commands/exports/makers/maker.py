"""A maker's format, and what every maker's files have in common.

The laboratory drive is 2·Re((p + iq)·e^{iωt}). Each maker's oscillator turns I + iQ by e^{+iωt} too, so I is p and
Q is q, over the full scale. A flux line is one real waveform, in volts over its output's range.
"""

import json
import math
import re
from abc import ABC, abstractmethod
from pathlib import Path

import numpy as np

from hpcqc.commands.exports.makers.outputs import (
    Output,
    Wave,
    chosen_output,
    converter,
    full_scale,
    range_volts,
    require_solved_for,
)
from hpcqc.commands.exports.sampling import Converter
from hpcqc.commands.exports.verdict import Verdict
from hpcqc.commands.exports.writers import caveats, instrument_notes, line_notes, synchronization_notes
from hpcqc.runtime.errors import located
from hpcqc.runtime.units import RealArray
from hpcqc.runtime.version import RELEASE
from hpcqc.search.results.result import Result

_DIGITS = 10  # far more than any converter has


class Maker(ABC):
    """One maker's generator: the pulses that it can play, and the files that its software loads."""

    form: str  # as --format names it
    outputs: tuple[Output, ...] = (Output(),)  # for a drive, at each of its rates, with the usual one first
    flux_outputs: tuple[Output, ...] = (Output(),)
    has_file_per_control = False
    has_oscillators = True  # whose phases a program can reset and shift

    @abstractmethod
    def programs(self, result: Result, waves: list[Wave], caveats: list[str]) -> list[str]:
        """Write the text of each file, which must state the caveats."""

    def paths(self, path: Path, result: Result) -> list[Path]:
        """Name the files for the user's `path`. If each control has its own, they are numbered."""
        controls = result.pulse.basis.controls
        if controls == 1 or not self.has_file_per_control:
            return [path]
        return [path.parent / f"{path.stem}-{control}{path.suffix}" for control in range(controls)]

    def files(self, result: Result, verdict: Verdict) -> list[bytes]:
        """Return the content of each of `paths`, for a result that has passed `require_playable`."""
        remarks = caveats(result, verdict)
        qubits = sorted(set(_turned_qubits(result).values()))
        if self.has_oscillators and qubits:
            remarks.append(f"this program undoes them on the qubits {qubits}, by virtual Z gates after the pulse")
        waves = []
        for number, output in enumerate(self._outputs(result)):
            line = result.job.lines[number]
            sign = math.copysign(1, line.volts_per_flux or 1)
            shares = sign * verdict.line_samples[number] / full_scale(result, number, output)
            peak = range_volts(result, number, output) if line.is_flux else None
            assert output.rate_ghz is not None
            waves.append(Wave(_truncated(shares.real) + 1j * _truncated(shares.imag), output.rate_ghz, peak))
        return [text.encode() for text in self.programs(result, waves, remarks)]

    def require_playable(self, result: Result, rate_ghz: float | None) -> None:
        """Refuse a pulse that was not solved for this generator, or for this rate, or that passes an output's range."""
        with located(f"--format {self.form}"):
            outputs = self._outputs(result, rate_ghz)
            require_solved_for(result, outputs, self.form)
            for number in np.flatnonzero(result.job.problem.is_flux).tolist():
                range_volts(result, number, outputs[number])

    def converters(self, result: Result) -> list[Converter]:
        """Return each line's converter, or none if the format leaves them open."""
        outputs = self._outputs(result)
        return [converter(result, number, output) for number, output in enumerate(outputs) if output.bits]

    def _outputs(self, result: Result, rate_ghz: float | None = None) -> list[Output]:
        """Return the output that is to play each line."""
        return [
            chosen_output(self.flux_outputs if line.is_flux else self.outputs, line, rate_ghz)
            for line in result.job.lines
        ]


def _truncated(values: RealArray) -> RealArray:
    """Round towards zero to the digits that are written, so that no sample on the limit passes it."""
    truncated: RealArray = np.trunc(values * 10**_DIGITS) / 10**_DIGITS
    return truncated + 0.0  # which turns −0 into 0


def full_scales_mhz(result: Result) -> list[float | None]:
    """Return the drive p/2π in MHz that each control has at the generator's full output, or None for a flux line."""
    return [line.full_scale_mhz for line in result.job.lines]


def rotations_hz(result: Result) -> list[float]:
    """Return the frequency in Hz of each line's carrier, which is 0 if it has no mixer, or the job has matrices."""
    return [round(gigahertz * 1e9, 3) for gigahertz in result.job.line_rotations_ghz]


def q_signs(result: Result) -> RealArray:
    """Return ±1 for each control: −1 if its mixer conjugates I + iQ, and with it any shift of the generator's phase."""
    return np.sign([line.iq_gain or 1.0 for line in result.job.lines])


def virtual_z_turns(result: Result) -> dict[int, float]:
    """Return, by control, the shift of its oscillator's phase that undoes a qubit's free phase, in turns from 0 to 1.

    After diag(1, e^{iθ}), later pulses need a factor e^{−iθ}.
    """
    signs = q_signs(result)
    phases = result.phases or []
    turned = _turned_qubits(result).items()
    return {control: float(-signs[control] * phases[qubit][1] / math.tau % 1) for control, qubit in turned}


def _turned_qubits(result: Result) -> dict[int, int]:
    """Return, by control, the qubit whose free phase its oscillator can undo.

    A shift gives level n of a qudit nθ, where the gate has left a phase of its own on each, so only qubits have one.
    It also turns every qudit on the line, so none of the qubit's drives may be shared.
    """
    device = result.job.device
    if device is None or result.phases is None:
        return {}
    turned: dict[int, int] = {}
    for qubit, phases in enumerate(result.phases):
        drives = [control for control in device.lines_on(qubit) if not device.lines[control].is_real]
        if len(phases) == 2 and all(device.lines[control].qudits == (qubit,) for control in drives):
            turned |= dict.fromkeys(drives, qubit)
    return turned


def identifier(result: Result) -> str:
    """Make an identifier that every language accepts from the job's name. The prefix keeps it from being a keyword."""
    return "pulse_" + re.sub(r"[^A-Za-z0-9]+", "_", result.job.name).strip("_")[:40]


def header(result: Result, waves: list[Wave], comment_mark: str, *remarks: str, is_q_flipped: bool = False) -> str:
    """Write the comments that begin a file, and end with the `remarks`. With `is_q_flipped`, the file's Q is −q."""
    lines = [RELEASE, *instrument_notes(result.job)]
    # The name is quoted in ASCII, so that it cannot end its line. It comes after the second line, where Python would
    # look for an encoding.
    name = json.dumps(result.job.name)
    lines.append(f"job {name}: {result.status} as solved, with an infidelity of {result.infidelity:.1e}")
    for control, (hertz, scale) in enumerate(zip(rotations_hz(result), full_scales_mhz(result), strict=True)):
        if peak := waves[control].range_volts:
            lines.append(f"control {control}: a real waveform with no carrier, for an output range of +-{peak:g} V")
        else:
            lines.append(
                f"control {control}: carrier at {hertz:.15g} Hz; the full output drives with p/2pi = {scale:.10g} MHz"
            )
    lines += line_notes(result.job)
    if not result.job.problem.is_flux.all():
        has_imbalance = any(line.iq_gain or line.iq_phase_deg is not None for line in result.job.lines)
        q_term = "iq_gain*Q*sin(2*pi*f*t + iq_phase)" if has_imbalance else "Q*sin(2*pi*f*t)"
        sign = "+" if is_q_flipped else "-"
        lines.append(f"the output has to be I*cos(2*pi*f*t) {sign} {q_term}, at the carrier's frequency f")
    lines += [*synchronization_notes(result.job), *remarks]
    return "".join(f"{comment_mark} {line}\n" for line in lines)


def comma_separated(items: list[str], indent: str, per_line: int = 8) -> str:
    """Join the items with commas, on indented lines."""
    lines = [indent + ", ".join(items[first : first + per_line]) for first in range(0, len(items), per_line)]
    return ",\n".join(lines)


def decimals(values: RealArray) -> list[str]:
    """Write numbers without exponents, which not every language reads alike."""
    return [np.format_float_positional(value, _DIGITS, trim="0") for value in values]
