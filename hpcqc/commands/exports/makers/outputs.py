"""What one output of a maker's generator can play, and how to solve a job for the outputs that its lines go to."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from hpcqc.commands.exports.sampling import Converter, changes_for_rate, filter_advice, key_for
from hpcqc.job.build.instrument import Block, too_slow_for
from hpcqc.job.job import Job
from hpcqc.job.schema.pulse import LineTable
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import ComplexArray
from hpcqc.search.advice.misses import command_for
from hpcqc.search.results.result import Result

_SAME_RANGE = 1e-4  # A range's largest code lies a little below its nominal volts.


class Output(NamedTuple):
    """An output at one of its sample rates."""

    rate_ghz: float | None = None  # None, if any will do
    granularity: int = 1  # A pulse's number of samples is a multiple of this.
    min_samples: int = 1
    max_samples: float = math.inf
    bits: int | None = None  # of its converter, at the least
    ranges_volts: tuple[float, ...] = ()  # for flux: the peak of each range in ascending order; none, if any will do
    top: float = 1.0  # the share of a range that the largest code gives


class Wave(NamedTuple):
    """What one line's output is to play."""

    shares: ComplexArray  # I + iQ, over what the largest code gives
    rate_ghz: float
    range_volts: float | None  # of a flux line; None on any other


def chosen_output(outputs: tuple[Output, ...], line: LineTable, asked_ghz: float | None) -> Output:
    """Choose by the rate that was asked for, or by the line's, or else take the first."""
    if outputs[0].rate_ghz is None:
        is_valid = asked_ghz is not None and 0 < asked_ghz < math.inf
        return outputs[0]._replace(rate_ghz=asked_ghz if is_valid else line.rate_ghz)
    for output in outputs:
        if math.isclose(output.rate_ghz or 0, asked_ghz or line.rate_ghz or 0):
            return output
    if asked_ghz:
        rates = " or ".join(f"{output.rate_ghz:g}" for output in outputs)
        raise InputError(f"is for {rates} GS/s. Leave out --rate-ghz, or give that.")
    return outputs[0]


def require_solved_for(result: Result, outputs: list[Output], suffix: str) -> None:
    """Refuse a pulse that was not solved for these outputs, with the command that solves it into a suffixed name."""
    job = result.job
    reasons = []
    changes: dict[str, Any] = {}
    placeholders = []  # for values that only the user knows
    for number, (line, output) in enumerate(zip(job.lines, outputs, strict=True)):
        _require_within_reach(job, number, output)
        subject = f"line {number}" if job.settings.line else "the pulse"
        if not (output.rate_ghz and math.isclose(output.rate_ghz, line.rate_ghz or 0)):
            reasons.append(f"{subject} {_wrong_rate_text(line.rate_ghz, output.rate_ghz)}")
            changes |= changes_for_rate(job, number, output.rate_ghz or "GHZ")
        elif complaint := _wrong_length_text(job, output):
            reasons.append(f"{subject} {complaint}")
        if output.rate_ghz is None:
            placeholders.append("GHZ is its sample rate")
    if reasons:
        changes |= _changes_for_length(job, outputs)
    for number, output in enumerate(outputs):
        for reason, key, placeholder, meaning in _lacking_scales(job, number, output):
            reasons.append(reason)
            changes[key] = placeholder
            placeholders.append(f"{placeholder} is {meaning}")
    if not reasons:
        return

    for number, (line, output) in enumerate(zip(job.lines, outputs, strict=True)):
        # A flux line's codes depend on its range, which is chosen once the pulse is known.
        if output.bits and line.bits is None and not line.is_flux:
            changes[key_for(job, number, "bits")] = output.bits
    where = f", where {' and '.join(dict.fromkeys(placeholders))}" if placeholders else ""
    command = command_for(result.saved, result.path, changes, suffix)
    reason = ", and ".join(dict.fromkeys(reasons))
    raise InputError(f"{reason}. {filter_advice(job)}Solve it for that generator{where}:\n  {command}")


def _lacking_scales(job: Job, number: int, output: Output) -> list[tuple[str, str, str, str]]:
    """List each scale that a line lacks: the complaint, its key, a placeholder for its value, and what that means."""
    line = job.lines[number]
    lacking = []
    if not line.is_flux and line.full_scale_mhz is None:
        meaning = "the drive p/2π at its full output"
        lacking.append(("the job gives no full scale", "instrument.full_scale_mhz", "MHZ", meaning))
    if line.is_flux and not line.is_off and line.volts_per_flux is None:
        meaning = "the output's volts for one flux quantum"
        lacking.append((f"line {number} has no volts_per_flux", f"line.{number}.volts_per_flux", "VOLTS", meaning))
    if line.is_flux and not line.is_off and not output.ranges_volts and line.full_scale_volts is None:
        meaning = "its full output in volts"
        lacking.append((f"line {number} has no full_scale_volts", f"line.{number}.full_scale_volts", "PEAK", meaning))
    return lacking


def _require_within_reach(job: Job, number: int, output: Output) -> None:
    """Refuse a job that solving again for this output would not mend."""
    rate = output.rate_ghz
    if rate is None:
        return
    complaint = too_slow_for(job.device, rate, [number]) if job.device else None
    if complaint:
        raise InputError(f"no pulse for this job can be played, since {complaint}.")
    duration = job.problem.basis.duration
    if round(duration * rate) > output.max_samples:
        raise InputError(
            f"{duration:g} ns are {duration * rate:,.0f} samples, and the generator holds {output.max_samples:,.0f}. "
            f"Solve the job with a target.duration_ns of at most {output.max_samples / rate:g}."
        )


def _wrong_rate_text(solved_ghz: float | None, rate_ghz: float | None) -> str:
    solved = f"{solved_ghz:g} GS/s" if solved_ghz else "no sample rate"
    return f"was solved for {solved}, not for {rate_ghz:g} GS/s" if rate_ghz else f"was solved for {solved}"


def _wrong_length_text(job: Job, output: Output) -> str | None:
    samples = round(job.problem.basis.duration * (output.rate_ghz or 0))
    if samples % output.granularity == 0 and samples >= output.min_samples:
        return None
    needed = f"at least {output.min_samples}"
    if output.granularity > 1:
        needed = f"a multiple of {output.granularity}, and {needed}"
    return f"has {samples} samples, but needs {needed}"


def _changes_for_length(job: Job, outputs: list[Output]) -> dict[str, Any]:
    """Return the overrides that give a playable length. Padding would not do, since the qudits go on turning."""
    changes: dict[str, Any] = {}
    blocks = []
    least = 0.0
    duration = job.problem.basis.duration
    for number, (line, output) in enumerate(zip(job.lines, outputs, strict=True)):
        if (line.granularity or 1) != output.granularity:
            changes[key_for(job, number, "granularity")] = output.granularity
        if rate := output.rate_ghz:
            blocks.append(Block(output.granularity, rate))
            least = max(least, max(round(duration * rate), output.min_samples) / rate)
    # Rounded upwards, since a shorter gate may be out of reach.
    playable = functools.reduce(Block.joined, blocks).at_least(least) if blocks else duration
    if not math.isclose(playable, duration):
        changes["target.duration_ns"] = float(f"{playable:.12g}")
    return changes


def range_volts(result: Result, number: int, output: Output) -> float:
    """Return the peak of the range that a flux line plays in: its own, or the narrowest that holds its waveform."""
    line = result.job.lines[number]
    samples = result.job.problem.signal.line_samples(result.coefficients)[number]
    volts = (line.volts_per_flux or 0.0) * np.real(np.array(samples))
    offset = line.offset_volts or 0.0
    needed = max(np.abs(volts).max(), np.abs(offset + volts).max(), abs(offset))

    ranges = output.ranges_volts or (line.full_scale_volts or 1.0,)
    if stated := line.full_scale_volts:
        listed = ", ".join(f"{peak:g}" for peak in ranges)
        ranges = tuple(peak for peak in ranges if math.isclose(peak, stated, rel_tol=_SAME_RANGE))
        if not ranges:
            raise InputError(f"line.{number}.full_scale_volts: the output has no ±{stated:g} V. Give one of {listed}.")
    for peak in ranges:
        if needed <= output.top * peak * (1 + 1e-12):
            return peak
    with_offset = f" with its offset of {offset:g} V" if offset else ""
    raise InputError(
        f"line {number} reaches {needed:.5g} V{with_offset}, and the output gives ±{output.top * ranges[-1]:.5g} V. "
        "Lower its max_flux and solve again, attenuate the line less, or hold its bias by another source."
    )


def full_scale(result: Result, number: int, output: Output) -> float:
    """Return what a line plays at its output's largest code, in rad/ns or in flux quanta."""
    line = result.job.lines[number]
    if line.is_flux:
        return output.top * range_volts(result, number, output) / abs(line.volts_per_flux or 1.0)
    assert line.full_scale is not None
    return line.full_scale


def converter(result: Result, number: int, output: Output) -> Converter:
    """Return the converter of a line's output, which has to have bits."""
    assert output.bits is not None
    line = result.job.lines[number]
    keys: dict[str, Any] = {key_for(result.job, number, "bits"): output.bits}
    if line.volts_per_flux:
        keys[f"line.{number}.full_scale_volts"] = output.top * range_volts(result, number, output)
    return Converter(output.bits, full_scale(result, number, output), keys)
