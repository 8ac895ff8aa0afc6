"""What may be decided for each of many searches."""

from collections.abc import Sequence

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
