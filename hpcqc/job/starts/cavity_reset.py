"""A reset through a lossy cavity: first the qudits are pumped, and then the cavity rings down.

A steady tone fills the cavity only while the qudits are in their final state, and that shifts them out of tune with
their own tones. So they gather there (K. Geerlings and others, arXiv:1211.0491).
"""

import math
from typing import NamedTuple

import numpy as np

from hpcqc.job.starts.noise import Start
from hpcqc.model.defaults import MOST_DOUBLINGS, drive_strengths
from hpcqc.model.device.device import Device
from hpcqc.problem.problem import Problem
from hpcqc.problem.targets.reset import Reset
from hpcqc.runtime.units import RealArray
from hpcqc.simulation.signals.refit import nearest_carriers

_NOISE_SHARE = 0.3  # of the ordinary start, so that attempts differ
_PUMPING_SHARE = 0.45  # of the duration. What either part leaves falls exponentially with its length.
_FEWEST_LEVELS = 5  # of a mode that counts as a cavity
_FEWEST_LIFETIMES = 3.0  # of such a mode, within the duration
_PHOTONS_PER_LEVEL = 0.5  # in the mean, while the cavity is filled
_RABI_PER_DECAY = 1.5  # a qudit's tone times its matrix element, over the cavity's rate of decay
_MOST_SHARE = 0.8  # of a line's limit, for all its tones together
# How free the last splines of the pumping are, and those of the ring-down, relative to the first.
_LAST_PUMPED_FREEDOM = 0.25
_RING_DOWN_FREEDOM = 0.02


class Cavity(NamedTuple):
    qudit: int
    decay_rate: float  # in 1/ns
    final: int  # the system's level that the reset is to


class CavityResetStart(Start):
    is_blind = False
    guard_scale = 1 / 16  # since the pumping needs photons. More levels check the outcome.
    needs_high_levels = True

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        return _lossy_cavity(problem) is not None

    def coefficients(self, seed: int, attempt: int) -> RealArray:
        """Return steady tones (D,) with some noise, which both end with the pumping."""
        pumping = self._steady_tones() + _NOISE_SHARE * self._noise(seed, attempt)
        is_pumping = self._pumping_times() < 1
        return np.where(is_pumping, pumping, 0.0)

    def first_splines(self) -> int:
        """Double the knots until they keep up with the drive. A reset has few conditions, so few splines by default."""
        problem = self.problem
        intervals = problem.basis.intervals
        rate = (problem.drive_sizes * drive_strengths(problem.system)).max()
        wanted = problem.basis.duration * rate / math.pi
        most = min(intervals * 2**MOST_DOUBLINGS, problem.signal.most_intervals)
        while intervals < wanted and 2 * intervals <= most:
            intervals *= 2
        return intervals + 2

    def freedoms(self) -> RealArray:
        """Let early coefficients move most: the pumping mends a mistake, and nothing mends one in the ring-down."""
        times = self._pumping_times()
        return np.where(times < 1, _LAST_PUMPED_FREEDOM**times, _RING_DOWN_FREEDOM)

    def _pumping_times(self) -> RealArray:
        """Return when each coefficient (D,) acts, in units of the pumping's duration."""
        basis = self.problem.basis
        return np.tile(np.linspace(0, 1 / _PUMPING_SHARE, basis.splines), 2 * len(basis.frequencies))

    def _steady_tones(self) -> RealArray:
        """Return the coefficients (D,) of every drive's tones, each on its nearest carrier if one is near enough."""
        problem = self.problem
        basis = problem.basis
        cavity = _lossy_cavity(problem)
        assert cavity is not None
        assert problem.device is not None
        times = basis.fitting_times()
        envelopes = np.zeros((len(basis.frequencies), len(times)), complex)
        for control, line in enumerate(problem.device.lines):
            if line.is_real:
                continue
            tones, amplitudes = _tones_of_line(problem, problem.device, cavity, control)
            carriers = np.array(basis.carriers[control])
            line_envelopes = envelopes[basis.carrier_slices[control]]
            nearest = nearest_carriers(carriers, tones, basis)
            for number, tone, amplitude in zip(nearest, tones, amplitudes, strict=True):
                if number >= 0:
                    line_envelopes[number] += amplitude * np.exp(1j * (tone - carriers[number]) * times)
        return basis.fit(times, envelopes)


def _tones_of_line(problem: Problem, device: Device, cavity: Cavity, control: int) -> tuple[RealArray, RealArray]:
    """Return the frequencies and the amplitudes of a drive's tones for its first qudit, in rad/ns.

    On the cavity, one tone fills it from the final state. On another qudit, a tone turns each essential transition,
    with all other qudits in their final states.
    """
    system = problem.system
    qudit = device.lines[control].qudits[0]
    occupations = device.occupations()
    lower, upper, elements = system.lowering(control)
    if qudit == cavity.qudit:
        has_tone = lower == cavity.final
        rate_per_decay = np.sqrt(_PHOTONS_PER_LEVEL * (device.qudits[qudit].levels - 1)) / 2
    else:
        other_occupations = np.delete(occupations, qudit, axis=0)
        are_others_final = (other_occupations[:, lower] == other_occupations[:, [cavity.final]]).all(axis=0)
        has_tone = are_others_final & ~system.is_guard[upper]
        rate_per_decay = _RABI_PER_DECAY
    has_tone &= (elements != 0) & (occupations[qudit, lower] != occupations[qudit, upper])

    tones = (system.energies[upper] - system.energies[lower])[has_tone] - problem.signal.oscillators[control]
    amplitudes = rate_per_decay * cavity.decay_rate / np.abs(elements[has_tone])
    excess = amplitudes.sum() / (_MOST_SHARE * problem.drive_sizes[control])
    return tones, amplitudes / max(excess, 1)


def _lossy_cavity(problem: Problem) -> Cavity | None:
    """Return the driven mode with a cross-Kerr coupling that can carry off what a reset's qudits hold, or None."""
    device = problem.device
    if not isinstance(problem.target, Reset) or device is None or device.exchange:
        return None
    final_levels = np.flatnonzero(problem.target.final[:, 0])
    if len(final_levels) != 1:
        return None
    final = int(final_levels[0])
    decay_rates = [qudit.lifetimes.decay_rates[0] for qudit in device.qudits]
    index = int(np.argmax(decay_rates))

    is_driven = device.drive_on_qudits(problem.is_played.astype(float))[index] > 0
    is_coupled = any(index in (first, second) and kerr for first, second, kerr in device.cross_kerr)
    has_many_levels = device.qudits[index].levels >= _FEWEST_LEVELS
    decays_in_time = decay_rates[index] * problem.basis.duration >= _FEWEST_LIFETIMES
    ends_empty = device.occupations()[index, final] == 0
    if is_driven and is_coupled and has_many_levels and decays_in_time and ends_empty:
        return Cavity(index, decay_rates[index], final)
    return None
