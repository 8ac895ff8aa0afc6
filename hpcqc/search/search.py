"""The way to the goal, as the root sees it: descend, judge by the replay, change the stage, descend again."""

from dataclasses import replace

from hpcqc.cluster.stopping import Stop
from hpcqc.objective.discrete import Terms
from hpcqc.objective.evaluator import Point
from hpcqc.objective.stage import Stage
from hpcqc.objective.verdict import agreeing_steps
from hpcqc.results.record import Record, Status
from hpcqc.search.checkpoints import Checkpoints
from hpcqc.search.course import Course
from hpcqc.search.descents.newton import Newton
from hpcqc.search.descents.quasi_newton import QuasiNewton
from hpcqc.search.judge import Judge
from hpcqc.search.schedule import Schedule
from hpcqc.search.settling import is_bearable, settled_goal
from hpcqc.search.stall import Pace, is_gaining, is_hopeless
from hpcqc.search.tactics import Tactics


class Search:
    """A run is a row of legs. Each descends in one stage, and ends in the next stage or in the run's status."""

    def __init__(self, course: Course, checkpoints: Checkpoints, stop: Stop, tactics: Tactics) -> None:
        self._course, self._checkpoints, self._stop, self._tactics = course, checkpoints, stop, tactics
        self._newton, self._quasi_newton = Newton(course), QuasiNewton(course)
        self._goal, self._effort = course.job.settings.target, course.job.settings.optimizer
        self._judge = Judge(course)
        self._has_descended = False

    def run(self) -> Record:
        while isinstance(outcome := self._decide(self._course.leader) or self._descend(), Stage):
            self._course.go_on(outcome)
            self._judge.wake()
        return self._conclude() if outcome == "met" or (outcome == "missed" and self._may_check()) else self._leave()

    def _decide(self, point: Point) -> Status | Stage | None:
        """Whether the leg ends at this point."""
        if self._course.stop_requested:
            return "stopped"
        journal = self._course.journal
        if journal.iterations >= self._effort.max_iterations or self._tactics.gives_up(journal.history, point.terms):
            return "missed"  # unless the last replay says otherwise
        if self._judge.is_due(point) and (outcome := self._rule(point, is_stuck=False)):
            return outcome
        schedule = Schedule(self._course.solved.problem, self._stop)
        return None if schedule.allows_iteration(point.sweep_seconds, self._course.stage.is_newton) else "stopped"

    def _rule(self, point: Point, is_stuck: bool) -> Status | Stage | None:
        return self._judge.rule(point, is_stuck) if self._may_check() else "stopped"

    def _may_check(self) -> bool:
        return Schedule(self._course.solved.problem, self._stop).allows_check(self._course.leader.sweep_seconds)

    def _descend(self) -> Status | Stage:
        course, pace = self._course, Pace(self._course.leader)
        outcome: Status | Stage | None = None

        def proceed(point: Point) -> bool:
            nonlocal outcome
            pace.add(course.leader)
            if self._checkpoints.is_due():
                with course.journal.timed("checkpoints"):
                    self._checkpoints.save(course.record)
            outcome = self._decide(point)
            is_slow = pace.is_slow(self._goal) and self._judge.last_resort(course.leader, may_go_on=True) is not None
            return outcome is None and not (self._effort.stop_at_goal and (pace.is_stalled or is_slow))

        if self._newton.basis != course.solved.problem.basis:
            self._newton = Newton(course)
        broke_down = (self._newton if course.stage.is_newton else self._quasi_newton).run(proceed)
        outcome = outcome or self._recover(pace, broke_down)
        self._has_descended = True
        return outcome

    def _recover(self, pace: Pace, broke_down: bool) -> Status | Stage:
        """The descent has converged, failed or stalled. Take the first way on that there is, or end the run."""
        course = self._course
        if course.stop_requested:
            return "stopped"
        if broke_down and pace.has_gained:
            return course.stage  # A line search failed, and a fresh memory often gets past that.
        # After a remedy that led to no step, another could go round without end.
        if (pace.has_moved or not self._has_descended) and (outcome := self._rule(course.leader, is_stuck=True)):
            return outcome
        if not course.stage.is_newton and is_bearable(course.leader.terms, self._goal):
            return self._judge.last_resort(course.leader, may_go_on=True) or "missed"  # until the goal is settled
        is_waiting = not is_hopeless(course.leader.terms, self._goal) if pace.is_stalled else pace.is_slow(self._goal)
        may_go_on = self._effort.stop_at_goal and is_waiting
        return self._judge.last_resort(course.leader, may_go_on) or (course.stage if may_go_on else "missed")

    def _leave(self) -> Record:
        """A launcher may kill us within a second, so save first, and replay only if there is time."""
        record = self._course.record("stopped")
        self._checkpoints.save(lambda: record)
        return (
            replace(record, score=self._course.evaluator.replayed(record.coefficients)) if self._may_check() else record
        )

    def _conclude(self) -> Record:
        course = self._course

        def terms_on(steps: int) -> Terms:
            with course.journal.timed("evaluations"):
                course.enter(replace(course.stage, steps=steps))
            return course.best.terms

        with course.journal.timed("replays"):
            score = course.best.conclude()
        # The grid is left fine enough for whoever evaluates the result, or studies its Hessian.
        if self._may_check():
            agreeing_steps(course.job, course.stage.steps, course.best.terms, score, terms_on)
        is_cut_short = course.journal.iterations >= self._effort.max_iterations and is_gaining(course.journal.history)
        if not is_cut_short and (goal := settled_goal(course.best.terms, score, self._goal)):
            course.enter(replace(course.stage, settled_goal=goal))
            score = replace(score, held_share=None)
        return course.record("met" if score.meets(course.solved.settings.target) else "missed", score)
