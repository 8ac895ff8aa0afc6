"""A pulse's true figures, on a grid refined until they have converged, with the columns split over ranks."""

import math
from dataclasses import dataclass

import numpy as np

from hpcqc.cluster.ranks import Ranks
from hpcqc.model.grid import interaction_rate
from hpcqc.model.peak import peak_amplitudes
from hpcqc.model.problem import Problem
from hpcqc.model.pulse import Pulse
from hpcqc.replay.playback import Playback, play
from hpcqc.replay.signals import Signal, SplineSignal
from hpcqc.units import RealArray

_FIRST_POINTS_PER_PERIOD = 8
_FEWEST_POINTS_PER_PERIOD = 20  # in the pass that counts, which also has the guard population's peak to find
_INFIDELITY_ERROR = 2e-9
_STATE_ERROR = 1e-5  # so that two grids cannot agree in the infidelity by chance


@dataclass(frozen=True, eq=False)
class Replay:
    """The figures are the same on every rank. The playback holds only this rank's columns."""

    infidelity: float
    guard_population: float
    amplitudes: RealArray  # (C,) the peak of |p| and |q|
    columns: slice
    playback: Playback


def replay(problem: Problem, coefficients: RealArray, ranks: Ranks, signal: Signal | None = None) -> Replay:
    """Score the pulse, or a signal made from it. The error of fourth order is estimated from two grids."""
    pulse = Pulse(problem.basis, coefficients)
    signal = signal or SplineSignal(pulse)
    amplitudes = ranks.on_root(lambda: peak_amplitudes(pulse))
    periods = problem.basis.duration * interaction_rate(problem, amplitudes) / (2 * math.pi) / signal.pieces

    coarse_steps = math.ceil(_FIRST_POINTS_PER_PERIOD * periods)
    steps = max(2 * coarse_steps, math.ceil(_FEWEST_POINTS_PER_PERIOD * periods))
    coarse = _play(problem, signal, coarse_steps, amplitudes, ranks)
    while True:
        fine = _play(problem, signal, steps, amplitudes, ranks)
        gain = (steps / coarse_steps) ** 4 - 1
        moved = np.linalg.norm(fine.playback.final - coarse.playback.final)
        change = ranks.sum(np.array([moved**2]))[0] / problem.columns
        allowed = np.clip(1e-3 * fine.infidelity, 1e-13, _INFIDELITY_ERROR)
        excess = max(abs(fine.infidelity - coarse.infidelity) / allowed, math.sqrt(change) / _STATE_ERROR) / gain
        if not ranks.any(excess > 1):
            return fine
        coarse, coarse_steps = fine, steps
        steps = ranks.broadcast(math.ceil(steps * np.clip(1.2 * excess**0.25, 1.5, 8)))


def _play(problem: Problem, signal: Signal, steps_per_piece: int, amplitudes: RealArray, ranks: Ranks) -> Replay:
    columns = ranks.share(problem.columns)
    with ranks.together():
        playback = play(problem, columns, signal, steps_per_piece)
    overlap = np.vdot(problem.target[:, columns], playback.final.T)
    real, imaginary, norm = ranks.sum(np.array([overlap.real, overlap.imag, np.linalg.norm(playback.final) ** 2]))
    return Replay(
        # The true norm is E. Dividing by the computed one cancels the method's slight damping.
        infidelity=max(0.0, float(1 - (real**2 + imaginary**2) / (norm * problem.columns))),
        guard_population=float(ranks.max(np.array([playback.guard_peaks.max(initial=0)]))[0]),
        amplitudes=amplitudes,
        columns=columns,
        playback=playback,
    )
