"""Where a search stands: its stage, the point that it goes on from, and the best that it has seen."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

from hpcqc.job.job import Job
from hpcqc.job.starts.automatic import automatic_start
from hpcqc.model.pulse.splines import Pulse
from hpcqc.problem.problem import Problem
from hpcqc.problem.stage import Stage
from hpcqc.runtime.units import RealArray
from hpcqc.search.best import Best
from hpcqc.search.evaluator import Evaluator, Point
from hpcqc.search.journal import Journal
from hpcqc.search.opening import takes_jacobians
from hpcqc.search.results.record import Record, Status
from hpcqc.search.results.solved import as_solved
from hpcqc.search.verification.score import Score
from hpcqc.simulation.objective import Terms
from hpcqc.simulation.resources.layout import Layout

NOT_SWEPT = Terms(math.nan)


class SearchState:
    """Every evaluation passes through here, so none is lost to the count or to the best.

    `solved` is the problem as it is swept at this stage, and `whole` is the same with every state.
    """

    def __init__(
        self,
        job: Job,
        stage: Stage,
        previous: Record | None,
        evaluator: Evaluator,
        journal: Journal,
        start: RealArray | None = None,
    ) -> None:
        self.job = job
        self.stage = stage
        self.evaluator = evaluator
        self.journal = journal
        self.stop_requested = False
        self.solved, self.whole = evaluator.problems()
        self._solved_job: Job | None = None  # as the latest record has it; it is slow to build
        if start is None:
            start = previous.iterate if previous else _start_of(job, self.solved)
        self.best = Best(job, evaluator, previous.coefficients if previous else start)
        self.leader = self.evaluate(start)  # the iterate of least merit in this stage
        if not self.leader.terms.is_stable:
            self.leader = self.evaluate(self.best.coefficients)

    def evaluate(self, coefficients: RealArray) -> Point:
        with self.journal.timed("evaluations"):
            point = self.evaluator.evaluate(coefficients)
        self.journal.evaluations += 1
        self.stop_requested |= point.stop_requested
        if not self.stage.is_newton:
            self.best.offer(point)
        return point

    def step_to(self, point: Point, dual_infeasibility: float) -> None:
        """Count an iteration. A Newton iterate leads whatever its merit, most of which may be the guard term's."""
        if self.stage.is_newton:
            self.best.offer_iterate(point)
        if self.stage.is_newton or point.merit < self.leader.merit:
            self.leader = point
        self.journal.add(point, dual_infeasibility, self.stage)

    def go_on(self, stage: Stage) -> None:
        """Enter the stage, and evaluate its first point: the leader, or in a new attempt a new start."""
        is_restart = stage.attempt != self.stage.attempt
        is_new_model = not stage.has_model_of(self.stage)
        first = Pulse(self.solved.basis, self.leader.coefficients)
        self.enter(stage)
        # The infidelity is far up again, which is work for Newton steps. Every other start does without them, though,
        # since the optimiser gets out of some traps that they do not.
        if is_new_model or (is_restart and stage.attempt % 2 == 0):
            self.enter(replace(stage, is_newton=takes_jacobians(self.job, self.solved, self.evaluator.size())))
        if is_restart:  # Noise on finer splines would turn the states less.
            coarse = replace(stage, splines=0, added_carriers=()).applied_to(self.job.problem)
            first = Pulse(coarse.basis, automatic_start(coarse, self.job.settings.start.seed, stage.attempt))
        self.leader = self.evaluate(_in_basis_of(self.solved, first))

    def enter(self, stage: Stage) -> None:
        """Change the stage, and take the best point along. The leader stays as it is."""
        self.best.settle()
        is_new_objective = not stage.has_objective_of(self.stage)
        self.stage = stage
        self.evaluator.enter(stage)
        if is_new_objective or stage.settled_goal:
            self._solved_job = None
        if is_new_objective:
            best = Pulse(self.solved.basis, self.best.coefficients)
            self.solved, self.whole = self.evaluator.problems()
            if best.basis == self.solved.basis:
                self.best.take(best.coefficients)
            else:
                self.best = Best(self.job, self.evaluator, _in_basis_of(self.solved, best))

    def regrid(self, steps: int) -> Terms:
        """Change to a grid of so many steps, and return the best point's terms on it, with every state."""
        with self.journal.timed("evaluations"):
            self.enter(replace(self.stage, steps=steps))
        return self.best_whole_terms()

    def conclude(self) -> Score:
        """The best point's figures. The result's job ends with that point's own correction, if it needs one."""
        score = self.best.conclude()
        if score.counter_rotating is None:
            return score
        self.enter(replace(self.stage, counter_rotating=score.counter_rotating))
        return self.evaluator.score(self.best.coefficients)

    def whole_terms(self, coefficients: RealArray, swept_terms: Terms) -> Terms:
        """The terms with every state. They take another sweep only if this stage leaves states out."""
        return self.evaluator.whole_terms(coefficients) if self.stage.guard_quanta else swept_terms

    def best_whole_terms(self) -> Terms:
        return self.whole_terms(self.best.coefficients, self.best.terms)

    def snapshot(self) -> "Snapshot":
        best = self.best
        return Snapshot(self.stage, self.solved, self.whole, best.coefficients, best.terms, self.leader.coefficients)

    def record(self, status: Status = "running", score: Score | None = None) -> Record:
        """The record of the best point. It may take a sweep or two."""
        self.best.settle()
        if self._solved_job is None:
            self._solved_job = as_solved(self.job, self.stage, self.whole)
        snapshot = self.snapshot()
        if score is not None:
            snapshot = snapshot._replace(terms=self.best_whole_terms())
        record = snapshot.record(self.job, self.journal, self.evaluator.layout(), self._solved_job)
        return replace(record, status=status, score=score)


class Snapshot(NamedTuple):
    """Where a search stands, in so far as that is known without another sweep."""

    stage: Stage
    swept: Problem
    whole: Problem
    coefficients: RealArray  # (D,) the best point, within every limit
    terms: Terms  # of that point, or NOT_SWEPT
    iterate: RealArray  # (D,) where the search goes on from

    @classmethod
    def of_start(cls, job: Job, stage: Stage, start: RealArray | None, evaluator: Evaluator) -> Self:
        """A search stands here before its first sweep: at the given start (D,), or else at the job's own."""
        swept, whole = evaluator.problems()
        if start is None:
            start = _start_of(job, swept)
        admissible, _ = evaluator.within_limits(start)
        return cls(stage, swept, whole, admissible, NOT_SWEPT, start)

    def record(self, job: Job, journal: Journal, layout: Layout, solved_job: Job | None = None) -> Record:
        """The record of a run that is stopped here. `solved_job` saves building the job of this stage again."""
        return Record(
            request=job,
            job=solved_job or as_solved(job, self.stage, self.whole),
            status="stopped",
            coefficients=self.coefficients,
            terms=self.terms,
            score=None,
            stage=self.stage,
            iterate=self.iterate,
            history=tuple(journal.history),
            evaluations=journal.evaluations,
            seconds=journal.seconds,
            optimizer=journal.optimizer,
            ranks=journal.ranks,
            states=self.swept.system.levels,
            layout=layout,
            timings=dict(journal.timings),
        )


def _start_of(job: Job, problem: Problem) -> RealArray:
    return _in_basis_of(problem, Pulse(job.problem.basis, job.start()))


def _in_basis_of(problem: Problem, pulse: Pulse) -> RealArray:
    """The pulse's coefficients (D,) in the problem's basis. A refined basis holds every pulse of the one before."""
    if pulse.basis == problem.basis:
        return pulse.coefficients
    return problem.unknowns.allowed(problem.signal.fitted(pulse))
