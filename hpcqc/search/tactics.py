"""What may be decided for each of many searches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from hpcqc.problem.stage import Stage
from hpcqc.search.results.record import Iteration
from hpcqc.simulation.objective import Terms


class Tactics:
    """These are those of `optimize`, which begins at the defaults and never gives up while it has a way on."""

    saves_result = True  # at the end, beside the checkpoints on the way

    def opening(self, stage: Stage) -> Stage:
        """The stage that a new run begins in. A resumed one goes on in its own."""
        return stage

    def gives_up(self, history: Sequence[Iteration], terms: Terms) -> bool:
        """Whether the run ends here, as missed, at an iterate with these terms."""
        return False

    def is_overtaken(self, history: Sequence[Iteration]) -> bool:
        """Whether another search has made this one needless. It then ends at once, as still running."""
        return False


@dataclass(frozen=True)
class Racing(Tactics):
    """For one of several starts that are tried at once."""

    has_lost: Callable[[int], bool]  # after so many iterations
    saves_result = False  # Only the winner's is wanted.

    def is_overtaken(self, history: Sequence[Iteration]) -> bool:
        return self.has_lost(len(history))
