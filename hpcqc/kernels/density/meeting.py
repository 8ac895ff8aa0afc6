"""Windows of time for density matrices. All terms are linear in ρ, so the costate does not wait for the state.

The state goes forwards and the costate back until they meet, and every window on the way leaves checkpoints of the one
that passes it. Then each goes on into the other's half, where the windows pair the two. Those far from the meeting
begin that later, and so are shorter.
"""

import itertools
from typing import NamedTuple

import numpy as np

from hpcqc.runtime.units import RealArray

PAIRING = 2.6  # sweeps, to compute the stages again and to take the costate back through them


class Window(NamedTuple):
    steps: range
    meeting: int  # the step
    is_early: bool  # before the meeting
    is_inner: bool  # It brings its side's matrix to the meeting.
    is_last: bool


def _reaches(count: int, pairing: float) -> tuple[RealArray, RealArray]:
    """On either side, how far from the meeting the windows begin and end, if the first takes unit time to pair."""
    early, late = (1 - (1 - 1 / pairing) ** np.arange(side + 1) for side in (count // 2, count - count // 2))
    return early, late


def windows_of(steps: int, count: int, pairing: float) -> list[Window]:
    """Two or more that all end at once, where pairing takes as long as so many sweeps. Some may be empty."""
    early, late = _reaches(count, pairing)
    edges = np.rint(steps * (early[-1] + np.r_[-early[::-1], late[1:]]) / (early[-1] + late[-1])).astype(int).tolist()
    first_late = count // 2
    return [
        Window(range(*ends), edges[first_late], k < first_late, first_late - k in (0, 1), k == count - 1)
        for k, ends in enumerate(itertools.pairwise(edges))
    ]


def sweeps_in_windows(count: int, pairing: float) -> float:
    """How long such a gradient takes."""
    early, late = _reaches(count, pairing)
    return float((late[-1] + 1) / (early[-1] + late[-1]))
