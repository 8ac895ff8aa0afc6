"""A reset through a lossy cavity: first the qudits are pumped, and then the cavity rings down.

A steady tone fills the cavity only while the qudits are in their final state, and that shifts them out of tune with
their own tones. So they gather there (K. Geerlings and others, arXiv:1211.0491).
"""

import math
from typing import NamedTuple

import numpy as np

from hpcqc.job.starts.noise import Start
from hpcqc.model.defaults import MOST_DOUBLINGS, drive_strengths
from hpcqc.problem.problem import Problem
from hpcqc.problem.targets.reset import Reset
from hpcqc.runtime.units import RealArray
from hpcqc.simulation.signals.refit import nearest_carriers

_PUMPED_ATTEMPTS, _NOISE_SHARE = 3, 0.3
_PUMPING = 0.45  # of the duration. What either part leaves falls exponentially with its length.
_FEWEST_LEVELS, _FEWEST_LIFETIMES = 5, 3.0  # of the cavity
_FILLING = 0.5  # of its levels, as the mean number of photons
_TURNING = 1.5  # a qudit's tone times its matrix element, over the cavity's rate of decay
_STEPS_PER_KNOT = 3
_MOST_SHARE = 0.8  # of a limit
_LAST_PUMPED, _RINGING = 0.25, 0.02  # of the first splines' freedom


class Cavity(NamedTuple):
    qudit: int
    rate: float  # of its decay, in 1/ns
    final: int  # the system's level that the reset is to


class CavityResetStart(Start):
    is_blind = False
    guard_scale = 1 / 16  # since the pumping needs photons. More levels check the outcome.
    needs_high_levels = True

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        return _lossy_cavity(problem) is not None

    def coefficients(self, seed: int, attempt: int) -> RealArray:
        """Steady tones, with some noise while they last."""
        if attempt >= _PUMPED_ATTEMPTS:
            return super().coefficients(seed, attempt)
        pumping = self._tones() + _NOISE_SHARE * self._noise(seed, attempt)
        return np.asarray(pumping * (self._moments() < 1))

    def first_splines(self) -> int:
        """Doubled until the knots keep up with the drive. A reset has few conditions, and so few splines by default."""
        problem = self.problem
        intervals = problem.basis.intervals
        rate = (problem.drive_sizes * drive_strengths(problem.system)).max()
        most = min(intervals << MOST_DOUBLINGS, problem.signal.most_intervals, problem.steps // _STEPS_PER_KNOT)
        while intervals < problem.basis.duration * rate / math.pi and 2 * intervals <= most:
            intervals *= 2
        return intervals + 2

    def freedoms(self) -> RealArray:
        """The pumping mends an early mistake, and nothing mends one that is made while the cavity rings down."""
        moments = self._moments()
        return np.where(moments < 1, _LAST_PUMPED**moments, _RINGING)

    def _moments(self) -> RealArray:
        """(D,) when each coefficient acts, as a share of the pumping."""
        basis = self.problem.basis
        return np.tile(np.linspace(0, 1 / _PUMPING, basis.splines), 2 * len(basis.frequencies))

    def _tones(self) -> RealArray:
        """(D,) on each drive, for its first qudit: one that fills the cavity, or those that turn a qudit's levels."""
        problem, cavity = self.problem, _lossy_cavity(self.problem)
        assert problem.device is not None
        assert cavity is not None
        system, basis, device = problem.system, problem.basis, problem.device
        occupations = device.occupations()
        differs_from_final = occupations != occupations[:, [cavity.final]]
        times = basis.fitting_times()
        envelopes = np.zeros((len(basis.frequencies), len(times)), complex)
        for control, (line, slots) in enumerate(zip(device.lines, basis.carrier_slices, strict=True)):
            if line.is_real:
                continue
            qudit = line.qudits[0]
            j, k, elements = system.lowering(control)
            if qudit == cavity.qudit:
                is_toned = j == cavity.final
                rate = np.sqrt(_FILLING * (device.qudits[qudit].levels - 1)) / 2
            else:
                are_others_final = ~np.delete(differs_from_final, qudit, axis=0)[:, j].any(axis=0)
                is_toned = are_others_final & ~system.is_guard[k]
                rate = _TURNING
            is_toned &= (elements != 0) & (occupations[qudit, j] != occupations[qudit, k])
            tones = (system.energies[k] - system.energies[j])[is_toned] - problem.signal.oscillators[control]
            sizes = rate * cavity.rate / np.abs(elements[is_toned])
            sizes /= max(sizes.sum() / (_MOST_SHARE * problem.drive_sizes[control]), 1)
            carriers = nearest_carriers(basis.frequencies[slots], tones, basis)
            for carrier, tone, size in zip(slots.start + carriers, tones, sizes, strict=True):
                if carrier >= slots.start:
                    envelopes[carrier] += size * np.exp(1j * (tone - basis.frequencies[carrier]) * times)
        return basis.fit(times, envelopes)


def _lossy_cavity(problem: Problem) -> Cavity | None:
    """Where the target is a reset, and a driven mode with a cross-Kerr coupling can carry off what the qudits hold."""
    device = problem.device
    if not isinstance(problem.target, Reset) or device is None or device.exchange:
        return None
    finals = np.flatnonzero(problem.target.final[:, 0])
    if len(finals) != 1:
        return None
    rates = [qudit.lifetimes.decay_rates[0] for qudit in device.qudits]
    k = int(np.argmax(rates))
    is_driven = device.drive_on_qudits(problem.is_played.astype(float))[k] > 0
    is_coupled = any(k in (first, second) and kerr for first, second, kerr in device.cross_kerr)
    is_cavity = device.qudits[k].levels >= _FEWEST_LEVELS and rates[k] * problem.basis.duration >= _FEWEST_LIFETIMES
    is_emptied = device.occupations()[k, finals[0]] == 0
    return Cavity(k, rates[k], int(finals[0])) if is_driven and is_coupled and is_cavity and is_emptied else None
