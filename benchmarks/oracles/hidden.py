"""A device that hpcqc is not told of, and a laboratory that plays files on it. It uses NumPy and SciPy alone."""

import csv
import functools
import math
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import expm
from scipy.optimize import linear_sum_assignment
from scipy.special import erf

_SUBSTEPS = 8  # in a sample, where a filter or a second frame makes the drive vary within it
_STEPS_PER_NS = 64  # in the laboratory frame
_DEGREE = 9  # of a step's propagator, as a polynomial in E_J


class _WaveformFile(NamedTuple):
    rotations_ghz: Any  # of each qudit's frame
    period: float  # ns
    p_mhz: Any  # (samples, qudits)
    q_mhz: Any

    @classmethod
    def read(cls, path: Path) -> "_WaveformFile":
        rotations_ghz, columns = _columns(path)
        table = np.column_stack(list(columns.values()))
        return cls(rotations_ghz, table[1, 0] - table[0, 0], table[:, 1::2], table[:, 2::2])

    @property
    def has_two_frames(self) -> bool:
        return bool(np.ptp(self.rotations_ghz))


class _Laboratory(ABC):
    @abstractmethod
    def probabilities(self, path: Path, repeats: int) -> Any:
        """Return the probability of each state that can be read, after playing a waveform from the ground state."""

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


@dataclass
class HiddenDevice(_Laboratory):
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

    def probabilities(self, path: Path, repeats: int) -> Any:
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

    def _drives(self, waveform: _WaveformFile, repeat: int) -> tuple[Any, float]:
        """Return p + iq (steps, qudits) in rad/ns as it reaches the device, and the length of a step."""
        samples = math.tau / 1000 * (waveform.p_mhz + 1j * self.sign * waveform.q_mhz)
        if not (np.isfinite(self.bandwidth_ghz) or waveform.has_two_frames):
            return samples, waveform.period

        step = waveform.period / _SUBSTEPS
        duration = waveform.period * len(samples)
        times = step * (np.arange(_SUBSTEPS * len(samples)) + 0.5)
        filtered = _filter(times, waveform.period, len(samples), self.bandwidth_ghz) @ samples
        detunings = waveform.rotations_ghz - waveform.rotations_ghz[0]
        return filtered * np.exp(1j * math.tau * np.outer(times + repeat * duration, detunings)), step

    def _step_propagators(self, waveform: _WaveformFile, repeat: int) -> tuple[Any, float]:
        """Return the propagator (steps, N, N) of each step, and the length of a step."""
        drift_ghz = 0
        lowering = []
        driven = []
        for k, (transitions, elements) in enumerate(zip(self.transitions_ghz, self.elements, strict=True)):
            energies = np.r_[0, np.cumsum(transitions - waveform.rotations_ghz[0])]
            tone_gains = np.r_[1, np.full(len(elements) - 1, self.second_tone)]
            drift_ghz += _embedded(self.sizes, k, np.diag(energies))
            lowering.append(_embedded(self.sizes, k, np.diag(elements, 1)))
            driven.append(_embedded(self.sizes, k, np.diag(elements * tone_gains, 1)))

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


class HiddenChip(_Laboratory):
    """Transmons in the laboratory frame, with no term dropped, in the basis of their levels at rest.

    `system` is a job's table, and the biases are off by `biases`. Each line is a qudit and a gain, behind a Gaussian
    filter. At most one is a flux line. Any level above the essential ones is read as the highest of those.
    """

    def __init__(
        self, system: Any, levels: list[int], biases: list[float], lines: list[tuple[int, float]], bandwidth_ghz: float
    ) -> None:
        self._circuits = system["circuit"] if isinstance(system["circuit"], list) else [system["circuit"]]
        self._levels = levels
        self._biases = biases
        self._lines = lines
        self._bandwidth_ghz = bandwidth_ghz
        self._read = np.broadcast_to(system["essential"], len(levels))
        self._rest_ghz = 0
        self._cosines = []
        charges = []
        for k, circuit in enumerate(self._circuits):
            energies, charge, cosine = _transmon(circuit, biases[k], levels[k])
            self._rest_ghz += _embedded(levels, k, np.diag(energies))
            self._cosines.append(_embedded(levels, k, cosine))
            charges.append(charge / _transmon(circuit, 0, 2)[1][0, 1])
        for k, m, ghz in system.get("coupling_ghz", ()):
            self._rest_ghz += ghz * _embedded(levels, k, charges[k]) @ _embedded(levels, m, charges[m])
        states = np.linalg.eigh(self._rest_ghz)[1]
        states = states[:, linear_sum_assignment(states**2, maximize=True)[1]]

        # The steps are taken in the eigenbasis of the charges, where a drive only turns phases.
        values, vectors = zip(*map(np.linalg.eigh, charges), strict=True)
        self._charges = np.array([_embedded(levels, k, np.diag(own)).diagonal() for k, own in enumerate(values)])
        self._basis = functools.reduce(np.kron, vectors)
        self._dressed = self._basis.T @ (states * np.sign(states.diagonal()))
        self._propagator = functools.cache(self._propagator_of)

    def probabilities(self, path: Path, repeats: int) -> Any:
        """Under smooth envelopes, a phase that is common to the carriers only turns the states by their quanta."""
        rotations_ghz, columns = _columns(path)
        duration = len(columns["time_ns"]) * columns["time_ns"][1]
        common_ghz = rotations_ghz.max()
        quanta = np.indices(self._levels).sum(axis=0).ravel()
        state = np.eye(len(quanta))[0]
        for repeat in range(repeats):
            turns = np.where(rotations_ghz > 0, (rotations_ghz - common_ghz) * repeat * duration, 0)
            state = np.exp(1j * math.tau * common_ghz * duration * quanta) * (
                self._propagator(path, tuple(turns)) @ state
            )
        read = np.ravel_multi_index(tuple(np.indices(self._levels)), self._read, mode="clip")
        return np.bincount(read.ravel(), np.abs(state) ** 2) / np.vdot(state, state).real

    def infidelity(self, path: Path, gate: Any, frames_ghz: Any) -> float:
        """Return the infidelity of an exported pulse among the dressed states, in these frames of the qudits."""
        _, columns = _columns(path)
        duration = len(columns["time_ns"]) * columns["time_ns"][1]
        labels = np.array(list(np.ndindex(*self._read)))
        essential = np.ravel_multi_index(labels.T, self._levels)
        propagator = self._propagator_of(path, (0.0,) * len(self._lines))[np.ix_(essential, essential)]
        in_frames = np.exp(1j * math.tau * duration * labels @ frames_ghz)[:, None] * propagator
        return float(1 - abs(np.vdot(gate, in_frames)) ** 2 / len(gate) ** 2)

    def _propagator_of(self, path: Path, turns: tuple[float, ...]) -> Any:
        """Return the propagator among the dressed states, where each line's carrier begins at so many turns."""
        rotations_ghz, columns = _columns(path)
        period = columns["time_ns"][1]
        step = period / math.ceil(period * _STEPS_PER_NS)
        times = np.arange(step / 2, period * len(columns["time_ns"]), step)
        response = _filter(times, period, len(columns["time_ns"]), self._bandwidth_ghz)

        angles = np.zeros((len(times), len(self._levels)))
        tuned = 0
        lost_ghz = np.zeros(len(times))
        for number, (index, gain) in enumerate(self._lines):
            if f"flux{number}" in columns:
                tuned = index
                flux = self._biases[index] + gain * response @ columns[f"flux{number}"]
                circuit = self._circuits[index]
                lost_ghz = _josephson_ghz(circuit, self._biases[index]) - _josephson_ghz(circuit, flux)
            else:
                drive_mhz = gain * response @ (columns[f"p{number}_mhz"] + 1j * columns[f"q{number}_mhz"])
                carrier = np.exp(1j * math.tau * (rotations_ghz[number] * times + turns[number]))
                angles[:, index] += 2 * step * math.tau / 1000 * (drive_mhz * carrier).real

        # Half a step without the drives is so smooth a function of E_J that a polynomial has it to round-off.
        span_ghz = max(np.abs(lost_ghz).max(), 1.0)
        nodes = chebyshev.chebpts1(_DEGREE + 1)
        hamiltonians = self._rest_ghz + span_ghz * nodes[:, None, None] * self._cosines[tuned]
        halves = self._basis.T @ expm(-0.5j * math.tau * step * hamiltonians) @ self._basis
        weights = chebyshev.chebvander(lost_ghz / span_ghz, _DEGREE) @ np.linalg.inv(
            chebyshev.chebvander(nodes, _DEGREE)
        )
        states = self._dressed
        for of_nodes, phases in zip(weights, np.exp(-1j * angles @ self._charges), strict=True):
            half = np.tensordot(of_nodes, halves, 1)
            states = half @ (phases[:, None] * (half @ states))
        return self._dressed.T @ states


def _filter(times: Any, period: float, samples: int, bandwidth_ghz: float) -> Any:
    """Return the matrix (times, samples) that takes held samples through a Gaussian filter."""
    since_edges = np.subtract.outer(times, period * np.arange(samples + 1))
    return -np.diff(erf(since_edges * math.tau * bandwidth_ghz / np.sqrt(2 * np.log(2))) / 2)


def _columns(path: Path) -> tuple[Any, dict[str, Any]]:
    """Return the frequency of each line's frame, and a waveform's columns by their headings."""
    text = path.read_text()
    frame = re.search(r"rotating frame at f = (.*?) GHz", text)
    assert frame is not None
    header, *rows = (line for line in text.splitlines() if not line.startswith("#"))
    columns = dict(zip(header.split(","), np.loadtxt(rows, delimiter=",").T, strict=True))
    return np.array(frame[1].split(","), float), columns


def _embedded(sizes: list[int], qudit: int, matrix: Any) -> Any:
    return functools.reduce(np.kron, [matrix if k == qudit else np.eye(size) for k, size in enumerate(sizes)])


def _josephson_ghz(circuit: Any, added: Any) -> Any:
    angle = math.pi * (circuit.get("flux", 0) + added)
    return circuit["ej_ghz"] * np.hypot(np.cos(angle), circuit.get("asymmetry", 0) * np.sin(angle))


def _transmon(circuit: Any, added: float, levels: int) -> tuple[Any, Any, Any]:
    """Return the lowest energies in GHz at this flux beyond the bias, and the matrices of n and cos φ among them."""
    charges = np.arange(-40, 41) - circuit.get("offset_charge", 0.25)
    cosine = (np.eye(len(charges), k=1) + np.eye(len(charges), k=-1)) / 2
    hamiltonian = np.diag(4 * circuit["ec_ghz"] * charges**2) - _josephson_ghz(circuit, added) * cosine
    energies, states = np.linalg.eigh(hamiltonian)
    steps = (states.T * charges @ states).diagonal(1)[: levels - 1]
    states = states[:, :levels] * np.cumprod(np.r_[1, np.sign(steps)])
    return energies[:levels] - energies[0], states.T * charges @ states, states.T @ cosine @ states


def transmon_ladder(ej_ghz: float, ec_ghz: float, offset_charge: float, levels: int) -> tuple[Any, Any]:
    """Return a transmon's transitions in GHz, and its charge's elements between neighbours in units of the first."""
    energies, charge, _ = _transmon({"ej_ghz": ej_ghz, "ec_ghz": ec_ghz, "offset_charge": offset_charge}, 0, levels)
    return np.diff(energies), charge.diagonal(1) / charge[0, 1]


def misreading(states: int, error: float) -> Any:
    """Return the confusion matrix of a readout that takes this share of a level for a neighbour, mostly the lower."""
    slips = 2 * np.eye(states, k=-1) + np.eye(states, k=1)
    return (1 - error) * np.eye(states) + error * slips / slips.sum(axis=1, keepdims=True)
