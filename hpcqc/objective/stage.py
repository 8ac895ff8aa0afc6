"""What a search has changed about its job on the way to the goal."""

from dataclasses import dataclass

from hpcqc.job.job import Job
from hpcqc.job.levels import Added, with_levels
from hpcqc.model.parameters import Offsets


@dataclass(frozen=True)
class Stage:
    """A search begins at the defaults, on the job's own grid."""

    steps: int
    guard_scale: float = 1.0  # on the guard weights
    amplitude_weight: float = 100.0  # of the penalty on samples of the pulse above the threshold
    amplitude_threshold: float = 0.97  # as a share of the limit
    attempt: int = 0  # how many starts were given up
    is_newton: bool = False  # whether Newton steps descend, or the job's optimiser
    added_levels: Added = ()
    added_members: tuple[Offsets, ...] = ()

    def applied_to(self, job: Job) -> Job:
        """The job as it is solved at this stage."""
        job = with_levels(job, self.added_levels) if any(self.added_levels) else job
        changes = {
            "integrator.steps": self.steps,
            "objective.guard_weights": self.guard_scale * job.problem.guard_weights,
            "robust.members": job.problem.members + self.added_members if job.problem.box_of_devices else None,
        }
        return job.updated(changes)

    def has_model_of(self, other: "Stage") -> bool:
        return (self.added_levels, self.added_members) == (other.added_levels, other.added_members)

    def has_objective_of(self, other: "Stage") -> bool:
        """Whether a pulse has the same terms in both."""
        return (self.steps, self.guard_scale) == (other.steps, other.guard_scale) and self.has_model_of(other)
