"""What a remedy is told, and what it may do."""

from typing import NamedTuple

from hpcqc.job.job import Job
from hpcqc.problem.problem import Problem
from hpcqc.problem.stage import Stage
from hpcqc.runtime.units import RealArray
from hpcqc.search.verification.score import Score
from hpcqc.simulation.objective import Terms


class Finding(NamedTuple):
    """What the checks found of an iterate, once it had been brought within the amplitude limit."""

    coefficients: RealArray
    terms: Terms  # with every state
    score: Score | None  # None where a replay would have been wasted
    basis_error: float  # in the infidelity, by the states that the sweeps leave out
    peak: float  # of the iterate itself, as a share of the limit
    is_spoilt: bool  # by bringing it within the limit
    is_stuck: bool  # the descent can go no further
    has_met_goal: bool  # this point or an earlier one
    iterations: int


class Impasse(NamedTuple):
    """Where a descent has ended, or is too slow."""

    solved: Problem  # as it is swept
    coefficients: RealArray
    terms: Terms
    may_go_on: bool  # It is still gaining, or is near the goal.


class Remedy:
    """A remedy overrides what it needs. Where it does not apply, it returns the stage that it was given."""

    def __init__(self, job: Job) -> None:
        self.job = job
        # Of what the search pursues beyond the job's goal, the remedies work only for the coherent infidelity.
        coherent = job.pursued.max_coherent_infidelity
        self.goal = job.settings.target.model_copy(update={"max_coherent_infidelity": coherent})
        self.may_restart = job.settings.optimizer.stop_at_goal and job.settings.start.kind == "auto"

    def wants_finding(self, stage: Stage, iterations: int) -> bool:
        """Whether to judge this iterate, although its infidelity does not call for that."""
        return False

    def correct(self, stage: Stage, finding: Finding) -> Stage:
        """Remove an obstacle that the finding shows. Every remedy is asked."""
        return stage

    def escape(self, stage: Stage, impasse: Impasse) -> Stage:
        """Offer a way on when the descent is stuck and no correction applies. The first that is offered is taken."""
        return stage
