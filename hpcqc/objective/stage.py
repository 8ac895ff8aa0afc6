"""What a search has changed about its job on the way to the goal."""

from dataclasses import dataclass, replace

from hpcqc.model.problem import Problem


@dataclass(frozen=True)
class Stage:
    """A search begins at the defaults, on the job's own grid."""

    steps: int
    guard_scale: float = 1.0  # on the guard weights
    amplitude_weight: float = 100.0  # of the penalty on samples of the pulse above the threshold
    amplitude_threshold: float = 0.97  # as a share of the limit
    attempt: int = 0  # how many starts were given up
    is_newton: bool = False  # whether Newton steps descend, or the job's optimiser

    def applied_to(self, problem: Problem) -> Problem:
        return replace(problem, steps=self.steps, guard_weights=self.guard_scale * problem.guard_weights)

    def has_objective_of(self, other: "Stage") -> bool:
        """Whether a pulse has the same terms in both."""
        return (self.steps, self.guard_scale) == (other.steps, other.guard_scale)
