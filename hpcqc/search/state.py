"""Where a search stands: its stage, the point that it goes on from, and the best that it has seen."""

from dataclasses import replace

from hpcqc.job.job import Job
from hpcqc.job.starts.guesses import automatic_start
from hpcqc.model.pulse.splines import Pulse
from hpcqc.problem.stage import Stage
from hpcqc.runtime.units import RealArray
from hpcqc.search.best import Best
from hpcqc.search.evaluator import Evaluator, Point
from hpcqc.search.journal import Journal
from hpcqc.search.opening import takes_jacobians
from hpcqc.search.results.record import Record, Status
from hpcqc.search.results.solved import as_solved
from hpcqc.search.stops import carried
from hpcqc.search.verification.score import Score
from hpcqc.simulation.objective import Terms


class SearchState:
    """Every evaluation passes through here, so none is lost to the count or to the best."""

    def __init__(
        self,
        job: Job,
        stage: Stage,
        previous: Record | None,
        evaluator: Evaluator,
        journal: Journal,
        start: RealArray | None = None,
    ) -> None:
        self.job, self.stage, self.evaluator, self.journal = job, stage, evaluator, journal
        self.stop_requested = False
        self._stated: Job | None = None
        self.solved, self.whole = evaluator.problems()
        if start is None:
            start = previous.iterate if previous else carried(Pulse(job.problem.basis, job.start()), self.solved)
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
        """A Newton iterate leads whatever its merit, most of which may be the guard term's."""
        if self.stage.is_newton:
            self.best.offer_iterate(point)
        if self.stage.is_newton or point.merit < self.leader.merit:
            self.leader = point
        self.journal.add(point, dual_infeasibility, self.stage)

    def go_on(self, stage: Stage) -> None:
        """From the leader, or in a new attempt from a new start."""
        is_restart = stage.attempt != self.stage.attempt
        is_new_model = not stage.has_model_of(self.stage)
        leader = Pulse(self.solved.basis, self.leader.coefficients)
        self.enter(stage)
        # The infidelity is far up again, which is work for Newton steps. Every other start does without them, though,
        # since the optimiser gets out of some traps that they do not.
        if is_new_model or (is_restart and stage.attempt % 2 == 0):
            self.enter(replace(stage, is_newton=takes_jacobians(self.job, self.solved, self.evaluator.size())))
        if is_restart:  # Noise on finer splines would turn the states less.
            coarse = replace(stage, splines=0, added_carriers=()).applied_to(self.job.problem)
            leader = Pulse(coarse.basis, automatic_start(coarse, self.job.settings.start.seed, stage.attempt))
        self.leader = self.evaluate(carried(leader, self.solved))

    def enter(self, stage: Stage) -> None:
        self.best.settle()
        before, self.stage = self.stage, stage
        self.evaluator.enter(stage)
        if not stage.has_objective_of(before) or stage.settled_goal:
            self._stated = None
        if not stage.has_objective_of(before):
            best = Pulse(self.solved.basis, self.best.coefficients)
            self.solved, self.whole = self.evaluator.problems()
            if best.basis == self.solved.basis:
                self.best.take(best.coefficients)
            else:
                self.best = Best(self.job, self.evaluator, carried(best, self.solved))

    def conclude(self) -> Score:
        """The best point's figures. The result's job ends with that point's own correction, if it needs one."""
        score = self.best.conclude()
        if score.counter_rotating is None:
            return score
        self.enter(replace(self.stage, counter_rotating=score.counter_rotating))
        return self.evaluator.score(self.best.coefficients)

    def whole_terms(self, coefficients: RealArray, terms: Terms) -> Terms:
        """With every state, of coefficients that have these terms in the stage's own."""
        return self.evaluator.whole_terms(coefficients) if self.stage.guard_quanta else terms

    def _solved_job(self) -> Job:
        if self._stated is None:
            self._stated = as_solved(self.job, self.stage, self.whole)
        return self._stated

    def record(self, status: Status = "running", score: Score | None = None) -> Record:
        self.best.settle()
        return Record(
            request=self.job,
            job=self._solved_job(),
            status=status,
            coefficients=self.best.coefficients,
            terms=self.whole_terms(self.best.coefficients, self.best.terms) if score else self.best.terms,
            score=score,
            stage=self.stage,
            iterate=self.leader.coefficients,
            history=tuple(self.journal.history),
            evaluations=self.journal.evaluations,
            seconds=self.journal.seconds,
            optimizer=self.journal.optimizer,
            ranks=self.journal.ranks,
            states=self.solved.system.levels,
            layout=self.evaluator.layout(),
            timings=dict(self.journal.timings),
        )
