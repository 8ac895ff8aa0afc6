"""What a study that makes many searches may decide for each."""

from collections.abc import Sequence

from hpcqc.job.stage import Stage
from hpcqc.objective.discrete import Terms
from hpcqc.results.record import Iteration


class Tactics:
    """These are those of `optimize`, which begins at the defaults and never gives up while it has a way on."""

    saves_result = True  # at the end, beside the checkpoints on the way

    def opening(self, stage: Stage) -> Stage:
        """The stage that a new run begins in. A resumed one goes on in its own."""
        return stage

    def gives_up(self, history: Sequence[Iteration], terms: Terms) -> bool:
        """Whether the run ends here, as missed, at an iterate with these terms."""
        return False
