"""The checks of one pulse: the replay, more levels, and the box of devices."""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from hpcqc.cluster.ranks import Ranks
from hpcqc.job.job import Job
from hpcqc.job.schema import TargetTable
from hpcqc.model.parameters import Offsets
from hpcqc.model.peak import modulus
from hpcqc.problem.dynamics import Replay, largest_of
from hpcqc.problem.levels import can_add, probes, with_levels
from hpcqc.problem.problem import Problem
from hpcqc.resources.warm_up import ensure_compiled
from hpcqc.units import MHZ, RealArray
from hpcqc.verification.more_levels import MoreLevels, Truncation
from hpcqc.verification.replay import replay, replay_like
from hpcqc.verification.score import Score
from hpcqc.verification.worst_case import WorstCase, worst_case

_HALVINGS = 6


class Checks:
    """Every method is collective, and none does its work twice."""

    def __init__(self, problem: Problem, goal: TargetTable, coefficients: RealArray, ranks: Ranks) -> None:
        self.coefficients, self._problem, self._goal, self._ranks = coefficients, problem, goal, ranks
        ensure_compiled([problem], ranks)
        self.played = unrounded = replay(problem, coefficients, ranks)
        self._score = Score.of(self.played)
        if (linear := problem.signal.linear) is not problem.signal:
            unrounded = self.replay(replace(problem, signal=linear))
            self._score = replace(self._score, infidelity_unrounded=unrounded.largest)
        if (swept := unrounded.swept or unrounded) is not self.played:
            self._score = replace(self._score, swept_infidelity=swept.infidelity)
        if not problem.has_units:
            self._score = replace(self._score, amplitude=float(self.played.amplitudes.max()))
        if problem.amplitude_limits and problem.amplitude_limits.has_modulus:
            peak = float(problem.signal.peaks(coefficients, ranks, modulus).max())
            self._score = replace(self._score, modulus_mhz=peak / MHZ)

    @classmethod
    def of(cls, job: Job, coefficients: RealArray, ranks: Ranks) -> Self:
        return cls(job.posed, job.settings.target, coefficients, ranks)

    def replay(self, problem: Problem) -> Replay:
        """The pulse on another device."""
        return replay_like(self.played, problem, self.coefficients, self._ranks)

    def with_more_levels(self, enough: float = math.inf, precision: float = 1.0) -> MoreLevels:
        """It gives up once added levels have taken the infidelity above `enough`."""
        tolerances = self._goal.max_infidelity, precision
        return Truncation(self._problem, self.coefficients, self.played, self._ranks, *tolerances).check(enough)

    def verdict(self, is_stuck: bool) -> Score:
        """Enough to tell whether the goal is met, and if not, what is first in the way."""
        if is_stuck or self._score.meets_infidelity(self._goal):
            self._add_levels(enough=self._goal.max_infidelity)
        if self._score.meets_infidelity(self._goal):
            self._search_box()
        return self._score

    def whole(self) -> Score:
        """Every figure that applies to the job."""
        self._add_levels(enough=math.inf)
        self._search_box()
        if not self._score.meets_box(self._goal) and self._score.held_share is None:
            self._score = replace(self._score, held_share=self._held_share(self._goal.max_infidelity))
        return self._score

    def _add_levels(self, enough: float) -> None:
        if probes(self._problem) and self._score.is_finite and not self._score.levels_converged:
            infidelity, added, has_converged = self.with_more_levels(enough)
            self._score = replace(
                self._score, infidelity_more_levels=infidelity, levels_converged=has_converged, needed_levels=added
            )

    def _search_box(self) -> None:
        if self._problem.box_of_devices and self._score.worst_infidelity is None:
            infidelity, offsets = self._worst_case()
            described = self._problem.described(offsets)
            self._score = replace(self._score, worst_infidelity=infidelity, worst_case=described, worst_offsets=offsets)
            if self._score.levels_converged:
                self._add_levels_to(offsets)

    def _worst_case(self, share: float = 1.0) -> WorstCase:
        """A weak loss is nearly the same on every device, so the far cheaper replays without it find the worst."""
        problem, played = self._problem, self.played
        if played.swept is None:
            return worst_case(problem, self.coefficients, played, self._ranks, share)
        offsets = worst_case(problem.swept, self.coefficients, played.swept, self._ranks, share).offsets
        return WorstCase(largest_of(self.replay(problem.member(offsets)).largest, played.largest), offsets)

    def _add_levels_to(self, offsets: Offsets) -> None:
        """The worst device and more levels may each be within the goal, and not both together."""
        needed = self._score.needed_levels
        added = tuple(np.sum([needed, *probes(self._problem)], axis=0).tolist())
        added = added if can_add(self._problem, added) else needed
        with self._ranks.together():
            device = with_levels(self._problem, added).member(offsets)
        infidelity = self.replay(device).largest
        is_lost = infidelity > self._goal.max_infidelity >= (self._score.worst_infidelity or 0)
        self._score = replace(self._score, worst_more_levels=infidelity, needed_levels=added if is_lost else needed)

    def _held_share(self, goal: float) -> float:
        """How much of every range the goal holds over, from below."""
        low, high = 0.0, 1.0
        for _ in range(_HALVINGS if self.played.largest <= goal else 0):
            middle = (low + high) / 2
            low, high = (middle, high) if self._worst_case(middle).infidelity <= goal else (low, middle)
        return low
