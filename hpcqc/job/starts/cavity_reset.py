"""A reset through a lossy cavity: first the qudits are pumped, and then the cavity rings down.

A steady tone fills the cavity only while the qudits are in their final state, and that shifts them out of tune with
their own tones. So they gather there (K. Geerlings and others, arXiv:1211.0491).
"""

import math
from typing import NamedTuple

import numpy as np

from hpcqc.model.defaults import MOST_DOUBLINGS, drive_strengths
from hpcqc.problem.problem import Problem
from hpcqc.problem.targets.reset import Reset
from hpcqc.runtime.units import RealArray
from hpcqc.simulation.signals.refit import nearest_carriers

FIRST_GUARD_SCALE = 1 / 16  # on the default weights, since the pumping needs photons. More levels check the outcome.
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


def lossy_cavity(problem: Problem) -> Cavity | None:
    """Where the target is a reset, and a driven mode with a cross-Kerr coupling can carry off what the qudits hold."""
    device, finals = problem.device, np.flatnonzero(problem.target.final[:, 0])
    if not isinstance(problem.target, Reset) or device is None or device.exchange or len(finals) != 1:
        return None
    rates = [qudit.lifetimes.decay_rates[0] for qudit in device.qudits]
    k = int(np.argmax(rates))
    is_coupled = problem.is_played[k] and any(k in pair[:2] and pair[2] for pair in device.cross_kerr)
    is_cavity = device.qudits[k].levels >= _FEWEST_LEVELS and rates[k] * problem.basis.duration >= _FEWEST_LIFETIMES
    is_emptied = device.occupations()[k, finals[0]] == 0
    return Cavity(k, rates[k], int(finals[0])) if is_coupled and is_cavity and is_emptied else None


def pumping_start(problem: Problem, cavity: Cavity, noise: RealArray) -> RealArray:
    """(D,) the steady tones, on splines in the rotating frame. The noise (D,) is added while they last."""
    assert problem.device is not None
    system, basis, occupations = problem.system, problem.basis, problem.device.occupations()
    differs, times = occupations != occupations[:, [cavity.final]], basis.fitting_times()
    envelopes = np.zeros((len(basis.frequencies), len(times)), complex)
    for control, own in enumerate(basis.carrier_slices):
        j, k, elements = system.lowering(control)
        is_toned, rate = ~np.delete(differs, control, axis=0)[:, j].any(axis=0) & ~system.is_guard[k], _TURNING
        if control == cavity.qudit:
            is_toned, rate = j == cavity.final, np.sqrt(_FILLING * (problem.device.qudits[control].levels - 1)) / 2
        is_toned &= elements != 0
        tones = (system.energies[k] - system.energies[j])[is_toned]
        sizes = rate * cavity.rate / np.abs(elements[is_toned])
        sizes /= max(sizes.sum() / (_MOST_SHARE * problem.drive_sizes[control]), 1)
        carriers = nearest_carriers(basis.frequencies[own], tones, basis)
        for carrier, tone, size in zip(own.start + carriers, tones, sizes, strict=True):
            if carrier >= own.start:
                envelopes[carrier] += size * np.exp(1j * (tone - basis.frequencies[carrier]) * times)
    return np.asarray((basis.fit(times, envelopes) + noise) * (_moments(problem) < 1))


def first_splines(problem: Problem) -> int:
    """Doubled until the knots keep up with the drive. A reset has few conditions, and so few splines by default."""
    intervals, rate = problem.basis.intervals, (problem.drive_sizes * drive_strengths(problem.system)).max()
    most = min(intervals << MOST_DOUBLINGS, problem.signal.most_intervals, problem.steps // _STEPS_PER_KNOT)
    while intervals < problem.basis.duration * rate / math.pi and 2 * intervals <= most:
        intervals *= 2
    return intervals + 2


def freedoms(problem: Problem) -> RealArray:
    """(D,) how far each coefficient may move for the same harm, relative to the freest.

    The pumping mends an early mistake, and nothing mends one that is made while the cavity rings down.
    """
    if lossy_cavity(problem) is None:
        return np.ones(problem.basis.size)
    moments = _moments(problem)
    return np.where(moments < 1, _LAST_PUMPED**moments, _RINGING)


def _moments(problem: Problem) -> RealArray:
    """(D,) when each coefficient acts, as a share of the pumping."""
    basis = problem.basis
    return np.tile(np.linspace(0, 1 / _PUMPING, basis.splines), 2 * len(basis.frequencies))
