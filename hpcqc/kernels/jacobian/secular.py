"""A Jacobian's integrand where each carrier is resonant with a few transitions, and far from all the others.

Φ(t) is then slow in the interaction picture, and so are the resonant terms of Z. The others average out, but for a
share of about a tone's strength over its detuning. Without them, a few samples for each spline are enough.
"""

import math
from dataclasses import replace

import numpy as np

from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.problem.problem import Problem

_FEWEST_CARRIERS = 16  # With fewer, the whole integrand is not much faster than its slow part.
_FAR = 5.0  # the least detuning that is left out, in units of the splines' bandwidth
_MOST_NEGLECTED = 0.1  # a tone's strength over the least detuning that is left out
_SAMPLES_PER_KNOT = 6


def secular(problem: Problem) -> Problem | None:
    """The problem on a coarse grid, with each carrier as a control that drives only its resonant elements.

    It is None where that would be a poor approximation, or would save little.
    """
    system = problem.system
    basis = problem.signal.spectrum
    signal = problem.signal.by_carrier
    gaps, coupling, symmetric, antisymmetric = system.elements
    is_lowering = not coupling.any() and np.array_equal(symmetric, antisymmetric)
    if signal is None or not is_lowering or len(basis.frequencies) < _FEWEST_CARRIERS:
        return None

    tones = (problem.drive_sizes / np.sqrt(basis.carrier_counts))[basis.owners]  # (F,) each carrier's amplitude
    elements = antisymmetric[basis.owners]  # (F, k)
    detunings = np.abs(np.add.outer(basis.frequencies, gaps))
    is_near = detunings < basis.bandwidth
    is_far = detunings > np.maximum(_FAR * basis.bandwidth, np.abs(tones[:, None] * elements) / _MOST_NEGLECTED)
    resonant = np.where(is_near, elements, 0.0)
    is_each_carrier_resonant = resonant.any(axis=1).all()
    is_well_separated = (is_near | is_far | (elements == 0)).all()
    if not (is_each_carrier_resonant and is_well_separated):
        return None
    return replace(
        problem,
        system=replace(system, elements=system.elements._replace(symmetric=resonant, antisymmetric=resonant)),
        device=None,
        signal=signal,
        amplitude_limits=AmplitudeLimits.symmetric(tones / math.sqrt(2)),
        coefficient_limits=None,
        costs=(),
        steps=min(_SAMPLES_PER_KNOT * basis.intervals, problem.steps),
    )
