"""Starting pulses. From a small one, a large SWAP ends at the identity: the way out is of order d."""

import math
from dataclasses import replace

import numpy as np

from hpcqc.job.starts.cavity_reset import lossy_cavity, pumping_start
from hpcqc.model.defaults import drive_strengths
from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.problem.levels import is_chip
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import MaskArray, RealArray
from hpcqc.simulation.costs.guard import leakage_weights
from hpcqc.simulation.signals.refit import nearest_carriers
from hpcqc.simulation.signals.splines import Splines

_RANDOM_SHARE = 0.5  # of limit/√carriers
_CHIP_SHARE = 0.1  # of that, for a gate: a strong start entangles the whole chip, and leaks
_SWAP_NOISE_SHARE = 0.2  # of the random start, so that seeds differ
_PUMPED_ATTEMPTS, _PUMPED_NOISE_SHARE = 3, 0.3
_MOST_LEAKAGE = 0.02  # that one carrier may add to the guard term
_STEADY = 2.0  # of one random coefficient, added to all of its carrier's
_BOX_SHARE = 0.9
_AMPLE_ANGLE = 6.0  # radians, for each root of the essential levels
_FAR_TOO_MUCH, _GENTLER = 4.0, 5.0


def useful_sizes(problem: Problem) -> RealArray:
    """(C,) the limits, or less where a random pulse of that size would turn the states far more than a target needs."""
    basis = problem.smooth_basis
    angles = drive_strengths(problem.system) * math.sqrt(basis.duration * basis.knot_spacing)  # as a random walk
    ample = _AMPLE_ANGLE * math.sqrt(len(problem.system.essential))
    excess = np.maximum(problem.drive_sizes * angles / ample, 1)
    # A limit that is far too generous says nothing of the pulse, and a gentle one keeps the other controls in tune.
    return np.asarray(problem.drive_sizes / (excess * np.clip(excess / _FAR_TOO_MUCH, 1, _GENTLER)))


def random_start(problem: Problem, amplitudes: RealArray, seed: int, attempt: int = 0) -> RealArray:
    """(D,) uniform in ± each control's amplitude (C,)."""
    generator = np.random.default_rng([seed, attempt])
    uniform = generator.uniform(-1, 1, problem.basis.size)
    return uniform * problem.basis.per_coefficient(amplitudes) * problem.movable


def automatic_start(problem: Problem, seed: int, attempt: int = 0, is_patch: bool = False) -> RealArray:
    """(D,) inside the box: strong and random.

    The first attempt at a level SWAP is two spin rotations; at a gate on a chip, or on a patch of one, it is weak.
    """
    if problem.device and not problem.device.rotating_wave:
        problem = problem.on_device(problem.device.in_rotating_frame)
    sizes = np.minimum(useful_sizes(problem), problem.amplitude_limits.margins if problem.amplitude_limits else np.inf)
    if problem.basis.is_held:
        signal = replace(problem.signal.linear, shape=Splines(problem.smooth_basis))
        splines = replace(problem, signal=signal, amplitude_limits=AmplitudeLimits.symmetric(sizes))
        samples = signal.samples(automatic_start(splines, seed, attempt))
        assert samples is not None
        return np.asarray(np.clip(problem.basis.to_real(samples) + problem.centre, *problem.bounds))
    amplitudes = _RANDOM_SHARE * sizes / np.sqrt(problem.basis.carrier_counts)
    if is_patch or (attempt == 0 and problem.columns > 1 and is_chip(problem)):
        amplitudes *= _CHIP_SHARE
    if problem.coefficient_limits is not None:
        amplitudes = np.minimum(amplitudes, problem.coefficient_limits / 2)
    start = random_start(problem, amplitudes, seed, attempt)
    by_carrier = start.reshape(len(problem.basis.frequencies), -1)
    if attempt < _PUMPED_ATTEMPTS and (cavity := lossy_cavity(problem)):
        start = pumping_start(problem, cavity, _PUMPED_NOISE_SHARE * start)
        return np.asarray(np.clip(start + problem.centre, *_BOX_SHARE * problem.bounds))
    # Noise has little area, and some pulses need several whole turns: above all, one that undoes an error of the gain.
    if attempt % 3 or (
        attempt == 0 and problem.columns <= 2 and any(one.gains.any() for one in problem.box_of_devices)
    ):
        parts = start.reshape(-1, problem.basis.splines)
        parts += _STEADY * parts[:, problem.basis.splines // 2, None] * problem.movable.reshape(parts.shape)
    by_carrier[_leaking_carriers(problem)] = 0
    # On a cavity or with a generous limit, that would climb to the top of the ladder, which would act as a mirror.
    leakage = leakage_weights(problem) * np.square(by_carrier).sum(axis=1)
    by_carrier /= np.sqrt(np.maximum(leakage / _MOST_LEAKAGE, 1))[:, None]
    if attempt == 0 and (rotations := _spin_rotations(problem)) is not None:
        start = rotations + _SWAP_NOISE_SHARE * start
    return np.asarray(np.clip(start + problem.centre, *_BOX_SHARE * problem.bounds))


def is_blind(problem: Problem) -> bool:
    """Whether the first automatic start is just strong noise. On a chip, one is as good as another."""
    return not is_chip(problem) and not lossy_cavity(problem) and not _is_level_swap(problem)


def _leaking_carriers(problem: Problem) -> MaskArray:
    """(F,) those that serve only transitions into guard levels, unless their control has no others."""
    system, basis = problem.system.around_essential, problem.basis
    guarded = system.is_guard[system.rows].astype(int) + system.is_guard[system.columns]
    elements, kinds = system.elements, [np.unique(system.element_ids[guarded == count]) for count in (0, 1)]
    leaking = []
    for control, listed in enumerate(basis.carriers):
        driven, tones = elements.driven[control], np.add(listed, problem.signal.oscillators[control])
        inner, outer = (
            np.abs(np.add.outer(tones, elements.gaps[own[driven[own]]])).min(axis=1, initial=np.inf) for own in kinds
        )
        own = (outer < inner) & (outer < basis.bandwidth)
        leaking.append(own & ~own.all())
    return np.concatenate(leaking)


def _is_level_swap(problem: Problem) -> bool:
    """Whether it exchanges the first and the last of a ladder's essential levels."""
    system, d = problem.system, problem.columns - 1
    if d < 2 or not system.is_ladder or not np.array_equal(system.essential, np.arange(d + 1)):
        return False
    return np.allclose(np.abs(problem.target.final), np.abs(problem.target.initial[:, [d, *range(1, d), 0]]))


def _spin_rotations(problem: Problem) -> RealArray | None:
    """(D,) a pulse that reverses levels 0 … d and then 1 … d − 1, if the problem is such a SWAP."""
    if not _is_level_swap(problem):
        return None
    system, basis, d = problem.system, problem.basis, problem.columns - 1
    strengths = (system.symmetric[0, :d] + system.antisymmetric[0, :d]) / 2
    carriers = nearest_carriers(np.array(basis.carriers[0]), -system.gaps[:d], basis)
    if not strengths.all() or (carriers < 0).any() or len(set(carriers)) < d:
        return None

    j, times = np.arange(d)[:, None], basis.fitting_times()
    first = basis.duration * d / (2 * d - 1)
    spin = np.where(
        times < first, np.sqrt((j + 1) * (d - j)) / first, np.sqrt(j * (d - 1 - j)) / (basis.duration - first)
    )
    detunings = -system.gaps[:d] - basis.frequencies[carriers]
    # The quadratic phase keeps the tones from peaking together.
    phases = math.pi * j**2 / d + np.outer(detunings, times)
    envelopes = np.zeros((len(basis.frequencies), len(times)), complex)
    envelopes[carriers] = math.pi / 2 * spin / strengths[:, None] * np.exp(1j * phases)
    return basis.fit(times, envelopes)
