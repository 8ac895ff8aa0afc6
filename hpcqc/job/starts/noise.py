"""The ordinary automatic start, which is strong noise. The special ones override parts of it."""

import math
from typing import NamedTuple

import numpy as np

from hpcqc.model.defaults import drive_strengths
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import IndexArray, MaskArray, RealArray
from hpcqc.simulation.costs.guard import leakage_weights

_RANDOM_SHARE = 0.5  # of limit/√carriers
_MOST_LEAKAGE = 0.02  # that one carrier may add to the guard term
_STEADY = 2.0  # of one random coefficient, added to all of its carrier's
_AMPLE_ANGLE = 6.0  # radians, for each root of the essential levels
_FAR_TOO_MUCH, _GENTLER = 4.0, 5.0


class Patch(NamedTuple):
    """A part of a problem that can be solved alone."""

    problem: Problem
    controls: list[int]  # the whole problem's lines that it has


class Start:
    """How a search of one problem begins. The problem has splines, where coefficients are asked for."""

    is_blind = True  # whether it knows nothing of the target, so that seeds fare very differently
    guard_scale = 1.0  # on the default guard weights
    needs_high_levels = False  # whether a miss may be for the want of levels, though more change nothing

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        return True

    def coefficients(self, seed: int, attempt: int) -> RealArray:
        """(D,) about the centre of the limits."""
        return self._shaped(self._noise(seed, attempt), attempt)

    def first_splines(self) -> int | None:
        """The splines to begin with, if the default ones are too few."""
        return None

    def freedoms(self) -> RealArray:
        """(D,) how far each coefficient may move for the same harm, relative to the freest."""
        return np.ones(self.problem.basis.size)

    def patches(self) -> list[Patch]:
        """Smaller problems whose solutions make a better start than `coefficients` does."""
        return []

    def _noise(self, seed: int, attempt: int, share: float = 1.0) -> RealArray:
        """(D,) uniform noise, with this share of the usual strength."""
        problem = self.problem
        amplitudes = _RANDOM_SHARE * starting_sizes(problem) / np.sqrt(problem.basis.carrier_counts)
        amplitudes *= share
        if problem.coefficient_limits is not None:
            amplitudes = np.minimum(amplitudes, problem.coefficient_limits / 2)
        return random_start(problem, amplitudes, seed, attempt)

    def _shaped(self, noise: RealArray, attempt: int) -> RealArray:
        """The noise with some area where that helps, and without what would only leak. It is changed in place."""
        problem, splines = self.problem, self.problem.basis.splines
        # Noise has little area, and some pulses need several whole turns: above all, one that undoes a wrong gain.
        has_uncertain_gain = any(parameter.gains.any() for parameter in problem.box_of_devices)
        if attempt % 3 or (attempt == 0 and problem.columns <= 2 and has_uncertain_gain):
            by_wave = noise.reshape(-1, splines)
            by_wave += _STEADY * by_wave[:, splines // 2, None] * problem.movable.reshape(by_wave.shape)
        by_carrier = noise.reshape(-1, 2 * splines)
        by_carrier[_leaking_carriers(problem)] = 0
        # On a cavity or with a generous limit, it would climb to the top of the ladder, which would act as a mirror.
        leakage = leakage_weights(problem) * np.square(by_carrier).sum(axis=1)
        by_carrier /= np.sqrt(np.maximum(leakage / _MOST_LEAKAGE, 1))[:, None]
        return noise


def useful_sizes(problem: Problem) -> RealArray:
    """(C,) the limits, or less where a random pulse of that size would turn the states far more than a target needs."""
    basis = problem.smooth_basis
    angles = drive_strengths(problem.system) * math.sqrt(basis.duration * basis.knot_spacing)  # as a random walk
    ample = _AMPLE_ANGLE * math.sqrt(len(problem.system.essential))
    excess = np.maximum(problem.drive_sizes * angles / ample, 1)
    # A limit that is far too generous says nothing of the pulse, and a gentle one keeps the other controls in tune.
    return np.asarray(problem.drive_sizes / (excess * np.clip(excess / _FAR_TOO_MUCH, 1, _GENTLER)))


def starting_sizes(problem: Problem) -> RealArray:
    """(C,) the useful sizes, or the room about the centre of the limits if that is less."""
    if problem.amplitude_limits is None:
        return useful_sizes(problem)
    return np.minimum(useful_sizes(problem), problem.amplitude_limits.margins)


def random_start(problem: Problem, amplitudes: RealArray, seed: int, attempt: int = 0) -> RealArray:
    """(D,) with each unknown uniform in ± its line's amplitude (C,)."""
    generator = np.random.default_rng([seed, attempt])
    noise = generator.uniform(-1, 1, problem.basis.size) * problem.basis.per_coefficient(amplitudes)
    return problem.unknowns.coefficients(noise[problem.unknowns.leading])


def _leaking_carriers(problem: Problem) -> MaskArray:
    """(F,) the carriers that serve only transitions into guard levels, unless their line has no others."""
    system, basis = problem.system.around_essential, problem.basis
    guard_ends = system.is_guard[system.rows].astype(int) + system.is_guard[system.columns]
    inner_elements = np.unique(system.element_ids[guard_ends == 0])
    leaking_elements = np.unique(system.element_ids[guard_ends == 1])

    def detunings(control: int, elements: IndexArray) -> RealArray:
        """From each of the line's carriers to the nearest of these elements that the line drives."""
        tones = np.add(basis.carriers[control], problem.signal.oscillators[control])
        gaps = system.elements.gaps[elements[system.elements.driven[control, elements]]]
        return np.asarray(np.abs(np.add.outer(tones, gaps)).min(axis=1, initial=np.inf))

    masks = []
    for control in range(basis.controls):
        outer = detunings(control, leaking_elements)
        is_leaking = (outer < detunings(control, inner_elements)) & (outer < basis.bandwidth)
        masks.append(is_leaking & ~is_leaking.all())
    return np.concatenate(masks)
