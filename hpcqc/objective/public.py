"""A job's objective, for users' own optimisers and checks."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcqc.cluster.ranks import Ranks
from hpcqc.errors import located
from hpcqc.files.coefficients import as_coefficients
from hpcqc.job.job import Job
from hpcqc.objective.discrete import discretize
from hpcqc.units import RealArray


class Objective:
    """The discrete infidelity plus the job's other terms, on its grid; if that is automatic, on its first.

    `comm` is any mpi4py communicator; None is the world under a launcher, and one process otherwise. Every rank
    makes the same calls, and gets the same values.
    """

    def __init__(self, job: Job, comm: Any = None) -> None:
        self.job = job
        self._discrete = discretize(job.problem, Ranks(comm))

    def value(self, coefficients: ArrayLike) -> float:
        """At coefficients (D,) in rad/ns."""
        return self._discrete.terms(self._checked(coefficients)).objective

    def value_and_gradient(self, coefficients: ArrayLike) -> tuple[float, RealArray]:
        """The gradient (D,) is per rad/ns, and exact for the discrete objective."""
        terms, gradient = self._discrete.terms_and_gradient(self._checked(coefficients))
        return terms.objective, gradient

    def _checked(self, coefficients: ArrayLike) -> RealArray:
        with located("coefficients"):
            return as_coefficients(np.asarray(coefficients), self.job.problem.basis)
