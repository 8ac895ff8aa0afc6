"""The drives that the replay can play. Each is smooth on its equal pieces, and comes in chunks of steps."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from hpcqc.model.pulse.instrument import ReceivedPulse
from hpcqc.model.pulse.splines import Pulse
from hpcqc.problem.signal import Chunk, Drive
from hpcqc.runtime.units import ComplexArray, RealArray

_CHUNK_STEPS = 8192  # bounds the memory of the drive's values


@dataclass(frozen=True)
class SplineDrive:
    """A spline pulse as it is. Its pieces lie between the knots."""

    pulse: Pulse

    @property
    def pieces(self) -> int:
        return self.pulse.basis.splines - 2

    def chunks(self, steps_per_piece: int, pieces: slice) -> Iterator[Chunk]:
        step = self.pulse.basis.knot_spacing / steps_per_piece
        for first_point, block in self.pulse.blocks(2 * steps_per_piece, 2 * _CHUNK_STEPS, pieces):
            samples = block.T
            drive = np.stack([samples[:-1:2], samples[1::2], samples[2::2]], axis=1)
            yield Chunk(first_point // 2, first_point * step / 2, step, drive)


@dataclass(frozen=True)
class ReceivedDrive:
    """The output of an instrument. Where its channels share a rate, its pieces are the sampling periods."""

    received: ReceivedPulse

    @property
    def pieces(self) -> int:
        return self.received.instrument.pieces

    def chunks(self, steps_per_piece: int, pieces: slice) -> Iterator[Chunk]:
        step = self.received.pulse.basis.duration / (self.pieces * steps_per_piece)
        pieces_per_chunk = math.ceil(_CHUNK_STEPS / steps_per_piece)
        for first_piece in range(pieces.start, pieces.stop, pieces_per_chunk):
            within = range(first_piece, min(first_piece + pieces_per_chunk, pieces.stop))
            drive = self.received.in_pieces(within, steps_per_piece).transpose(1, 2, 0)
            first_step = first_piece * steps_per_piece
            yield Chunk(first_step, first_step * step, step, drive)


@dataclass(frozen=True)
class MixedDrive:
    """A combination, moment by moment, of drives that have the same pieces."""

    drives: list[Drive]
    mix: Callable[[RealArray, list[ComplexArray]], ComplexArray]  # takes times (...) and values (..., C)

    @property
    def pieces(self) -> int:
        return self.drives[0].pieces

    def chunks(self, steps_per_piece: int, pieces: slice) -> Iterator[Chunk]:
        for chunks in zip(*(drive.chunks(steps_per_piece, pieces) for drive in self.drives), strict=True):
            yield chunks[0]._replace(values=self.mix(chunks[0].times, [chunk.values for chunk in chunks]))


@dataclass(frozen=True, eq=False)
class HeldDrive:
    """A smooth pulse sampled afterwards. Each value is held for one period, and the last is cut off at the end."""

    values: ComplexArray  # (C, samples)
    period: float
    duration: float

    @classmethod
    def of(cls, pulse: Pulse, rate_ghz: float) -> Self:
        """Sample the pulse in the middle of each interval, so that the carriers suffer no delay."""
        duration = pulse.basis.duration
        period = 1 / rate_ghz
        whole_periods = math.ceil(duration * rate_ghz * (1 - 1e-12)) - 1  # Round-off must not add a sample.
        last_value = pulse([(whole_periods * period + duration) / 2])
        return cls(np.hstack([pulse.sample(period / 2, period, whole_periods), last_value]), period, duration)

    @property
    def pieces(self) -> int:
        return int(self.values.shape[1])

    @property
    def starts(self) -> RealArray:
        return np.arange(self.pieces, dtype=float) * self.period

    def chunks(self, steps_per_piece: int, pieces: slice) -> Iterator[Chunk]:
        last = self.pieces - 1
        yield from self._equal_pieces(range(last), self.period, steps_per_piece)
        yield from self._equal_pieces(range(last, last + 1), self.duration - last * self.period, steps_per_piece)

    def _equal_pieces(self, pieces: range, length: float, steps_per_piece: int) -> Iterator[Chunk]:
        """Yield the chunks of consecutive pieces that are each `length` ns long."""
        steps = len(pieces) * steps_per_piece
        step = length / steps_per_piece
        for first in range(0, steps, _CHUNK_STEPS):
            held = pieces.start + np.arange(first, min(first + _CHUNK_STEPS, steps)) // steps_per_piece
            drive = np.repeat(self.values.T[held, None], 3, axis=1)
            yield Chunk(pieces.start * steps_per_piece + first, pieces.start * self.period + first * step, step, drive)
