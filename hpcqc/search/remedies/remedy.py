"""What a remedy is told, and what it may do."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcqc.job.job import Job
from hpcqc.objective.discrete import Terms
from hpcqc.objective.stage import Stage
from hpcqc.objective.verdict import Score
from hpcqc.results.record import Record
from hpcqc.units import RealArray


class Finding(NamedTuple):
    """Of an iterate, once it has been brought within the amplitude limit."""

    coefficients: RealArray
    terms: Terms
    score: Score | None  # None where a replay would have been wasted
    peak: float  # of the iterate itself, as a share of the limit
    is_spoilt: bool  # by bringing it within the limit
    is_stuck: bool  # the descent can go no further
    has_met_goal: bool  # this point or an earlier one
    iterations: int


class Impasse(NamedTuple):
    """Where a descent has ended, or is too slow."""

    solved: Job
    coefficients: RealArray
    terms: Terms
    may_go_on: bool  # It is still gaining, or is near the goal.


class Advice(NamedTuple):
    """What a missed run points to."""

    strength: int  # 3 where the run shows that this is the cause, 2 where it is in the way, and 1 for a guess
    evidence: str
    changes: dict[str, Any]  # by "table.key". With a key of [start], the search begins anew.


class Remedy:
    """A remedy overrides what it needs. Where it does not apply, it returns the stage that it was given."""

    def __init__(self, job: Job) -> None:
        self.job, self.goal = job, job.settings.target

    def wants_finding(self, stage: Stage, iterations: int) -> bool:
        """Whether to judge this iterate, although its infidelity does not call for that."""
        return False

    def correct(self, stage: Stage, finding: Finding) -> Stage:
        """Remove an obstacle that the finding shows. Every remedy is asked."""
        return stage

    def escape(self, stage: Stage, impasse: Impasse) -> Stage:
        """A way on when the descent is stuck and no correction applies. The first that is offered is taken."""
        return stage

    def advice(self, record: Record, score: Score) -> Iterator[Advice]:
        """What the user could change after a miss. Never a key that the search manages itself."""
        yield from ()


def scaled(values: Sequence[float], factors: Any) -> list[float] | float:
    """The values of a key that has one for each, times these factors, as a user would write them."""
    products = [float(f"{value:.4g}") for value in np.multiply(values, factors)]
    return products[0] if len(set(products)) == 1 else products
