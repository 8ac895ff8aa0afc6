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

from hpcqc.commands.exports.verdict import Verdict
from hpcqc.commands.exports.writers import caveats, made_for, synchronization
from hpcqc.job.build.instrument import too_slow_for
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import GHZ, MHZ, ComplexArray, RealArray
from hpcqc.runtime.version import RELEASE
from hpcqc.search.advice.misses import command_for
from hpcqc.search.results.result import Result

_DIGITS = 10  # far more than any converter has


class Maker(ABC):
    form: str  # as --format names it
    rates_ghz: tuple[float, ...] = ()  # the usual one first; none, if any will do
    granularity, fewest, most = 1, 1, math.inf  # of the samples in a pulse
    bits: int | None = None  # of its converters, at the least
    has_file_per_control = False
    has_oscillators = True  # whose phases a program can reset and shift

    @abstractmethod
    def programs(self, result: Result, waves: ComplexArray, caveats: list[str]) -> list[str]:
        """The text of each file. `waves` (C, M) are I + iQ, as shares of the full scale. Each states the caveats."""

    def paths(self, path: Path, result: Result) -> list[Path]:
        controls = result.pulse.basis.controls
        if controls == 1 or not self.has_file_per_control:
            return [path]
        return [path.parent / f"{path.stem}-{control}{path.suffix}" for control in range(controls)]

    def files(self, result: Result, verdict: Verdict) -> list[bytes]:
        """Of a result that `require` has let pass."""
        assert verdict.held is not None
        lines = caveats(result, verdict)
        if self.has_oscillators and (qubits := list(virtual_z_turns(result))):
            lines.append(f"this program undoes them on the qubits {qubits}, by virtual Z gates after the pulse")
        waves = verdict.held.values / (MHZ * np.array(full_scales_mhz(result)))[:, None]
        # Towards zero, so that no sample on the limit passes it.
        parts = np.trunc(np.array([waves.real, waves.imag]) * 10**_DIGITS) / 10**_DIGITS + 0.0
        return [text.encode() for text in self.programs(result, parts[0] + 1j * parts[1], lines)]

    def require(self, result: Result, rate_ghz: float | None) -> None:
        """That the pulse was solved for this generator, at that rate if one is given."""
        table, duration = result.job.settings.instrument, result.pulse.basis.duration
        rate = self._rate(table.rate_ghz, rate_ghz)
        if rate and result.job.device and (complaint := too_slow_for(result.job.device, rate)):
            raise InputError(f"--format {self.form}: no pulse for this job can be played, since {complaint}.")
        if rate and round(duration * rate) > self.most:
            raise InputError(
                f"--format {self.form}: {duration:g} ns are {duration * rate:,.0f} samples, and the generator holds "
                f"{self.most:,.0f}. Solve the job with a target.duration_ns of at most {self.most / rate:g}."
            )
        reasons, changes = self._misfits(result, rate)
        blanks = []
        if rate is None:
            blanks.append("GHZ is its sample rate")
        if table.full_scale_mhz is None:
            reasons.append("the job gives no full scale")
            changes["instrument.full_scale_mhz"] = "MHZ"
            blanks.append("MHZ is the drive p/2π at its full output")
        if reasons:
            if self.bits and table.bits is None:
                changes["instrument.bits"] = self.bits
            where = f", where {' and '.join(blanks)}" if blanks else ""
            command = command_for(result.saved, result.path, changes, self.form)
            raise InputError(
                f"--format {self.form}: {', and '.join(reasons)}. Solve it for that generator{where}:\n  {command}"
            )

    def _rate(self, solved: float | None, asked: float | None) -> float | None:
        if not self.rates_ghz:
            return asked if asked and 0 < asked < math.inf else solved
        rate = next((one for one in self.rates_ghz if math.isclose(one, asked or solved or 0)), None)
        if asked and not rate:
            rates = " or ".join(f"{one:g}" for one in self.rates_ghz)
            raise InputError(f"--rate-ghz: --format {self.form} is for {rates} GS/s. Leave it out, or give that.")
        return rate or self.rates_ghz[0]

    def _misfits(self, result: Result, rate: float | None) -> tuple[list[str], dict[str, Any]]:
        """Why its samples will not do, and the keys that mend that. Padding would not: the qudits go on turning."""
        table, count = result.job.settings.instrument, round(result.pulse.basis.duration * (rate or 0))
        changes: dict[str, Any] = {}
        if not (rate and table.rate_ghz and math.isclose(rate, table.rate_ghz)):
            own = f"{table.rate_ghz:g} GS/s" if table.rate_ghz else "no sample rate"
            reason = f"the pulse was solved for {own}" + (f", not for {rate:g} GS/s" if rate else "")
            changes["instrument.rate_ghz"] = rate or "GHZ"
            if result.job.problem.coefficient_limits is None:  # On samples, that box would become a limit on the pulse.
                changes["pulse.shape"] = "samples"
        elif count % self.granularity or count < self.fewest:
            multiple = f"a multiple of {self.granularity}, and " * (self.granularity > 1)
            reason = f"the pulse has {count} samples, but needs {multiple}at least {self.fewest}"
        else:
            return [], {}
        if (table.granularity or 1) != self.granularity:
            changes["instrument.granularity"] = self.granularity
        # Upwards, since a shorter gate may be out of reach.
        whole = max(math.ceil(count / self.granularity) * self.granularity, self.fewest)
        if rate and not math.isclose(whole / rate, result.job.settings.target.duration_ns):
            changes["target.duration_ns"] = float(f"{whole / rate:.12g}")
        return [reason], changes


def full_scales_mhz(result: Result) -> list[float]:
    """(C,)"""
    stated = result.job.settings.instrument.full_scale_mhz
    assert stated is not None
    return list(np.broadcast_to(stated, result.pulse.basis.controls).tolist())


def rotations_hz(result: Result) -> list[float]:
    """(C,) the frequency of each line's carrier, which is 0 for matrices."""
    device = result.job.device
    if device is None:
        return [0.0] * result.pulse.basis.controls
    return [round(qudit.rotation / GHZ * 1e9, 3) for qudit in device.qudits]


def q_signs(result: Result) -> RealArray:
    """(C,) −1 where the job's mixer conjugates I + iQ, and with it any shift of the generator's phase."""
    gains = result.job.settings.instrument.iq_gain or [1.0]
    return np.broadcast_to(np.sign(gains), result.pulse.basis.controls)


def virtual_z_turns(result: Result) -> dict[int, float]:
    """By control: the shift of its oscillator's phase that undoes a qubit's free phase, in turns from 0 to 1.

    After diag(1, e^{iθ}), later pulses need a factor e^{−iθ}. That would give level n of a qudit nθ, where the gate has
    left a phase of its own on each, so only qubits have one.
    """
    if result.job.device is None or result.phases is None:
        return {}
    signs = q_signs(result)
    return {k: float(-signs[k] * own[1] / math.tau % 1) for k, own in enumerate(result.phases) if len(own) == 2}


def identifier(result: Result) -> str:
    """The job's name, as far as every language takes it for one. The prefix keeps it from being a keyword."""
    return "pulse_" + re.sub(r"[^A-Za-z0-9]+", "_", result.job.name).strip("_")[:40]


def comments(result: Result, mark: str, *own: str, is_flipped: bool = False) -> str:
    """A file's first lines. The name is quoted in ASCII, so that it cannot end its line, and comes after the second,
    where Python would look for an encoding. A file `is_flipped` if its Q is −q."""
    table, scales = result.job.settings.instrument, full_scales_mhz(result)
    second = "iq_gain*Q*sin(2*pi*f*t + iq_phase)" if table.iq_gain or table.iq_phase_deg else "Q*sin(2*pi*f*t)"
    sign = "+" if is_flipped else "-"
    lines = [
        RELEASE,
        *made_for(result),
        f"job {json.dumps(result.job.name)}: {result.status} as solved, with an infidelity of {result.infidelity:.1e}",
        *(
            f"control {k}: carrier at {hertz:.15g} Hz; the full output drives with p/2pi = {scales[k]:.10g} MHz"
            for k, hertz in enumerate(rotations_hz(result))
        ),
        f"the output has to be I*cos(2*pi*f*t) {sign} {second}, at the carrier's frequency f",
        *synchronization(result),
        *own,
    ]
    return "".join(f"{mark} {line}\n" for line in lines)


def listed(items: list[str], indent: str, per_line: int = 8) -> str:
    """Separated by commas, on lines of their own."""
    return ",\n".join(indent + ", ".join(items[k : k + per_line]) for k in range(0, len(items), per_line))


def decimals(values: RealArray) -> list[str]:
    """Without exponents, which not every language reads alike."""
    return [np.format_float_positional(value, _DIGITS, trim="0") for value in values]
