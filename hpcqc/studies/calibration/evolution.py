"""The populations that a pulse train leaves, by the replay's integrator."""

import itertools
import math
from dataclasses import replace

import numpy as np

from hpcqc.kernels.replay.playback import Player
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.model.operators.system import System
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Drive
from hpcqc.runtime.units import ComplexArray, RealArray
from hpcqc.studies.calibration.pulse_trains import PulseTrain

# Radians in one time step. Repeats add up the integrator's errors, which then bias a gain by some 1e-5.
_PHASE_STEP = 0.5  # of the fastest phase
_DRIVE_STEP = 0.06  # of the drive and the couplings
_FLUX_STEP = 0.07  # of an essential level's shift by a flux, which is half of the next level's

_SLICE_DECAY = 0.03  # the most decay in one slice of time, over which the dissipator is averaged
_DISSIPATOR_STEP = 3.0  # radians of its fastest phase between samples: under π, so that it is not aliased


def steps_per_piece(problem: Problem, drive: Drive, peaks: RealArray) -> int:
    """Return how many time steps each piece of a drive needs, if its lines' |p| and |q| reach these peaks (C,)."""
    system = problem.system
    signal = problem.signal
    widest_gap = np.abs(system.elements.gaps).max() + np.abs(signal.oscillators).max()
    fastest_tone = max(np.abs(signal.frequencies(control)).max() for control in range(system.controls))
    sizes = system.elements.control_sizes
    is_curved = np.isin(range(system.controls), list(system.curves))
    drive_peak = peaks[~is_curved].max(initial=0)
    strength = system.row_sums(np.abs(system.elements.coupling) + drive_peak * sizes[~is_curved].sum(axis=0)).max()
    shifts = system.row_sums(peaks[is_curved] @ sizes[is_curved])
    fastest = max(widest_gap, fastest_tone, shifts.max())
    steps_per_ns = max(fastest / _PHASE_STEP, strength / _DRIVE_STEP, shifts[system.essential].max() / _FLUX_STEP)
    return max(math.ceil(problem.basis.duration / drive.pieces * steps_per_ns), 1)


class Evolution:
    """Plays one pulse train on any device that has the model's levels.

    All devices get the same time grid, so that finite differences between them are smooth.
    """

    def __init__(self, model: Problem, decoherence: Decoherence, train: PulseTrain) -> None:
        self._train = train
        self._drive = train.signal.drive(train.coefficients)
        self._problem = replace(model, signal=train.signal)
        self._steps_per_piece = steps_per_piece(self._problem, self._drive, train.peaks)
        self._is_open = bool(decoherence.operators)
        # Each segment keeps its propagator at so many samples, and averages the dissipator over so many slices.
        self._samples = 1
        self._slices = 1
        if self._is_open:
            self._jumps = np.array([matrix.toarray() for matrix in decoherence.matrices])
            self._samples, self._slices = self._dissipator_grid(decoherence)

    def _dissipator_grid(self, decoherence: Decoherence) -> tuple[int, int]:
        """Return the numbers of samples and of slices in one segment."""
        energies = self._problem.system.energies
        duration = self._problem.basis.duration / self._train.segments
        steps = self._steps_per_piece * self._drive.pieces // self._train.segments
        fastest = max(np.ptp(energies[jump.rows] - energies[jump.columns]) for jump in decoherence.operators)
        slices = duration * decoherence.rates.max() / _SLICE_DECAY

        # The samples resolve the dissipator's phases, the drive, and each slice; and they fall on time steps.
        samples = min(math.ceil(max(duration * fastest / _DISSIPATOR_STEP, steps / 16, 4 * slices)), steps)
        while steps % samples:
            samples += 1
        return samples, min(max(math.ceil(slices), 1), samples)

    def populations(self, system: System, basis: ComplexArray) -> dict[int, RealArray]:
        """Map each of the train's numbers of repeats to the populations (N,) of the columns of `basis` (N, N).

        The system starts in the column of its first essential level.
        """
        train = self._train
        ground = basis[:, system.essential[0]]
        problem = replace(self._problem, system=system)
        player = Player(problem, self._drive, self._steps_per_piece, 1, train.segments * self._samples)

        is_repeated = train.is_periodic and max(train.segments_played) > 1
        if not (self._is_open or is_repeated):  # One state is enough, at 1/N of a propagator's cost.
            states = player.trajectory(ground[:, None])[..., 0]
            return {repeats: self._read(states[end], basis) for repeats, end in train.segments_played.items()}

        propagators = player.trajectory(np.eye(system.levels, dtype=complex))

        def segment_map(segment: int) -> ComplexArray:
            sampled = propagators[segment * self._samples : (segment + 1) * self._samples + 1]
            if self._is_open:
                return self._channel(sampled, player.times[1])
            return _nearest_unitary(sampled[-1])

        state = np.outer(ground, ground.conj()).ravel() if self._is_open else ground
        period_map = self._frame_turn()[:, None] * segment_map(0) if train.is_periodic else None
        populations = {}
        played = 0
        for repeats, end in sorted(train.segments_played.items()):
            if period_map is not None:
                state = _apply_power(period_map, end - played, state)
            else:
                for segment in range(played, end):
                    state = segment_map(segment) @ state
            played = end
            populations[repeats] = self._read(state, basis)
        return populations

    def _frame_turn(self) -> ComplexArray:
        """Return the phases, (N,) or (N²,) on ρ, into the frame where the next repeat's drives are the first's."""
        problem = self._problem
        quanta = problem.device.occupations().sum(axis=0) if problem.device else np.zeros(problem.system.levels)
        phases = np.exp(1j * self._train.turn * quanta)
        return np.asarray(np.outer(phases, phases.conj()).ravel() if self._is_open else phases)

    def _read(self, state: ComplexArray, basis: ComplexArray) -> RealArray:
        """Return the populations (N,) of a state (N,), or of a density matrix (N²,) if the system is open."""
        if self._is_open:
            populations = np.einsum("jn,jk,kn->n", basis.conj(), state.reshape(basis.shape), basis).real
        else:
            populations = np.abs(state @ basis.conj()) ** 2
        return np.asarray(np.maximum(populations, 0) / populations.sum())

    def _channel(self, propagators: ComplexArray, step: float) -> ComplexArray:
        """Return a segment's map (N², N²) on ρ, stored row by row, from its propagators (times, N, N) at equal steps.

        In the interaction picture of the propagators only the dissipator is left. Over a slice, its first Magnus
        term Ω = ∫D(t)dt stands for it, and exp(Ω) is taken to third order.
        """
        levels = propagators.shape[1]
        edges = (len(propagators) - 1) * np.arange(self._slices + 1) // self._slices
        channel = np.eye(levels**2, dtype=complex)
        for first, last in itertools.pairwise(edges):
            within_slice = propagators[first : last + 1] @ np.linalg.inv(propagators[first])
            omega = self._integrated_dissipator(within_slice, step)
            damped = channel + omega @ (channel + omega @ (channel + omega @ channel / 3) / 2)
            unitary = _nearest_unitary(within_slice[-1])
            channel = np.kron(unitary, unitary.conj()) @ damped
        return channel

    def _integrated_dissipator(self, propagators: ComplexArray, step: float) -> ComplexArray:
        """Return ∫D(t)dt (N², N²) by the trapezoidal rule, where D(t) has the collapse operators U†(t)·L·U(t)."""
        times, levels, _ = propagators.shape
        # The dissipator is quadratic in the operators, so each takes the root of its weight.
        root_weights = np.sqrt(step * np.r_[0.5, np.ones(times - 2), 0.5])[:, None, None]
        jumps = root_weights * (propagators.conj().swapaxes(1, 2) @ (self._jumps[:, None] @ propagators))

        flattened = jumps.reshape(-1, levels**2)
        products = (flattened.T @ flattened.conj()).reshape(levels, levels, levels, levels)
        recycling = products.swapaxes(1, 2).reshape(levels**2, levels**2)  # Σ LρL†
        stacked = jumps.reshape(-1, levels)
        decay = stacked.conj().T @ stacked / 2  # ½·Σ L†L
        identity = np.eye(levels)
        return np.asarray(recycling - np.kron(decay, identity) - np.kron(identity, decay.conj()))


def _nearest_unitary(matrix: ComplexArray) -> ComplexArray:
    """Remove the integrator's slight damping, which repeats would add up, by a Newton-Schulz step."""
    return np.asarray(1.5 * matrix - 0.5 * matrix @ (matrix.conj().T @ matrix))


def _apply_power(matrix: ComplexArray, power: int, state: ComplexArray) -> ComplexArray:
    """Return matrixᵖᵒʷᵉʳ·state. One squaring costs as much as len(state) products with the state."""
    while power > len(state):
        if power % 2:
            state = matrix @ state
        matrix = matrix @ matrix
        power //= 2
    for _ in range(power):
        state = matrix @ state
    return state
