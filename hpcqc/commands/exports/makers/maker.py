"""What a maker's generator can play, and what every maker's files have in common.

The laboratory drive is 2·Re((p + iq)·e^{iωt}). Each maker's oscillator turns I + iQ by e^{+iωt} too, so I is p and
Q is q, over the full scale.
"""

import json
import math
import re
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np

from hpcqc.commands.exports.sampling import changes_for_rate
from hpcqc.commands.exports.verdict import Verdict
from hpcqc.commands.exports.writers import caveats, instrument_notes, line_notes, synchronization_notes
from hpcqc.job.build.instrument import too_slow_for
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import MHZ, ComplexArray, RealArray
from hpcqc.runtime.version import RELEASE
from hpcqc.search.advice.misses import command_for
from hpcqc.search.results.result import Result

_DIGITS = 10  # far more than any converter has


class Maker(ABC):
    """One maker's generator: the pulses that it can play, and the files that its software loads."""

    form: str  # as --format names it
    rates_ghz: tuple[float, ...] = ()  # the usual one first; none, if any will do
    granularity = 1  # A pulse's number of samples is a multiple of this.
    min_samples = 1
    max_samples = math.inf
    bits: int | None = None  # of its converters, at the least
    has_file_per_control = False
    has_oscillators = True  # whose phases a program can reset and shift

    @abstractmethod
    def programs(self, result: Result, waves: ComplexArray, caveats: list[str]) -> list[str]:
        """Write the text of each file, which must state the caveats. `waves` (C, M) are I + iQ over the full scale."""

    def paths(self, path: Path, result: Result) -> list[Path]:
        """Name the files for the user's `path`. If each control has its own, they are numbered."""
        controls = result.pulse.basis.controls
        if controls == 1 or not self.has_file_per_control:
            return [path]
        return [path.parent / f"{path.stem}-{control}{path.suffix}" for control in range(controls)]

    def files(self, result: Result, verdict: Verdict) -> list[bytes]:
        """Return the content of each of `paths`, for a result that has passed `require_playable`."""
        assert verdict.held is not None
        remarks = caveats(result, verdict)
        qubits = sorted(set(_turned_qubits(result).values()))
        if self.has_oscillators and qubits:
            remarks.append(f"this program undoes them on the qubits {qubits}, by virtual Z gates after the pulse")
        full_scales = MHZ * np.array(full_scales_mhz(result))
        waves = verdict.held.values / full_scales[:, None]
        waves = _truncated(waves.real) + 1j * _truncated(waves.imag)
        return [text.encode() for text in self.programs(result, waves, remarks)]

    def require_playable(self, result: Result, rate_ghz: float | None) -> None:
        """Refuse a pulse that was not solved for this generator, or for this rate, with the command that solves it."""
        instrument = result.job.settings.instrument
        rate = self._rate(instrument.rate_ghz, rate_ghz)
        if rate:
            self._require_within_reach(result, rate)

        reasons = []
        changes: dict[str, Any] = {}
        placeholders = []  # for values that only the user knows
        is_solved_for_rate = bool(rate and instrument.rate_ghz and math.isclose(rate, instrument.rate_ghz))
        samples = round(result.pulse.basis.duration * rate) if rate else 0
        if not is_solved_for_rate:
            reasons.append(_wrong_rate_text(instrument.rate_ghz, rate))
            changes |= changes_for_rate(result.job, rate or "GHZ")
        elif samples % self.granularity or samples < self.min_samples:
            reasons.append(self._wrong_length_text(samples))
        if reasons:
            changes |= self._changes_for_length(result, rate, samples)
        if rate is None:
            placeholders.append("GHZ is its sample rate")
        if result.job.lines[0].full_scale_mhz is None:
            reasons.append("the job gives no full scale")
            changes["instrument.full_scale_mhz"] = "MHZ"
            placeholders.append("MHZ is the drive p/2π at its full output")
        if not reasons:
            return

        if self.bits and instrument.bits is None:
            changes["instrument.bits"] = self.bits
        where = f", where {' and '.join(placeholders)}" if placeholders else ""
        command = command_for(result.saved, result.path, changes, self.form)
        raise InputError(
            f"--format {self.form}: {', and '.join(reasons)}. Solve it for that generator{where}:\n  {command}"
        )

    def _rate(self, solved_ghz: float | None, asked_ghz: float | None) -> float | None:
        """Choose the rate in GHz at which the generator is to play: the one asked for, the job's, or its usual one."""
        if not self.rates_ghz:
            is_valid = asked_ghz is not None and 0 < asked_ghz < math.inf
            return asked_ghz if is_valid else solved_ghz
        wanted = asked_ghz or solved_ghz or 0
        for rate in self.rates_ghz:
            if math.isclose(rate, wanted):
                return rate
        if asked_ghz:
            rates = " or ".join(f"{rate:g}" for rate in self.rates_ghz)
            raise InputError(f"--rate-ghz: --format {self.form} is for {rates} GS/s. Leave it out, or give that.")
        return self.rates_ghz[0]

    def _require_within_reach(self, result: Result, rate: float) -> None:
        """Refuse a job that solving again for this generator would not mend."""
        complaint = too_slow_for(result.job.device, rate) if result.job.device else None
        if complaint:
            raise InputError(f"--format {self.form}: no pulse for this job can be played, since {complaint}.")
        duration = result.pulse.basis.duration
        if round(duration * rate) > self.max_samples:
            raise InputError(
                f"--format {self.form}: {duration:g} ns are {duration * rate:,.0f} samples, and the generator holds "
                f"{self.max_samples:,.0f}. Solve the job with a target.duration_ns of at most "
                f"{self.max_samples / rate:g}."
            )

    def _wrong_length_text(self, samples: int) -> str:
        needed = f"at least {self.min_samples}"
        if self.granularity > 1:
            needed = f"a multiple of {self.granularity}, and {needed}"
        return f"the pulse has {samples} samples, but needs {needed}"

    def _changes_for_length(self, result: Result, rate: float | None, samples: int) -> dict[str, Any]:
        """Return the overrides that give a playable length. Padding would not do, since the qudits go on turning."""
        changes: dict[str, Any] = {}
        if (result.job.settings.instrument.granularity or 1) != self.granularity:
            changes["instrument.granularity"] = self.granularity
        # Rounded upwards, since a shorter gate may be out of reach.
        playable = max(math.ceil(samples / self.granularity) * self.granularity, self.min_samples)
        if rate and not math.isclose(playable / rate, result.job.settings.target.duration_ns):
            changes["target.duration_ns"] = float(f"{playable / rate:.12g}")
        return changes


def _wrong_rate_text(solved_ghz: float | None, rate_ghz: float | None) -> str:
    solved = f"{solved_ghz:g} GS/s" if solved_ghz else "no sample rate"
    if rate_ghz is None:
        return f"the pulse was solved for {solved}"
    return f"the pulse was solved for {solved}, not for {rate_ghz:g} GS/s"


def _truncated(values: RealArray) -> RealArray:
    """Round towards zero to the digits that are written, so that no sample on the limit passes it."""
    truncated: RealArray = np.trunc(values * 10**_DIGITS) / 10**_DIGITS
    return truncated + 0.0  # which turns −0 into 0


def full_scales_mhz(result: Result) -> list[float]:
    """Return the drive p/2π in MHz that each control has at the generator's full output."""
    return [line.full_scale_mhz or math.nan for line in result.job.lines]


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


def header(result: Result, comment_mark: str, *remarks: str, is_q_flipped: bool = False) -> str:
    """Write the comments that begin a file, and end with the `remarks`. With `is_q_flipped`, the file's Q is −q."""
    lines = [RELEASE, *instrument_notes(result.job)]
    # The name is quoted in ASCII, so that it cannot end its line. It comes after the second line, where Python would
    # look for an encoding.
    name = json.dumps(result.job.name)
    lines.append(f"job {name}: {result.status} as solved, with an infidelity of {result.infidelity:.1e}")
    for control, (hertz, scale) in enumerate(zip(rotations_hz(result), full_scales_mhz(result), strict=True)):
        lines.append(
            f"control {control}: carrier at {hertz:.15g} Hz; the full output drives with p/2pi = {scale:.10g} MHz"
        )
    lines += line_notes(result.job)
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
