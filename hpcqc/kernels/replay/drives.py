"""The drives that the replay can play."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from hpcqc.model.pulse.instrument import ReceivedPulse
from hpcqc.model.pulse.splines import Pulse
from hpcqc.problem.signal import Chunk, Drive
from hpcqc.runtime.units import ComplexArray, RealArray

_CHUNK_STEPS = 8192


@dataclass(frozen=True)
class SplineDrive:
    """The pulse itself, whose pieces lie between the knots."""

    pulse: Pulse

    @property
    def pieces(self) -> int:
        return self.pulse.basis.splines - 2

    def chunks(self, steps_per_piece: int, pieces: slice) -> Iterator[Chunk]:
        step = self.pulse.basis.knot_spacing / steps_per_piece
        for first, block in self.pulse.blocks(2 * steps_per_piece, 2 * _CHUNK_STEPS, pieces):
            samples = block.T
            drive = np.stack([samples[:-1:2], samples[1::2], samples[2::2]], axis=1)
            yield Chunk(first // 2, first * step / 2, step, drive)


@dataclass(frozen=True)
class ReceivedDrive:
    """What comes out of an instrument, whose pieces are its periods."""

    received: ReceivedPulse

    @property
    def pieces(self) -> int:
        return self.received.instrument.count

    def chunks(self, steps_per_piece: int, pieces: slice) -> Iterator[Chunk]:
        step, length = self.received.instrument.period / steps_per_piece, math.ceil(_CHUNK_STEPS / steps_per_piece)
        for first in range(pieces.start, pieces.stop, length):
            values = self.received.in_periods(slice(first, min(first + length, pieces.stop)), steps_per_piece)
            drive = values.reshape(len(values), -1, 3).transpose(1, 2, 0)
            yield Chunk(first * steps_per_piece, first * steps_per_piece * step, step, drive)


@dataclass(frozen=True)
class MixedDrive:
    """Made of drives with the same pieces, moment by moment."""

    drives: list[Drive]
    mix: Callable[[RealArray, list[ComplexArray]], ComplexArray]  # from times (...), and each one's (..., C)

    @property
    def pieces(self) -> int:
        return self.drives[0].pieces

    def chunks(self, steps_per_piece: int, pieces: slice) -> Iterator[Chunk]:
        for chunks in zip(*(drive.chunks(steps_per_piece, pieces) for drive in self.drives), strict=True):
            yield chunks[0]._replace(values=self.mix(chunks[0].times, [chunk.values for chunk in chunks]))


@dataclass(frozen=True, eq=False)
class HeldDrive:
    """A smooth pulse sampled afterwards: each value held for one period, and the last cut off at the duration."""

    values: ComplexArray  # (C, samples)
    period: float
    duration: float

    @classmethod
    def of(cls, pulse: Pulse, rate_ghz: float) -> Self:
        """Each value is the pulse in the middle of its interval, so that the carriers suffer no delay."""
        duration, period = pulse.basis.duration, 1 / rate_ghz
        whole = math.ceil(duration * rate_ghz * (1 - 1e-12)) - 1
        last = pulse([(whole * period + duration) / 2])
        return cls(np.hstack([pulse.sample(period / 2, period, whole), last]), period, duration)

    @property
    def pieces(self) -> int:
        return int(self.values.shape[1])

    @property
    def starts(self) -> RealArray:
        return np.arange(self.pieces, dtype=float) * self.period

    def chunks(self, steps_per_piece: int, pieces: slice) -> Iterator[Chunk]:
        whole = self.pieces - 1
        for offset, count, length in ((0, whole, self.period), (whole, 1, self.duration - whole * self.period)):
            steps, step = count * steps_per_piece, length / steps_per_piece
            for first in range(0, steps, _CHUNK_STEPS):
                held = offset + np.arange(first, min(first + _CHUNK_STEPS, steps)) // steps_per_piece
                drive = np.repeat(self.values.T[held, None], 3, axis=1)
                yield Chunk(offset * steps_per_piece + first, offset * self.period + first * step, step, drive)
