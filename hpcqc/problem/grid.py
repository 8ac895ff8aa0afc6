"""The time scales of a problem, and the step counts that follow from them."""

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

# A quadrature must outrun the fastest detuning, by a margin for the sidebands that the drive and the splines add.
_ALIASING_MARGINS = (1.15, 4.0)
_FAINT, _LEAST_RESOLUTION = 0.25, 0.2
_LARGEST_DENSE_LEVELS = 400
_POPULATION_SAMPLES, _POPULATION_BUDGET = (16, 400), 4_000_000

_strengths: WeakKeyDictionary[System, dict[bytes, float]] = WeakKeyDictionary()


def steps_for(problem: Problem, points_per_period: float) -> float:
    """The fewest steps that put this many in the scheme's shortest period. A float, since it may be huge."""
    if problem.scheme == "plain":
        heard = (abs(one) for control in range(problem.basis.controls) for one in problem.signal.frequencies(control))
        rate = max(_radius(problem), *heard)
    else:
        rate = interaction_rate(problem, problem.drive_sizes)
    return max(1.0, float(np.ceil(problem.basis.duration * points_per_period * rate / (2 * math.pi))))


def fewest_stable_steps(problem: Problem) -> float:
    return float(np.floor(problem.dynamics.fewest_steps(problem, _radius(problem)))) + 1


def first_steps(problem: Problem) -> float:
    """Of an automatic grid, for one device."""
    is_ladder = problem.scheme == "split" and problem.system.is_ladder
    points = _LADDER_POINTS_PER_PERIOD if is_ladder else STARTING_POINTS_PER_PERIOD[problem.scheme]
    return max(steps_for(problem, points), fewest_stable_steps(problem))


def on_first_grid(problem: Problem) -> Problem:
    return replace(problem, steps=int(max(map(first_steps, problem.ensemble()))))


def population_samples(problem: Problem) -> int:
    """At how many times after 0, at most, the replay records the populations."""
    return int(np.clip(_POPULATION_BUDGET // (problem.system.levels * problem.columns), *_POPULATION_SAMPLES))


def quadrature_stride(problem: Problem) -> int:
    """How many steps may lie between the samples of a Jacobian's quadrature."""
    strength = _strength(problem.system, problem.drive_sizes)
    slow = max(problem.smooth_basis.bandwidth, strength)
    rate = _ALIASING_MARGINS[0] * interaction_rate(problem, problem.drive_sizes) + _ALIASING_MARGINS[1] * slow
    return problem.signal.quadrature_stride(int(problem.steps * 2 * math.pi / (rate * problem.basis.duration)))


def interaction_rate(problem: Problem, drive_sizes: RealArray) -> float:
    """The fastest rate in the interaction picture: a detuning, the drive's strength, or the splines' own."""
    system, basis = problem.system, problem.signal.spectrum
    gaps, coupling, *controls = system.elements
    coupled = np.abs(gaps) * _resolutions(problem, np.abs(coupling))
    rates = [basis.bandwidth, problem.dynamics.fastest_decay, coupled.max(initial=0)]
    for control, (symmetric, antisymmetric) in enumerate(zip(*controls, strict=True)):
        carriers = problem.signal.frequencies(control)
        # An entry follows p + iq with the weight (symmetric + antisymmetric)/2, and p − iq with the rest.
        for sign in (1, -1):
            shares = _resolutions(problem, np.abs(symmetric + sign * antisymmetric))
            rates += [np.abs(shares * (gaps + sign * edge)).max(initial=0) for edge in (min(carriers), max(carriers))]
    rates += [cost.fastest_rate(problem) for cost in problem.costs]
    return float(max(*rates, _strength(system, drive_sizes)))


def _resolutions(problem: Problem, sizes: RealArray) -> RealArray:
    """(k,) the share of the grid's points per period that entries of these sizes need.

    A circuit joins its farthest levels, ever more faintly. Those entries need only be kept from aliasing.
    """
    if not (problem.device and problem.device.joins_far_levels and sizes.any()):
        return (sizes > 0).astype(float)
    return np.asarray((sizes > 0) * np.clip(np.sqrt(sizes / sizes.max() / _FAINT), _LEAST_RESOLUTION, 1))


def _radius(problem: Problem) -> float:
    if problem.scheme == "plain":
        return _frozen_radius(problem.system, problem.system.energies, problem.drive_sizes)
    return _strength(problem.system, problem.drive_sizes)


def _strength(system: System, drive_sizes: RealArray) -> float:
    """That radius without the drift's diagonal."""
    known = _strengths.setdefault(system, {})
    if (key := drive_sizes.tobytes()) not in known:
        known[key] = _frozen_radius(system, np.zeros(system.levels), drive_sizes)
    return known[key]


def _frozen_radius(system: System, diagonal: RealArray, drive_sizes: RealArray) -> float:
    """The spectral radius of H with p = q = ± the drive's size; for a large system, Gershgorin's bound."""
    frozen = [system.frozen(drive, drive) for drive in (drive_sizes, -drive_sizes)]
    if system.levels > _LARGEST_DENSE_LEVELS:
        return float(max((np.abs(diagonal) + system.row_sums(np.abs(own))).max() for own in frozen))
    return float(
        max(np.abs(np.linalg.eigvalsh(system.dense(diagonal, own[system.element_ids]))).max() for own in frozen)
    )
