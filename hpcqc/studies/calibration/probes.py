"""Waveforms to choose experiments from: the gate itself, and random Rabi and Ramsey sequences up the ladder."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from hpcqc.job.build.lines import shared_rate
from hpcqc.job.job import Job
from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.model.pulse.splines import Pulse, Recording
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import GHZ, ComplexArray, MaskArray, RealArray
from hpcqc.simulation.signals.generator import rounded
from hpcqc.studies.calibration.model import eigenstates
from hpcqc.studies.calibration.pulse_trains import SignalPath

_WEAKEST_ELEMENT = 0.15  # of a control's strongest. A weaker transition would take too long to drive.
_SHORTEST_PI_PULSE = 0.1  # of the gate's duration, however much the limits allow, so that it stays selective
_RAMP_SHARE = 0.5  # of a tone's duration, for both its ramps together
_GATE_SHARE = 0.2  # of the Ramsey sequences under flux, which have the gate in their middle
_FLUX_SHARE = 0.85  # of the others, in which a flux line plays


class Tone(NamedTuple):
    """A drive on one control that is resonant with the transition between two levels."""

    control: int
    levels: tuple[int, int]
    frequency: float  # rad/ns, in the control's frame
    element: float  # the size of the control's matrix element


class _Rotation(NamedTuple):
    tone: Tone
    angle: float


class Probes:
    """Makes waveforms that keep the job's limits, and that its instrument can play as they are."""

    def __init__(self, job: Job, model: Problem, path: SignalPath, pulse: Pulse) -> None:
        rate = shared_rate(job.lines, "a calibration needs")
        self._pulse = pulse
        self._model = model
        self._granularity = math.lcm(*(line.granularity or 1 for line in job.lines))
        self._bits = [line.bits for line in job.lines]
        self._tones = _resonant_tones(model)
        self._period = 1 / (rate or _default_rate(self._tones, model.basis.duration))
        self._lead, self._trail = path.tails(self._period)
        if model.signal.shape.has_zero_ends.any():
            self._lead = max(self._lead, 1)
            self._trail = max(self._trail, 1)
        self._limits = model.amplitude_limits or AmplitudeLimits.symmetric(model.drive_sizes)
        self._most_amplitudes = self._limits.sizes
        if model.coefficient_limits is not None:
            self._most_amplitudes = np.minimum(self._most_amplitudes, model.coefficient_limits)

    def gate(self) -> Recording:
        """Sample the job's own pulse."""
        return self._playable(self._gate_samples())

    def _gate_samples(self) -> ComplexArray:
        """Return the pulse's samples (C, count), without the room that it leaves for the filter's tails."""
        count = max(round(self._pulse.basis.duration / self._period), 1)
        values = self._pulse((np.arange(count) + 0.5) * self._period)
        return values[:, self._lead : count - self._trail]

    def sequences(self, count: int, random: np.random.Generator) -> list[Recording]:
        """Draw sequences of tones that climb from the ground state to each level in turn."""
        ground = int(self._model.system.essential[0])
        below_nyquist = [tone for tone in self._tones if abs(tone.frequency) * self._period < math.pi]
        sequences: list[Recording] = []
        while len(sequences) < count:
            paths = _shortest_paths(below_nyquist, ground, random)
            if not paths:
                break
            sequences += [self._sequence(path, random) for path in paths]
        return sequences[:count]

    def _sequence(self, path: list[Tone], random: np.random.Generator) -> Recording:
        """Climb the path by π pulses, with one π/2 pulse that leaves two levels to beat. Most then wait and return."""
        split = len(path) - 1
        if random.random() < 0.5:
            split = int(random.integers(len(path)))
        ascent = [_Rotation(tone, math.pi / 2 if step == split else math.pi) for step, tone in enumerate(path)]
        is_tuned = bool(self._model.system.curves)  # A flux shows only in the waits, and best in long ones.
        is_ramsey = random.random() < (0.9 if is_tuned else 0.6)

        values = np.zeros((self._model.system.controls, 0), complex)
        for rotation in ascent:
            values = self._followed_by(values, rotation, random)
        if is_ramsey:
            wait_ns = random.uniform() ** (1 if is_tuned else 2) * self._model.basis.duration
            values = np.hstack([values, self._wait(round(wait_ns / self._period), random)])
            for rotation in reversed(ascent[split:]):
                values = self._followed_by(values, rotation, random)
        return self._playable(values)

    def _wait(self, count: int, random: np.random.Generator) -> ComplexArray:
        """Return the samples (C, count) of a Ramsey wait. Each real line may hold a shift, which measures its gain.

        A gate of fluxes does nothing to the ground state, so it is measured here, in the place of some of the waits.
        """
        curves = self._model.system.curves
        if curves and random.random() < _GATE_SHARE:
            return self._gate_samples()
        values = np.zeros((self._model.system.controls, count), complex)
        lowest, highest = self._limits.extent
        for control, line in enumerate(self._model.signal.shape.lines):
            if control in curves:  # Fluxes of both signs and of many heights tell its bias from its gain.
                height = random.uniform(lowest[control], highest[control])
                values[control] = height * _flat_top(count) * (random.random() < _FLUX_SHARE)
            elif line.is_real and random.random() < 0.5:
                values[control] = random.uniform(lowest[control], highest[control])
        return values

    def _followed_by(self, values: ComplexArray, rotation: _Rotation, random: np.random.Generator) -> ComplexArray:
        """Append a flat-topped tone to the samples (C, count), with its angle, height and phase varied at random."""
        tone = rotation.tone
        angle = rotation.angle * random.uniform(0.8, 1.2)
        selective_height = math.pi / (2 * tone.element * _SHORTEST_PI_PULSE * self._model.basis.duration)
        height = min(self._most_amplitudes[tone.control], selective_height) * random.uniform(0.7, 1.0)
        # Holding the samples weakens the tone by a sinc.
        area = angle / (2 * tone.element * self._period * np.sinc(tone.frequency * self._period / GHZ))
        count = max(math.ceil(area / (height * (1 - _RAMP_SHARE / 2))), 3)

        envelope = _flat_top(count)
        sample_numbers = self._lead + values.shape[1] + np.arange(count)
        phases = tone.frequency * self._period * sample_numbers + random.uniform(0, 2 * math.pi)
        appended = np.zeros((len(values), count), complex)
        appended[tone.control] = area * envelope / envelope.sum() * np.exp(1j * phases)
        return np.hstack([values, appended])

    def _playable(self, values: ComplexArray) -> Recording:
        """Pad the samples for the filter's tails and to the generator's granularity, and bring them within limits."""
        model = self._model
        count = self._lead + values.shape[1] + self._trail
        filling = -count % self._granularity
        values = np.pad(values, ((0, 0), (self._lead, self._trail + filling)))
        has_q = model.system.has_q | np.any(model.signal.oscillators)
        values = np.where(has_q[:, None], values, values.real)
        values = np.array(rounded(list(self._limits.nearest(values)), self._limits, self._bits))
        return Recording(values * _usable_controls(model)[:, None], self._period, is_staircase=True)


def _flat_top(count: int) -> RealArray:
    """Return samples (count,) that rise smoothly from 0 to 1, stay there, and fall again."""
    midpoints = (np.arange(count) + 0.5) / count
    to_nearer_end = np.minimum(midpoints, 1 - midpoints)
    return np.asarray(np.sin(math.pi * np.minimum(to_nearer_end / _RAMP_SHARE, 0.5)) ** 2)


def _default_rate(tones: list[Tone], gate_ns: float) -> float:
    """Return a power of two in GS/s that gives the fastest tone 3 samples a cycle, and the gate 64 samples."""
    fastest_ghz = max((abs(tone.frequency) for tone in tones), default=0.0) / GHZ
    return 2.0 ** math.ceil(math.log2(max(3 * fastest_ghz, 64 / gate_ns)))


def _usable_controls(model: Problem) -> MaskArray:
    """Mark the controls (C,) that have a coefficient which the job does not pin to zero."""
    owners = model.basis.owners
    is_carrier_movable = model.movable.reshape(len(owners), -1).any(axis=1)
    return np.bincount(owners, is_carrier_movable) > 0


def _resonant_tones(model: Problem) -> list[Tone]:
    """List the strong transitions between essential levels; or between any, if none of those leaves the ground."""
    system = model.system
    energies, states = eigenstates(system)
    tones = []
    for control in np.flatnonzero(_usable_controls(model)).tolist():
        if control in system.curves:  # A SQUID's flux only tunes.
            continue
        rows, columns, values = system.lowering(control)
        lowering = np.zeros(states.shape, complex)
        np.add.at(lowering, (rows, columns), values)
        elements = np.abs(states.conj().T @ lowering @ states)
        np.fill_diagonal(elements, 0)
        frequencies = energies[None] - energies[:, None] - model.signal.oscillators[control]

        is_strong = elements > _WEAKEST_ELEMENT * elements[system.essential].max()
        # Where a control couples two levels both ways, the slower tone serves, unless the other is far stronger.
        is_preferred = (np.abs(frequencies) <= np.abs(frequencies.T)) | (elements > 2 * elements.T)
        for j, k in np.argwhere(is_strong & is_preferred).tolist():
            tones.append(Tone(control, (j, k), float(frequencies[j, k]), float(elements[j, k])))

    essential_tones = [tone for tone in tones if not system.is_guard[list(tone.levels)].any()]
    if any(system.essential[0] in tone.levels for tone in essential_tones):
        return essential_tones
    return tones


def _shortest_paths(tones: list[Tone], ground: int, random: np.random.Generator) -> list[list[Tone]]:
    """Return a shortest path of tones to each level that can be reached, by a breadth-first search in random order."""
    paths: dict[int, list[Tone]] = {ground: []}
    queue = deque([ground])
    while queue:
        level = queue.popleft()
        for index in random.permutation(len(tones)):
            tone = tones[index]
            if level not in tone.levels:
                continue
            reached = tone.levels[1] if level == tone.levels[0] else tone.levels[0]
            if reached not in paths:
                paths[reached] = [*paths[level], tone]
                queue.append(reached)
    del paths[ground]
    return list(paths.values())
