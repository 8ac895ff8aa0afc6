"""The generators of all the lines, and what the device receives of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hpcqc.model.pulse.channel import Channel
from hpcqc.model.pulse.splines import Pulse, indices_inside
from hpcqc.runtime.units import ComplexArray, RealArray

LineSamples = list[ComplexArray | None]  # for each control its M samples, or None if it has no channel

_LEFTOVER_TIMES = 2000
_FIRST_LEFTOVER_NS = 1e-3


@dataclass(frozen=True, eq=False)
class Instrument:
    """A channel for each of C controls. At least one has a channel, and any other plays its splines as they are."""

    channels: tuple[Channel | None, ...]

    @property
    def sampled(self) -> dict[int, Channel]:
        """The channels by control, without the controls that have none."""
        return {control: channel for control, channel in enumerate(self.channels) if channel}

    @property
    def shared(self) -> Channel | None:
        """The first channel, if every control has one with as many samples. Those all have the same margins too."""
        counts = {channel and channel.count for channel in self.channels}
        return self.channels[0] if len(counts) == 1 else None

    @property
    def pieces(self) -> int:
        """The fewest equal pieces of the gate within which no channel changes its sample."""
        return math.lcm(*(channel.count for channel in self.sampled.values()))

    @cached_property
    def conjugate(self) -> Self:
        """The instrument with every response conjugated; or itself, if they are real."""
        channels = tuple(channel and channel.conjugate for channel in self.channels)
        return self if channels == self.channels else replace(self, channels=channels)

    @cached_property
    def unrounded(self) -> Self:
        """The instrument with no converter that rounds; or itself, if it has none."""
        if not any(channel.bits for channel in self.sampled.values()):
            return self
        return replace(self, channels=tuple(channel and replace(channel, bits=None) for channel in self.channels))

    def samples(self, pulse: Pulse) -> LineSamples:
        """A pulse's samples before rounding. Splines are taken at the midpoints, which delays no carrier."""
        if pulse.basis.is_held:
            return list(pulse.weights)
        samples: LineSamples = [None] * len(self.channels)
        for control, channel in self.sampled.items():
            (at_midpoints,) = pulse.of_control(control).sample(channel.period / 2, channel.period, channel.count)
            samples[control] = np.pad(at_midpoints[channel.playable], channel.margins)
        return samples


@dataclass(frozen=True, eq=False)
class ReceivedPulse:
    """What the device receives of a pulse, whose samples the instrument plays.

    It is their convolution with each response in continuous time, whose weights differ with the time into a period.
    """

    instrument: Instrument
    pulse: Pulse
    samples: LineSamples

    def _played(self) -> Iterator[tuple[int, Channel, ComplexArray]]:
        for control, channel in self.instrument.sampled.items():
            samples = self.samples[control]
            assert samples is not None
            yield control, channel, samples

    @property
    def _smooth(self) -> list[int]:
        return [control for control, channel in enumerate(self.instrument.channels) if channel is None]

    def in_pieces(self, pieces: range, steps: int) -> ComplexArray:
        """The values (C, pieces · steps, 3) of p + iq at the start, middle and end of so many steps in each piece."""
        values = np.zeros((len(self.samples), len(pieces) * steps, 3), complex)
        for control, channel, samples in self._played():
            per_period = self.instrument.pieces // channel.count
            periods = slice(pieces.start // per_period, math.ceil(pieces.stop / per_period))
            skipped = pieces.start % per_period * steps
            for branch in channel.branches:
                by_step = branch.lagged(samples)[periods] @ branch.weights_by_step(per_period * steps)
                values[control] += by_step.reshape(-1, 3)[skipped:][: values.shape[1]]
        step = self.pulse.basis.duration / (self.instrument.pieces * steps)
        for control in self._smooth:
            start = pieces.start * steps * step
            (points,) = self.pulse.of_control(control).sample(start, step / 2, 2 * values.shape[1] + 1)
            values[control] = np.lib.stride_tricks.sliding_window_view(points, 3)[::2]
        return values

    def __call__(self, times: ArrayLike) -> ComplexArray:
        """The values (C, times) of p + iq, which are zero outside [0, T]."""
        flat = np.asarray(times, float).ravel()
        values = np.zeros((len(self.samples), len(flat)), complex)
        inside = indices_inside(flat, self.pulse.basis.duration)
        for control, channel, samples in self._played():
            values[control, inside] = channel.output(samples, flat[inside])
        for control in self._smooth:
            values[control] = self.pulse.of_control(control)(flat)
        return values.reshape(len(values), *np.shape(times))

    def leftover(self) -> tuple[RealArray, ComplexArray] | None:
        """Times from T until all lines have settled, and the values (C, times) then; or None if nothing is left."""
        longest = max(channel.settling_time for channel in self.instrument.sampled.values())
        if not longest:
            return None
        times = self.pulse.basis.duration + np.geomspace(_FIRST_LEFTOVER_NS, longest, _LEFTOVER_TIMES)
        values = np.zeros((len(self.samples), len(times)), complex)
        for control, channel, samples in self._played():
            if channel.settling_time:
                values[control] = channel.leftover(samples, times)
        return times, values
