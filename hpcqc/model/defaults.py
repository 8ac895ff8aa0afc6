"""Carriers and splines that suit a system and a duration."""

import math

import numpy as np

from hpcqc.arrays import ComplexArray, RealArray
from hpcqc.model.qudits import Device, ladder_guard_weights
from hpcqc.model.system import System

_LARGEST_DRESSED_LEVELS = 2048
_WEAKEST_TRANSITION = 1e-3  # relative to the control's strongest
_MOST_CARRIERS = 1024  # for one control; only a dense custom matrix has more transitions

_FEWEST_SPLINES, _AMPLE_SPLINES = 10, 40
_KNOT_SPACING_NS = 7.0
_COEFFICIENTS_PER_CONDITION = (3, 6)


def default_carriers(system: System, duration: float) -> tuple[tuple[float, ...], ...]:
    """For each control, the frequencies of the transitions that it drives between essential eigenstates.

    Transitions less than one cycle apart over the pulse share the carrier of the stronger.
    """
    energies, states = _essential_eigenstates(system)
    frequencies = energies[None, :] - energies[:, None]
    carriers = []
    for symmetric, antisymmetric in zip(system.symmetric, system.antisymmetric, strict=True):
        # H holds (p + iq)·A + (p − iq)·Aᵀ, so A_jk is resonant with the carrier E_k − E_j.
        lower = np.where(system.rows == system.columns, 0.0, symmetric - antisymmetric)
        applied = np.zeros_like(states)
        np.add.at(applied, system.rows, (symmetric + antisymmetric)[:, None] * states[system.columns])
        np.add.at(applied, system.columns, lower[:, None] * states[system.rows])
        strengths = np.abs(states.conj().T @ applied)
        if not antisymmetric.any():
            strengths = np.triu(strengths)  # A real control cannot tell a carrier from its negative.
        carriers.append(_strongest_apart(frequencies.ravel(), strengths.ravel(), 2 * math.pi / duration))
    return tuple(carriers)


def _essential_eigenstates(system: System) -> tuple[RealArray, ComplexArray]:
    """The energies (E,) and states (N, E) of the drift that lie most in the essential levels."""
    if system.coupling.any() and system.levels <= _LARGEST_DRESSED_LEVELS:
        energies, states = np.linalg.eigh(system.dense(system.energies, system.coupling))
        inside = np.square(np.abs(states[system.essential])).sum(axis=0)
        chosen = np.argsort(-inside, kind="stable")[: len(system.essential)]
        chosen = chosen[np.argsort(np.abs(states[:, chosen]).argmax(axis=0), kind="stable")]
        return energies[chosen], states[:, chosen]
    return system.energies[system.essential], system.essential_states()


def _strongest_apart(frequencies: RealArray, strengths: RealArray, resolution: float) -> tuple[float, ...]:
    driven = np.flatnonzero(strengths > _WEAKEST_TRANSITION * strengths.max())
    left = frequencies[driven[np.argsort(-strengths[driven], kind="stable")]]
    kept: list[float] = []
    while len(left) and len(kept) < _MOST_CARRIERS:
        kept.append(float(left[0]))
        left = left[np.abs(left - left[0]) >= resolution]
    return tuple(sorted(kept, reverse=True)) or (0.0,)


def default_splines(duration: float, essential: int, columns: int, carriers: int) -> int:
    """A knot every few ns, but within a range of coefficients for each real condition of the target.

    With too few the optimiser crawls or fails. More than the upper end only cost time.
    """
    conditions = columns * (2 * essential - columns)
    fewest, most = (ratio * conditions / (2 * carriers) for ratio in _COEFFICIENTS_PER_CONDITION)
    return max(_FEWEST_SPLINES, math.ceil(min(max(duration / _KNOT_SPACING_NS, fewest), max(most, _AMPLE_SPLINES))) + 2)


def default_guard_weights(system: System, device: Device | None) -> RealArray:
    """(N,) Custom matrices get a qudit's weights if they are a ladder, and else 1 on every guard level."""
    if device is not None:
        return device.guard_weights()
    essential = len(system.essential)
    if system.is_ladder and system.essential.max() == essential - 1:
        return ladder_guard_weights(system.levels, essential)
    return system.is_guard.astype(float)
