"""A chain starts from its patches, solved alone, and they from theirs.

Its overlap with the gate is a product over the qudits, so from any other start there is next to no slope.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from hpcqc.job.job import Job
from hpcqc.job.starts.guesses import automatic_start
from hpcqc.job.starts.patches import patches
from hpcqc.model.pulse.splines import Pulse
from hpcqc.problem.problem import Problem
from hpcqc.problem.stage import Stage
from hpcqc.runtime.units import RealArray
from hpcqc.search.descents.newton import Newton
from hpcqc.search.evaluator import Evaluator, Point
from hpcqc.search.journal import Journal
from hpcqc.search.state import SearchState

_FINE_ENOUGH = 1e-3  # The couplings that were cut cost more than this.
_MOST_STEPS = 100


Drive = Callable[[Evaluator], Pulse]


class Team(Protocol):
    """Some ranks. Both methods are collective."""

    def lead(self, job: Job, stage: Stage, drive: Drive) -> Pulse:
        """Run the function on the first, with an evaluator of the job at that stage."""

    def share(self, solve: Callable[[Job, "Team"], Pulse], jobs: list[Job]) -> list[Pulse]:
        """Each job by a smaller team, at the same time."""


def patchwork(job: Job, problem: Problem, team: Team) -> RealArray | None:
    """Collective. (D,) for the job's problem as it is swept, if that has patches."""
    if not (parts := patches(problem)):
        return None
    pulses = team.share(_solved, [replace(job, problem=part) for part in parts])
    basis = replace(pulses[0].basis, carriers=tuple(own for pulse in pulses for own in pulse.basis.carriers))
    joined = Pulse(basis, np.concatenate([pulse.coefficients for pulse in pulses]))
    return np.asarray(np.clip(problem.signal.fitted(joined), *problem.bounds))


def _solved(job: Job, team: Team) -> Pulse:
    """The job poses a patch, and lends it only its goal and its seed."""
    stage, start = Stage(job.problem.steps, is_newton=True), patchwork(job, job.problem, team)
    if start is None:
        start = automatic_start(job.problem, job.settings.start.seed, is_patch=True)

    def drive(evaluator: Evaluator) -> Pulse:
        state = SearchState(job, stage, None, evaluator, Journal(None, "", evaluator.size(), None), start)

        def proceed(point: Point) -> bool:
            is_over = state.stop_requested or state.journal.iterations >= _MOST_STEPS
            return point.terms.largest > _FINE_ENOUGH and not is_over

        Newton(state).run(proceed)
        return Pulse(job.problem.basis, state.leader.coefficients)

    return team.lead(job, stage, drive)
