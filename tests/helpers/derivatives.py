"""A job's derivatives, in the forms that tests compare."""

import numpy as np
import pytest

import hpcqc
from helpers.support import distance
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.simulation.linearization import Linearization
from hpcqc.simulation.objective import DiscreteObjective


def gradient_error(job):
    objective, origin = hpcqc.Objective(job), job.start()
    directions = 1e-6 * np.random.default_rng(0).normal(size=(2, len(origin)))
    differences = [(objective.value(origin + one) - objective.value(origin - one)) / 2 for one in directions]
    value, gradient = objective.value_and_gradient(origin)
    assert value == pytest.approx(objective.value(origin), rel=1e-13)
    return distance(directions @ gradient, differences)


def jacobian_of(job, coefficients):
    linearization = Linearization(DiscreteObjective(job.problem, Ranks.alone()), Ranks.alone())
    linearization.move_to(coefficients)
    return linearization.matrix().astype(float)


def newton_direction_error(objective, coefficients):
    """How far the direction of the Jacobian's −Jᵀr is from the gradient's, over the coefficients that may move."""
    movable = objective.problem.movable
    linearization = Linearization(objective, Ranks())
    linearization.move_to(coefficients)
    slopes = -linearization.preimage(linearization.residuals(coefficients)).T.ravel() * movable
    gradient = objective.terms_and_gradient(coefficients)[1] * movable
    return distance(slopes / np.linalg.norm(slopes), gradient / np.linalg.norm(gradient))
