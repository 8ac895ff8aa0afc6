"""All that a pulse is put through before it is called met: the replay, more levels, and the box of devices."""

import math
from dataclasses import replace

from hpcqc.cluster.ranks import Ranks
from hpcqc.job.job import Job
from hpcqc.job.levels import can_add, open_qudits, with_levels
from hpcqc.model.parameters import Offsets
from hpcqc.model.peak import modulus
from hpcqc.model.problem import Problem
from hpcqc.objective.more_levels import PROBE_LEVELS, with_more_levels
from hpcqc.objective.replays import Replay, largest_of, replay, split_peaks
from hpcqc.objective.verdict import Score
from hpcqc.objective.warm_up import ensure_compiled
from hpcqc.objective.worst_case import WorstCase, worst_case
from hpcqc.units import MHZ, RealArray

_HALVINGS = 6


class Checks:
    """Of one pulse. Every method is collective, and none does its work twice."""

    def __init__(self, job: Job, coefficients: RealArray, ranks: Ranks) -> None:
        self.coefficients, self._job, self._ranks = coefficients, job, ranks
        ensure_compiled(job.problem.system.is_ladder, ranks)
        self.played: Replay = replay(job.problem, coefficients, ranks)
        self._score = Score.of(self.played)
        problem = job.problem
        swept = self.played
        if problem.instrument and problem.instrument.bits:
            swept = self._replay(replace(problem, instrument=replace(problem.instrument, bits=None)))
            self._score = replace(self._score, infidelity_unrounded=swept.largest)
        if (swept := self._as_searched(problem, swept)[1]) is not self.played:
            self._score = replace(self._score, swept_infidelity=swept.infidelity)
        if job.settings.pulse.max_amplitude:
            self._score = replace(self._score, amplitude=float(self.played.amplitudes.max()))
        if problem.amplitude_limits and problem.amplitude_limits.has_modulus:
            peak = float(split_peaks(problem, coefficients, ranks, modulus).max())
            self._score = replace(self._score, modulus_mhz=peak / MHZ)

    def _replay(self, problem: Problem) -> Replay:
        fixed = problem.with_phases(self.played.phases)
        return replay(fixed, self.coefficients, self._ranks, amplitudes=self.played.amplitudes)

    @staticmethod
    def _as_searched(problem: Problem, played: Replay) -> tuple[Problem, Replay]:
        """Weak loss is nearly the same on every device, so the closed system, which is far cheaper, finds the worst."""
        return (problem.closed, played.coherent) if played.coherent and not problem.is_lindblad else (problem, played)

    def _worst_case(self, share: float = 1.0) -> WorstCase:
        problem = self._job.problem
        searched, nominal = self._as_searched(problem, self.played)
        found = worst_case(searched, self.coefficients, nominal, self._ranks, share)
        if searched is problem:
            return found
        return found._replace(
            infidelity=largest_of(self._replay(problem.member(found.offsets)).largest, self.played.largest)
        )

    def verdict(self, is_stuck: bool) -> Score:
        """Enough to tell whether the goal is met, and if not, what is first in the way."""
        goal = self._job.settings.target
        if is_stuck or self._score.meets_infidelity(goal):
            self._add_levels(enough=goal.max_infidelity)
        if self._score.meets_infidelity(goal):
            self._search_box()
        return self._score

    def whole(self) -> Score:
        """Every figure that applies to the job."""
        self._add_levels(enough=math.inf)
        self._search_box()
        worst, goal = self._score.worst_infidelity, self._job.settings.target.max_infidelity
        if worst is not None and not worst <= goal and self._score.held_share is None:
            self._score = replace(self._score, held_share=self._held_share(goal))
        return self._score

    def _add_levels(self, enough: float) -> None:
        if open_qudits(self._job) and self._score.is_finite and not self._score.levels_converged:
            found = with_more_levels(self._job, self.coefficients, self.played, self._ranks, enough)
            self._score = replace(
                self._score,
                infidelity_more_levels=found.infidelity,
                levels_converged=found.has_converged,
                needed_levels=found.added,
            )

    def _search_box(self) -> None:
        problem = self._job.problem
        if problem.box_of_devices and self._score.worst_infidelity is None:
            infidelity, offsets = self._worst_case()
            self._score = replace(
                self._score, worst_infidelity=infidelity, worst_case=problem.described(offsets), worst_offsets=offsets
            )
            if self._score.levels_converged:
                self._add_levels_to(offsets)

    def _add_levels_to(self, offsets: Offsets) -> None:
        """The worst device and more levels may each be within the goal, and not both together."""
        job, needed = self._job, self._score.needed_levels
        added = tuple(levels + PROBE_LEVELS * (k in open_qudits(job)) for k, levels in enumerate(needed))
        added = added if can_add(job, added) else needed
        with self._ranks.together():
            device = with_levels(job, added).problem.member(offsets)
        infidelity = self._replay(device).largest
        is_lost = infidelity > job.settings.target.max_infidelity >= (self._score.worst_infidelity or 0)
        self._score = replace(self._score, worst_more_levels=infidelity, needed_levels=added if is_lost else needed)

    def _held_share(self, goal: float) -> float:
        """How much of every range the goal holds over, from below."""
        low, high = 0.0, 1.0
        for _ in range(_HALVINGS if self.played.largest <= goal else 0):
            middle = (low + high) / 2
            found = self._worst_case(middle)
            low, high = (middle, high) if found.infidelity <= goal else (low, middle)
        return low
