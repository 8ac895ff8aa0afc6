"""A job's objective, for users' own optimisers and checks."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcqc.job.job import Job
from hpcqc.job.starts.coefficients import as_coefficients
from hpcqc.runtime.errors import located
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import RealArray
from hpcqc.search.results.result import Result
from hpcqc.simulation.objective import DiscreteObjective


class Objective:
    """The function that a search minimises: the discrete infidelity plus the job's other terms.

    It is computed on the job's time grid, or on the first one if the grid is automatic. Given a `Result`, it is that of
    `result.job`, which has the grid, the splines and the carriers that the search ended with.

    Where a line's shape ties coefficients together, they are first projected onto that shape. So the gradient keeps
    the ties too, and steps along it do.

    `comm` is any mpi4py communicator; None is the world under a launcher, and one process otherwise. Every rank
    makes the same calls, and gets the same values.
    """

    def __init__(self, job: Job | Result, comm: Any = None) -> None:
        self.job = job.job if isinstance(job, Result) else job
        self._objective = DiscreteObjective(self.job.problem, Ranks(comm))

    def value(self, coefficients: ArrayLike) -> float:
        """Return the objective at the coefficients (D,), which are in rad/ns, or on a flux line in flux quanta."""
        return self._objective.terms(self._shaped(coefficients)).objective

    def value_and_gradient(self, coefficients: ArrayLike) -> tuple[float, RealArray]:
        """Return the objective and its gradient (D,), which is exact for the discrete objective."""
        terms, gradient = self._objective.terms_and_gradient(self._shaped(coefficients))
        return terms.objective, self.job.problem.unknowns.projected(gradient)

    def _shaped(self, coefficients: ArrayLike) -> RealArray:
        return self.job.problem.unknowns.projected(checked_for_job(coefficients, self.job))


def checked_for_job(coefficients: ArrayLike, job: Job) -> RealArray:
    """Return a user's bare coefficients as a real vector (D,), which must have the job's own size."""
    with located("coefficients"):
        return as_coefficients(np.asarray(coefficients), job.problem.basis)
