"""A waveform generator: it rounds its samples, holds each for one period, and sends that through a filter."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpcqc.model.pulse.splines import Pulse
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

_GAUSSIAN_REACH = 5.0  # standard deviations, beyond which lies 3e-7 of the area
_FEWEST_LIVE = 3
_CHUNK_NUMBERS = 1 << 20


class Response(ABC):
    """A filter of p + iq, real or complex, whose gain for a constant is 1."""

    @property
    @abstractmethod
    def reach(self) -> tuple[float, float]:
        """From when to when an impulse at time 0 arrives."""

    @abstractmethod
    def step(self, times: RealArray) -> NDArray[Any]:
        """What arrives of a unit step at time 0."""

    def step_over(self, starts: RealArray, length: float) -> NDArray[Any]:
        """(..., 3) that, at the start, middle and end of intervals of this length."""
        return self.step(np.add.outer(starts, [0, length / 2, length]))

    @property
    def conjugate(self) -> Self:
        """A real one is its own."""
        return self


class Unfiltered(Response):
    @property
    def reach(self) -> tuple[float, float]:
        return 0.0, 0.0

    def step(self, times: RealArray) -> RealArray:
        return (times >= 0).astype(float)

    def step_over(self, starts: RealArray, length: float) -> RealArray:
        """Of the nearest parabola, which gives Simpson's rule the jump's area and moment wherever it lies."""
        x = np.clip(-starts / length, 0, 1)
        mean, slope, bend = 1 - x, 3 * x * (1 - x), 5 * x * (1 - x) * (2 * x - 1)
        return np.stack([mean - slope + bend, mean - bend / 2, mean + slope + bend], axis=-1)


@dataclass(frozen=True)
class Gaussian(Response):
    """With no delay."""

    bandwidth: float  # where half the power passes

    @property
    def reach(self) -> tuple[float, float]:
        tail = _GAUSSIAN_REACH * math.sqrt(math.log(2)) / self.bandwidth
        return -tail, tail

    def step(self, times: RealArray) -> RealArray:
        from scipy.special import ndtr

        tail = self.reach[1]
        return np.where(np.abs(times) < tail, ndtr(times * (_GAUSSIAN_REACH / tail)), times > 0)


@dataclass(frozen=True, eq=False)
class Tabulated(Response):
    times: RealArray  # ascending
    values: NDArray[Any]  # in any unit

    @property
    def reach(self) -> tuple[float, float]:
        return float(self.times[0]), float(self.times[-1])

    @property
    def conjugate(self) -> Self:
        return replace(self, values=self.values.conj()) if np.iscomplexobj(self.values) else self


class Measured(Tabulated):
    """An impulse response: straight between its points, and zero beyond them."""

    @cached_property
    def areas(self) -> NDArray[Any]:
        """Up to each point."""
        return np.append(0, np.cumsum(np.diff(self.times) * (self.values[1:] + self.values[:-1]) / 2))

    def step(self, times: RealArray) -> NDArray[Any]:
        times = np.clip(times, *self.reach)
        before = np.searchsorted(self.times, times, "right") - 1
        mean = (self.values[before] + np.interp(times, self.times, self.values)) / 2
        return np.asarray((self.areas[before] + mean * (times - self.times[before])) / self.areas[-1])


class Taps(Tabulated):
    """Copies of the signal, each with a delay and a weight: h(t) = Σ w_k·δ(t − t_k)."""

    def step(self, times: RealArray) -> NDArray[Any]:
        return np.asarray(Unfiltered().step(np.subtract.outer(times, self.times)) @ self.values / self.values.sum())

    def step_over(self, starts: RealArray, length: float) -> NDArray[Any]:
        each = Unfiltered().step_over(np.subtract.outer(starts, self.times), length)
        return np.asarray(self.values @ each / self.values.sum())


class MeasuredStep(Tabulated):
    """What arrives of a step: zero before its points, straight between them, and constant after them."""

    def step(self, times: RealArray) -> NDArray[Any]:
        return np.asarray(np.interp(times, self.times, self.values, left=0) / self.values[-1])

    def step_over(self, starts: RealArray, length: float) -> NDArray[Any]:
        """It may begin with a jump."""
        smooth = np.interp(np.add.outer(starts, [0, length / 2, length]), self.times, self.values - self.values[0])
        jump = self.values[0] * Unfiltered().step_over(starts - self.times[0], length)
        return np.asarray((jump + smooth) / self.values[-1])


@dataclass(frozen=True)
class Delayed(Response):
    """The envelope comes later, and the carrier's phase stays."""

    response: Response
    delay: float

    @property
    def reach(self) -> tuple[float, float]:
        early, late = self.response.reach
        return early + self.delay, late + self.delay

    def step(self, times: RealArray) -> NDArray[Any]:
        return self.response.step(times - self.delay)

    def step_over(self, starts: RealArray, length: float) -> NDArray[Any]:
        return self.response.step_over(starts - self.delay, length)

    @property
    def conjugate(self) -> Self:
        return replace(self, response=self.response.conjugate)


@dataclass(frozen=True, eq=False)
class Instrument:
    period: float
    count: int  # M, of samples in the gate
    responses: tuple[Response, ...]  # for each control
    bits: int | None = None

    @property
    def reach(self) -> tuple[float, float]:
        """Of all the responses, and of none."""
        ends = [0.0, *(end for response in self.responses for end in response.reach)]
        return min(ends), max(ends)

    @cached_property
    def conjugate(self) -> Self:
        """With every response conjugated; itself, if they are real."""
        responses = tuple(response.conjugate for response in self.responses)
        return self if responses == self.responses else replace(self, responses=responses)

    @property
    def _tails(self) -> list[int]:
        return [math.ceil(abs(end) / self.period - 1e-9) for end in self.reach]

    @cached_property
    def lags(self) -> IndexArray:
        """Sample j − lag is heard while sample j is held."""
        return np.arange(-self._tails[0], self._tails[1] + 1)

    @property
    def live(self) -> slice:
        """The samples that may be nonzero, since all of their response lies inside the gate."""
        return slice(-int(self.lags[0]), self.count - int(self.lags[-1]))

    @property
    def fewest(self) -> int:
        """Samples in a gate, for a pulse to have room beside the filter's tails."""
        return sum(self._tails) + _FEWEST_LIVE

    @property
    def midpoints(self) -> RealArray:
        return (np.arange(self.count) + 0.5) * self.period

    def samples(self, pulse: Pulse) -> ComplexArray:
        """(C, M) before rounding. Splines are taken in the middle of each period, so that no carrier is delayed."""
        if pulse.basis.is_held:
            return pulse.weights
        samples = np.zeros((pulse.basis.controls, self.count), complex)
        samples[:, self.live] = pulse.sample(self.period / 2, self.period, self.count)[:, self.live]
        return samples

    def taps(self, control: int, offsets: RealArray) -> NDArray[Any]:
        """(lags, offsets) how much of each sample is heard at these times into a period."""
        if len(self.lags) == 1:  # At its end too, the period's own sample still holds.
            return np.ones((1, len(offsets)))
        return np.diff(self.responses[control].step(self._since_edges(offsets)), axis=0)

    def taps_by_step(self, control: int, steps: int) -> NDArray[Any]:
        """(lags, 3·steps) the same, for the start, middle and end of each of a period's steps."""
        length = self.period / steps
        heard = self.responses[control].step_over(self._since_edges(np.arange(float(steps)) * length), length)
        return np.diff(heard, axis=0).reshape(len(self.lags), -1)

    def _since_edges(self, offsets: RealArray) -> RealArray:
        """(lags + 1, offsets) how long ago each sample that is heard ended, and the last of them began."""
        return np.add.outer(np.arange(self.lags[0] - 1, self.lags[-1] + 1) * self.period, offsets)


@dataclass(frozen=True, eq=False)
class ReceivedPulse:
    """What the device receives of an instrument's samples (C, M)."""

    instrument: Instrument
    samples: ComplexArray

    @cached_property
    def _heard(self) -> ComplexArray:
        """(C, M, lags) a view of the samples that are heard in each period."""
        lags = self.instrument.lags
        padded = np.pad(self.samples, ((0, 0), (lags[-1], -lags[0])))
        return np.lib.stride_tricks.sliding_window_view(padded, len(lags), axis=1)[..., ::-1]

    def in_periods(self, periods: slice, steps: int) -> ComplexArray:
        """(C, periods, 3·steps) p + iq at the start, middle and end of each of their steps."""
        taps = self.instrument.taps_by_step
        return np.array([heard[periods] @ taps(control, steps) for control, heard in enumerate(self._heard)])

    def __call__(self, times: ArrayLike) -> ComplexArray:
        """(C, times) p + iq, which is zero outside [0, T]."""
        instrument, flat = self.instrument, np.asarray(times, float).ravel()
        values = np.zeros((len(self.samples), len(flat)), complex)
        inside = np.flatnonzero(np.abs(flat / (instrument.count * instrument.period) - 0.5) <= 0.5 + 1e-12)
        for chunk in np.array_split(inside, len(inside) * len(instrument.lags) // _CHUNK_NUMBERS + 1):
            periods = np.clip((flat[chunk] / instrument.period).astype(np.intp), 0, instrument.count - 1)
            for control, heard in enumerate(self._heard):
                taps = instrument.taps(control, flat[chunk] - periods * instrument.period)
                values[control, chunk] = np.einsum("tl,lt->t", heard[periods], taps)
        return values.reshape(len(values), *np.shape(times))
