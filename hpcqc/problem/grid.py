"""The time scales of a problem, and the step counts that follow from them. Rates are in rad/ns."""

import math
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from hpcqc.model.operators.system import System
from hpcqc.problem.problem import Problem, Scheme
from hpcqc.runtime.units import RealArray

# Where an automatic grid starts. The plain scheme has the drift's phases to resolve; the others have not.
STARTING_POINTS_PER_PERIOD: dict[Scheme, float] = {"split": 3.0, "interaction": 6.0, "plain": 40.0}
_LADDER_POINTS_PER_PERIOD = 2.5  # when it is split: of its many carriers and transitions, few are farthest apart

_FAINT = 0.25  # An entry below this share of the largest needs fewer points per period,
_LEAST_RESOLUTION = 0.2  # down to this share of them, which keeps it from aliasing.
_MOST_DENSE_LEVELS = 400  # for which H's spectral radius is computed, and not just bounded
_POPULATION_SAMPLES = 16, 400  # the fewest and the most
_POPULATION_BUDGET = 4_000_000  # numbers in all

_strengths: WeakKeyDictionary[System, dict[bytes, float]] = WeakKeyDictionary()


def steps_for(problem: Problem, points_per_period: float) -> float:
    """The fewest steps that put this many in the scheme's shortest period. It is a float, since it may be huge."""
    if problem.scheme == "plain":
        rate = _spectral_radius(problem)
        for control in range(problem.basis.controls):
            rate = max(rate, *map(abs, problem.signal.frequencies(control)))
    else:
        rate = interaction_rate(problem, problem.drive_sizes)
    return max(1.0, float(np.ceil(problem.basis.duration * points_per_period * rate / (2 * math.pi))))


def fewest_stable_steps(problem: Problem) -> float:
    return float(np.floor(problem.dynamics.fewest_steps(problem, _spectral_radius(problem)))) + 1


def first_steps(problem: Problem) -> float:
    """The steps that an automatic grid begins with, for the nominal device alone."""
    is_split_ladder = problem.scheme == "split" and problem.system.is_ladder
    points = _LADDER_POINTS_PER_PERIOD if is_split_ladder else STARTING_POINTS_PER_PERIOD[problem.scheme]
    return max(steps_for(problem, points), fewest_stable_steps(problem))


def on_first_grid(problem: Problem) -> Problem:
    """The problem on the first automatic grid that suits every member of its ensemble."""
    return replace(problem, steps=int(max(map(first_steps, problem.ensemble()))))


def population_samples(problem: Problem) -> int:
    """At how many times after 0, at most, the replay records the populations."""
    return int(np.clip(_POPULATION_BUDGET // (problem.system.levels * problem.columns), *_POPULATION_SAMPLES))


def quadrature_stride(problem: Problem) -> int:
    """How many steps may lie between the nodes of a Jacobian's quadrature.

    The nodes must outrun the fastest detuning, by a margin for the sidebands that the drive and the splines add.
    """
    sideband = max(problem.smooth_basis.bandwidth, _strength(problem.system, problem.drive_sizes))
    rate = 1.15 * interaction_rate(problem, problem.drive_sizes) + 4 * sideband
    widest = int(problem.steps * 2 * math.pi / (rate * problem.basis.duration))
    return problem.signal.quadrature_stride(widest)


def interaction_rate(problem: Problem, drive_sizes: RealArray) -> float:
    """The fastest rate in the interaction picture: a detuning, the drive's strength, or the splines' own."""
    gaps, coupling, by_p, by_q = problem.system.elements
    rates = [problem.signal.spectrum.bandwidth, problem.dynamics.fastest_decay]
    rates.append(np.abs(gaps * _resolutions(problem, np.abs(coupling))).max(initial=0))
    for control, (symmetric, antisymmetric) in enumerate(zip(by_p, by_q, strict=True)):
        carriers = problem.signal.frequencies(control)
        # An entry follows p + iq with the weight (symmetric + antisymmetric)/2, and p − iq with the rest.
        for sign in (1, -1):
            resolutions = _resolutions(problem, np.abs(symmetric + sign * antisymmetric))
            for carrier in (min(carriers), max(carriers)):
                rates.append(np.abs(resolutions * (gaps + sign * carrier)).max(initial=0))
    rates += [cost.fastest_rate(problem) for cost in problem.costs]
    rates.append(_strength(problem.system, drive_sizes))
    return float(max(rates))


def _resolutions(problem: Problem, sizes: RealArray) -> RealArray:
    """The share (k,) of the grid's points per period that entries of these sizes (k,) need.

    A circuit joins its farthest levels, ever more faintly. Those entries need only be kept from aliasing.
    """
    if not (problem.device and problem.device.joins_far_levels and sizes.any()):
        return (sizes > 0).astype(float)
    resolutions = np.clip(np.sqrt(sizes / sizes.max() / _FAINT), _LEAST_RESOLUTION, 1)
    return np.where(sizes > 0, resolutions, 0.0)


def _spectral_radius(problem: Problem) -> float:
    """The spectral radius of H in the scheme's own picture, under the strongest drive."""
    if problem.scheme == "plain":
        return _radius_under_drive(problem.system, problem.system.energies, problem.drive_sizes)
    return _strength(problem.system, problem.drive_sizes)


def _strength(system: System, drive_sizes: RealArray) -> float:
    """The spectral radius of H without the drift's diagonal. It is cached for as long as the system lives."""
    known = _strengths.setdefault(system, {})
    key = drive_sizes.tobytes()
    if key not in known:
        known[key] = _radius_under_drive(system, np.zeros(system.levels), drive_sizes)
    return known[key]


def _radius_under_drive(system: System, diagonal: RealArray, drive_sizes: RealArray) -> float:
    """The spectral radius of H with this diagonal and p = q = ± the sizes; for a large system, Gershgorin's bound."""
    radii = []
    for drive in (drive_sizes, -drive_sizes):
        elements = system.frozen(drive, drive)
        if system.levels > _MOST_DENSE_LEVELS:
            radii.append((np.abs(diagonal) + system.row_sums(np.abs(elements))).max())
        else:
            hamiltonian = system.dense(diagonal, elements[system.element_ids])
            radii.append(np.abs(np.linalg.eigvalsh(hamiltonian)).max())
    return float(max(radii))
