"""The linear filters that lie between a generator and the device."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hpcqc.runtime.units import RealArray

_GAUSSIAN_REACH = 5.0  # standard deviations, beyond which lies 3e-7 of the area
_DECAY_DIVISIONS = 1024  # of a period, between which a decay's integral is straight
_BEGUN = 1e-3  # of a step


class Response(ABC):
    """A linear filter of p + iq, real or complex, whose gain for a constant is 1 as a rule. Times are in ns."""

    @property
    @abstractmethod
    def reach(self) -> tuple[float, float]:
        """The first and the last time at which anything arrives of an impulse at time 0."""

    @abstractmethod
    def step(self, times: RealArray) -> NDArray[Any]:
        """The step response: what arrives at these times of a unit step at time 0."""

    def step_over(self, starts: RealArray, length: float) -> NDArray[Any]:
        """The step response (..., 3) at the start, middle and end of intervals of this length."""
        return self.step(_over(starts, length))

    @property
    def rise(self) -> tuple[float, float]:
        """The part of the reach in which a step arrives, without the slow approach to 1 that may follow."""
        return self.reach

    @property
    def has_jumps(self) -> bool:
        """Whether the edges of held samples pass it."""
        return False

    @property
    def conjugate(self) -> Self:
        """The filter with the complex conjugate impulse response. A real one returns itself."""
        return self


class Unfiltered(Response):
    @property
    def reach(self) -> tuple[float, float]:
        return 0.0, 0.0

    @property
    def has_jumps(self) -> bool:
        return True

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
    def rise(self) -> tuple[float, float]:
        """The second half of a step is given three times as long as its first half took."""
        heights = np.abs(self.step(self.times))
        begun = self.times[np.argmax(heights > _BEGUN)]
        halfway = self.times[np.argmax(heights >= 0.5)]
        early, late = self.reach
        return early, min(float(halfway + 3 * (halfway - begun)), late)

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

    @property
    def has_jumps(self) -> bool:
        return True

    def step(self, times: RealArray) -> NDArray[Any]:
        by_tap = Unfiltered().step(np.subtract.outer(times, self.times))
        return np.asarray(by_tap @ self.values / self.values.sum())

    def step_over(self, starts: RealArray, length: float) -> NDArray[Any]:
        by_tap = Unfiltered().step_over(np.subtract.outer(starts, self.times), length)
        return np.asarray(self.values @ by_tap / self.values.sum())


class MeasuredStep(Tabulated):
    """A step response: zero before its points, straight between them, and constant after them."""

    @property
    def has_jumps(self) -> bool:
        return bool(abs(self.values[0]) > _BEGUN * abs(self.values[-1]))

    def step(self, times: RealArray) -> NDArray[Any]:
        return np.asarray(np.interp(times, self.times, self.values, left=0) / self.values[-1])

    def step_over(self, starts: RealArray, length: float) -> NDArray[Any]:
        """The response may begin with a jump, which is treated as `Unfiltered` treats its own."""
        smooth = np.interp(_over(starts, length), self.times, self.values - self.values[0])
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

    @property
    def rise(self) -> tuple[float, float]:
        early, late = self.response.rise
        return early + self.delay, late + self.delay

    @property
    def has_jumps(self) -> bool:
        return self.response.has_jumps

    def step(self, times: RealArray) -> NDArray[Any]:
        return self.response.step(times - self.delay)

    def step_over(self, starts: RealArray, length: float) -> NDArray[Any]:
        return self.response.step_over(starts - self.delay, length)

    @property
    def conjugate(self) -> Self:
        return replace(self, response=self.response.conjugate)


@dataclass(frozen=True, eq=False)
class Decay(Response):
    """One period of a decaying exponential, behind another response. No constant passes it.

    With R for that one's step response, and λ = e^{−T/τ} for the period T, its own is
    R(t) − λ·R(t − T) − ∫₀ᵀ R(t − u)·e^{−u/τ} du/τ.
    """

    response: Response
    time_constant: float  # τ
    period: float
    horizon: float  # the latest time that is asked for

    @property
    def ratio(self) -> float:
        """λ."""
        return math.exp(-self.period / self.time_constant)

    @property
    def reach(self) -> tuple[float, float]:
        early, late = self.response.reach
        return early, late + self.period

    def step(self, times: RealArray) -> NDArray[Any]:
        edges = self.response.step(times) - self.ratio * self.response.step(times - self.period)
        return np.asarray(edges - np.interp(times, *self._integral))

    def step_over(self, starts: RealArray, length: float) -> NDArray[Any]:
        rise = self.response.step_over(starts, length)
        fall = self.response.step_over(starts - self.period, length)
        return np.asarray(rise - self.ratio * fall - np.interp(_over(starts, length), *self._integral))

    @cached_property
    def _integral(self) -> tuple[RealArray, RealArray]:
        """Times, and the integral at those. The exponential is integrated exactly, so the three terms end at 0."""
        early, late = self.reach
        spacing = self.period / _DECAY_DIVISIONS
        count = math.ceil((min(late, self.horizon) - early) / spacing) + 2
        times = early + spacing * np.arange(count, dtype=np.float64)
        weights = -np.diff(np.exp(-spacing / self.time_constant * np.arange(_DECAY_DIVISIONS + 1)))
        return times, convolved(weights, self.response.step(times - spacing / 2), count)


def _over(starts: RealArray, length: float) -> RealArray:
    """The start, middle and end (..., 3) of intervals of this length."""
    return np.add.outer(starts, [0, length / 2, length])


def convolved(real: RealArray, values: NDArray[Any], count: int) -> NDArray[Any]:
    """So many values of the convolution along the last axis. Importing scipy.signal would outlast a small search."""
    if np.iscomplexobj(values):
        return np.asarray(convolved(real, values.real, count) + 1j * convolved(real, values.imag, count))
    size = 1 << max(len(real) + values.shape[-1] - 1, count).bit_length()
    return np.fft.irfft(np.fft.rfft(real, size) * np.fft.rfft(values, size), size)[..., :count]
