"""An ensemble's final states (members, N, E) against their target."""

from collections.abc import Sequence

import numpy as np

from hpcqc.problem.measurement import MeasurementBasis
from hpcqc.problem.target import Match, Target
from hpcqc.runtime.units import ComplexArray, RealArray


def matched(target: Target, measurements: Sequence[MeasurementBasis], finals: ComplexArray) -> tuple[Match, RealArray]:
    """And the fidelities as the checks will see them: with the choices that suit the nominal device."""
    amplitudes = np.array([one.amplitudes(own) for one, own in zip(measurements, finals, strict=True)])
    match = as_checked = target.match(amplitudes)
    if len(finals) > 1 and (choices := target.choices(amplitudes[0])):
        as_checked = target.fixed(choices).match(amplitudes)
    return match, as_checked.fidelities


def in_systems(measurements: Sequence[MeasurementBasis], amplitudes: ComplexArray) -> ComplexArray:
    return np.array([one.at_end(own) for one, own in zip(measurements, amplitudes, strict=True)])
