"""A device that hpcqc is not told of, and a laboratory that plays files on it. NumPy and SciPy alone."""

import csv
import functools
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.special import erf

TAU = 2 * np.pi


@dataclass
class HiddenDevice:
    """Ladders under the rotating-wave approximation. Each list has an entry for each."""

    transitions_ghz: list[Any]
    elements: list[Any]  # ⟨j|a|j+1⟩
    gains: list[float]
    read: int  # levels that the readout tells apart on each. Higher ones count as its highest
    coupling_ghz: float = 0.0  # between the first two
    confusion: Any = None
    sign: int = 1  # of q
    t1_us: float = np.inf
    dephasing_us: float = np.inf
    bandwidth_ghz: float = np.inf  # of a Gaussian filter
    second_tone: float = 1.0  # a further gain on all but the 0-1 transition
    _maps: dict[Any, Any] = field(default_factory=dict, init=False)

    @classmethod
    def kerr(cls, frequency: float, kerr: float, gain: float, levels: int, read: int, **more: Any) -> "HiddenDevice":
        return cls([frequency - kerr * np.arange(levels - 1)], [np.sqrt(np.arange(1, levels))], [gain], read, **more)

    @property
    def sizes(self) -> list[int]:
        return [len(own) + 1 for own in self.transitions_ghz]

    def _on(self, index: int, matrix: Any) -> Any:
        return functools.reduce(np.kron, [matrix if k == index else np.eye(n) for k, n in enumerate(self.sizes)])

    def _steps(self, path: Path, repeat: int) -> tuple[Any, float, Any]:
        """The propagator of each step, their length, and the frames' energies over those of the first qudit's."""
        text = path.read_text()
        table = np.loadtxt([line for line in text.splitlines() if line[0].isdigit()], delimiter=",")
        stated = re.search(r"rotating frame at f = (.*?) GHz", text)
        assert stated is not None
        rotations, period = np.array(stated[1].split(","), float), table[1, 0] - table[0, 0]
        drives, step = TAU / 1000 * (table[:, 1::2] + 1j * self.sign * table[:, 2::2]), period
        if np.isfinite(self.bandwidth_ghz) or np.ptp(rotations):
            step, edges = period / 8, period * np.arange(len(table) + 1)
            times = step * (np.arange(8 * len(table)) + 0.5)
            arrived = erf(np.subtract.outer(times, edges) * TAU * self.bandwidth_ghz / np.sqrt(2 * np.log(2))) / 2
            drives = (
                -np.diff(arrived)
                @ drives
                * np.exp(1j * TAU * np.outer(times + repeat * edges[-1], rotations - rotations[0]))
            )
        energies = (np.r_[0, np.cumsum(own - rotations[0])] for own in self.transitions_ghz)
        drift = TAU * sum(self._on(k, np.diag(own)) for k, own in enumerate(energies))
        lowering = [self._on(k, np.diag(own, 1)) for k, own in enumerate(self.elements)]
        tones = [np.diag(own * np.r_[1, np.full(len(own) - 1, self.second_tone)], 1) for own in self.elements]
        half = np.einsum("tk,kij->tij", drives * self.gains, [self._on(k, own) for k, own in enumerate(tones)])
        if self.coupling_ghz:
            half = half + TAU * self.coupling_ghz * lowering[0].T @ lowering[1]
        values, vectors = np.linalg.eigh(drift + half + half.conj().swapaxes(1, 2))
        frames = TAU * (rotations - rotations[0]) @ np.indices(self.sizes).reshape(len(rotations), -1)
        return vectors * np.exp(-1j * step * values)[:, None] @ vectors.conj().swapaxes(1, 2), step, frames

    def propagator(self, path: Path, repeat: int = 0) -> Any:
        return functools.reduce(lambda so_far, step: step @ so_far, self._steps(path, repeat)[0])

    def _channel(self, path: Path) -> Any:
        """Of one qudit, on ρ row by row, with half a step of the dissipator on both sides of each step."""
        (steps, step, _), (count,), dissipator = self._steps(path, 0), self.sizes, 0
        jumps = (
            np.diag(np.sqrt(np.arange(1, count) / self.t1_us), 1),
            np.diag(np.arange(count) * np.sqrt(2 / self.dephasing_us)),
        )
        for jump in jumps:
            loss = jump.T @ jump / 2
            dissipator += (np.kron(jump, jump) - np.kron(loss, np.eye(count)) - np.kron(np.eye(count), loss)) / 1000
        half = expm(dissipator * step / 2)
        return functools.reduce(
            lambda so_far, one: half @ np.kron(one, one.conj()) @ half @ so_far, steps, np.eye(count**2)
        )

    def probabilities(self, path: Path, repeats: int) -> Any:
        is_open = np.isfinite([self.t1_us, self.dephasing_us]).any()
        if path not in self._maps:
            self._maps[path] = self._channel(path) if is_open else self.propagator(path)
        state = np.linalg.matrix_power(self._maps[path], repeats)[:, 0]
        if len(self.sizes) > 1 and self._steps(path, 0)[2].any():
            state = functools.reduce(
                lambda own, k: self.propagator(path, k) @ own, range(repeats), np.eye(len(state))[0]
            )
        populations = np.abs(state.reshape(self.sizes * 2).diagonal()) if is_open else np.abs(state) ** 2
        read = np.ravel_multi_index(tuple(np.indices(self.sizes)), [self.read] * len(self.sizes), mode="clip")
        shares = np.bincount(read.ravel(), populations) / populations.sum()
        return shares if self.confusion is None else shares @ self.confusion

    def measure(self, plan: Path, counts: Path, seed: int) -> None:
        """Write the plan again, with its counts."""
        random, (names, *rows) = np.random.default_rng(seed), csv.reader(plan.read_text().splitlines())
        drawn = [random.multinomial(int(n), self.probabilities(plan.parent / name, int(k))) for name, k, n in rows]
        with counts.open("w", newline="") as file:
            header = [*names, *(f"n{state}" for state in range(len(drawn[0])))]
            csv.writer(file).writerows([header, *([*row, *own] for row, own in zip(rows, drawn, strict=True))])

    def infidelity(self, path: Path, gate: Any) -> float:
        """Of an exported pulse on one qudit, without decoherence."""
        return float(1 - abs(np.vdot(gate, self.propagator(path)[: len(gate), : len(gate)])) ** 2 / len(gate) ** 2)


def transmon_ladder(ej_ghz: float, ec_ghz: float, offset_charge: float, levels: int) -> tuple[Any, Any]:
    """Its transitions in GHz, and the charge's elements between neighbours, over that of 0-1."""
    charges = np.arange(-40, 41) - offset_charge
    cosine = (np.eye(len(charges), k=1) + np.eye(len(charges), k=-1)) / 2
    energies, states = np.linalg.eigh(np.diag(4 * ec_ghz * charges**2) - ej_ghz * cosine)
    elements = np.abs((states.T * charges @ states).diagonal(1))[: levels - 1]
    return np.diff(energies[:levels]), elements / elements[0]


def misreading(states: int, error: float) -> Any:
    """The confusion of a readout that takes so much of each level for its neighbours, mostly for the lower."""
    slips = 2 * np.eye(states, k=-1) + np.eye(states, k=1)
    return (1 - error) * np.eye(states) + error * slips / slips.sum(axis=1, keepdims=True)
