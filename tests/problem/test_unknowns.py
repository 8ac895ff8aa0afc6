"""The unknowns of lines with shapes of their own, against dense linear algebra."""

import numpy as np
import pytest

from helpers.support import distance
from hpcqc.model.pulse.line_shape import LineShape
from hpcqc.model.pulse.splines import Pulse, PulseBasis
from hpcqc.problem.constraints.cuts import Cuts
from hpcqc.problem.unknowns import unknowns_of

SPLINES = 14
# Each line's shape, its carriers, and how many unknowns it has.
LINES = [
    (LineShape(), (0.0, 1.0), 4 * SPLINES),
    (LineShape(zero_ends=True), (0.5,), 2 * (SPLINES - 4)),
    (LineShape(intervals=4, zero_ends=True), (0.0,), 2 * 2),
    (LineShape(intervals=3, is_real=True), (0.7, 0.0, -0.7), 3 * 5),
    (LineShape(is_real=True), (0.7, 2.0, -0.7), 2 * SPLINES),  # The carrier 2 has no partner.
    (LineShape(is_constant=True, is_real=True), (0.0,), 1),
]
SHAPES, CARRIERS, COUNTS = zip(*LINES, strict=True)
BASIS = PulseBasis(10.0, SPLINES, CARRIERS)


def unknowns_without(unplayed=None):
    """The unknowns of `LINES`, each within ±1, with that line pinned at 0."""
    most = np.ones((len(LINES), SPLINES))
    for control, shape in enumerate(SHAPES):
        if shape.zero_ends:
            most[control, [0, 1, -2, -1]] = 0
        if control == unplayed:
            most[control] = 0
    most = most[np.repeat(BASIS.owners, 2)].ravel()
    return unknowns_of(np.array([-most, most]), BASIS, SHAPES)


def dense_projection(unknowns):
    matrix = np.array([unknowns.coefficients(unit) for unit in np.eye(len(unknowns))]).T
    return matrix @ np.linalg.pinv(matrix)


@pytest.mark.parametrize("unplayed", [None, *range(len(LINES))])
def test_the_projection_is_onto_the_pulses_that_the_unknowns_make(unplayed):
    unknowns = unknowns_without(unplayed)
    assert len(unknowns) == sum(count for control, count in enumerate(COUNTS) if control != unplayed)
    coefficients = np.random.default_rng(0).normal(size=BASIS.size)
    expected = dense_projection(unknowns) @ coefficients
    given = coefficients.copy()
    assert distance(unknowns.projected(given), expected) < 1e-12
    assert np.array_equal(given, coefficients)
    assert distance(unknowns.coefficients(unknowns.values(coefficients)), expected) < 1e-12

    allowed = unknowns.allowed(3 * coefficients)
    assert np.abs(allowed).max() <= 1 + 1e-15
    assert np.abs(Pulse(BASIS, allowed)(np.linspace(0, 10, 50))[3:].imag).max() < 1e-14


def test_a_jacobian_is_projected_in_place():
    """The memory that Newton steps are said to need has no room for a copy."""
    unknowns = unknowns_without()
    columns = np.random.default_rng(0).normal(size=(3, BASIS.size))
    jacobian = np.stack([BASIS.by_spline(column) for column in columns], axis=-1).astype(np.float32)
    expected = np.stack([BASIS.by_spline(column) for column in columns @ dense_projection(unknowns)], axis=-1)
    assert unknowns.projected_steps(jacobian) is jacobian
    assert distance(jacobian, expected) < 1e-6


def test_a_projected_cut_has_the_projected_gradient():
    unknowns = unknowns_without()
    generator = np.random.default_rng(0)
    count = len(LINES)
    is_on_line = np.repeat(BASIS.owners, 2) == np.arange(count)[:, None]
    by_component = generator.normal(size=is_on_line.shape) * is_on_line
    cuts = Cuts(np.zeros(count, int), generator.normal(size=(count, SPLINES)), by_component, np.zeros(count))
    multipliers = generator.normal(size=count)
    expected = dense_projection(unknowns) @ cuts.combined(multipliers).T.ravel()
    assert distance(unknowns.projected_cuts(cuts).combined(multipliers).T.ravel(), expected) < 1e-12
