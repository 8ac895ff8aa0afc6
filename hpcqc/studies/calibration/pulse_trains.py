"""What reaches the device when a waveform is played several times through the job's instrument."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hpcqc.job.build.instrument import too_slow_for
from hpcqc.job.job import Job
from hpcqc.job.schema.keys import flatten
from hpcqc.job.schema.system import LIFETIME_KEYS
from hpcqc.model.pulse.splines import Recording
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Signal
from hpcqc.runtime.limits import MAX_COEFFICIENTS, require_at_most
from hpcqc.runtime.units import ComplexArray, RealArray
from hpcqc.studies.calibration.model import own_terms

_FEWEST_SAMPLES = 3  # that a job's pulse may have
# The keys that have no bearing on a signal, or that would not suit one of another length.
_DROPPED_KEYS = (
    "robust",
    "calibrate",
    "offsets",
    "noise",
    "objective",
    "integrator",
    "start",
    *(f"system.{key}" for key in LIFETIME_KEYS),
)


class PulseTrain(NamedTuple):
    """A signal that consists of equally long segments. A periodic train stores one, which is played over and over."""

    signal: Signal
    coefficients: RealArray
    segments: int
    is_periodic: bool
    segments_played: dict[int, int]  # before the state is read, for each number of repeats that this train serves
    turn: float = 0.0  # the phase by which every drive of a periodic train advances from one repeat to the next

    @property
    def peaks(self) -> RealArray:
        """The largest |p| or |q| (C,) that each line plays."""
        samples = self.signal.samples(self.coefficients)
        assert samples is not None
        return np.asarray(np.abs([samples.real, samples.imag]).max(axis=(0, 2)))


class SignalPath:
    """The job's way from the generator to the device, for held samples of any number and rate."""

    def __init__(self, job: Job, model: Problem) -> None:
        """The signals are in the frame of the model, which need not be the job's."""
        self._job = job
        self._model = model

    def tails(self, period: float) -> tuple[int, int]:
        """Return by how many samples the response to a sample begins before it, and ends after it."""
        count = math.ceil(self._job.problem.basis.duration / period) + _FEWEST_SAMPLES
        playable = range(count)[self._signal(count, period).playable]
        return playable.start, count - playable.stop

    def trains(self, waveform: Recording, repeat_counts: Sequence[int]) -> list[PulseTrain]:
        """Return the fewest pulse trains that serve all these numbers of repeats."""
        values, period = self._upsampled(waveform)
        count = values.shape[1]
        lead, trail = self.tails(period)
        if count < lead + trail + _FEWEST_SAMPLES or values[:, :lead].any() or values[:, count - trail :].any():
            return [self._overlapping_train(values, period, repeats) for repeats in repeat_counts]

        segments_played = {repeats: repeats for repeats in repeat_counts}
        most = max(repeat_counts)
        turn = 0.0 if most == 1 else self._turn(values, period)
        is_periodic = turn is not None
        segments = 1 if is_periodic else most
        signal, coefficients = self._signal_of(_repeated(values, segments), period)
        return [PulseTrain(signal, coefficients, segments, is_periodic, segments_played, turn or 0.0)]

    def _overlapping_train(self, values: ComplexArray, period: float, repeats: int) -> PulseTrain:
        """Return all the repeats as one segment, since the response to each spills into the next and past the last."""
        lead, trail = self.tails(period)
        repeated = _repeated(values, repeats)
        trail = max(trail, _FEWEST_SAMPLES - repeated.shape[1])
        padded = np.pad(repeated, ((0, 0), (lead, trail)))
        signal, coefficients = self._signal_of(self._in_phase_after(lead * period, padded), period)
        return PulseTrain(signal, coefficients, segments=1, is_periodic=False, segments_played={repeats: 1})

    def _upsampled(self, waveform: Recording) -> tuple[ComplexArray, float]:
        """Return the values and the period of the same staircase, in samples that are short enough for a job."""
        device = self._job.device
        factor = 1
        while device and too_slow_for(device, factor / waveform.period):
            factor += 1
        _require_few_samples(factor * waveform.values.size)
        return np.repeat(waveform.values, factor, axis=1), waveform.period / factor

    def _in_phase_after(self, padding_ns: float, values: ComplexArray) -> ComplexArray:
        """Turn the phases so that the local oscillators are in phase when the waveform begins, after its padding."""
        device = self._model.device
        if device is None:
            return values
        rotations = device.line_rotations
        drives = [control for control, line in enumerate(device.lines) if not line.is_real]
        if device.rotating_wave and drives:  # A phase that is common to the drives then changes no population.
            rotations[drives] -= rotations[drives[0]]
        return np.asarray(values * np.exp(-1j * padding_ns * rotations)[:, None])

    def _turn(self, values: ComplexArray, period: float) -> float | None:
        """Return the phase by which a second repeat's drives lead the first's, or None if they differ in more.

        Oscillators of two frequencies make them differ. A common phase is harmless where H keeps the number of quanta.
        """
        signal, coefficients = self._signal_of(np.tile(values, 2), period)
        times = (np.arange(2 * values.shape[1]) + 0.5) * period
        received = signal.received(coefficients)(times) * np.exp(1j * np.outer(signal.oscillators, times))
        first, second = np.split(received, 2, axis=1)
        device = self._model.device
        turn = 0.0
        if device and device.rotating_wave and not any(term.entries.values.any() for term in own_terms(self._model)):
            is_drive = np.array([not line.is_real for line in device.lines])
            turn = float(np.angle(np.vdot(first[is_drive], second[is_drive])))
            first[is_drive] *= np.exp(1j * turn)
        return turn if np.abs(first - second).max() <= 1e-7 * np.abs(first).max() else None

    def _signal_of(self, values: ComplexArray, period: float) -> tuple[Signal, RealArray]:
        """Return the signal that plays these samples (C, count), and their coefficients in it."""
        signal = self._signal(values.shape[1], period)
        return signal, signal.shape.basis.to_real(values)

    def _signal(self, count: int, period: float) -> Signal:
        return replace(_signal_of_samples(self._job, count, period), oscillators=self._model.signal.oscillators)


@functools.lru_cache(maxsize=512)  # A plan plays each waveform on several models.
def _signal_of_samples(job: Job, count: int, period: float) -> Signal:
    """Return the signal of a job like this one whose pulse is `count` samples."""
    keys = flatten(job.settings.tables())
    changes: dict[str, Any] = {key: None for key in keys if key.startswith(_DROPPED_KEYS)}
    changes["target.duration_ns"] = count * period
    changes |= job.on_every_line(
        {"instrument.rate_ghz": 1 / period, "instrument.granularity": None, "instrument.bits": None}
    )
    free_samples = {"pulse.shape": "samples", "pulse.zero_ends": None, "pulse.min_amplitude_mhz": None}
    changes |= job.on_every_line(free_samples)
    return job.updated(changes).problem.signal


def _repeated(values: ComplexArray, repeats: int) -> ComplexArray:
    _require_few_samples(repeats * values.size)
    return np.tile(values, repeats)


def _require_few_samples(samples: int) -> None:
    require_at_most(samples, MAX_COEFFICIENTS // 2, "samples in a row", "Leave out its longest experiments.")
