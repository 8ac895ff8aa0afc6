"""What the search does when the goal does not come by itself."""

from hpcqc.job.job import Job
from hpcqc.search.remedies import accuracy, basis, descent, penalties
from hpcqc.search.remedies.remedy import Remedy

# In the order in which they are asked.
_REMEDIES = (
    penalties.AmplitudePenalty,
    accuracy.FinerGrid,
    accuracy.FullEquation,
    accuracy.HigherLadders,
    accuracy.MoreStates,
    accuracy.CounterRotatingCorrection,
    accuracy.WorstDevice,
    penalties.GuardWeights,
    descent.HandOver,
    basis.MoreCarriers,
    basis.FinerSplines,
    descent.Restart,
)


def remedies_for(job: Job) -> list[Remedy]:
    return [remedy_class(job) for remedy_class in _REMEDIES]
