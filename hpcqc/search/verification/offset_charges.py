"""The worst offset charges, where they turn the states by less than a radian, from a few sweeps for each transmon.

A transmon's levels move in proportion to x = −cos(2π·charge), which runs from −1 to 1. The final states are then nearly
a quadratic in the transmons' x, which sweeps at the ends of each range and at some corners determine.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from hpcqc.model.device.circuits import DEFAULT_OFFSET_CHARGE, Transmon
from hpcqc.model.device.parameters import Offsets, varied
from hpcqc.problem.dynamics import Replay
from hpcqc.problem.levels import FIRST_GUARD_QUANTA
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import located
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import RealArray
from hpcqc.search.verification.differences import DENSITY_POINTS, FinalStates, for_sweeps, misfit_changes, steps_for
from hpcqc.simulation.open.lindblad import swept_largest

_LEFT_OUT = 0.05  # of the misfit at the goal: the most that the orders which are left out may add
_FAIR_SHARE = 0.02  # of the infidelity
_WITHIN_REACH = 0.1  # of a guard level's detuning from the tones of the top essential transition
_FARTHEST_STEP = 3  # levels, that a transmon's charge joins by an element that counts
_TRUE_GUARD_LEVELS = 3  # of a transmon under flux
_SMOOTH_RIPPLE = 1.0  # rad, up to which a part that is within the goal anyway is as good as quadratic
_MOST_POINTS = 20_000  # at which the quadratic is evaluated
_MOST_ON_AN_AXIS = 9
_CANDIDATES = 8  # the points of the largest misfit, among which the target's own figure decides


class ChargeAngles(NamedTuple):
    """In rad, by which a transmon's levels turn against each other from the middle of the charge's range to its end."""

    whole: float  # of the states as a whole, in which a guard level counts by its population
    rippling: float  # of the fastest part that could matter, which may be the leakage into one guard level


def charge_angles(problem: Problem, nominal: Replay, ranks: Ranks) -> list[ChargeAngles]:
    """Collective. The angles of each transmon, by the populations of the nominal device's replay."""
    assert problem.device is not None
    playback = nominal.playback
    by_time = np.nan_to_num(playback.populations)  # (E, times, this rank's levels)
    on_the_way = np.zeros(problem.system.levels)
    on_the_way[playback.levels] = by_time.mean(axis=1).max(axis=0, initial=0)
    on_the_way = ranks.max(on_the_way)
    at_the_end = np.zeros(problem.system.levels)
    at_the_end[playback.levels] = by_time[:, -1].sum(axis=0) / problem.columns
    at_the_end = ranks.sum(at_the_end)
    angles = [_angles_of(index, problem, nominal, on_the_way, at_the_end) for index in problem.device.transmons]
    return ranks.broadcast(angles)


def _angles_of(
    index: int, problem: Problem, nominal: Replay, on_the_way: RealArray, at_the_end: RealArray
) -> ChargeAngles:
    """The angles of the transmon that is this qudit, from the system's mean and final populations (N,).

    Leakage into a level is the pulse's spectrum at a frequency that moves with that level. That matters for the first
    guard level, for any that holds a fair share of the error at the end, and for any that a resonance could fill.
    """
    device = problem.device
    assert device is not None
    duration = problem.basis.duration
    qudit = device.qudits[index]
    top = qudit.essential - 1
    guard = slice(qudit.essential, None)
    occupation = device.occupation(index)
    populations = np.asarray(np.bincount(occupation, on_the_way, qudit.levels), float)
    leaked = np.bincount(occupation, at_the_end, qudit.levels)[guard]
    guard_shifts = np.abs(qudit.charge_shifts)[guard]
    whole = np.ptp(qudit.charge_shifts[: qudit.essential]) + guard_shifts @ np.minimum(populations[guard], 1)

    detunings = np.cumsum(qudit.transitions[max(top - 1, 0)] - qudit.transitions[top:])
    can_resonate = guard_shifts > _WITHIN_REACH * np.abs(detunings)
    exchange = sum(abs(rate) for _, rate in device.exchange_of(index))
    drive = 2 * device.drive_on_qudits(nominal.amplitudes)[index] + exchange
    resonant = _resonant_leakage(populations, duration * drive * qudit.lowering.values)[top:]
    matters = np.maximum(leaked, can_resonate * resonant) > _FAIR_SHARE * nominal.largest
    matters[:1] = True
    if index in device.squid_lines:  # The higher levels at rest only spell out the moving ones, and hold no leakage.
        matters[_TRUE_GUARD_LEVELS:] = False
    rippling = max(whole, guard_shifts[matters].max(initial=0))
    return ChargeAngles(duration * whole, duration * rippling)


def _resonant_leakage(populations: RealArray, angles: RealArray) -> RealArray:
    """About the most that each level from 1 up could take from those below it if it were resonant, (levels − 1,).

    `populations` is (levels,), and `angles` (levels − 1,) say how far each transition is driven over the gate.
    """
    sources = [populations[max(level - _FARTHEST_STEP, 0) : level].max() for level in range(1, len(populations))]
    return np.asarray(np.array(sources) * np.square(angles))


def has_only_whole_charges(problem: Problem) -> bool:
    """Whether the box has no range but offset charges, and each of those runs from one extreme to the other."""
    if problem.device is None:
        return False
    transmons = [qudit.ladder for qudit in problem.device.qudits if isinstance(qudit.ladder, Transmon)]
    for parameter in problem.box_of_devices:
        if parameter.key != "offset_charge" or parameter.size != DEFAULT_OFFSET_CHARGE:
            return False
        transmon = transmons[parameter.number]
        if transmon.offset_charge + transmon.drift != parameter.size:
            return False
    return True


def is_linear(angles: Sequence[float], goal: float) -> bool:
    """Whether the first order will do. Where the states turn against each other by θ, the second is under θ²/8."""
    return max(angles) ** 2 / 8 <= _LEFT_OUT * math.sqrt(goal)


def is_quadratic(angles: Sequence[ChargeAngles], goal: float) -> bool:
    """Whether the second order will do. Between the three charges that are swept, the third is under θ³/120."""
    whole, rippling = np.max(angles, axis=0)
    return bool(whole**3 / 120 <= _LEFT_OUT * math.sqrt(goal) and rippling <= _SMOOTH_RIPPLE)


class ChargeModel(Protocol):
    is_precise: bool  # whether its figure needs no replay to confirm it

    def worst(self, share: float) -> tuple[float, Offsets]:
        """By how much the infidelity rises at most within this share of the ranges, and where."""


class QuadraticStates:
    """The misfit changes with the charges by Σ a_k·x_k + Σ b_k·x_k² + Σ c_kl·x_k·x_l. Making this is collective."""

    def __init__(
        self,
        final: FinalStates,
        coefficients: RealArray,
        amplitudes: RealArray,
        angles: Sequence[float],
        goal: float,
        ranks: Ranks,
    ) -> None:
        self._final = final
        self._count = len(angles)
        model = final.problem
        assert model.device is not None
        self.is_precise = is_linear(angles, goal)
        pairs = itertools.combinations(range(self._count), 2)
        self._pairs = [(j, k) for j, k in pairs if not is_linear([math.sqrt(2 * angles[j] * angles[k])], goal)]
        axes = np.eye(self._count)
        points = np.array([*axes, *-axes, *(axes[first] + axes[second] for first, second in self._pairs)])
        devices = [varied(model.device, model.box_of_devices, tuple(point)) for point in points]
        with located("at another offset charge"):
            changes, _ = misfit_changes(model, devices, coefficients, amplitudes, FIRST_GUARD_QUANTA, ranks)
        self._terms = np.tensordot(np.linalg.inv(self._monomials(points)), changes, 1)

    def worst(self, share: float) -> tuple[float, Offsets]:
        per_axis = int(np.clip(_MOST_POINTS ** (1 / self._count), 2, _MOST_ON_AN_AXIS))
        offsets = np.array(list(itertools.product(np.linspace(-share, share, per_axis), repeat=self._count)))
        monomials = self._monomials(np.sin(offsets * math.pi / 2))

        # The misfit's squared norm at every point, from the overlaps of the nominal misfit and the terms.
        vectors = np.concatenate([self._final.misfit[None], self._terms]).reshape(len(self._terms) + 1, -1)
        overlaps = (vectors.conj() @ vectors.T).real
        weights = np.c_[np.ones(len(offsets)), monomials]
        squares = ((weights @ overlaps) * weights).sum(axis=1)

        candidates = np.argsort(-squares)[:_CANDIDATES]
        changes = (np.tensordot(monomials[point], self._terms, 1) for point in candidates)
        infidelities = [self._final.changed(change).infidelity for change in changes]
        worst = int(np.argmax(infidelities))
        rise = max(infidelities[worst] - self._final.infidelity, 0.0)
        return rise, tuple(offsets[candidates[worst]].tolist())

    def _monomials(self, x: RealArray) -> RealArray:
        """The quadratic's monomials (points, terms) at x (points, transmons)."""
        return np.column_stack([x, x**2, *(x[:, first] * x[:, second] for first, second in self._pairs)])


class LinearChannel:
    """Density matrices have no misfit, so each charge's rise of the infidelity is summed. Making this is collective."""

    is_precise = True

    def __init__(self, problem: Problem, coefficients: RealArray, amplitudes: RealArray, ranks: Ranks) -> None:
        model = for_sweeps(problem, amplitudes, "interaction")
        model = replace(model, steps=ranks.broadcast(steps_for(model, DENSITY_POINTS)))
        axes = np.eye(len(model.box_of_devices))
        with ranks.together(), located("at another offset charge"):
            devices = [model, *(model.member(tuple(point)) for point in (*-axes, *axes))]
        nominal, *ends = ranks.broadcast([swept_largest(device, coefficients, ranks) for device in devices])
        self._rises = np.reshape(ends, (2, -1)) - nominal  # at the lower and the upper end of each range

    def worst(self, share: float) -> tuple[float, Offsets]:
        rise = math.sin(share * math.pi / 2) * np.maximum(self._rises.max(axis=0), 0).sum()
        worse_ends = 2.0 * self._rises.argmax(axis=0) - 1  # each −1 or 1
        return float(rise), tuple((share * worse_ends).tolist())
