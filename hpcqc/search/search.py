"""The way to the goal, as the root sees it: descend, judge by the replay, change the stage, descend again."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from hpcqc.arrays import RealArray
from hpcqc.discrete import Terms
from hpcqc.figures import Score, agreeing_steps
from hpcqc.job.job import Job
from hpcqc.model.peak import peak_amplitudes
from hpcqc.model.pulse import Pulse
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
        self._stop_requested = False
        self._merits: list[float] = []  # the least so far, at each iteration of this descent
        self._judge_from = self._guarded_at = len(self._history)
        self._met: RealArray | None = None

        start = previous.iterate if previous else job.start()
        self._best = Best(job.problem, workers, previous.coefficients if previous else start)
        self._leader = self._evaluate(start)  # the least merit of this stage

    def run(self) -> Record:
        while self._status is None:
            self._merits = [self._leader.merit]
            self._decide(self._leader)
            if self._status is None and self._next is None:
                with self._timed("optimizer"):
                    self._descent.run(self._leader, self._on_iteration)
                if self._status is None and self._next is None:
                    self._recover()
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

    def _score(self, coefficients: RealArray) -> Score:
        with self._timed("replays"):
            return self._workers.score(coefficients)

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
        self._merits.append(self._leader.merit)
        if self._progress:
            self._progress(len(self._history), row)
        if self._checkpoints.is_due():
            with self._timed("checkpoints"):
                self._checkpoints.save(self.record)
        self._decide(point)
        return self._status is None and self._next is None and not (self._is_far() and policy.is_stalled(self._merits))

    def _is_far(self) -> bool:
        far = self._leader.terms.discrete_infidelity > policy.FAR_FROM_GOAL * self._goal.max_infidelity
        return far and self._effort.stop_at_goal

    def _decide(self, point: Point) -> None:
        """Whether the run, or the stage, ends at this point."""
        iterations = len(self._history)
        is_promising = point.terms.discrete_infidelity <= _JUDGING_MARGIN * self._goal.max_infidelity
        is_promising |= self._stage.guard_scale > 1 and self._is_guard_weight_due()
        if self._stop_requested:
            self._status = "stopped"
        elif iterations >= self._effort.max_iterations:
            self._status = "missed"  # unless the last replay says otherwise
        elif is_promising and iterations >= self._judge_from and self._met is None:
            self._judge(point)

    def _judge(self, point: Point) -> None:
        """Replay a point, and either accept it or remove the first obstacle that shows."""
        self._judge_from = len(self._history) + _JUDGING_PAUSE
        with self._timed("replays"):
            coefficients, terms = self._best.admissible(point)
        if terms.discrete_infidelity > max(self._goal.max_infidelity, 1.1 * point.terms.discrete_infidelity):
            self._next = policy.stiffened(self._stage)
            return
        score = self._score(coefficients)
        if score.meets(self._goal):
            self._met = coefficients
            if self._effort.stop_at_goal:
                self._best.impose(coefficients, terms)
                self._status = "met"
                return
        if self._job.settings.integrator.is_automatic and (gap := score.disagreement(terms, self._goal)) > 1:
            self._next = policy.refined(self._stage, gap)
        elif self._met is None and self._is_guard_weight_due():
            self._next = policy.guarded(self._stage, score.meets_guard(self._goal))

    def _is_guard_weight_due(self) -> bool:
        return len(self._history) >= self._guarded_at + policy.GUARD_PATIENCE

    def _recover(self) -> None:
        """The optimiser has converged, failed or stalled. Find a way on, or end the run."""
        problem, leader = self._job.problem, self._leader
        is_converged = self._descent.dual_infeasibility(leader) <= self._effort.tolerance
        if not is_converged and not policy.is_stalled(self._merits) and leader.merit < 0.99 * self._merits[0]:
            self._next = self._stage  # A line search failed, and a fresh memory often gets past that.
            return
        if len(self._merits) > 1 or self._stage == policy.first_stage(problem):
            if problem.amplitude_limits is not None:
                peaks = peak_amplitudes(Pulse(problem.basis, leader.coefficients)) / problem.amplitude_limits
                self._next = policy.fitted_to_limit(self._stage, float(peaks.max()))
            if self._next is None and not self._is_far():
                self._guarded_at = -policy.GUARD_PATIENCE
                self._judge(leader)
        if self._next is None and self._status is None:
            if self._effort.stop_at_goal and self._job.settings.start.kind == "auto":
                self._next = policy.restarted(self._stage, problem)
            if self._next is None:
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
            self._guarded_at = len(self._history)
        if (stage.steps, stage.guard_scale) != (before.steps, before.guard_scale):
            self._solved = None
            self._best.impose(self._best.coefficients, self._workers.terms(self._best.coefficients))

    def _finish(self) -> Record:
        if self._status == "stopped":  # A launcher may kill us within a second, so save before replaying.
            self._checkpoints.save(lambda: self.record("stopped"))
        self._best.settle()
        score = self._score(self._best.coefficients)
        if not score.meets(self._goal) and self._met is not None:
            self._best.impose(self._met, self._workers.terms(self._met))
            score = self._score(self._met)
        if self._status == "stopped":
            return self.record("stopped", score)
        # The grid is left fine enough for whoever evaluates the result, or studies its Hessian.
        agreeing_steps(self._job, self._stage.steps, self._best.terms, score, self._move_to_grid)
        return self.record("met" if score.meets(self._goal) else "missed", score)

    def _move_to_grid(self, steps: int) -> Terms:
        with self._timed("evaluations"):
            self._change_stage(replace(self._stage, steps=steps))
        return self._best.terms
