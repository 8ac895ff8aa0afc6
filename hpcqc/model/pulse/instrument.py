"""A waveform generator: it rounds its samples, holds each for one period, and sends that through a filter."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpcqc.model.pulse.splines import Pulse, indices_inside
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

_GAUSSIAN_REACH = 5.0  # standard deviations, beyond which lies 3e-7 of the area
_FEWEST_PLAYABLE = 3  # samples
_CHUNK_NUMBERS = 1 << 20  # taps that are held at once


class Response(ABC):
    """A linear filter of p + iq, real or complex, whose gain for a constant is 1. Times are in ns."""

    @property
    @abstractmethod
    def reach(self) -> tuple[float, float]:
        """The first and the last time at which anything arrives of an impulse at time 0."""

    @abstractmethod
    def step(self, times: RealArray) -> NDArray[Any]:
        """The step response: what arrives at these times of a unit step at time 0."""

    def step_over(self, starts: RealArray, length: float) -> NDArray[Any]:
        """The step response (..., 3) at the start, middle and end of intervals of this length."""
        return self.step(np.add.outer(starts, [0, length / 2, length]))

    @property
    def conjugate(self) -> Self:
        """The filter with the complex conjugate impulse response. A real one returns itself."""
        return self


class Unfiltered(Response):
    @property
    def reach(self) -> tuple[float, float]:
        return 0.0, 0.0

    def step(self, times: RealArray) -> RealArray:
        return (times >= 0).astype(float)

    def step_over(self, starts: RealArray, length: float) -> RealArray:
        """Replace the jump by the nearest parabola, so that Simpson's rule has its area and moment wherever it lies."""
        x = np.clip(-starts / length, 0, 1)  # how far into the interval it lies
        # These are the coefficients of the first three Legendre polynomials.
        mean = 1 - x
        slope = 3 * x * (1 - x)
        curvature = 5 * x * (1 - x) * (2 * x - 1)
        return np.stack([mean - slope + curvature, mean - curvature / 2, mean + slope + curvature], axis=-1)


@dataclass(frozen=True)
class Gaussian(Response):
    """A Gaussian low-pass filter with no delay."""

    bandwidth: float  # in rad/ns, where half the power passes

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
    """A response that is given as a table. Each subclass says what the values mean."""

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
        """The integral of the impulse response up to each point."""
        return np.append(0, np.cumsum(np.diff(self.times) * (self.values[1:] + self.values[:-1]) / 2))

    def step(self, times: RealArray) -> NDArray[Any]:
        times = np.clip(times, *self.reach)
        before = np.searchsorted(self.times, times, "right") - 1
        mean = (self.values[before] + np.interp(times, self.times, self.values)) / 2
        return np.asarray((self.areas[before] + mean * (times - self.times[before])) / self.areas[-1])


class Taps(Tabulated):
    """Copies of the signal, each with a delay and a weight: h(t) = Σ w_k·δ(t − t_k)."""

    def step(self, times: RealArray) -> NDArray[Any]:
        by_tap = Unfiltered().step(np.subtract.outer(times, self.times))
        return np.asarray(by_tap @ self.values / self.values.sum())

    def step_over(self, starts: RealArray, length: float) -> NDArray[Any]:
        by_tap = Unfiltered().step_over(np.subtract.outer(starts, self.times), length)
        return np.asarray(self.values @ by_tap / self.values.sum())


class MeasuredStep(Tabulated):
    """A step response: zero before its points, straight between them, and constant after them."""

    def step(self, times: RealArray) -> NDArray[Any]:
        return np.asarray(np.interp(times, self.times, self.values, left=0) / self.values[-1])

    def step_over(self, starts: RealArray, length: float) -> NDArray[Any]:
        """The response may begin with a jump, which is treated as `Unfiltered` treats its own."""
        smooth = np.interp(np.add.outer(starts, [0, length / 2, length]), self.times, self.values - self.values[0])
        jump = self.values[0] * Unfiltered().step_over(starts - self.times[0], length)
        return np.asarray((jump + smooth) / self.values[-1])


@dataclass(frozen=True)
class Delayed(Response):
    """Another response, delayed. The envelope comes later, and the carrier's phase stays."""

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
    """A generator for C controls, which plays M samples on each during the gate."""

    period: float  # of one sample, in ns
    count: int  # M
    responses: tuple[Response, ...]  # for each control
    bits: int | None = None  # of its converter, if it rounds

    @property
    def reach(self) -> tuple[float, float]:
        """The shortest span of time that holds time 0 and the reach of every response."""
        ends = [0.0]
        for response in self.responses:
            ends += response.reach
        return min(ends), max(ends)

    @cached_property
    def conjugate(self) -> Self:
        """The instrument with every response conjugated; or itself, if they are real."""
        responses = tuple(response.conjugate for response in self.responses)
        return self if responses == self.responses else replace(self, responses=responses)

    @property
    def _tails(self) -> tuple[int, int]:
        """How many periods the responses reach before a sample, and how many after it."""
        before, after = (math.ceil(abs(end) / self.period - 1e-9) for end in self.reach)
        return before, after

    @cached_property
    def lags(self) -> IndexArray:
        """The lags for which sample j − lag contributes to the output while sample j is held, in ascending order."""
        before, after = self._tails
        return np.arange(-before, after + 1)

    @property
    def playable(self) -> slice:
        """The samples that may be nonzero, since all of their response lies inside the gate."""
        before, after = self._tails
        return slice(before, self.count - after)

    @property
    def fewest(self) -> int:
        """The fewest samples in a gate that leave a pulse room beside the filter's tails."""
        return sum(self._tails) + _FEWEST_PLAYABLE

    @property
    def midpoints(self) -> RealArray:
        """The time (M,) in the middle of each sample."""
        return (np.arange(self.count) + 0.5) * self.period

    def samples(self, pulse: Pulse) -> ComplexArray:
        """A pulse's samples (C, M) before rounding. Splines are taken at the midpoints, which delays no carrier."""
        if pulse.basis.is_held:
            return pulse.weights
        at_midpoints = pulse.sample(self.period / 2, self.period, self.count)
        samples = np.zeros((pulse.basis.controls, self.count), complex)
        samples[:, self.playable] = at_midpoints[:, self.playable]
        return samples

    def taps(self, control: int, offsets: RealArray) -> NDArray[Any]:
        """The weights (lags, offsets) of the samples in a control's output, at these times into a period."""
        if len(self.lags) == 1:  # At its end too, the period's own sample still holds.
            return np.ones((1, len(offsets)))
        return np.diff(self.responses[control].step(self._since_edges(offsets)), axis=0)

    def taps_by_step(self, control: int, steps: int) -> NDArray[Any]:
        """The samples' weights (lags, 3·steps) at the start, middle and end of each of so many steps in a period."""
        length = self.period / steps
        starts = self._since_edges(np.arange(float(steps)) * length)
        step_responses = self.responses[control].step_over(starts, length)
        return np.diff(step_responses, axis=0).reshape(len(self.lags), -1)

    def _since_edges(self, offsets: RealArray) -> RealArray:
        """The times (lags + 1, offsets) since the sample of each lag ended, and since that of the last lag began."""
        return np.add.outer(np.arange(self.lags[0] - 1, self.lags[-1] + 1) * self.period, offsets)


@dataclass(frozen=True, eq=False)
class ReceivedPulse:
    """What the device receives of an instrument's samples (C, M).

    It is their convolution with the response in continuous time, whose taps differ with the time into a period.
    """

    instrument: Instrument
    samples: ComplexArray

    @cached_property
    def _lagged(self) -> ComplexArray:
        """A view (C, M, lags) of the samples that contribute to each period."""
        lags = self.instrument.lags
        padded = np.pad(self.samples, ((0, 0), (lags[-1], -lags[0])))
        return np.lib.stride_tricks.sliding_window_view(padded, len(lags), axis=1)[..., ::-1]

    def in_periods(self, periods: slice, steps: int) -> ComplexArray:
        """The values (C, periods, 3·steps) of p + iq at the start, middle and end of so many steps in each period."""
        values = []
        for control, lagged in enumerate(self._lagged):
            values.append(lagged[periods] @ self.instrument.taps_by_step(control, steps))
        return np.array(values)

    def __call__(self, times: ArrayLike) -> ComplexArray:
        """The values (C, times) of p + iq, which are zero outside [0, T]."""
        instrument = self.instrument
        flat = np.asarray(times, float).ravel()
        values = np.zeros((len(self.samples), len(flat)), complex)
        inside = indices_inside(flat, instrument.count * instrument.period)
        chunks = len(inside) * len(instrument.lags) // _CHUNK_NUMBERS + 1
        for chunk in np.array_split(inside, chunks):
            periods = np.clip((flat[chunk] / instrument.period).astype(np.intp), 0, instrument.count - 1)
            offsets = flat[chunk] - periods * instrument.period
            for control, lagged in enumerate(self._lagged):
                values[control, chunk] = np.einsum("tl,lt->t", lagged[periods], instrument.taps(control, offsets))
        return values.reshape(len(values), *np.shape(times))
