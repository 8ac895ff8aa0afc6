"""Time windows for the gradient of density matrices, one to a rank.

The objective is linear in ρ, so the costate does not wait for the state. The state goes forwards and the costate back
until they meet, and each window keeps checkpoints of the one that passes through it. Then each goes on into the other's
half, where the windows pair the two for the gradient. Windows far from the meeting begin later, and so are shorter.
"""

import itertools
from typing import NamedTuple

import numpy as np

from hpcqc.runtime.units import RealArray

PAIRING_SWEEPS = 2.6  # Computing the stages again and taking the costate back through them costs this many sweeps.


class Window(NamedTuple):
    steps: range
    meeting: int  # the step at which the state and the costate meet
    is_before_meeting: bool
    touches_meeting: bool  # If so, it brings its side's matrix there.
    is_last: bool


def _distances(windows: int, pairing_sweeps: float) -> RealArray:
    """Return how far the edges (windows + 1,) on one side lie from the meeting.

    The unit is as far as a plain sweep gets while the window next to the meeting does its pairing.
    """
    return np.asarray(1 - (1 - 1 / pairing_sweeps) ** np.arange(windows + 1))


def windows_of(steps: int, count: int, pairing_sweeps: float) -> list[Window]:
    """Cut the steps into two or more windows that all finish at the same time. Some may be empty."""
    count_before = count // 2
    before = _distances(count_before, pairing_sweeps)
    after = _distances(count - count_before, pairing_sweeps)
    positions = before[-1] + np.concatenate([-before[::-1], after[1:]])
    edges = np.rint(steps * positions / (before[-1] + after[-1])).astype(int).tolist()
    return [
        Window(
            steps=range(first, end),
            meeting=edges[count_before],
            is_before_meeting=index < count_before,
            touches_meeting=index in (count_before - 1, count_before),
            is_last=index == count - 1,
        )
        for index, (first, end) in enumerate(itertools.pairwise(edges))
    ]


def sweeps_in_windows(count: int, pairing_sweeps: float) -> float:
    """Return how long a gradient takes in this many windows, in sweeps of the whole duration."""
    before = _distances(count // 2, pairing_sweeps)[-1]
    after = _distances(count - count // 2, pairing_sweeps)[-1]
    return float((after + 1) / (before + after))
