"""Compares an ensemble's final states (members, N, E) with their target, each in its member's measurement basis."""

from collections.abc import Sequence

import numpy as np

from hpcqc.problem.measurement import MeasurementBasis
from hpcqc.problem.target import Match, Target
from hpcqc.runtime.units import ComplexArray, RealArray


def matched(target: Target, measurements: Sequence[MeasurementBasis], finals: ComplexArray) -> tuple[Match, RealArray]:
    """The target's match, and each member's fidelity as the checks will see it.

    The checks fix what the target leaves open by the nominal device, where the match may choose for all together.
    """
    amplitudes = np.array([basis.amplitudes(final) for basis, final in zip(measurements, finals, strict=True)])
    match = target.match(amplitudes)
    if len(finals) > 1 and (choices := target.choices(amplitudes[0])):
        return match, target.fixed(choices).match(amplitudes).fidelities
    return match, match.fidelities


def in_systems(measurements: Sequence[MeasurementBasis], amplitudes: ComplexArray) -> ComplexArray:
    """Take each member's amplitudes at T from its measurement basis to its system's own."""
    return np.array([basis.at_end(measured) for basis, measured in zip(measurements, amplitudes, strict=True)])
