"""The device of the box on which a pulse does worst.

The infidelity of a robust pulse ripples, and its peak is seldom at a corner. The final states' misfit, though, is a
very smooth function of the parameters. So a Gaussian process interpolates the misfits of the devices replayed so far,
and the next to be replayed are those where it leaves the most room for a worse one.

How smooth it is follows from the phase that a range can gather over the gate, and never from the misfits: the optimiser
has made those small wherever it has been. A range that turns the states further is sampled that much more finely.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcqc.model.device.circuits import DEFAULT_OFFSET_CHARGE
from hpcqc.model.device.parameters import Offsets, Parameter, control_slopes, linearized
from hpcqc.problem.dynamics import Replay
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import located
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray
from hpcqc.search.verification.offset_charges import charge_angles
from hpcqc.search.verification.replay import replay_like

_STEPS = 8  # from the nominal device to the edge of a range
_FIRST_STEPS = 2  # likewise, for the devices that are replayed outright
_SMOOTH_ANGLE = 3.0  # radians over that way, for which so many steps are enough
_MOST_FINENESS = 16  # times as many
_MOST_CHARGE_FINENESS = 128  # A transmon's guard levels move by hundreds of MHz, through narrow resonances.
_CORRELATION_LENGTH = 1.5  # of the process, in ranges
_NOISE = 1e-8  # relative to its variance
_CONFIDENCE = 2.0  # standard deviations, beyond which a worse device is too unlikely to be worth a replay
_SLACK = 1.005  # on the misfit's norm: a device that is under 1% worse is not sought
_ASCENT_STARTS = 32  # random ones, and as many at the worst devices so far
_MOST_REPLAYS = 30  # outright, and as many again for each dimension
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
    """Collective. Find the worst device in this share of the box, with the target's choices held at the nominal one's.

    It ends early at a device whose infidelity is above `enough`. `fineness` (K,) is that of an earlier search.
    """
    if fineness is None:
        fineness = _fineness(problem, nominal, ranks, share)
    centre = (0.0,) * len(problem.box_of_devices)
    infidelities = {centre: nominal.largest}
    guard_populations = {centre: nominal.guard_population}
    misfits = [nominal.misfit.ravel()]

    def replayed(offsets: Offsets, group: Ranks) -> tuple[float, ComplexArray, float]:
        with group.together(), located("robust: inside the ranges"):
            device = problem.member(tuple(share * offset for offset in offsets))
        played = replay_like(nominal, device, coefficients, group)
        return played.largest, played.misfit.ravel(), played.guard_population

    def replays(devices: list[Offsets]) -> Iterator[tuple[Offsets, tuple[float, ComplexArray, float]]]:
        size = max(_BATCH, ranks.size)
        for first in range(0, len(devices), size):
            batch = devices[first : first + size]
            yield from zip(batch, ranks.spread(replayed, batch), strict=True)

    def has_enough() -> bool:
        return not np.max(list(infidelities.values())) <= enough  # or NaN

    most_replays = _MOST_REPLAYS * (1 + fineness.sum())
    first_devices = dict.fromkeys([*problem.members, *_on_axes(fineness)])
    waiting = [offsets for offsets in first_devices if offsets != centre]
    while waiting:
        for count, (offsets, (infidelity, misfit, guard_population)) in enumerate(replays(waiting), start=1):
            infidelities[offsets] = infidelity
            guard_populations[offsets] = guard_population
            misfits.append(misfit)
            if count % _BATCH == 0 and has_enough():  # What more ranks have replayed beyond this must not count.
                break
        if has_enough() or len(infidelities) >= most_replays:
            break
        waiting = ranks.on_root(lambda: _suspects(np.array(list(infidelities)), np.array(misfits), fineness))

    worst = list(infidelities)[np.argmax(list(infidelities.values()))]  # which is any NaN
    offsets = tuple(share * float(offset) + 0.0 for offset in worst)  # without a negative zero
    return WorstCase(infidelities[worst], offsets, guard_populations, fineness)


def leakiest_corner(guard_populations: dict[Offsets, float]) -> Offsets:
    """The device that has each parameter where it leaks most on its own axis. Leakage hardly ripples over a range."""
    points = np.array(list(guard_populations))
    leakage = np.array(list(guard_populations.values()))
    is_on_axis = np.count_nonzero(points, axis=1)[:, None] == (points != 0)  # (points, K); the centre is on all
    leakiest = np.where(is_on_axis, leakage[:, None], -np.inf).argmax(axis=0)
    return tuple(points[leakiest, np.arange(points.shape[1])].tolist())


def _on_axes(fineness: IndexArray) -> Iterator[Offsets]:
    """The devices that are replayed outright. In each, one parameter is off."""
    for axis, factor in zip(np.eye(len(fineness)), fineness, strict=True):
        for offset in _grid(_FIRST_STEPS * factor):
            yield tuple(offset * axis)


def _grid(steps: int) -> RealArray:
    """Offsets from −1 to 1, with so many steps on either side of zero."""
    return np.arange(-steps, steps + 1) / steps


def _fineness(problem: Problem, nominal: Replay, ranks: Ranks, share: float) -> IndexArray:
    angles = _turning_angles(problem, nominal, ranks, share)
    box = problem.box_of_devices
    most = [_MOST_CHARGE_FINENESS if parameter.is_charge else _MOST_FINENESS for parameter in box]
    return np.asarray(np.clip(np.ceil(angles / _SMOOTH_ANGLE), 1, most).astype(int))


def _turning_angles(problem: Problem, nominal: Replay, ranks: Ranks, share: float) -> RealArray:
    """Collective. The most that the states can turn against each other over this share of each range, (K,) in rad."""
    box = [parameter._replace(size=share * parameter.size) for parameter in problem.box_of_devices]
    has_charges = any(parameter.is_charge for parameter in box)
    charges = charge_angles(problem, nominal, ranks) if has_charges else []
    angles = []
    with ranks.together():
        for parameter in box:
            if parameter.is_charge:
                angles.append(parameter.size / DEFAULT_OFFSET_CHARGE * charges[parameter.number].rippling)
            else:
                angles.append(_linear_angle(problem, linearized(parameter, problem.device), nominal))
    return ranks.broadcast(np.nan_to_num(angles))


def _linear_angle(problem: Problem, parameter: Parameter, nominal: Replay) -> float:
    """That angle for a parameter that the Hamiltonian is linear in: by its energies, its gains and its couplings."""
    system = problem.system
    shifts = parameter.size * (parameter.energies - parameter.energies[system.essential[0]])
    spread = np.ptp(shifts * np.where(system.is_guard, nominal.guard_population, 1))
    by_control = control_slopes(parameter, system, problem.device, nominal.amplitudes)
    driven = system.row_sums(by_control @ system.elements.control_sizes)
    rows, columns, values = parameter.entries
    coupled = np.bincount(np.r_[rows, columns], np.abs(np.r_[values, values]), system.levels)
    return float(problem.basis.duration * (spread + parameter.size * (driven + coupled)[system.essential].max()))


def _suspects(points: RealArray, misfits: ComplexArray, fineness: IndexArray) -> list[Offsets]:
    """New devices that may be worse than any of these points (n, K), by their misfits (n, N·E). The likeliest lead."""
    process = _GaussianProcess(points, misfits, fineness)
    dimensions = points.shape[1]
    worst_points = points[np.argsort(-process.squared_norms)[:_ASCENT_STARTS]]
    random_points = np.random.default_rng(len(points)).choice(_grid(_STEPS), (_ASCENT_STARTS, dimensions))
    trials = np.concatenate([worst_points, random_points])
    for _ in range(3 if dimensions > 1 else 1):
        for axis in range(dimensions):
            trials = _ascended(trials, axis, _grid(_STEPS * fineness[axis]), process)

    bounds = process.upper_bound(trials)
    count = np.count_nonzero(bounds > _SLACK * np.sqrt(process.squared_norms.max()))
    ranked = trials[np.argsort(-bounds)[:count]]
    known = set(map(tuple, points.tolist()))
    unknown = [offsets for offsets in map(tuple, ranked.tolist()) if offsets not in known]
    return unknown[: 1 + dimensions]


class _GaussianProcess:
    """Interpolates the misfits (n, N·E) of the devices at the points (n, K)."""

    def __init__(self, points: RealArray, misfits: ComplexArray, fineness: IndexArray) -> None:
        self._fineness = fineness
        self._points = fineness * points
        self._overlaps = (misfits.conj() @ misfits.T).real
        self.squared_norms = np.diag(self._overlaps)
        covariance = _kernel(fineness * points, self._points) + _NOISE * np.eye(len(points))
        self._inverse = np.linalg.inv(covariance)
        # The variance that best explains each point's misfit from the others'.
        self._variance = np.mean(np.diag(self._inverse @ self._overlaps @ self._inverse) / np.diag(self._inverse))

    def upper_bound(self, trials: RealArray) -> RealArray:
        """The largest norm that the misfit is likely to have at each of the trial points (m, K)."""
        correlations = _kernel(self._fineness * trials, self._points)
        weights = correlations @ self._inverse
        expected = np.sqrt(np.maximum(np.einsum("ij,ij->i", weights @ self._overlaps, weights), 0))
        unexplained = np.maximum(1 - np.einsum("ij,ij->i", weights, correlations) - _NOISE, 0)
        return np.asarray(expected + _CONFIDENCE * np.sqrt(self._variance * unexplained))


def _ascended(trials: RealArray, axis: int, offsets: RealArray, process: _GaussianProcess) -> RealArray:
    """Move each trial point (m, K) along one axis, to the offset with the largest bound. Equal points merge."""
    bases = trials.copy()
    bases[:, axis] = 0
    bases = np.unique(bases, axis=0)  # Those that differ only along this axis lie on one line.
    lines = np.repeat(bases[:, None], len(offsets), axis=1)
    lines[..., axis] = offsets
    bounds = process.upper_bound(lines.reshape(-1, trials.shape[1])).reshape(len(bases), -1)
    return np.unique(lines[np.arange(len(bases)), bounds.argmax(axis=1)], axis=0)


def _kernel(first: RealArray, second: RealArray) -> RealArray:
    squares = np.square(first).sum(axis=1)[:, None] + np.square(second).sum(axis=1) - 2 * first @ second.T
    return np.asarray(np.exp(-squares / (2 * _CORRELATION_LENGTH**2)))
