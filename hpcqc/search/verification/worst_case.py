"""The device of the box on which a pulse does worst.

The infidelity of a robust pulse ripples, and its peak is seldom at a corner. The final states' misfit, though, is a
very smooth function of the parameters. So a Gaussian process interpolates the misfits of the devices replayed so far,
and the next to be replayed are those where it leaves the most room for a worse one.

How smooth it is follows from the phase that a range can gather over the gate, and never from the misfits: the optimiser
has made those small wherever it has been. A range that turns the states further is sampled that much more finely.
"""

import itertools
from typing import NamedTuple

import numpy as np

from hpcqc.model.device.circuits import DEFAULT_OFFSET_CHARGE
from hpcqc.model.device.parameters import Offsets, Parameter
from hpcqc.problem.dynamics import Replay
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import located
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray
from hpcqc.search.verification.offset_charges import charge_angles
from hpcqc.search.verification.replay import replay_like

_FIRST_STEPS, _STEPS = 2, 8  # from the nominal device to the edge of a range: those replayed outright, and all
_SMOOTH_ANGLE = 3.0  # radians over that way, for which so many steps are enough
_MOST_FINENESS = 16  # times as many
_MOST_CHARGE_FINENESS = 128  # A transmon's guard levels move by hundreds of MHz, through narrow resonances.
_LENGTH, _NOISE = 1.5, 1e-8  # of the process, in ranges and relative to its variance
_CONFIDENCE = 2.0  # standard deviations, beyond which a worse device is too unlikely to be worth a replay
_SLACK = 1.005  # on the misfit's norm: a device that is under 1% worse is not sought
_RANDOM_STARTS, _ASCENTS = 32, 3
_MOST_REPLAYS = 30, 30  # outright, and for each dimension
_RUINED = 0.5  # an infidelity beside which a worse one would tell nothing new
_BATCH = 4  # replays between two looks at whether to go on


class WorstCase(NamedTuple):
    infidelity: float
    offsets: Offsets
    guard_populations: dict[Offsets, float]  # of every device that was replayed
    fineness: IndexArray  # (K,) how many times as finely as a smooth one each range was sampled


def worst_case(
    problem: Problem,
    coefficients: RealArray,
    nominal: Replay,
    ranks: Ranks,
    share: float = 1.0,
    enough: float = _RUINED,
    fineness: IndexArray | None = None,
) -> WorstCase:
    """Collective. Over this share of the box, with the target's choices held at the nominal device's.

    It ends early at a device whose infidelity is above `enough`. `fineness` (K,) is that of an earlier search.
    """
    dimensions = len(problem.box_of_devices)
    seen = {(0.0,) * dimensions: nominal.largest}
    misfits, guard_populations = [nominal.misfit.ravel()], dict.fromkeys(seen, nominal.guard_population)
    if fineness is None:
        fineness = _fineness(problem, nominal, ranks, share)
    axes = (
        tuple(level * axis)
        for axis, fine in zip(np.eye(dimensions), fineness, strict=True)
        for level in _levels(_FIRST_STEPS * fine)
    )
    waiting: list[Offsets] = list(dict.fromkeys([*problem.members, *axes]))

    def played(offsets: Offsets, group: Ranks) -> tuple[float, ComplexArray, float]:
        with group.together(), located("robust: inside the ranges"):
            device = problem.member(tuple(share * offset for offset in offsets))
        found = replay_like(nominal, device, coefficients, group)
        return found.largest, found.misfit.ravel(), found.guard_population

    while waiting := [offsets for offsets in waiting if offsets not in seen]:
        batch = waiting[: max(_BATCH, ranks.size)]
        for offsets, (infidelity, misfit, guard_population) in zip(batch, ranks.spread(played, batch), strict=True):
            seen[offsets] = infidelity
            guard_populations[offsets] = guard_population
            misfits.append(misfit)
        if not np.max(list(seen.values())) <= enough:  # or NaN
            break
        if len(batch) < len(waiting):
            continue
        is_spent = len(seen) >= _MOST_REPLAYS[0] + _MOST_REPLAYS[1] * fineness.sum()
        waiting = (
            [] if is_spent else ranks.on_root(lambda: _suspects(np.array(list(seen)), np.array(misfits), fineness))
        )
    worst = list(seen)[np.argmax(list(seen.values()))]  # which is any NaN
    return WorstCase(seen[worst], tuple(share * float(offset) + 0.0 for offset in worst), guard_populations, fineness)


def leakiest_corner(guard_populations: dict[Offsets, float]) -> Offsets:
    """The device that has each parameter where it leaks most on its own axis. Leakage hardly ripples over a range."""
    points, leakage = np.array(list(guard_populations)), np.array(list(guard_populations.values()))
    is_on_axis = np.count_nonzero(points, axis=1)[:, None] == (points != 0)
    leakiest = np.where(is_on_axis, leakage[:, None], -np.inf).argmax(axis=0)
    return tuple(points[leakiest, np.arange(points.shape[1])].tolist())


def _levels(steps: int) -> RealArray:
    return np.arange(-steps, steps + 1) / steps


def _fineness(problem: Problem, nominal: Replay, ranks: Ranks, share: float) -> IndexArray:
    angles = _turning_angles(problem, nominal, ranks, share)
    most = [_MOST_CHARGE_FINENESS if one.varied else _MOST_FINENESS for one in problem.box_of_devices]
    return np.asarray(np.clip(np.ceil(angles / _SMOOTH_ANGLE), 1, most).astype(int))


def _turning_angles(problem: Problem, nominal: Replay, ranks: Ranks, share: float) -> RealArray:
    """Collective. (K,) the most that the states can turn against each other, over this share of each range."""
    box = [one._replace(size=share * one.size) for one in problem.box_of_devices]
    charges = charge_angles(problem, nominal, ranks) if any(one.varied for one in box) else []
    with ranks.together():
        angles = [
            one.size / DEFAULT_OFFSET_CHARGE * charges[one.number].rippling
            if one.varied
            else _angle(problem, one, nominal)
            for one in box
        ]
    return ranks.broadcast(np.nan_to_num(angles))


def _angle(problem: Problem, parameter: Parameter, nominal: Replay) -> float:
    system = problem.system
    slopes = parameter.size * (parameter.energies - parameter.energies[system.essential[0]])
    shifts = np.ptp(slopes * np.where(system.is_guard, nominal.guard_population, 1))
    driven = system.row_sums(np.abs(parameter.gains) * nominal.amplitudes @ system.elements.control_sizes)
    rows, columns, values = parameter.entries
    coupled = np.bincount(np.r_[rows, columns], np.abs(np.r_[values, values]), system.levels)
    return float(problem.basis.duration * (shifts + parameter.size * (driven + coupled)[system.essential].max()))


def _suspects(points: RealArray, misfits: np.ndarray, fineness: IndexArray) -> list[Offsets]:
    """Devices that may be worse than any of these points (n, K), by their misfits (n, N·E)."""
    products = (misfits.conj() @ misfits.T).real
    inverse = np.linalg.inv(_kernel(fineness * points, fineness * points) + _NOISE * np.eye(len(points)))
    # The variance that best explains each point's misfit from the others'.
    variance = np.mean(np.diag(inverse @ products @ inverse) / np.diag(inverse))

    def room(trials: RealArray) -> RealArray:
        near = _kernel(fineness * trials, fineness * points)
        weights = near @ inverse
        expected = np.sqrt(np.maximum(np.einsum("ij,ij->i", weights @ products, weights), 0))
        doubt = np.maximum(1 - np.einsum("ij,ij->i", weights, near) - _NOISE, 0)
        return np.asarray(expected + _CONFIDENCE * np.sqrt(variance * doubt))

    count, dimensions = _RANDOM_STARTS, points.shape[1]
    random = np.random.default_rng(len(points)).choice(_levels(_STEPS), (count, dimensions))
    trials = np.concatenate([points[np.argsort(-np.diag(products))[:count]], random])
    for _, axis in itertools.product(range(_ASCENTS if dimensions > 1 else 1), range(dimensions)):
        levels = _levels(_STEPS * fineness[axis])
        trials[:, axis] = 0
        trials = np.unique(trials, axis=0)  # Those that differ only along this axis lie on one line.
        lines = np.repeat(trials[:, None], len(levels), axis=1)
        lines[..., axis] = levels
        best = room(lines.reshape(-1, dimensions)).reshape(len(trials), -1).argmax(axis=1)
        trials = np.unique(lines[np.arange(len(trials)), best], axis=0)
    rooms, known = room(trials), set(map(tuple, points.tolist()))
    ranked = np.argsort(-rooms)[: np.count_nonzero(rooms > _SLACK * np.sqrt(np.diag(products).max()))]
    return [offsets for offsets in map(tuple, trials[ranked].tolist()) if offsets not in known][: 1 + dimensions]


def _kernel(first: RealArray, second: RealArray) -> RealArray:
    squares = np.square(first).sum(axis=1)[:, None] + np.square(second).sum(axis=1) - 2 * first @ second.T
    return np.asarray(np.exp(-squares / (2 * _LENGTH**2)))
