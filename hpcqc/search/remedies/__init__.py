"""What the search does when the goal does not come by itself. Each file has one remedy."""

from hpcqc.job.job import Job
from hpcqc.search.remedies import (
    basis,
    counter_rotating,
    ensemble,
    grid,
    guard,
    hand_over,
    levels,
    limit,
    lindblad,
    restart,
)
from hpcqc.search.remedies.remedy import Remedy

# In the order in which they are asked.
_KINDS = (
    limit.AmplitudePenalty,
    grid.FinerGrid,
    lindblad.FullEquation,
    levels.HigherLadders,
    levels.MoreStates,
    counter_rotating.AimOff,
    ensemble.WorstDevice,
    guard.GuardWeights,
    hand_over.HandOver,
    basis.MoreCarriers,
    basis.FinerSplines,
    restart.Restart,
)


def remedies_for(job: Job) -> list[Remedy]:
    return [kind(job) for kind in _KINDS]
