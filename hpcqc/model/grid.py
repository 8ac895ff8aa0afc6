"""The time scales of a problem, and the step counts that follow from them."""

import math

import numpy as np

from hpcqc.model.problem import Problem, Scheme
from hpcqc.model.system import System
from hpcqc.units import RealArray

# Where an automatic grid starts. The plain scheme has the drift's phases to resolve; the other has not.
STARTING_POINTS_PER_PERIOD: dict[Scheme, float] = {"interaction": 6.0, "plain": 40.0}

# A quadrature must outrun the fastest detuning, by a margin for the sidebands that the drive and the splines add.
_ALIASING_MARGINS = (1.15, 4.0)
_ORDINARY_STRIDE = 8
_INTERPOLATING_POINTS_PER_PERIOD = 4  # An instrument's signal has every frequency, so the rest has to be interpolated.

_LARGEST_DENSE_LEVELS = 400
# On (h/2)·‖S‖∞, which keeps the sparse kernel's iteration quick to converge.
_LARGEST_CONTRACTION = 0.5


def steps_for(problem: Problem, points_per_period: float) -> float:
    """The fewest steps that put this many in the scheme's shortest period. A float, since it may be huge."""
    if problem.scheme == "plain":
        rate = max(_radius(problem), np.abs(problem.mixed_basis.frequencies).max())
    else:
        rate = interaction_rate(problem, problem.drive_sizes)
    return max(1.0, float(np.ceil(problem.basis.duration * points_per_period * rate / (2 * math.pi))))


def fewest_stable_steps(problem: Problem) -> float:
    """Störmer-Verlet is stable while h·ρ(H) < 2."""
    system, duration = problem.system, problem.basis.duration
    fewest = duration * _radius(problem) / 2
    if problem.decoherence and problem.is_lindblad:  # Runge-Kutta's limit, on a commutator and the jumps
        fewest = 2 * fewest + duration * problem.decoherence.rates.max() / 2
    elif not system.is_ladder:
        largest = np.abs(system.coupling) + problem.drive_sizes @ _control_sizes(system)
        off_diagonal = np.where(system.rows == system.columns, 0.0, largest)
        fewest = max(fewest, duration * system.row_sums(off_diagonal).max() / (2 * _LARGEST_CONTRACTION))
    return float(np.floor(fewest)) + 1


def quadrature_stride(problem: Problem) -> int:
    """How many steps may lie between the samples of a Jacobian's quadrature.

    A fine grid means a tight goal. That takes directions so weak that aliasing would hide them, so it gets up to twice
    the samples.
    """
    strength = _frozen_radius(problem.system, np.zeros(problem.system.levels), problem.drive_sizes)
    slow = max(problem.smooth_basis.bandwidth, strength)
    rate = _ALIASING_MARGINS[0] * interaction_rate(problem, problem.drive_sizes) + _ALIASING_MARGINS[1] * slow
    widest = int(problem.steps * 2 * math.pi / (rate * problem.basis.duration))
    if problem.instrument:
        return max(1, widest // _INTERPOLATING_POINTS_PER_PERIOD)
    return max(1, min(widest, _ORDINARY_STRIDE), widest // 2)


def interaction_rate(problem: Problem, drive_sizes: RealArray) -> float:
    """The fastest rate in the interaction picture: a detuning, the drive's strength, or the splines' own."""
    system, basis = problem.system, problem.mixed_basis
    gaps = system.gaps
    rates = [basis.bandwidth, np.abs(gaps[system.coupling != 0]).max(initial=0)]
    for control, (symmetric, antisymmetric) in enumerate(zip(system.symmetric, system.antisymmetric, strict=True)):
        carriers = basis.carriers[control]
        if problem.instrument:  # What it holds stands still in the rotating frame.
            carriers += problem.mixers[control : control + 1] or (0.0,)
        # An entry follows p + iq with the weight (symmetric + antisymmetric)/2, and p − iq with the rest.
        for sign in (1, -1):
            driven = gaps[symmetric + sign * antisymmetric != 0]
            rates += [np.abs(driven + sign * edge).max(initial=0) for edge in (min(carriers), max(carriers))]
    if problem.decoherence:
        rates.append(problem.decoherence.rates.max())
    return float(max(*rates, _frozen_radius(system, np.zeros(system.levels), drive_sizes)))


def _control_sizes(system: System) -> RealArray:
    return np.asarray(np.hypot(np.abs(system.symmetric), system.antisymmetric))


def _radius(problem: Problem) -> float:
    diagonal = problem.system.energies * (problem.scheme == "plain")
    return _frozen_radius(problem.system, diagonal, problem.drive_sizes)


def _frozen_radius(system: System, diagonal: RealArray, drive_sizes: RealArray) -> float:
    """The spectral radius of H with p = q = ± the drive's size; for a large system, Gershgorin's bound."""
    frozen = [system.entries(drive, drive) for drive in (drive_sizes, -drive_sizes)]
    if system.levels > _LARGEST_DENSE_LEVELS:
        return float(max((np.abs(diagonal) + system.row_sums(np.abs(entries))).max() for entries in frozen))
    return float(max(np.abs(np.linalg.eigvalsh(system.dense(diagonal, entries))).max() for entries in frozen))
