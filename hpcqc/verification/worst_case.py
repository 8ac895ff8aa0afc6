"""The device of the box on which a pulse does worst.

The infidelity of a robust pulse ripples, and its peak is seldom at a corner. The final states' misfit, though, is a
very smooth function of the parameters. So a Gaussian process interpolates the misfits of the devices replayed so far,
and the next to be replayed are those where it leaves the most room for a worse one.
"""

import itertools
from typing import NamedTuple

import numpy as np

from hpcqc.cluster.ranks import Ranks
from hpcqc.errors import located
from hpcqc.model.parameters import Offsets
from hpcqc.problem.dynamics import Replay
from hpcqc.problem.problem import Problem
from hpcqc.units import ComplexArray, RealArray
from hpcqc.verification.replay import replay_like

_LEVELS = np.linspace(-1, 1, 17)  # of each parameter
_LENGTH, _NOISE = 1.5, 1e-8  # of the process, in ranges and relative to its variance
_CONFIDENCE = 2.0  # standard deviations, beyond which a worse device is too unlikely to be worth a replay
_SLACK = 1.005  # on the misfit's norm: a device that is under 1% worse is not sought
_RANDOM_STARTS, _ASCENTS = 32, 3
_MOST_REPLAYS = 30, 30  # outright, and for each dimension


class WorstCase(NamedTuple):
    infidelity: float
    offsets: Offsets


def worst_case(
    problem: Problem, coefficients: RealArray, nominal: Replay, ranks: Ranks, share: float = 1.0
) -> WorstCase:
    """Collective. Over this share of the box, with the target's choices held at the nominal device's."""
    dimensions = len(problem.box_of_devices)
    seen = {(0.0,) * dimensions: nominal.largest}
    misfits = [nominal.misfit.ravel()]
    axes = (tuple(level * axis) for axis in np.eye(dimensions) for level in (-1, -0.5, 0.5, 1))
    waiting: list[Offsets] = list(dict.fromkeys([*problem.members, *axes]))

    def played(offsets: Offsets, group: Ranks) -> tuple[float, ComplexArray]:
        with group.together(), located("robust: inside the ranges"):
            device = problem.member(tuple(share * offset for offset in offsets))
        found = replay_like(nominal, device, coefficients, group)
        return found.largest, found.misfit.ravel()

    while waiting := [offsets for offsets in waiting if offsets not in seen]:
        for offsets, (infidelity, misfit) in zip(waiting, ranks.spread(played, waiting), strict=True):
            seen[offsets] = infidelity
            misfits.append(misfit)
        if not np.isfinite(list(seen.values())).all():
            break
        is_spent = len(seen) >= _MOST_REPLAYS[0] + _MOST_REPLAYS[1] * dimensions
        waiting = [] if is_spent else ranks.on_root(lambda: _suspects(np.array(list(seen)), np.array(misfits)))
    worst = list(seen)[np.argmax(list(seen.values()))]  # which is any NaN
    return WorstCase(seen[worst], tuple(share * float(offset) + 0.0 for offset in worst))


def _suspects(points: RealArray, misfits: np.ndarray) -> list[Offsets]:
    """Devices that may be worse than any of these points (n, K), by their misfits (n, N·E)."""
    products = (misfits.conj() @ misfits.T).real
    inverse = np.linalg.inv(_kernel(points, points) + _NOISE * np.eye(len(points)))
    # The variance that best explains each point's misfit from the others'.
    variance = np.mean(np.diag(inverse @ products @ inverse) / np.diag(inverse))

    def room(trials: RealArray) -> RealArray:
        near = _kernel(trials, points)
        weights = near @ inverse
        expected = np.sqrt(np.maximum(np.einsum("ij,ij->i", weights @ products, weights), 0))
        doubt = np.maximum(1 - np.einsum("ij,ij->i", weights, near) - _NOISE, 0)
        return np.asarray(expected + _CONFIDENCE * np.sqrt(variance * doubt))

    count, dimensions = _RANDOM_STARTS, points.shape[1]
    random = np.random.default_rng(len(points)).choice(_LEVELS, (count, dimensions))
    trials = np.concatenate([points[np.argsort(-np.diag(products))[:count]], random])
    for _, axis in itertools.product(range(_ASCENTS if dimensions > 1 else 1), range(dimensions)):
        lines = np.repeat(trials[:, None], len(_LEVELS), axis=1)
        lines[..., axis] = _LEVELS
        best = room(lines.reshape(-1, dimensions)).reshape(len(trials), -1).argmax(axis=1)
        trials = np.unique(lines[np.arange(len(trials)), best], axis=0)
    rooms, known = room(trials), set(map(tuple, points.tolist()))
    ranked = np.argsort(-rooms)[: np.count_nonzero(rooms > _SLACK * np.sqrt(np.diag(products).max()))]
    return [offsets for offsets in map(tuple, trials[ranked].tolist()) if offsets not in known][: 1 + dimensions]


def _kernel(first: RealArray, second: RealArray) -> RealArray:
    squares = np.square(first).sum(axis=1)[:, None] + np.square(second).sum(axis=1) - 2 * first @ second.T
    return np.asarray(np.exp(-squares / (2 * _LENGTH**2)))
