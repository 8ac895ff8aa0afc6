"""The figures that are reported of a pulse, and how they compare with the job's goal."""

from dataclasses import dataclass
from typing import Any, Self

from hpcqc.arrays import MHZ
from hpcqc.discrete import Terms
from hpcqc.job.job import Job
from hpcqc.job.schema import TargetTable
from hpcqc.replay.score import Replay

_AGREEMENT = 0.1  # of the goal, or of the infidelity if that is larger


@dataclass(frozen=True)
class Score:
    """By the replay."""

    infidelity: float
    guard_population: float
    amplitude_mhz: float

    @classmethod
    def of(cls, replay: Replay) -> Self:
        return cls(replay.infidelity, replay.guard_population, float(replay.amplitudes.max()) / MHZ)

    def meets_infidelity(self, target: TargetTable) -> bool:
        return self.infidelity <= target.max_infidelity

    def meets_guard(self, target: TargetTable) -> bool:
        return target.max_guard_population is None or self.guard_population <= target.max_guard_population

    def meets(self, target: TargetTable) -> bool:
        return self.meets_infidelity(target) and self.meets_guard(target)

    def disagreement(self, terms: Terms, target: TargetTable) -> float:
        """How far the grid's infidelity is from the true one. Above 1, the grid is too coarse."""
        allowed = _AGREEMENT * max(target.max_infidelity, self.infidelity)
        return abs(self.infidelity - terms.discrete_infidelity) / allowed


def term_figures(terms: Terms) -> dict[str, float]:
    return {
        "objective": terms.objective,
        "discrete_infidelity": terms.discrete_infidelity,
        "guard_penalty": terms.guard_penalty,
        "tikhonov": terms.tikhonov,
    }


def job_figures(job: Job) -> dict[str, Any]:
    problem = job.problem
    return {
        "steps": problem.steps,
        "splines": problem.basis.splines,
        "carriers_ghz": job.settings.pulse.model_dump()["carriers_ghz"],
        "duration_ns": problem.basis.duration,
    }


def grid_warning(job: Job, terms: Terms, score: Score) -> str | None:
    """What to change, if the job's grid disagrees with the replay."""
    if score.disagreement(terms, job.settings.target) <= 1:
        return None
    other_scheme = ', or set integrator.scheme = "interaction"' if job.problem.scheme == "plain" else ""
    automatic = "" if job.settings.integrator.is_automatic else ", or remove it for an automatic grid"
    return (
        f"the grid of {job.problem.steps:,} steps gives an infidelity of {terms.discrete_infidelity:.3e}, but the "
        f"replay gives {score.infidelity:.3e}, which is the true one. Raise integrator.steps{automatic}{other_scheme}"
    )
