"""The populations at the end of experiments, by the replay's integrator."""

import math
from dataclasses import replace

import numpy as np

from hpcqc.kernels.replay.playback import Player
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.model.operators.system import System
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Drive
from hpcqc.runtime.units import ComplexArray, RealArray
from hpcqc.studies.calibration.playing import Track

# Radians in a step: of the fastest phase, and of the drive. Repeats add up the errors, to some 1e-5 of the gain.
_PHASE_STEP, _DRIVE_STEP = 0.5, 0.06
_WEAK = 0.03  # the most decay in a slice, over which the dissipator is averaged
_DISSIPATOR_STEP = 3.0  # radians of its fastest phase, which is then not mistaken for a constant


def steps_per_piece(problem: Problem, drive: Drive, peak: float) -> int:
    """For a drive whose |p| and |q| reach so many rad/ns."""
    system, signal = problem.system, problem.signal
    gaps = np.abs(system.elements.gaps).max() + np.abs(signal.oscillators).max()
    fastest = max(gaps, *(np.abs(signal.frequencies(c)).max() for c in range(system.controls)))
    strength = system.row_sums(
        np.abs(system.elements.coupling) + peak * system.elements.control_sizes.sum(axis=0)
    ).max()
    return max(math.ceil(problem.basis.duration / drive.pieces * max(fastest / _PHASE_STEP, strength / _DRIVE_STEP)), 1)


def measured_basis(problem: Problem) -> ComplexArray:
    """(N, N) the states that are prepared and read: the levels, or the eigenstates that are nearest to them."""
    system = problem.system
    return eigenstates(system)[1] if problem.measurement.is_dressed else np.eye(system.levels, dtype=np.complex128)


def eigenstates(system: System) -> tuple[RealArray, ComplexArray]:
    """Of the drift, (N,) and (N, N). Guard levels need a label too, however mixed they are."""
    from scipy.optimize import linear_sum_assignment

    energies, states = np.linalg.eigh(system.dense(system.energies, system.coupling))
    order = linear_sum_assignment(np.abs(states) ** 2, maximize=True)[1]
    return energies[order], states[:, order].astype(complex)


class Evolution:
    """Of one track, on any device that has the model's levels. All get one grid, so their differences are smooth."""

    def __init__(self, model: Problem, decoherence: Decoherence, track: Track) -> None:
        self._track, self._drive = track, track.signal.drive(track.coefficients)
        self._problem = replace(model, signal=track.signal)
        self._steps = steps_per_piece(self._problem, self._drive, np.abs(track.coefficients).max())
        self._samples, self._slices, self._jumps = 1, 1, np.zeros((0, *[model.system.levels] * 2), complex)
        if decoherence.operators:
            self._jumps = np.zeros((len(decoherence.operators), *self._jumps.shape[1:]), complex)
            for jump, (rows, columns, values) in zip(self._jumps, decoherence.operators, strict=True):
                np.add.at(jump, (rows, columns), values)
            energies, duration = model.system.energies, self._problem.basis.duration / track.parts
            fastest = max(np.ptp(energies[one.rows] - energies[one.columns]) for one in decoherence.operators)
            steps = self._steps * self._drive.pieces // track.parts
            fewest = max(
                duration * fastest / _DISSIPATOR_STEP, steps / 16, 4 * duration * decoherence.rates.max() / _WEAK
            )
            self._samples = next(one for one in range(min(math.ceil(fewest), steps), steps + 1) if steps % one == 0)
            self._slices = min(math.ceil(duration * decoherence.rates.max() / _WEAK) or 1, self._samples)

    def populations(self, system: System, basis: ComplexArray) -> dict[int, RealArray]:
        """(N,) in this basis (N, N), from its first essential state, after each of the track's numbers of repeats."""
        track, ground = self._track, basis[:, system.essential[0]]
        player = Player(replace(self._problem, system=system), self._drive, self._steps, 1, track.parts * self._samples)
        is_open = bool(len(self._jumps))
        if is_open:
            unitaries = player.trajectory(np.eye(system.levels, dtype=complex))
            state = np.outer(ground, ground.conj()).ravel()
        elif track.is_periodic and max(track.ends) > 1:
            unitaries, state = player.trajectory(np.eye(system.levels, dtype=complex)), ground
        else:
            states = player.trajectory(ground[:, None])[..., 0]
            return {one: _shares(np.abs(states[track.ends[one]] @ basis.conj()) ** 2) for one in track.ends}

        def part(number: int) -> ComplexArray:
            own = unitaries[number * self._samples : (number + 1) * self._samples + 1]
            return self._channel(own, player.times[1]) if is_open else _unitary(own[-1])

        found, done, once = {}, 0, part(0) if track.is_periodic else None
        for one in sorted(track.ends):
            if once is not None:
                state = _powered(once, track.ends[one] - done, state)
            for number in range(done, track.ends[one]) if once is None else ():
                state = part(number) @ state
            done = track.ends[one]
            if is_open:
                found[one] = _shares(np.einsum("jn,jk,kn->n", basis.conj(), state.reshape(basis.shape), basis).real)
            else:
                found[one] = _shares(np.abs(state @ basis.conj()) ** 2)
        return found

    def _channel(self, unitaries: ComplexArray, step: float) -> ComplexArray:
        """(N², N²) on ρ row by row, from the propagators (times, N, N) at equal steps.

        In the frame that moves with them only the dissipator is left, and on a slice its mean stands for it.
        """
        levels, last = unitaries.shape[1], len(unitaries) - 1
        unit, channel = np.eye(levels), np.eye(levels**2, dtype=complex)
        for first, end in zip(*(last * (np.arange(self._slices) + k) // self._slices for k in (0, 1)), strict=True):
            own = unitaries[first : end + 1] @ np.linalg.inv(unitaries[first])
            weights = np.sqrt(step * np.r_[0.5, np.ones(end - first - 1), 0.5])[:, None, None]
            moved = weights * (own.conj().swapaxes(1, 2) @ (self._jumps[:, None] @ own))
            flat, rows = moved.reshape(-1, levels**2), moved.reshape(-1, levels)
            refilling = (flat.T @ flat.conj()).reshape([levels] * 4).swapaxes(1, 2).reshape(channel.shape)
            loss = rows.conj().T @ rows / 2
            mean, whole = refilling - np.kron(loss, unit) - np.kron(unit, loss.conj()), _unitary(own[-1])
            damped = channel + mean @ (channel + mean @ (channel + mean @ channel / 3) / 2)
            channel = np.kron(whole, whole.conj()) @ damped
        return channel


def _unitary(matrix: ComplexArray) -> ComplexArray:
    """Without the integrator's slight damping, which repeats would add up: a Newton step to the polar factor."""
    return np.asarray(1.5 * matrix - 0.5 * matrix @ (matrix.conj().T @ matrix))


def _powered(matrix: ComplexArray, power: int, state: ComplexArray) -> ComplexArray:
    while power > len(state):  # Squaring costs as much as so many products with the state.
        state, power, matrix = matrix @ state if power % 2 else state, power // 2, matrix @ matrix
    for _ in range(power):
        state = matrix @ state
    return state


def _shares(populations: RealArray) -> RealArray:
    return np.asarray(np.maximum(populations, 0) / populations.sum())
