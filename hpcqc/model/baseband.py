"""Which of the user's own Hermitian controls are played at baseband, with no carrier. Rates are in rad/ns."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcqc.model.defaults import drive_strengths
from hpcqc.model.operators.system import System
from hpcqc.runtime.units import MaskArray, RealArray


class Baseband(NamedTuple):
    """The controls that need no carriers."""

    has_control: MaskArray  # (C,)
    fastest: float = math.inf  # the highest frequency at which the system answers them


def find_baseband(
    system: System, limits: RealArray, is_one_sided: MaskArray, transitions: Sequence[Sequence[float]], columns: int
) -> Baseband:
    """Find the controls that need no carriers, from their limits (C,) and transitions, with so many states to steer.

    A one-sided control says that the experiment tunes and ramps, and does not mix. So does a diagonal one, if a single
    state is to be prepared; a gate is found sooner by modulating it. Then a Hermitian control needs no carriers, if the
    controls can tune all its transitions to within their own rate of 0.
    """
    is_hermitian = system.is_driven & ~system.has_q
    is_diagonal = is_hermitian & ~system.elements.driven[:, ~system.is_diagonal].any(axis=1)
    is_ramped = is_hermitian & is_one_sided
    if columns == 1:
        is_ramped |= is_diagonal
    if not is_ramped.any():
        return Baseband(is_ramped)
    tuning = sum(limits[c] * _largest_shift(system, c) for c in np.flatnonzero(is_diagonal).tolist())
    rates = limits * drive_strengths(system)
    farthest = np.array([np.abs(listed).max(initial=0) for listed in transitions])
    has_control = is_hermitian & (farthest <= tuning + rates[is_hermitian].max())

    coupling = math.sqrt(system.row_sums(np.abs(system.elements.coupling) ** 2).mean())
    splitting = 2 * (coupling + rates[~is_diagonal].max(initial=0))
    return Baseband(has_control, float(farthest.max() + tuning + splitting))


def _largest_shift(system: System, control: int) -> float:
    """Return how far a unit of a diagonal control moves two levels apart, of those that anything joins."""
    entries = system.matrix(system.elements.symmetric[control])
    diagonal = np.bincount(entries.rows, entries.values.real, system.levels)
    return float(np.abs(diagonal[system.rows] - diagonal[system.columns]).max())
