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
_OFFSET_FACTOR = 2.0  # on the one random coefficient that is added to all of its wave's
_AMPLE_ANGLE = 6.0  # radians, for each root of the essential levels
# A limit that is over so many times the ample size says nothing of the pulse. The start is then weaker than ample,
# by up to the second factor, which keeps the other lines in tune.
_FAR_TOO_GENEROUS = 4.0
_MOST_WEAKENING = 5.0


class Patch(NamedTuple):
    """A part of a problem that can be solved alone."""

    problem: Problem
    controls: list[int]  # the whole problem's lines that it has


class Start:
    """How a search of one problem begins. Only `coefficients` needs the problem's pulse to be made of splines."""

    is_blind = True  # whether it knows nothing of the target, so that seeds fare very differently
    guard_scale = 1.0  # on the default guard weights
    needs_high_levels = False  # whether a miss may be for the want of levels, though more change nothing

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        """Whether this start is made for the problem."""
        return True

    def coefficients(self, seed: int, attempt: int) -> RealArray:
        """Return the first coefficients (D,), relative to the centre of the limits."""
        return self._shaped(self._noise(seed, attempt), attempt)

    def baseline(self, attempt: int) -> RealArray:
        """Return the constant pulse (D,) that the coefficients are added to, for splines or for samples."""
        return self.problem.centre

    def noise_shares(self, attempt: int) -> RealArray:
        """Return the share (C,) of the coefficients that each line keeps on top of the baseline."""
        return np.ones(self.problem.basis.controls)

    def first_splines(self) -> int | None:
        """Return the number of splines to begin with, if the default ones are too few."""
        return None

    def freedoms(self) -> RealArray:
        """Return how far each coefficient (D,) may move for the same harm, relative to the freest."""
        return np.ones(self.problem.basis.size)

    def patches(self) -> list[Patch]:
        """Return smaller problems whose solutions make a better start than `coefficients` does."""
        return []

    def _noise(self, seed: int, attempt: int, share: float = 1.0) -> RealArray:
        """Return uniform noise (D,), with this share of the usual strength."""
        problem = self.problem
        amplitudes = _RANDOM_SHARE * starting_sizes(problem) / np.sqrt(problem.basis.carrier_counts)
        amplitudes *= share
        if problem.coefficient_limits is not None:
            amplitudes = np.minimum(amplitudes, problem.coefficient_limits / 2)
        return random_start(problem, amplitudes, seed, attempt)

    def _shaped(self, noise: RealArray, attempt: int) -> RealArray:
        """Give the noise some area where that helps, and take out what would only leak. It is changed in place."""
        problem = self.problem
        splines = problem.basis.splines
        if self._needs_area(attempt):
            by_wave = noise.reshape(-1, splines)
            middles = by_wave[:, splines // 2, None]
            by_wave += _OFFSET_FACTOR * middles * problem.movable.reshape(by_wave.shape)
        by_carrier = noise.reshape(-1, 2 * splines)
        by_carrier[_leaking_carriers(problem)] = 0
        # On a cavity or with a generous limit, it would climb to the top of the ladder, which would act as a mirror.
        leakage = leakage_weights(problem) * np.square(by_carrier).sum(axis=1)
        by_carrier /= np.sqrt(np.maximum(leakage / _MOST_LEAKAGE, 1))[:, None]
        return noise

    def _needs_area(self, attempt: int) -> bool:
        """Whether this attempt adds an offset to the noise, as two in three do.

        Noise has little area, and some pulses need several whole turns: above all, a qubit's that undoes a wrong gain.
        """
        if attempt > 0:
            return attempt % 3 != 0
        has_uncertain_gain = any(parameter.gains.any() for parameter in self.problem.box_of_devices)
        return self.problem.columns <= 2 and has_uncertain_gain


def useful_sizes(problem: Problem) -> RealArray:
    """Return each line's limit (C,), or less where noise of that size would turn the states far more than needed."""
    basis = problem.smooth_basis
    angles = drive_strengths(problem.system) * math.sqrt(basis.duration * basis.knot_spacing)  # as a random walk
    ample_angle = _AMPLE_ANGLE * math.sqrt(len(problem.system.essential))
    excess = np.maximum(problem.drive_sizes * angles / ample_angle, 1)
    weakening = np.clip(excess / _FAR_TOO_GENEROUS, 1, _MOST_WEAKENING)
    return np.asarray(problem.drive_sizes / (excess * weakening))


def starting_sizes(problem: Problem) -> RealArray:
    """Return each line's useful size (C,), or the room about the centre of its limits if that is less."""
    if problem.amplitude_limits is None:
        return useful_sizes(problem)
    return np.minimum(useful_sizes(problem), problem.amplitude_limits.margins)


def random_start(problem: Problem, amplitudes: RealArray, seed: int, attempt: int = 0) -> RealArray:
    """Return coefficients (D,) whose unknowns are each uniform in ± their line's amplitude (C,)."""
    generator = np.random.default_rng([seed, attempt])
    noise = generator.uniform(-1, 1, problem.basis.size) * problem.basis.per_coefficient(amplitudes)
    return problem.unknowns.coefficients(noise[problem.unknowns.leading])


def _leaking_carriers(problem: Problem) -> MaskArray:
    """Mark the carriers (F,) that serve only transitions into guard levels, unless their line has no others."""
    system = problem.system.around_essential
    basis = problem.basis
    guard_ends = system.is_guard[system.rows].astype(int) + system.is_guard[system.columns]
    essential_elements = np.unique(system.element_ids[guard_ends == 0])
    leaking_elements = np.unique(system.element_ids[guard_ends == 1])

    def detunings(control: int, elements: IndexArray) -> RealArray:
        """Return how far each of the line's carriers is from the nearest of these elements that the line drives."""
        tones = np.add(basis.carriers[control], problem.signal.oscillators[control])
        driven = elements[system.elements.driven[control, elements]]
        distances = np.abs(np.add.outer(tones, system.elements.gaps[driven]))
        return np.asarray(distances.min(axis=1, initial=np.inf))

    masks = []
    for control in range(basis.controls):
        from_leaking = detunings(control, leaking_elements)
        from_essential = detunings(control, essential_elements)
        is_leaking = (from_leaking < from_essential) & (from_leaking < basis.bandwidth)
        masks.append(is_leaking & ~is_leaking.all())
    return np.concatenate(masks)
