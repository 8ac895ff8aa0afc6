"""Remedies for sweeps that leave out something which the checks have shown to matter."""

from dataclasses import replace

import numpy as np

from hpcqc.job.starts.automatic import start_for
from hpcqc.model.device.parameters import Offsets
from hpcqc.model.operators.decoherence import saturated
from hpcqc.problem.grid import on_first_grid
from hpcqc.problem.problem import Problem
from hpcqc.problem.stage import Stage
from hpcqc.search.remedies.remedy import Finding, Remedy
from hpcqc.search.verification.score import NEGLIGIBLE_SHARE, Score, refined_steps, room
from hpcqc.simulation.resources.footprint import relative_cost

_GRID_CHECK_ITERATIONS = 100  # which take some ten times as long as a replay
_AFFORDABLE_COST = 1e9  # of a gradient of Lindblad's equation, which then takes some seconds


class FinerGrid(Remedy):
    """Refines a grid that disagrees with the replay.

    It looks also far from the goal, since a long descent on a coarse grid fits the pulse to the grid's errors.
    """

    _last_checked = 0  # the iteration of the last replay

    def wants_finding(self, stage: Stage, iterations: int) -> bool:
        settings = self.job.settings
        is_due = iterations >= self._last_checked + _GRID_CHECK_ITERATIONS
        return is_due and settings.integrator.is_automatic and settings.optimizer.stop_at_goal

    def correct(self, stage: Stage, finding: Finding) -> Stage:
        self._last_checked = finding.iterations
        score = finding.score
        if score is None or not self.job.settings.integrator.is_automatic:
            return stage
        disagreement = score.disagreement(finding.terms, self.job.pursued)
        if disagreement <= 1:
            return stage
        if stage.is_newton and score.modelled > 2 * finding.terms.nominal:
            # The grid is all that stands in the way, and the steps will soon need one that is good for the goal.
            goal = min(self.job.pursued.max_infidelity, self.goal.max_coherent_infidelity or 1.0)
            disagreement *= max(score.modelled / goal, 1)
        return replace(stage, steps=refined_steps(stage.steps, disagreement))


class FullEquation(Remedy):
    """Goes on with Lindblad's equation, where the first-order cost of decoherence misleads the search."""

    def correct(self, stage: Stage, finding: Finding) -> Stage:
        score = finding.score
        exact = self.job.problem.dynamics.exact
        if stage.is_lindblad or exact is None or score is None or score.meets_infidelity(self.goal):
            return stage
        error = abs(score.infidelity - score.modelled - saturated(finding.terms.loss))
        if error <= NEGLIGIBLE_SHARE * score.infidelity:
            return stage
        full = on_first_grid(replace(self.job.problem, dynamics=exact))
        if relative_cost(full) > _AFFORDABLE_COST:
            return stage
        return replace(stage, is_lindblad=True, steps=max(stage.steps, full.steps))


class HigherLadders(Remedy):
    """Adds the levels that made a difference, where the pulse leans on the top of a cut-off ladder."""

    def correct(self, stage: Stage, finding: Finding) -> Stage:
        score = finding.score
        if score is None or not any(score.needed_levels):
            return stage
        # A reset through a cavity may miss its goal for the want of levels.
        is_cramped = score.largest > self.goal.max_infidelity and start_for(self.job.problem).needs_high_levels
        if score.meets_more_levels(self.goal) and not is_cramped:
            return stage
        added = np.add(stage.added_levels or 0, score.needed_levels)
        return stage.with_levels(self.job.problem, tuple(added.tolist()))


class MoreStates(Remedy):
    """Gives a chip's sweeps one more guard quantum, where the states that they leave out make a difference."""

    def correct(self, stage: Stage, finding: Finding) -> Stage:
        score = finding.score
        if stage.guard_quanta is None or score is None:
            return stage
        has_too_few = finding.basis_error > NEGLIGIBLE_SHARE * max(self.goal.max_infidelity, finding.terms.largest)
        # The new levels of a higher ladder need the quantum too, to be reached at all.
        gets_levels = any(score.needed_levels) and not score.meets_more_levels(self.goal)
        if has_too_few or gets_levels:
            return replace(stage, guard_quanta=stage.guard_quanta + 1)
        return stage


class CounterRotatingCorrection(Remedy):
    """Corrects the target for what the counter-rotating terms did to the latest pulse, since the sweeps omit them.

    Where no one correction serves, the search goes to the laboratory frame.
    """

    def correct(self, stage: Stage, finding: Finding) -> Stage:
        score = finding.score
        if score is None or score.meets_infidelity(self.goal):
            return stage
        if not stage.applied_to(self.job.problem).lacks_counter_rotating:
            return stage
        scale = max(room(finding.terms, self.goal), finding.terms.nominal)
        matters = abs(score.counter_rotating_change) > NEGLIGIBLE_SHARE * scale
        if score.counter_rotating is None:  # The sweeps are of density matrices, and have no correction.
            is_spoilt = score.largest - score.counter_rotating_change <= score.allowed(self.goal) < score.largest
            needs_laboratory = is_spoilt and (matters or finding.is_stuck)
        elif matters:
            return replace(stage, counter_rotating=score.counter_rotating)
        else:
            needs_laboratory = self._differs_over_box(stage, finding, score)
        return stage.in_laboratory(self.job.problem) if needs_laboratory else stage

    def _differs_over_box(self, stage: Stage, finding: Finding, score: Score) -> bool:
        """Whether a device fails with its own correction, and passes with ease in the sweeps, with the nominal one."""
        is_swept = is_member(score.worst_offsets, stage, self.job.problem)
        has_passed = finding.terms.largest < room(finding.terms, self.goal) / 2
        return finding.is_stuck and is_swept and has_passed and not score.meets_box(self.goal)


class WorstDevice(Remedy):
    """Adds the worst device of the box to the ensemble, where the goal does not hold on it."""

    def correct(self, stage: Stage, finding: Finding) -> Stage:
        score = finding.score
        if score is None or score.meets_box(self.goal) or not any(score.worst_offsets):
            return stage
        if is_ensemble_full(stage, self.job.problem) or is_member(score.worst_offsets, stage, self.job.problem):
            return stage
        return replace(stage, added_members=(*stage.added_members, score.worst_offsets))


def is_ensemble_full(stage: Stage, problem: Problem) -> bool:
    """Whether the search has added all the members that it may: eight, and four for each range of the box."""
    return len(stage.added_members) >= 8 + 4 * len(problem.box_of_devices)


def is_member(offsets: Offsets, stage: Stage, problem: Problem) -> bool:
    """Whether the device with these offsets is in the ensemble at this stage."""
    return offsets in problem.members + stage.added_members
