"""A device that hpcqc is not told of, and a laboratory that plays files on it. It uses NumPy and SciPy alone."""

import csv
import functools
import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.special import erf

_SUBSTEPS = 8  # in a sample, where a filter or a second frame makes the drive vary within it


class _WaveformFile(NamedTuple):
    rotations_ghz: Any  # of each qudit's frame
    period: float  # ns
    p_mhz: Any  # (samples, qudits)
    q_mhz: Any

    @classmethod
    def read(cls, path: Path) -> "_WaveformFile":
        text = path.read_text()
        table = np.loadtxt([line for line in text.splitlines() if line[0].isdigit()], delimiter=",")
        frame = re.search(r"rotating frame at f = (.*?) GHz", text)
        assert frame is not None
        return cls(np.array(frame[1].split(","), float), table[1, 0] - table[0, 0], table[:, 1::2], table[:, 2::2])

    @property
    def has_two_frames(self) -> bool:
        return bool(np.ptp(self.rotations_ghz))


@dataclass
class HiddenDevice:
    """Ladders under the rotating-wave approximation, in the first one's frame. Each list has an entry for each."""

    transitions_ghz: list[Any]
    elements: list[Any]  # ⟨j|a|j+1⟩
    gains: list[float]
    read: int  # the levels that the readout tells apart on each ladder. Higher ones count as its highest
    coupling_ghz: float = 0.0  # between the first two
    confusion: Any = None
    sign: int = 1  # of q
    t1_us: float = np.inf
    dephasing_us: float = np.inf
    bandwidth_ghz: float = np.inf  # of a Gaussian filter
    second_tone: float = 1.0  # a further gain on all but the 0-1 transition
    _maps: dict[Path, Any] = field(default_factory=dict, init=False)  # each file's propagator or channel

    @classmethod
    def kerr(cls, frequency: float, kerr: float, gain: float, levels: int, read: int, **more: Any) -> "HiddenDevice":
        """Return one Kerr oscillator."""
        return cls([frequency - kerr * np.arange(levels - 1)], [np.sqrt(np.arange(1, levels))], [gain], read, **more)

    @property
    def sizes(self) -> list[int]:
        return [len(transitions) + 1 for transitions in self.transitions_ghz]

    def measure(self, plan: Path, counts: Path, seed: int) -> None:
        """Play each experiment of the plan, and write the plan again with its counts."""
        random = np.random.default_rng(seed)
        header, *experiments = csv.reader(plan.read_text().splitlines())
        rows = []
        for name, repeats, shots in experiments:
            drawn = random.multinomial(int(shots), self.probabilities(plan.parent / name, int(repeats)))
            rows.append([name, repeats, shots, *drawn])
        header += [f"n{state}" for state in range(len(drawn))]
        with counts.open("w", newline="") as file:
            csv.writer(file).writerows([header, *rows])

    def probabilities(self, path: Path, repeats: int) -> Any:
        """Return the probability of each state that can be read, after playing a waveform from the ground state."""
        populations = self._populations(path, repeats)
        states = np.ravel_multi_index(tuple(np.indices(self.sizes)), [self.read] * len(self.sizes), mode="clip")
        probabilities = np.bincount(states.ravel(), populations) / populations.sum()
        return probabilities if self.confusion is None else probabilities @ self.confusion

    def infidelity(self, path: Path, gate: Any) -> float:
        """Return the infidelity of an exported pulse on one qudit, without decoherence."""
        size = len(gate)
        return float(1 - abs(np.vdot(gate, self.propagator(path)[:size, :size])) ** 2 / size**2)

    def propagator(self, path: Path, repeat: int = 0) -> Any:
        """Return the propagator (N, N) of a waveform that has already been played `repeat` times."""
        steps, _ = self._step_propagators(_WaveformFile.read(path), repeat)
        return functools.reduce(lambda product, step: step @ product, steps)

    def _populations(self, path: Path, repeats: int) -> Any:
        if len(self.sizes) > 1 and _WaveformFile.read(path).has_two_frames:  # Each repeat has other phases.
            state = np.eye(math.prod(self.sizes))[0]
            for repeat in range(repeats):
                state = self.propagator(path, repeat) @ state
            return np.abs(state) ** 2

        is_open = np.isfinite([self.t1_us, self.dephasing_us]).any()
        if path not in self._maps:
            self._maps[path] = self._channel(path) if is_open else self.propagator(path)
        state = np.linalg.matrix_power(self._maps[path], repeats)[:, 0]
        if is_open:
            return np.abs(state.reshape(self.sizes * 2).diagonal())
        return np.abs(state) ** 2

    def _embedded(self, qudit: int, matrix: Any) -> Any:
        factors = [matrix if k == qudit else np.eye(size) for k, size in enumerate(self.sizes)]
        return functools.reduce(np.kron, factors)

    def _drives(self, waveform: _WaveformFile, repeat: int) -> tuple[Any, float]:
        """Return p + iq (steps, qudits) in rad/ns as it reaches the device, and the length of a step."""
        samples = math.tau / 1000 * (waveform.p_mhz + 1j * self.sign * waveform.q_mhz)
        if not (np.isfinite(self.bandwidth_ghz) or waveform.has_two_frames):
            return samples, waveform.period

        step = waveform.period / _SUBSTEPS
        edges = waveform.period * np.arange(len(samples) + 1)
        times = step * (np.arange(_SUBSTEPS * len(samples)) + 0.5)
        since_edges = np.subtract.outer(times, edges)
        step_responses = erf(since_edges * math.tau * self.bandwidth_ghz / np.sqrt(2 * np.log(2))) / 2
        filtered = -np.diff(step_responses) @ samples
        detunings = waveform.rotations_ghz - waveform.rotations_ghz[0]
        return filtered * np.exp(1j * math.tau * np.outer(times + repeat * edges[-1], detunings)), step

    def _step_propagators(self, waveform: _WaveformFile, repeat: int) -> tuple[Any, float]:
        """Return the propagator (steps, N, N) of each step, and the length of a step."""
        drift_ghz = 0
        lowering = []
        driven = []
        for k, (transitions, elements) in enumerate(zip(self.transitions_ghz, self.elements, strict=True)):
            energies = np.r_[0, np.cumsum(transitions - waveform.rotations_ghz[0])]
            tone_gains = np.r_[1, np.full(len(elements) - 1, self.second_tone)]
            drift_ghz += self._embedded(k, np.diag(energies))
            lowering.append(self._embedded(k, np.diag(elements, 1)))
            driven.append(self._embedded(k, np.diag(elements * tone_gains, 1)))

        # H = drift + V + V†
        drives, step = self._drives(waveform, repeat)
        interaction = np.einsum("tk,kij->tij", drives * self.gains, driven)
        if self.coupling_ghz:
            interaction = interaction + math.tau * self.coupling_ghz * lowering[0].T @ lowering[1]
        values, vectors = np.linalg.eigh(math.tau * drift_ghz + interaction + interaction.conj().swapaxes(1, 2))
        return vectors * np.exp(-1j * step * values)[:, None] @ vectors.conj().swapaxes(1, 2), step

    def _channel(self, path: Path) -> Any:
        """Return one qudit's map on ρ, stored row by row. Each step has half a step of the dissipator on both sides."""
        (levels,) = self.sizes
        identity = np.eye(levels)
        decay = np.diag(np.sqrt(np.arange(1, levels) / self.t1_us), 1)
        dephasing = np.diag(np.arange(levels) * np.sqrt(2 / self.dephasing_us))
        dissipator = np.zeros((levels**2, levels**2))
        for jump in (decay, dephasing):
            loss = jump.T @ jump / 2
            dissipator += (np.kron(jump, jump) - np.kron(loss, identity) - np.kron(identity, loss)) / 1000

        propagators, step = self._step_propagators(_WaveformFile.read(path), repeat=0)
        half_step = expm(dissipator * step / 2)
        channel = np.eye(levels**2)
        for propagator in propagators:
            channel = half_step @ np.kron(propagator, propagator.conj()) @ half_step @ channel
        return channel


def transmon_ladder(ej_ghz: float, ec_ghz: float, offset_charge: float, levels: int) -> tuple[Any, Any]:
    """Return a transmon's transitions in GHz, and its charge's elements between neighbours in units of the first."""
    charges = np.arange(-40, 41) - offset_charge
    cosine = (np.eye(len(charges), k=1) + np.eye(len(charges), k=-1)) / 2
    energies, states = np.linalg.eigh(np.diag(4 * ec_ghz * charges**2) - ej_ghz * cosine)
    elements = np.abs((states.T * charges @ states).diagonal(1))[: levels - 1]
    return np.diff(energies[:levels]), elements / elements[0]


def misreading(states: int, error: float) -> Any:
    """Return the confusion matrix of a readout that takes this share of a level for a neighbour, mostly the lower."""
    slips = 2 * np.eye(states, k=-1) + np.eye(states, k=1)
    return (1 - error) * np.eye(states) + error * slips / slips.sum(axis=1, keepdims=True)
