"""A job's objective, for users' own optimisers and checks."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcqc.job.job import Job
from hpcqc.job.starts.coefficients import as_coefficients
from hpcqc.runtime.errors import located
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import RealArray
from hpcqc.simulation.objective import DiscreteObjective


class Objective:
    """The discrete infidelity plus the job's other terms, on its grid; if that is automatic, on its first.

    `comm` is any mpi4py communicator; None is the world under a launcher, and one process otherwise. Every rank
    makes the same calls, and gets the same values. Where the job leaves its splines or carriers open, the coefficients
    may also be those of a search that added some, or of the first release's default: their number tells.
    """

    def __init__(self, job: Job, comm: Any = None) -> None:
        self.job = job
        self._ranks = Ranks(comm)
        self._by_size = {job.problem.basis.size: DiscreteObjective(job.problem, self._ranks)}

    def value(self, coefficients: ArrayLike) -> float:
        """At coefficients (D,) in rad/ns."""
        objective, checked = self._fitted(coefficients)
        return objective.terms(checked).objective

    def value_and_gradient(self, coefficients: ArrayLike) -> tuple[float, RealArray]:
        """The gradient (D,) is per rad/ns, and exact for the discrete objective."""
        objective, checked = self._fitted(coefficients)
        terms, gradient = objective.terms_and_gradient(checked)
        return terms.objective, gradient

    def _fitted(self, coefficients: ArrayLike) -> tuple[DiscreteObjective, RealArray]:
        given = np.asarray(coefficients)
        if given.size not in self._by_size and (basis := self.job.bases.by_size.get(given.size)):
            self._by_size[given.size] = DiscreteObjective(self.job.in_basis(basis).problem, self._ranks)
        objective = self._by_size.get(given.size, self._by_size[self.job.problem.basis.size])
        with located("coefficients"):
            return objective, as_coefficients(given, objective.problem.basis)
