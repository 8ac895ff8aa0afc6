"""A waveform's way through the job's own signal, played some number of times."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcqc.job.build.instrument import too_slow_for
from hpcqc.job.job import Job
from hpcqc.job.schema.keys import flatten
from hpcqc.job.schema.system import LIFETIME_KEYS
from hpcqc.model.pulse.splines import Recording
from hpcqc.problem.signal import Signal
from hpcqc.runtime.limits import MAX_COEFFICIENTS, require_at_most
from hpcqc.runtime.units import ComplexArray, RealArray

_ALIKE = 1e-7  # of the peak
# What has no bearing on a signal, or would not suit one of another length.
_DROPPED = (
    *("robust", "calibrate", "offsets", "noise", "objective", "integrator", "start"),
    *("instrument.granularity", "instrument.bits", "pulse.zero_ends", "pulse.min_amplitude_mhz"),
    *(f"system.{key}" for key in LIFETIME_KEYS),
)


class Track(NamedTuple):
    """A signal in so many equal parts. If it is periodic, it has one, which is played over and over."""

    signal: Signal
    coefficients: RealArray
    parts: int
    is_periodic: bool
    ends: dict[int, int]  # for a number of repeats: after how many parts the state is read


def _require_few(samples: int) -> None:
    require_at_most(samples, MAX_COEFFICIENTS // 2, "samples in a row", "Leave out its longest experiments.")


def _repeated(values: ComplexArray, repeats: int) -> ComplexArray:
    _require_few(repeats * values.size)
    return np.tile(values, repeats)


class SignalPath:
    """The job's signal for held samples of any number and rate. Only the job knows what lies on their way."""

    def __init__(self, job: Job) -> None:
        self._job, self._signals = job, dict[tuple[int, float], Signal]()

    def tails(self, period: float) -> tuple[int, int]:
        """By how many samples the response to one begins earlier, and ends later."""
        count = math.ceil(self._job.problem.basis.duration / period) + 3
        live = range(count)[self._signal(count, period).playable]
        return live.start, count - live.stop

    def tracks(self, waveform: Recording, repeats: Sequence[int]) -> list[Track]:
        """As few as cover these numbers of repeats."""
        values, period = self._fast_enough(waveform)
        count, (lead, trail) = values.shape[1], self.tails(period)
        if count < lead + trail + 3 or values[:, :lead].any() or values[:, count - trail :].any():
            # Its response spills into the next repeat, and past the last.
            padded = (np.pad(_repeated(values, one), ((0, 0), (lead, max(trail, 3 - count * one)))) for one in repeats)
            played = (self._played(self._begun_earlier(one, lead * period), period) for one in padded)
            return [Track(*own, 1, False, {one: 1}) for own, one in zip(played, repeats, strict=True)]
        ends, most = {one: one for one in repeats}, max(repeats)
        if most == 1 or self._is_periodic(values, period):
            return [Track(*self._played(values, period), 1, True, ends)]
        return [Track(*self._played(_repeated(values, most), period), most, False, ends)]

    def _fast_enough(self, waveform: Recording) -> tuple[ComplexArray, float]:
        """The same staircase, in samples so short that a job allows them."""
        parts, device = 1, self._job.device
        while device and too_slow_for(device, parts / waveform.period):
            parts += 1
        _require_few(parts * waveform.values.size)
        return np.repeat(waveform.values, parts, axis=1), waveform.period / parts

    def _begun_earlier(self, values: ComplexArray, lead: float) -> ComplexArray:
        """The local oscillators are in phase when the waveform begins, and not when its padding does."""
        if self._job.device is None:
            return values
        rotations = np.array([qudit.rotation for qudit in self._job.device.qudits])
        rotations -= rotations[0] * self._job.device.rotating_wave  # A common phase then changes no population.
        return np.asarray(values * np.exp(-1j * lead * rotations)[:, None])

    def _is_periodic(self, values: ComplexArray, period: float) -> bool:
        """Whether a second playing adds to H what the first did. Oscillators of two frequencies may spoil that."""
        signal, coefficients = self._played(np.tile(values, 2), period)
        times = (np.arange(2 * values.shape[1]) + 0.5) * period
        received = signal.received(coefficients)(times) * np.exp(1j * np.outer(signal.oscillators, times))
        first, second = np.split(received, 2, axis=1)
        return bool(np.abs(first - second).max() <= _ALIKE * np.abs(first).max())

    def _played(self, values: ComplexArray, period: float) -> tuple[Signal, RealArray]:
        signal = self._signal(values.shape[1], period)
        return signal, signal.shape.basis.to_real(values)

    def _signal(self, count: int, period: float) -> Signal:
        if (count, period) not in self._signals:
            changes: dict[str, Any] = {"target.duration_ns": count * period, "instrument.rate_ghz": 1 / period}
            dropped = dict.fromkeys(key for key in flatten(self._job.settings.tables()) if key.startswith(_DROPPED))
            self._signals[count, period] = self._job.updated(
                dropped | changes | {"pulse.shape": "samples"}
            ).problem.signal
        return self._signals[count, period]
