"""[instrument] and the lines' own keys as a channel for each line, and the durations that those can play."""

import functools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from hpcqc.job.build.filters import LineFilter, line_filter
from hpcqc.job.build.lines import key_of, listed_lines
from hpcqc.job.inputs import Reader
from hpcqc.job.schema.pulse import LineTable
from hpcqc.job.schema.settings import Settings
from hpcqc.model.device.device import Device
from hpcqc.model.pulse.channel import Channel, Margins
from hpcqc.model.pulse.instrument import Instrument
from hpcqc.model.pulse.responses import Response
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.limits import MAX_COEFFICIENTS, require_at_most
from hpcqc.runtime.units import GHZ
from hpcqc.simulation.signals.generator import Generated

_ROUND_OFF = 1e-9
_FAINT_GAIN = 0.2  # at which a filter has all but removed a transition
_LARGEST_DENOMINATOR = 10**6  # of the ratio of two rates


class Block(NamedTuple):
    """A number of samples at some rate. A generator plays only whole blocks."""

    samples: int
    rate_ghz: float

    @property
    def duration(self) -> float:
        return self.samples / self.rate_ghz

    def joined(self, other: "Block") -> "Block":
        """The shortest block at this rate that lasts a whole number of both."""
        ratio = Fraction(self.rate_ghz / other.rate_ghz).limit_denominator(_LARGEST_DENOMINATOR)
        return Block(math.lcm(self.samples, (other.samples * ratio).numerator), self.rate_ghz)

    def nearest(self, duration: float) -> float:
        """The whole number of blocks that is nearest to a duration, in ns."""
        blocks = math.floor(duration * self.rate_ghz / self.samples + 0.5 + _ROUND_OFF)
        return self.samples * max(blocks, 1) / self.rate_ghz

    def at_least(self, duration: float) -> float:
        """The fewest blocks that last so long, in ns."""
        return self.samples * math.ceil(duration / self.duration - _ROUND_OFF) / self.rate_ghz


def _blocks(settings: Settings) -> list[Block]:
    """Return the block of each line that has a sample rate, without repeats."""
    table = settings.instrument
    blocks = []
    for line in listed_lines(settings, 1):
        if rate := line.rate_ghz or table.rate_ghz:
            blocks.append(Block(line.granularity or table.granularity or 1, rate))
    return list(dict.fromkeys(blocks))


def common_block(settings: Settings) -> Block | None:
    """Return the shortest duration that every line can play, or None if no line has a sample rate."""
    blocks = _blocks(settings)
    return functools.reduce(Block.joined, blocks) if blocks else None


def playable_duration(settings: Settings, problem: Problem, duration: float) -> float:
    """Round a duration to four digits, or to whole samples of the job's instrument with room for its filters."""
    origin = problem.signal.origin
    block = common_block(settings)
    if block is None or not isinstance(origin, Generated):
        return float(f"{duration:.4g}")
    shortest = max(channel.margins.fewest * channel.period for channel in origin.instrument.sampled.values())
    return max(block.nearest(duration), block.at_least(shortest))


def with_whole_samples(settings: Settings, reader: Reader) -> Settings:
    """Return the settings with a duration that every line can play, and note it if that is another."""
    block = common_block(settings)
    if block is None:
        return settings
    asked = settings.target.duration_ns
    duration = block.nearest(asked)
    if not math.isclose(duration, asked, rel_tol=_ROUND_OFF):
        reader.notes.append(_why_rounded(settings, block, asked, duration))
    target = settings.target.model_copy(update={"duration_ns": duration})
    return settings.model_copy(update={"target": target})


def _why_rounded(settings: Settings, block: Block, asked: float, duration: float) -> str:
    """Return the note on a duration that was rounded. One that unlike rates would more than double is refused."""
    blocks = _blocks(settings)
    if len({own.rate_ghz for own in blocks}) == 1:
        rate = block.rate_ghz
        return (
            f"target.duration_ns: {asked:g} ns are {asked * rate:,.6g} samples, so the duration was rounded "
            f"to {duration:.9g} ns, which are {duration * rate:,.0f}"
        )
    listed = " and ".join(f"{own.samples} at {own.rate_ghz:.10g} GS/s" for own in blocks)
    cause = f"the lines play their samples in blocks of {listed}, which end together every {block.duration:.9g} ns"
    if duration > 2 * asked:
        raise InputError(f"target.duration_ns: {cause}. Lengthen the gate to that, or choose rates in a simpler ratio.")
    return f"target.duration_ns: {cause}, so the duration was rounded from {asked:g} to {duration:.9g} ns"


def build_instrument(
    settings: Settings, lines: list[LineTable], device: Device | None, reader: Reader
) -> Instrument | None:
    """Return a channel for each of the complete lines that has a sample rate, or None if none has."""
    duration = settings.target.duration_ns
    rates = {number: line.rate_ghz for number, line in enumerate(lines) if line.rate_ghz}
    if not rates:
        return None
    counts = {number: round(duration * rate) for number, rate in rates.items()}
    fix = "Lower instrument.rate_ghz, or check the duration."
    require_at_most(math.lcm(*counts.values()) * len(lines), MAX_COEFFICIENTS // 2, "samples", fix)
    by_rate = {rate: [number for number in rates if rates[number] == rate] for rate in rates.values()}

    channels: list[Channel | None] = [None] * len(lines)
    for rate, numbers in by_rate.items():
        complaint = too_slow_for(device, rate, numbers) if device else None
        if complaint:
            drive = next(number for number in numbers if not lines[number].is_real)
            raise InputError(f"{key_of(settings, drive, 'rate_ghz')}: {complaint}.")
        count = counts[numbers[0]]
        filters = {number: line_filter(settings, lines, number, device, reader) for number in numbers}
        margins = _margins([own.span for own in filters.values()], duration / count)
        if count < margins.fewest:
            raise InputError(_why_no_room(settings, lines, filters, count))
        for number, (response, settling, _) in filters.items():
            channels[number] = Channel(duration / count, count, response, settling, margins, lines[number].bits)
    return Instrument(tuple(channels))


def _margins(spans: list[tuple[float, float]], period: float) -> Margins:
    """Return the margins of lines with one rate, which they share, so that their samples line up."""
    return Margins.around((float(np.min(spans)), float(np.max(spans))), period)


def _why_no_room(settings: Settings, lines: list[LineTable], filters: dict[int, LineFilter], count: int) -> str:
    """Return the message for a gate that is too short for these lines' samples, their delays or their filters."""
    duration = settings.target.duration_ns
    delays = {number: lines[number].delay_ns or 0.0 for number in filters}
    spans = {number: (own.span[0] - delays[number], own.span[1] - delays[number]) for number, own in filters.items()}
    if count < Margins().fewest:
        key = key_of(settings, min(filters), "rate_ghz")
        return f"{key}: the gate has only {count} samples. Raise it, or the duration."
    if count >= _margins(list(spans.values()), duration / count).fewest:
        key = key_of(settings, max(delays, key=lambda number: abs(delays[number])), "delay_ns")
        return (
            f"{key}: the delays leave no room for a pulse in the gate's {duration:g} ns. "
            "Take away what all lines have in common, check their unit, or lengthen the gate."
        )
    lengths = {number: max(late, 0) - min(early, 0) for number, (early, late) in spans.items()}
    number = max(lengths, key=lambda number: lengths[number])
    name = next(key for key in ("response", "bandwidth_ghz", "settling_taps") if getattr(lines[number], key))
    fix = "Raise it" if name == "bandwidth_ghz" else "Cut its tails"
    return (
        f"{key_of(settings, number, name)}: the filter's response lasts {lengths[number]:.4g} ns, which leaves no room "
        f"for a pulse in the gate's {duration:g} ns. {fix}, check its unit, or lengthen the gate."
    )


def too_slow_for(device: Device, rate_ghz: float, numbers: list[int] | None = None) -> str | None:
    """Return why samples at this rate cannot tell some drive's essential transitions from their images, and the fix.

    If they can, return None. `numbers` are the lines that have this rate, if not all do.
    """
    transitions_ghz = [qudit.transitions[: qudit.essential - 1] / GHZ for qudit in device.qudits]
    sampled = device.lines if numbers is None else [device.lines[number] for number in numbers]
    drives = [line for line in sampled if not line.is_real]
    farthest = 0.0
    for line in drives:
        for index in line.qudits:
            detunings = transitions_ghz[index] - line.rotation(device.qudits) / GHZ
            farthest = max(farthest, np.abs(detunings).max(initial=0))
    if 2 * farthest < rate_ghz * (1 - _ROUND_OFF):
        return None

    # The best rotation lies in the middle of the transitions that share it.
    shares_rotation = device.exchange and len({qudit.rotation for qudit in device.qudits}) == 1
    if shares_rotation or any(len(line.qudits) > 1 for line in drives):
        groups = [np.concatenate(transitions_ghz)]
    else:
        groups = [qudit.essential_transitions / GHZ for qudit in device.qudits]
    middles = [round(float(group.min() + group.max()) / 2, 6) for group in groups]
    span = max(float(np.ptp(group)) for group in groups)
    rotation = f"system.rotation_ghz = {middles[0] if len(middles) == 1 else middles}"
    cause = f"{rate_ghz:g} GS/s reach ±{rate_ghz / 2:g} GHz, and a transition lies {farthest:.4g} GHz from the rotation"
    if span < rate_ghz * (1 - _ROUND_OFF):
        return f"{cause}. Set {rotation}, in the middle of the transitions, or use more than {2 * farthest:.4g} GS/s"
    return f"{cause}. Use more than {2 * farthest:.4g} GS/s, or more than {span:.4g} GS/s with {rotation}"


def instrument_doubts(instrument: Instrument | None, problem: Problem) -> Iterator[str]:
    """Yield a note for each line whose fastest carrier the samples cannot follow, or the filter all but removes."""
    if instrument is None:
        return
    for control, channel in instrument.sampled.items():
        fastest = max(problem.smooth_basis.carriers[control], key=abs)
        is_real = problem.signal.shape.lines[control].is_real
        is_rate_checked = problem.device is not None and not is_real  # by `too_slow_for`
        gain = _gain_at(channel.response, fastest, problem.basis.duration)
        if not is_rate_checked and abs(fastest) * channel.period >= math.pi:
            yield f"instrument.rate_ghz: a transition at {fastest / GHZ:.4g} GHz needs more than twice that rate"
        elif gain < _FAINT_GAIN:
            yield f"instrument: the filter leaves only {gain:.1%} of the carrier at {fastest / GHZ:.4g} GHz"


def _gain_at(response: Response, frequency: float, duration: float) -> float:
    """Return |∫ h(t)·e^{−iωt} dt| for the impulse response h within this duration, at ω in rad/ns."""
    earliest, latest = response.reach
    edges = np.linspace(earliest - _ROUND_OFF, min(latest, duration) + _ROUND_OFF, 1000)
    return float(abs(np.diff(response.step(edges)) @ np.exp(-1j * frequency * edges[1:])))
