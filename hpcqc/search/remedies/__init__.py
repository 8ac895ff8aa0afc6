"""What the search does when the goal does not come by itself. Each file has one remedy."""

from hpcqc.job.job import Job
from hpcqc.search.remedies.ensemble import WorstDevice
from hpcqc.search.remedies.grid import FinerGrid
from hpcqc.search.remedies.guard import GuardWeights
from hpcqc.search.remedies.hand_over import HandOver
from hpcqc.search.remedies.levels import HigherLadders
from hpcqc.search.remedies.limit import AmplitudePenalty
from hpcqc.search.remedies.lindblad import FullEquation
from hpcqc.search.remedies.remedy import Remedy
from hpcqc.search.remedies.restart import Restart
from hpcqc.search.remedies.rounding import Rounding


def remedies_for(job: Job) -> list[Remedy]:
    """In the order in which they are asked, and give their advice."""
    return [
        kind(job)
        for kind in (
            Rounding,
            AmplitudePenalty,
            FinerGrid,
            FullEquation,
            HigherLadders,
            WorstDevice,
            GuardWeights,
            HandOver,
            Restart,
        )
    ]
