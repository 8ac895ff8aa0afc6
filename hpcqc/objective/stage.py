"""What a search has changed about its job on the way to the goal."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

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
    splines: int = 0  # in place of the default
    refined_from: float = 1.0  # the infidelity at which this start last got more of them
    added_carriers: tuple[tuple[float, float], ...] = ()  # the control, and GHz
    is_lindblad: bool = False  # whether the full equation has taken the first-order loss's place
    settled_goal: float = 0.0  # in place of an automatic one that could not be reached

    @classmethod
    def first(cls, job: Job) -> Self:
        stage = cls(job.problem.steps, added_members=job.additions.members)
        return stage.with_levels(job, job.additions.levels) if any(job.additions.levels) else stage

    def with_levels(self, job: Job, added: Added) -> Self:
        """So many in all, and as many steps as they need for the grid to stay as fine."""
        old, new = (with_levels(job, one).problem.steps for one in (self.added_levels or (0,) * len(added), added))
        return replace(self, added_levels=added, steps=math.ceil(self.steps * new / old))

    @property
    def is_refined(self) -> bool:
        return bool(self.splines or self.added_carriers)

    def applied_to(self, job: Job) -> Job:
        """The job as it is solved at this stage."""
        job = with_levels(job, self.added_levels) if any(self.added_levels) else job
        changes: dict[str, Any] = {
            "integrator.steps": self.steps,
            "objective.guard_weights": self.guard_scale * job.problem.guard_weights,
            "robust.members": job.problem.members + self.added_members if job.problem.box_of_devices else None,
        }
        if self.is_lindblad:
            changes["objective.decoherence"] = "full"
        if self.settled_goal:
            changes |= {"target.max_infidelity": self.settled_goal, "target.settle": True}
        if not self.is_refined:
            return job.updated(changes)
        listed = enumerate(job.settings.pulse.carriers_ghz or [])
        carriers = [own + [ghz for owner, ghz in self.added_carriers if owner == control] for control, own in listed]
        return job.rebased(
            changes | {"pulse.splines": self.splines or job.settings.pulse.splines, "pulse.carriers_ghz": carriers}
        )

    def has_model_of(self, other: "Stage") -> bool:
        mine, theirs = (
            (one.added_levels, one.added_members, one.splines, one.added_carriers, one.is_lindblad)
            for one in (self, other)
        )
        return mine == theirs

    def has_objective_of(self, other: "Stage") -> bool:
        """Whether the job as solved is the same in both."""
        mine, theirs = ((one.steps, one.guard_scale, one.settled_goal) for one in (self, other))
        return mine == theirs and self.has_model_of(other)
