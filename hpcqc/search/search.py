"""The way to the goal, as the root sees it: descend, judge by the replay, change the stage, descend again."""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from hpcqc.arrays import RealArray
from hpcqc.discrete import Terms
from hpcqc.figures import Score, agreeing_steps
from hpcqc.job.job import Job
from hpcqc.record import Iteration, Record, Stage, Status
from hpcqc.search import policy
from hpcqc.search.best import Best
from hpcqc.search.checkpoints import Checkpoints
from hpcqc.search.descent import Descent
from hpcqc.search.optimizers.choice import Optimizer
from hpcqc.search.workers import Point, Workers

Progress = Callable[[int, Iteration], None]

_JUDGING_MARGIN = 0.9  # of the goal, which leaves room for the grid's error
_JUDGING_PAUSE = 10  # iterations after a verdict that changed nothing


class Search:
    """One run, fresh or continued from a record. A descent ends when `_status` or `_next` is set."""

    def __init__(
        self,
        job: Job,
        previous: Record | None,
        workers: Workers,
        optimizer: Optimizer,
        checkpoints: Checkpoints,
        ranks: int,
        progress: Progress | None,
    ) -> None:
        self._job, self._workers, self._checkpoints, self._progress = job, workers, checkpoints, progress
        self._goal, self._effort = job.settings.target, job.settings.optimizer
        self._optimizer_name, self._ranks = optimizer.name, ranks
        self._descent = Descent(job, optimizer, self._evaluate)
        self._timings: dict[str, float] = defaultdict(float)
        self._began = time.monotonic() - (previous.seconds if previous else 0.0)
        self._history = list(previous.history) if previous else []
        self._evaluations = previous.evaluations if previous else 0

        self._status: Status | None = None
        self._next: Stage | None = None
        self._stage = previous.stage if previous else policy.first_stage(job.problem)
        self._solved: Job | None = None
        self._stop_requested, self._is_first_descent = False, True
        self._leaders: deque[Point] = deque(maxlen=policy.STALL_ITERATIONS + 1)  # of this descent's last iterations
        self._judge_from = self._reweigh_from = len(self._history)

        start = previous.iterate if previous else job.start()
        self._best = Best(job, workers, previous.coefficients if previous else start)
        self._leader = self._evaluate(start)  # the least merit of this stage

    def run(self) -> Record:
        while self._status is None:
            self._leaders.clear()
            self._leaders.append(self._leader)
            self._decide(self._leader)
            if self._status is None and self._next is None:
                with self._timed("optimizer"):
                    broke_down = self._descent.run(self._leader, self._on_iteration)
                if self._status is None and self._next is None:
                    self._recover(broke_down)
                self._is_first_descent = False
            if self._next is not None and self._status is None:
                self._enter(self._next)
        return self._finish()

    def record(self, status: Status = "running", score: Score | None = None) -> Record:
        self._best.settle()
        if self._solved is None:
            weights = self._stage.guard_scale * self._job.problem.guard_weights
            self._solved = self._job.updated(
                {"integrator.steps": self._stage.steps, "objective.guard_weights": weights}
            )
        return Record(
            request=self._job,
            job=self._solved,
            status=status,
            coefficients=self._best.coefficients,
            terms=self._best.terms,
            score=score,
            stage=self._stage,
            iterate=self._leader.coefficients,
            history=tuple(self._history),
            evaluations=self._evaluations,
            seconds=time.monotonic() - self._began,
            optimizer=self._optimizer_name,
            ranks=self._ranks,
            timings=dict(self._timings),
        )

    @contextmanager
    def _timed(self, activity: str) -> Iterator[None]:
        """Charge the time to the activity, less what was charged to others meanwhile."""
        started = time.monotonic() - sum(self._timings.values())
        yield
        self._timings[activity] += time.monotonic() - sum(self._timings.values()) - started

    def _evaluate(self, coefficients: RealArray) -> Point:
        with self._timed("evaluations"):
            point = self._workers.evaluate(coefficients)
        self._evaluations += 1
        self._stop_requested |= point.stop_requested
        self._best.offer(point)
        return point

    def _on_iteration(self, point: Point) -> bool:
        terms = point.terms
        row = Iteration(
            objective=terms.objective,
            discrete_infidelity=terms.discrete_infidelity,
            guard_penalty=terms.guard_penalty,
            tikhonov=terms.tikhonov,
            amplitude_penalty=point.amplitude_penalty,
            dual_infeasibility=self._descent.dual_infeasibility(point),
            seconds=time.monotonic() - self._began,
            evaluations=self._evaluations,
            steps=self._stage.steps,
            attempt=self._stage.attempt,
        )
        self._history.append(row)
        if point.merit < self._leader.merit:
            self._leader = point
        self._leaders.append(self._leader)
        if self._progress:
            self._progress(len(self._history), row)
        if self._checkpoints.is_due():
            with self._timed("checkpoints"):
                self._checkpoints.save(self.record)
        self._decide(point)
        return self._status is None and self._next is None and not self._is_stalled()

    def _is_stalled(self) -> bool:
        return self._effort.stop_at_goal and policy.is_stalled(self._leaders)

    def _decide(self, point: Point) -> None:
        """Whether the run, or the stage, ends at this point."""
        iterations = len(self._history)
        is_promising = point.terms.discrete_infidelity <= _JUDGING_MARGIN * self._goal.max_infidelity
        is_promising |= self._stage.guard_scale > 1 and iterations >= self._reweigh_from
        if self._stop_requested:
            self._status = "stopped"
        elif iterations >= self._effort.max_iterations:
            self._status = "missed"  # unless the last replay says otherwise
        elif is_promising and iterations >= self._judge_from and not self._best.has_met_goal:
            self._judge(point, is_stuck=False)

    def _judge(self, point: Point, is_stuck: bool) -> None:
        """Replay a point, and either accept it or remove the obstacles that show."""
        self._judge_from = len(self._history) + _JUDGING_PAUSE
        with self._timed("replays"):
            coefficients, terms, peak = self._best.admissible(point)
            is_spoilt = terms.discrete_infidelity > max(self._goal.max_infidelity, point.terms.discrete_infidelity)
            score = None if is_spoilt and not is_stuck else self._workers.score(coefficients)
        stage = policy.fitted_to_limit(self._stage, peak) if is_spoilt or is_stuck else self._stage
        if score is not None:
            self._best.note(coefficients, score)
            if score.meets(self._goal) and self._effort.stop_at_goal:
                self._best.take(coefficients)
                self._status = "met"
                return
            if self._job.settings.integrator.is_automatic:
                stage = policy.refined(stage, score.disagreement(terms, self._goal))
            if not self._best.has_met_goal and (is_stuck or len(self._history) >= self._reweigh_from):
                may_relax = is_stuck and self._effort.stop_at_goal and self._job.has_default_guard_weights
                stage = policy.reweighted(stage, terms, score, self._goal, may_relax)
        self._next = None if stage == self._stage else stage

    def _recover(self, broke_down: bool) -> None:
        """The optimiser has converged, failed or stalled. Take the first way on that there is, or end the run."""
        leader, is_stalled = self._leader, self._is_stalled()
        if broke_down and self._leaders[0].merit - leader.merit > 0.01 * abs(leader.merit):
            self._next = self._stage  # A line search failed, and a fresh memory often gets past that.
            return
        # After a remedy that led to no step, another could go round without end.
        if len(self._leaders) > 1 or self._is_first_descent:
            self._judge(leader, is_stuck=True)
        if self._next is not None or self._status is not None:
            return
        restart = policy.restarted(self._stage, self._job.problem)
        if is_stalled and not policy.is_hopeless(leader.terms, self._goal):
            self._next = self._stage
        elif self._effort.stop_at_goal and self._job.settings.start.kind == "auto" and restart != self._stage:
            self._next = restart
        else:
            self._status = "missed"

    def _enter(self, stage: Stage) -> None:
        is_restart = stage.attempt != self._stage.attempt
        self._change_stage(stage)
        self._leader = self._evaluate(self._job.start(stage.attempt) if is_restart else self._leader.coefficients)
        self._judge_from = len(self._history) + 1

    def _change_stage(self, stage: Stage) -> None:
        self._best.settle()
        before, self._stage, self._next = self._stage, stage, None
        self._workers.enter(stage)
        if stage.guard_scale != before.guard_scale:
            self._reweigh_from = len(self._history) + policy.GUARD_PATIENCE
        if (stage.steps, stage.guard_scale) != (before.steps, before.guard_scale):
            self._solved = None
            self._best.take(self._best.coefficients)

    def _finish(self) -> Record:
        if self._status == "stopped":  # A launcher may kill us within a second, so save before replaying.
            record = self.record("stopped")
            self._checkpoints.save(lambda: record)
            return replace(record, score=self._workers.score(record.coefficients))
        with self._timed("replays"):
            score = self._best.conclude()
        # The grid is left fine enough for whoever evaluates the result, or studies its Hessian.
        agreeing_steps(self._job, self._stage.steps, self._best.terms, score, self._move_to_grid)
        return self.record("met" if score.meets(self._goal) else "missed", score)

    def _move_to_grid(self, steps: int) -> Terms:
        with self._timed("evaluations"):
            self._change_stage(replace(self._stage, steps=steps))
        return self._best.terms
