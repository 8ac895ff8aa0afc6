"""The search's one door to the ranks. The root calls a method, and the other ranks repeat the call."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcqc.job.job import Job
from hpcqc.problem.constraints.cuts import Cuts, Peaks, find_peaks
from hpcqc.problem.levels import is_large
from hpcqc.problem.problem import Problem
from hpcqc.problem.stage import Stage
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.mpi.stopping import Stop
from hpcqc.runtime.units import IndexArray, RealArray, SingleArray
from hpcqc.search.verification.checks import Checks
from hpcqc.search.verification.score import Score
from hpcqc.simulation.linearization import Linearization
from hpcqc.simulation.objective import DiscreteObjective, Terms
from hpcqc.simulation.resources.layout import Layout


class Point(NamedTuple):
    """One evaluation. The merit, which the optimiser sees, is the objective plus the amplitude penalty."""

    coefficients: RealArray
    terms: Terms
    amplitude_penalty: float
    merit_gradient: RealArray | None  # Newton steps need none, and no penalty either
    stop_requested: bool

    @property
    def merit(self) -> float:
        return self.terms.objective + self.amplitude_penalty if self.terms.is_stable else math.inf


class Evaluator:
    """Every method is collective, and gives the root the whole answer however the work was split."""

    def __init__(self, job: Job, stage: Stage, ranks: Ranks, stop: Stop) -> None:
        self._job = job
        self._stage = stage
        self._ranks = ranks
        self._stop = stop
        self._checks: Checks | None = None
        self._build_problems()

    def enter(self, stage: Stage) -> None:
        """Change the stage, and build again only what differs in it."""
        before = self._stage
        self._stage = stage
        if not stage.has_checks_of(before):
            self._checks = None
        if not stage.has_objective_of(before):
            self._build_problems()
        elif stage.is_newton != before.is_newton and self._ranks.size > 1:
            self._build_objective()  # The best layout differs between gradients and Newton steps.

    def _build_problems(self) -> None:
        vars(self).pop("_whole_objective", None)
        with self._ranks.together():
            self._whole, swept = self._stage.whole_and_swept(self._job.problem)
            self._problem = replace(swept, target=swept.target.along_geodesics()) if is_large(swept) else swept
        self._limiter = self._problem.signal.shape.limiter(self._problem, self._ranks)
        self._build_objective()

    def _build_objective(self) -> None:
        vars(self).pop("_linearization", None)
        self._objective = DiscreteObjective(self._problem, self._ranks, for_gradients=not self._stage.is_newton)

    def problems(self) -> tuple[Problem, Problem]:
        """The problem as it is swept at this stage; and with every state, as the checks and the result have it."""
        return self._problem, self._whole

    def terms(self, coefficients: RealArray) -> Terms:
        return self._objective.terms(coefficients)

    @cached_property
    def _whole_objective(self) -> DiscreteObjective:
        return DiscreteObjective(self._whole, self._ranks, for_gradients=False)

    def whole_terms(self, coefficients: RealArray) -> Terms:
        return self._whole_objective.terms(coefficients)

    def evaluate(self, coefficients: RealArray) -> Point:
        if self._stage.is_newton:
            terms = self.terms(coefficients)
            return Point(coefficients, terms, 0.0, None, self._ranks.any(self._stop.requested()))
        terms, gradient = self._objective.terms_and_gradient(coefficients)
        penalty, penalty_gradient = self._limiter.penalty(coefficients, self._stage.amplitude_threshold)

        # One message adds up the ranks' stop requests, their shares of the penalty, and those of its gradient.
        message = np.empty(len(gradient) + 2)
        message[0] = self._stop.requested()
        message[1] = self._stage.amplitude_weight * penalty
        message[2:] = self._stage.amplitude_weight * penalty_gradient
        total = self._ranks.sum(message)
        return Point(coefficients, terms, float(total[1]), gradient + total[2:], bool(total[0]))

    def size(self) -> int:
        return self._ranks.size

    def layout(self) -> Layout:
        return self._objective.layout

    def within_limits(self, coefficients: RealArray) -> tuple[RealArray, float]:
        """The coefficients (D,) brought within the amplitude limits, and their peak before, as a share of those."""
        return self._limiter.within(coefficients)

    def peaks(self, coefficients: RealArray, floor: float) -> Peaks:
        problem = self._problem
        intervals = self._ranks.share(problem.basis.intervals)
        local = find_peaks(problem.basis, problem.amplitude_limits, coefficients, floor, intervals)
        if self._ranks.size == 1:
            return local
        return Peaks.of_rows(np.concatenate(self._ranks.allgather(local.rows())))

    # For Newton steps. The Jacobian stays on the ranks, and `Linearization` documents what can be asked of it.

    @cached_property
    def _linearization(self) -> Linearization:
        return Linearization(self._objective, self._ranks)

    def linearize(self, coefficients: RealArray) -> RealArray:
        return self._linearization.move_to(coefficients)

    def rescale(self, units: RealArray) -> None:
        self._linearization.rescale(units)

    def lower_gram(self) -> SingleArray:
        return self._linearization.gram.lower()

    def factor(self, damping: float, shares: RealArray | None) -> SingleArray:
        return self._linearization.factor(damping, shares)

    def residuals(self, coefficients: RealArray) -> RealArray:
        return self._linearization.residuals(coefficients)

    def image(self, step: RealArray) -> RealArray:
        return self._linearization.image(step)

    def preimage(self, weights: RealArray) -> RealArray:
        return self._linearization.preimage(weights)

    def cut_overlaps(self, kept: IndexArray, cuts: Cuts) -> SingleArray:
        return self._linearization.cut_overlaps(kept, cuts)

    # For the verdict. `Checks` documents how far each of these goes.

    def replayed(self, coefficients: RealArray) -> Score:
        return Score.of(self.checks(coefficients).played)

    def verdict(self, coefficients: RealArray, is_stuck: bool) -> Score:
        return self._as_swept(self.checks(coefficients).verdict(is_stuck))

    def score(self, coefficients: RealArray) -> Score:
        return self._as_swept(self.checks(coefficients).whole())

    def _as_swept(self, score: Score) -> Score:
        """Once the stage has this pulse's correction, the sweeps lack nothing of the counter-rotating terms."""
        is_taken_up = score.counter_rotating is not None and score.counter_rotating == self._stage.counter_rotating
        return replace(score, counter_rotating_change=0.0) if is_taken_up else score

    def checks(self, coefficients: RealArray) -> Checks:
        """The checks of this pulse, with whatever they have found already."""
        if self._checks is None or not np.array_equal(coefficients, self._checks.coefficients):
            self._checks = Checks(self._whole, self._job.settings.target, coefficients, self._ranks)
        return self._checks
