"""Waveforms to choose experiments from: tones that walk up the levels and back, and the gate itself."""

import math
from typing import NamedTuple

import numpy as np

from hpcqc.job.job import Job
from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.model.pulse.splines import Pulse, Recording
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import GHZ, ComplexArray, MaskArray, RealArray
from hpcqc.studies.calibration.evolution import eigenstates
from hpcqc.studies.calibration.playing import SignalPath

_WEAKEST = 0.15  # of a control's strongest element
_SAMPLES_PER_PERIOD, _FEWEST_SAMPLES = 3, 64  # of the fastest tone, and in the gate, where the job names no rate
_BRIEFEST = 0.1  # of the gate, for a π pulse, however much the limits allow
_RAMPS = 0.5  # of a tone


class Tone(NamedTuple):
    """It moves the population between two levels."""

    control: int
    levels: tuple[int, int]
    frequency: float
    element: float


class Probes:
    """Each keeps the job's limits, and is as its instrument can play it."""

    def __init__(self, job: Job, model: Problem) -> None:
        self._model, table = model, job.settings.instrument
        self._grain, self._bits, self._tones = table.granularity or 1, table.bits, _tones(model)
        fastest = max((abs(one.frequency) for one in self._tones), default=0.0) / GHZ
        least = max(_SAMPLES_PER_PERIOD * fastest, _FEWEST_SAMPLES / model.basis.duration)
        self._period = 1 / (table.rate_ghz or 2.0 ** math.ceil(math.log2(least)))
        self._tails = [max(tail, int(model.zero_ends)) for tail in SignalPath(job).tails(self._period)]
        self._limits = model.amplitude_limits or AmplitudeLimits.symmetric(model.drive_sizes)
        sizes = [self._limits.sizes, *([] if model.coefficient_limits is None else [model.coefficient_limits])]
        self._sizes = np.min(sizes, axis=0)

    def gate(self, pulse: Pulse) -> Recording:
        count = max(round(pulse.basis.duration / self._period), 1)
        values = pulse((np.arange(count) + 0.5) * self._period)
        return self._playable(values[:, self._tails[0] : count - self._tails[1]])

    def walks(self, count: int, random: np.random.Generator) -> list[Recording]:
        """To each level in turn, so that a repeat meets what the last left there."""
        system = self._model.system
        tones = [one for one in self._tones if abs(one.frequency) * self._period < math.pi]
        walks: list[Recording] = []
        while len(walks) < count and (paths := _paths(tones, int(system.essential[0]), random)):
            for path in paths:
                # Half a turn moves all of the population, and a quarter leaves two levels to beat.
                split = random.integers(len(path)) if random.random() < 0.5 else len(path) - 1
                angles = np.where(np.arange(len(path)) == split, math.pi / 2, math.pi)
                steps = list(zip(path, angles, strict=True))
                back = steps[split:][::-1] if random.random() < 0.6 else []
                walks.append(self._walk(steps, back, random))
        return walks[:count]

    def _walk(
        self, there: list[tuple[Tone, float]], back: list[tuple[Tone, float]], random: np.random.Generator
    ) -> Recording:
        system, parts = self._model.system, []
        for number, (tone, angle) in enumerate(there + back):
            if number == len(there):
                wait = random.uniform() ** 2 * self._model.basis.duration
                parts.append(np.zeros((system.controls, round(wait / self._period)), complex))
            begun = self._tails[0] + sum(part.shape[1] for part in parts)
            parts.append(self._sounded(tone, angle * random.uniform(0.8, 1.2), begun, random))
        return self._playable(np.hstack(parts))

    def _sounded(self, tone: Tone, angle: float, begun: int, random: np.random.Generator) -> ComplexArray:
        """(C, samples) at some phase, after so many samples."""
        strongest = math.pi / (2 * tone.element * _BRIEFEST * self._model.basis.duration)
        height = min(self._sizes[tone.control], strongest) * random.uniform(0.7, 1.0)
        area = angle / (2 * tone.element * self._period * np.sinc(tone.frequency * self._period / GHZ))
        count = max(math.ceil(area / (height * (1 - _RAMPS / 2))), 3)
        places = (np.arange(count) + 0.5) / count
        envelope = np.sin(math.pi * np.minimum(np.minimum(places, 1 - places) / _RAMPS, 0.5)) ** 2
        phases = tone.frequency * self._period * (begun + np.arange(count)) + random.uniform(0, 2 * math.pi)
        values = np.zeros((self._model.system.controls, count), complex)
        values[tone.control] = area * envelope / envelope.sum() * np.exp(1j * phases)
        return values

    def _playable(self, values: ComplexArray) -> Recording:
        """With room for the filter's tails, in whole grains, and within the limits."""
        (lead, trail), model = self._tails, self._model
        trail += -(lead + values.shape[1] + trail) % self._grain
        values = np.pad(values, ((0, 0), (lead, trail)))
        has_q = model.system.has_q | np.any(model.signal.oscillators)
        values = np.where(has_q[:, None], values, values.real)
        values = self._limits.rounded(values, self._bits) if self._bits else self._limits.nearest(values)
        return Recording(values * _is_played(model)[:, None], self._period, is_staircase=True)


def _is_played(model: Problem) -> MaskArray:
    """(C,) the controls that the job lets a pulse use."""
    basis = model.basis
    return np.bincount(basis.owners, model.movable.reshape(len(basis.owners), -1).any(axis=1)) > 0


def _tones(model: Problem) -> list[Tone]:
    """Of the strong transitions between essential levels; or between any, where those do not leave the first."""
    system, tones = model.system, []
    energies, states = eigenstates(system)
    for control in np.flatnonzero(_is_played(model)).tolist():
        rows, columns, values = system.lowering(control)
        lowering = np.zeros(states.shape, complex)
        np.add.at(lowering, (rows, columns), values)
        elements = np.abs(states.conj().T @ lowering @ states) * ~np.eye(system.levels, dtype=bool)
        frequencies: RealArray = energies[None] - energies[:, None] - model.signal.oscillators[control]
        # Where the drive has both ways between two levels, the slower tone serves.
        is_slower = (np.abs(frequencies) <= np.abs(frequencies.T)) | (elements > 2 * elements.T)
        strongest = elements[system.essential].max()
        for j, k in np.argwhere((elements > _WEAKEST * strongest) & is_slower).tolist():
            tones.append(Tone(control, (j, k), float(frequencies[j, k]), float(elements[j, k])))
    inside = [one for one in tones if not system.is_guard[list(one.levels)].any()]
    return inside if any(system.essential[0] in one.levels for one in inside) else tones


def _paths(tones: list[Tone], ground: int, random: np.random.Generator) -> list[list[Tone]]:
    """One of the shortest to each level that can be reached."""
    paths: dict[int, list[Tone]] = {ground: []}
    for level in (waiting := [ground]):
        for tone in (tones[k] for k in random.permutation(len(tones)) if level in tones[k].levels):
            if (other := sum(tone.levels) - level) not in paths:
                paths[other] = [*paths[level], tone]
                waiting.append(other)
    return list(paths.values())[1:]
