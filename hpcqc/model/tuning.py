"""The levels of a device against the value of a line that tunes a frequency, and what they say of how to make a gate.

A gate between two qubits comes from a crossing, from their ZZ, or from a modulation at the difference of two levels.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hpcqc.model.device.device import Device
from hpcqc.model.operators.system import System
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

_VALUES = 151  # at which the levels are found, beside the crossings
_MOST_LEVELS = 128  # in a block of H. A larger one is left out, since it is diagonalised at every value.
_PERIOD_STEPS = 24  # of a modulation
_NEARLY_WHOLE = 0.8  # of the amplitude that a gate moves between two levels
_AT_HEIGHT = 0.8  # the share of a short gate that is left beside its edges
PARKED_SHARE = 0.95  # of its limit, at which a neighbour's line is parked
_FAINT = 0.05  # an amplitude or a share that does not count


Parked = tuple[tuple[int, float], ...]


class Transition(NamedTuple):
    """Two levels of a system."""

    first: int
    second: int
    needs_parked_line: bool = False  # whether the two are near enough only while a coupler is parked close


class Crossing(NamedTuple):
    """Where an essential state comes nearest to another."""

    value: float  # of the line
    width: float  # the change of that value which detunes the two by as much as their gap


class _Block(NamedTuple):
    """The n levels that H joins to some essential ones, at G values of the line."""

    levels: IndexArray  # (n,)
    hamiltonians: ComplexArray  # (1 + C, n, n) the upper triangles of the drift, and of each line's matrix
    labelled: ComplexArray  # (n, n) for each level, the eigenstate at rest that has the most of it
    energies: RealArray  # (G, n) ascending
    overlaps: RealArray  # (G, n, n) |⟨labelled j|eigenstate k⟩|


class Tuning:
    """The spectrum while one line holds each of G `values` within its limits.

    The other lines are off, but for those that are `parked` at a value, which are listed with their numbers.
    """

    def __init__(self, system: System, control: int, least: float, most: float, parked: Parked = ()) -> None:
        self._system = system
        self.control = control
        self.parked = parked
        self.limits = least, most
        grid = np.linspace(least, most, _VALUES)
        self.crossings = sorted(crossing for block in self._blocks(grid) for crossing in self._crossings(block, grid))
        self.values = np.unique([0.0, *grid, *(crossing.value for crossing in self.crossings)])
        self._by_level = {level: block for block in self._blocks(self.values) for level in block.levels.tolist()}

    def joins(self, transition: Transition) -> bool:
        """Whether the line can move population between these levels."""
        block = self._by_level.get(transition.first)
        if transition.needs_parked_line and not self.parked:
            return False
        return block is not None and block is self._by_level.get(transition.second)

    def has(self, levels: Sequence[int]) -> bool:
        return all(level in self._by_level for level in levels)

    def energies(self, level: int) -> RealArray:
        """The energy (G,) of the eigenstate that is most like this level's at rest."""
        block = self._by_level[level]
        nearest = self._overlaps(level).argmax(axis=1)
        return np.asarray(block.energies[np.arange(len(nearest)), nearest])

    def transfers(self, transition: Transition) -> RealArray:
        """The most amplitude (G,) that each steady value can move between two levels that the line joins."""
        return np.asarray((self._overlaps(transition.first) * self._overlaps(transition.second)).sum(axis=1))

    def gaps(self, transition: Transition, values: RealArray) -> RealArray:
        """How far apart the two levels are at these values of the line."""
        gaps = np.abs(self.energies(transition.second) - self.energies(transition.first))
        return np.asarray(np.interp(values, self.values, gaps))

    def resonance(self, transition: Transition, amplitude: float, offset: float = 0.0) -> float:
        """The frequency ω at which the pulse offset + amplitude·cos ωt drives the transition.

        That is about the mean of the gap; or half of it about a sweet spot, where the gap swings twice in each period.
        Sidebands of other transitions shift it by more than a long gate's linewidth, so Floquet's theory corrects it.
        """
        angles = (np.arange(_PERIOD_STEPS) + 0.5) * (2 * math.pi / _PERIOD_STEPS)
        values = offset + amplitude * np.cos(angles)
        gaps = self.gaps(transition, values)
        once, twice = np.abs(np.cos(np.outer([1, 2], angles)) @ gaps)
        harmonic = 1 if once >= twice else 2
        frequency = float(gaps.mean()) / harmonic

        block = self._by_level[transition.first]
        ascending = sorted(transition[:2], key=lambda level: np.interp(offset, self.values, self.energies(level)))
        pair = block.labelled[:, np.searchsorted(block.levels, ascending)]
        energies, states = np.linalg.eigh(self._at(block.hamiltonians, values), "U")
        for _ in range(2):
            period = 2 * math.pi / frequency
            steps = states * np.exp(-1j * energies * period / _PERIOD_STEPS)[:, None] @ states.conj().swapaxes(1, 2)
            frequency += _quasienergy_gap(functools.reduce(np.matmul, steps[::-1]), pair) / period / harmonic
        return frequency

    def _at(self, hamiltonians: ComplexArray, values: RealArray) -> ComplexArray:
        """A block of H (values, n, n) while the line holds each of these values."""
        lines = np.zeros((len(values), self._system.controls))
        lines[:, self.control] = values
        for control, value in self.parked:
            lines[:, control] = value
        return np.asarray(hamiltonians[0] + np.tensordot(self._system.through_curves(lines), hamiltonians[1:], 1))

    def _overlaps(self, level: int) -> RealArray:
        block = self._by_level[level]
        return np.asarray(block.overlaps[:, np.searchsorted(block.levels, level)])

    def _blocks(self, values: RealArray) -> Iterator[_Block]:
        from scipy.sparse import csgraph, csr_array

        system = self._system
        entries = np.real_if_close(np.vstack([system.coupling, system.symmetric]))  # (1 + C, entries)
        acting = [0, 1 + self.control, *(1 + control for control, _ in self.parked)]
        is_joined = entries[acting].any(axis=0)
        graph = csr_array((is_joined, (system.rows, system.columns)), (system.levels, system.levels)) > 0
        _, labels = csgraph.connected_components(graph, directed=False)
        for label in np.unique(labels[system.essential]):
            levels = np.flatnonzero(labels == label)
            if len(levels) > _MOST_LEVELS:
                continue
            is_inside = is_joined & (labels[system.rows] == label)
            rows, columns = np.searchsorted(levels, [system.rows[is_inside], system.columns[is_inside]])
            hamiltonians = np.zeros((len(entries), len(levels), len(levels)), entries.dtype)
            hamiltonians[:, rows, columns] = entries[:, is_inside]
            hamiltonians[0] += np.diag(system.energies[levels])
            rest_states = np.linalg.eigh(hamiltonians[0], "U")[1]
            labelled = rest_states[:, np.abs(rest_states).argmax(axis=1)]
            energies, states = np.linalg.eigh(self._at(hamiltonians, values), "U")
            yield _Block(levels, hamiltonians, labelled, energies, np.abs(labelled.conj().T @ states))

    def _crossings(self, block: _Block, grid: RealArray) -> list[Crossing]:
        """Find the least gaps between the grid's values. The square of a gap is a parabola there."""
        squares = np.diff(block.energies) ** 2
        before, at, after = squares[:-2], squares[1:-1], squares[2:]
        essential_shares = np.square(block.overlaps[1:-1, ~self._system.is_guard[block.levels]]).sum(axis=1)
        has_essential = essential_shares[:, :-1] + essential_shares[:, 1:] > 0.5
        is_crossing = (at < before) & (at < after) & has_essential  # (G − 2, n − 1), for each value and each gap
        points, _ = np.nonzero(is_crossing)
        curvatures = (before - 2 * at + after)[is_crossing] / 2
        shifts = (before - after)[is_crossing] / (4 * curvatures)
        widths = np.sqrt(np.maximum(at[is_crossing] / curvatures - shifts**2, 0))
        step = grid[1] - grid[0]
        return list(map(Crossing, (grid[points + 1] + step * shifts).tolist(), (step * widths).tolist()))


def tunings_of(device: Device, system: System, limits: Mapping[int, tuple[float, float]]) -> list[Tuning]:
    """The spectra against each of these lines within its limits: alone, and with a neighbour's line near either limit.

    A coupler may be too far away to give much of a ZZ, and yet open a crossing that a qubit's line can reach.
    """
    tunings = []
    for control, (least, most) in limits.items():
        tunings.append(Tuning(system, control, least, most))
        neighbours = {other for index in device.lines[control].qudits for other in device.neighbours(index)}
        is_on_qubit = any(device.qudits[index].essential > 1 for index in device.lines[control].qudits)
        for other in limits:
            if is_on_qubit and other != control and not neighbours.isdisjoint(device.lines[other].qudits):
                values = [PARKED_SHARE * limit for limit in limits[other] if limit]
                tunings += [Tuning(system, control, least, most, ((other, value),)) for value in values]
    return tunings


def _quasienergy_gap(propagator: ComplexArray, pair: ComplexArray) -> float:
    """The phase by which the second of two states (n, 2) turns faster than the first over a period, within ±π.

    The two mix into two Floquet states. Their splitting times the cosine of the mixing angle is the detuning.
    """
    factors, floquet_states = np.linalg.eig(propagator)
    shares = np.square(np.abs(pair.conj().T @ floquet_states))  # (2, n)
    mixed = np.argsort(shares.sum(axis=0))[-2:]
    mixing = shares[:, mixed]  # (2, 2), which is cos² and sin² of half the angle
    cosine = (np.trace(mixing) - np.trace(mixing[::-1])) / mixing.sum()
    return float(np.angle(factors[mixed[0]] / factors[mixed[1]]) * cosine)


def modulated_transitions(
    device: Device, tunings: Sequence[Tuning], gates: Sequence[ComplexArray], duration: float
) -> list[Transition]:
    """The transitions that any of these gates (E, E) needs a modulation for. There are none if one gate needs none."""
    by_gate = [_out_of_reach(device, tunings, gate, duration) for gate in gates]
    return [transition for needed in by_gate for transition in needed] if all(by_gate) else []


def _out_of_reach(device: Device, tunings: Sequence[Tuning], gate: ComplexArray, duration: float) -> list[Transition]:
    """The transitions that this gate needs, and that no steady value of any of these lines can bring about."""
    essential = device.essential_states().tolist()
    needed = []
    for a, b in np.argwhere(np.triu(np.abs(gate) + np.abs(gate).T, 1) > _FAINT).tolist():
        swap = Transition(essential[a], essential[b])
        transfers = [tuning.transfers(swap).max() for tuning in tunings if tuning.joins(swap)]
        if transfers and max(transfers) < _NEARLY_WHOLE * max(abs(gate[a, b]), abs(gate[b, a])):
            needed.append(swap)

    qubits = [index for index, qudit in enumerate(device.qudits) if qudit.essential > 1]
    for pair in itertools.combinations(qubits, 2):
        corners = [_state(device, pair, levels) for levels in ((0, 0), (0, 1), (1, 0), (1, 1))]
        diagonal = gate.diagonal()[np.searchsorted(essential, corners)]
        if np.abs(diagonal).min() < 1 - _FAINT:
            continue
        phase = abs(np.angle(diagonal[0] * diagonal[3] / (diagonal[1] * diagonal[2])))
        strongest = max((np.abs(_zz(tuning, corners)).max() for tuning in tunings if tuning.has(corners)), default=0.0)
        if strongest * duration * _AT_HEIGHT < phase - _FAINT:
            needed += _to_second_level(device, tunings, pair) + _through_coupler(device, pair)
    return needed


def _state(device: Device, pair: tuple[int, int], levels: tuple[int, int]) -> int:
    """The number of the state in which these two qudits are on these levels, and all others on their lowest."""
    occupations = np.zeros(len(device.qudits), np.intp)
    occupations[list(pair)] = levels
    return int(device.numbers_of(np.ravel_multi_index(tuple(occupations[:, None]), device.sizes))[0])


def _zz(tuning: Tuning, corners: list[int]) -> RealArray:
    """E_00 − E_01 − E_10 + E_11 at each of the line's values. It counts as 0 where 01 and 10 would swap."""
    zz = np.array([1, -1, -1, 1]) @ np.array([tuning.energies(level) for level in corners])
    swap = Transition(corners[1], corners[2])
    return np.asarray(np.where(tuning.transfers(swap) < 0.5, zz, 0.0) if tuning.joins(swap) else zz)


def _through_coupler(device: Device, pair: tuple[int, int]) -> list[Transition]:
    """The transitions from 11 in which one qubit lends its quantum to a coupler. They are far stronger than 11-20."""
    both = _state(device, pair, (1, 1))
    couplers = [k for k, qudit in enumerate(device.qudits) if qudit.essential == 1]
    transitions = []
    for coupler, staying in itertools.product(couplers, pair):
        if set(pair) <= set(device.neighbours(coupler)):
            transitions.append(Transition(both, _state(device, (staying, coupler), (1, 1)), needs_parked_line=True))
    return transitions


def _to_second_level(device: Device, tunings: Sequence[Tuning], pair: tuple[int, int]) -> list[Transition]:
    """The nearer of 11-20 and 11-02, around which a conditional phase is made; if the lines reach either."""
    both = _state(device, pair, (1, 1))
    gaps: dict[Transition, float] = {}
    for index, levels in zip(pair, ((2, 0), (0, 2)), strict=True):
        for tuning in tunings if device.sizes[index] > 2 else ():
            transition = Transition(both, _state(device, pair, levels))
            if tuning.joins(transition):
                gaps[transition] = tuning.gaps(transition, np.zeros(1))[0]
    return [min(gaps, key=gaps.__getitem__)] if gaps else []
