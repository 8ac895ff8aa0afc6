"""One output of a waveform generator: it holds each sample for one period, and sends that through its line."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from hpcqc.model.pulse.responses import Decay, Response, Unfiltered, convolved
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

_FEWEST_PLAYABLE = 3  # samples
_CHUNK_NUMBERS = 1 << 20  # weights that are held at once
_SETTLED = 20  # time constants, after which 2e-9 of an exponential is left


@dataclass(frozen=True)
class Settling:
    """The slow part of a line's response, which may outlast the gate by far.

    The samples are convolved with the taps, and a step then arrives as 1 + Σ a_k·exp(−t/τ_k).
    """

    taps: tuple[float, ...] = (1.0,)  # a sample apart, and with the sum 1
    exponentials: tuple[tuple[float, float], ...] = ()  # each a_k, and its τ_k in ns


@dataclass(frozen=True, eq=False)
class Branch:
    """One term of a channel's output: its M samples are convolved with taps, held, and sent through a response."""

    taps: RealArray
    response: Response
    period: float
    count: int  # M
    time_constant: float = 0.0  # in ns, with which it dies away once the samples have passed

    @cached_property
    def lags(self) -> IndexArray:
        """The lags for which sample j − lag contributes to the output while sample j is held, in ascending order."""
        before, after = _in_periods(self.response.reach, self.period)
        return np.arange(-before, min(after, self.count) + 1)

    @property
    def length(self) -> int:
        """The number L of filtered samples. They go on after the gate, and a filter with no delay looks ahead."""
        return self.count if len(self.taps) == 1 else 2 * self.count

    def filtered(self, samples: NDArray[Any]) -> NDArray[Any]:
        """Convolve samples (..., M) with the taps, into (..., L)."""
        if len(self.taps) == 1:
            return np.asarray(self.taps[0] * samples)
        return convolved(self.taps, samples, self.length)

    def filtered_transposed(self, values: ComplexArray) -> ComplexArray:
        """The transpose of that map, from (L,) to (M,)."""
        return self.filtered(values[::-1])[::-1][: self.count]

    def lagged(self, samples: ComplexArray) -> ComplexArray:
        """A view (M, lags) of the filtered samples that contribute to each period."""
        padded = np.pad(self.filtered(samples), (self.lags[-1], -self.lags[0]))
        return np.lib.stride_tricks.sliding_window_view(padded, len(self.lags))[: self.count, ::-1]

    def weights_at(self, offsets: RealArray) -> NDArray[Any]:
        """The weights (lags, offsets) of those samples in the output, at these times into a period."""
        if len(self.lags) == 1:  # At its end too, the period's own sample still holds.
            return np.ones((1, len(offsets)))
        return np.diff(self.response.step(self._since_edges(offsets)), axis=0)

    def weights_by_step(self, steps: int) -> NDArray[Any]:
        """Their weights (lags, 3·steps) at the start, middle and end of each of so many steps in a period."""
        length = self.period / steps
        starts = self._since_edges(np.arange(float(steps)) * length)
        return np.diff(self.response.step_over(starts, length), axis=0).reshape(len(self.lags), -1)

    def output(self, samples: ComplexArray, times: RealArray) -> ComplexArray:
        """What arrives of samples (M,) at times (n,) within their M periods."""
        lagged = self.lagged(samples)
        periods = np.clip((times / self.period).astype(np.intp), 0, self.count - 1)
        offsets = times - periods * self.period
        values = np.zeros(len(times), complex)
        for chunk in np.array_split(np.arange(len(times)), len(times) * len(self.lags) // _CHUNK_NUMBERS + 1):
            values[chunk] = np.einsum("tl,lt->t", lagged[periods[chunk]], self.weights_at(offsets[chunk]))
        return values

    def _since_edges(self, offsets: RealArray) -> RealArray:
        """The times (lags + 1, offsets) since the sample of each lag ended, and since that of the last lag began."""
        return np.add.outer(np.arange(self.lags[0] - 1, self.lags[-1] + 1) * self.period, offsets)


class Margins(NamedTuple):
    """The numbers of samples at a gate's start and at its end that stay 0, so that the others arrive inside it."""

    before: int = 0
    after: int = 0

    @classmethod
    def around(cls, span: tuple[float, float], period: float) -> Self:
        """Those for a response that lasts from one time in ns to the other."""
        return cls(*_in_periods(span, period))

    @property
    def fewest(self) -> int:
        """The fewest samples in a gate that leave a pulse room between them."""
        return self.before + self.after + _FEWEST_PLAYABLE


def _in_periods(span: tuple[float, float], period: float) -> tuple[int, int]:
    """How many periods a span of time reaches before 0, and how many after it."""
    early, late = span
    return math.ceil(max(-early, 0) / period - 1e-9), math.ceil(max(late, 0) / period - 1e-9)


@dataclass(frozen=True, eq=False)
class Channel:
    """It plays M samples during the gate."""

    period: float  # of one sample, in ns
    count: int  # M
    response: Response = field(default_factory=Unfiltered)
    settling: Settling = Settling()
    margins: Margins = field(default_factory=Margins)
    bits: int | None = None  # of its converter, if it rounds

    @property
    def playable(self) -> slice:
        """The samples that may be nonzero."""
        return slice(self.margins.before, self.count - self.margins.after)

    @property
    def midpoints(self) -> RealArray:
        """The time (M,) in the middle of each sample."""
        return (np.arange(self.count) + 0.5) * self.period

    @property
    def conjugate(self) -> Self:
        """The channel with its response conjugated; or itself, if that is real."""
        response = self.response.conjugate
        return self if response == self.response else replace(self, response=response)

    @cached_property
    def branches(self) -> list[Branch]:
        """The terms whose sum is the output.

        Over each period, an exponential's part is one decay, as high as all the steps so far have left it. So it is a
        recursion on the samples followed by a short response, and its tables do not grow with its time constant.
        """
        length = 2 * self.count
        taps = np.array(self.settling.taps[:length])
        branches = [Branch(taps, self.response, self.period, self.count)]
        for amplitude, time_constant in self.settling.exponentials:
            decay = Decay(self.response, time_constant, self.period, horizon=length * self.period)
            recursion = convolved(taps, amplitude * decay.ratio ** np.arange(length), length)
            branches.append(Branch(recursion, decay, self.period, self.count, time_constant))
        return branches

    @property
    def _outlasting_samples(self) -> int:
        """For how many periods after the gate the taps and the response still pass something on."""
        _, after = _in_periods(self.response.reach, self.period)
        return max(after + len(self.settling.taps) - 1 - self.margins.after, 0)

    @property
    def settling_time(self) -> float:
        """For how many ns after the gate something still arrives."""
        longest = max((time_constant for _, time_constant in self.settling.exponentials), default=0.0)
        return self._outlasting_samples * self.period + _SETTLED * longest

    def output(self, samples: ComplexArray, times: RealArray) -> ComplexArray:
        """What arrives of samples (M,) at times (n,) within the gate."""
        return np.asarray(np.sum([branch.output(samples, times) for branch in self.branches], axis=0))

    def leftover(self, samples: ComplexArray, times: RealArray) -> ComplexArray:
        """What arrives of them at times (n,) after the gate, while the generator plays 0."""
        # After so many more samples, only the exponentials are left.
        added = self._outlasting_samples + 2
        longer = replace(self, count=self.count + added)
        within = np.minimum(times, (longer.count - 0.5) * self.period)
        values = np.zeros(len(times), complex)
        for branch in longer.branches:
            decay = np.exp((within - times) / branch.time_constant) if branch.time_constant else 1.0
            values += decay * branch.output(np.pad(samples, (0, added)), within)
        return values
