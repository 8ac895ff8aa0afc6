"""The way to the goal, as the root sees it: descend, judge by the replay, change the stage, descend again."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

from hpcqc.problem.stage import Stage
from hpcqc.runtime.mpi.overdue import Abandoned
from hpcqc.runtime.mpi.stopping import Interrupted
from hpcqc.search.checkpoints import Checkpoints
from hpcqc.search.descents.newton import Newton
from hpcqc.search.descents.quasi_newton import QuasiNewton
from hpcqc.search.evaluator import Point
from hpcqc.search.judge import Judge
from hpcqc.search.results.record import Record, Status, is_gaining
from hpcqc.search.settling import may_settle, settled_goal
from hpcqc.search.stall import Pace
from hpcqc.search.state import SearchState
from hpcqc.search.stops import NOT_SWEPT, Standing, UnfinishedCheck, is_worth_replaying
from hpcqc.search.tactics import Tactics
from hpcqc.search.verification.score import agreeing_steps
from hpcqc.simulation.objective import Terms
from hpcqc.simulation.resources.forecast import check_seconds

_QUICK_SECONDS = 0.5  # A check that is forecast to take less is not worth a checkpoint.


class Search:
    """A run is a row of legs. Each descends in one stage, and ends in the next stage or in the run's status."""

    def __init__(self, state: SearchState, checkpoints: Checkpoints, tactics: Tactics, is_resumed: bool) -> None:
        self._state, self._checkpoints, self._tactics = state, checkpoints, tactics
        self._newton, self._quasi_newton = Newton(state), QuasiNewton(state)
        self._goal, self._effort = state.job.pursued, state.job.settings.optimizer
        self._judge = Judge(state)
        self._has_descended = False
        # However little time a resumed run has, it tries for one iteration more.
        self._fewest_iterations = state.journal.iterations + 1 if is_resumed else 0
        self._left_behind: Standing | None = None  # while the state is between two stages
        self._check_began: float | None = None  # while a check is running

    def run(self) -> Record:
        try:
            return self._run()
        except Interrupted as interruption:
            record = self._interrupted_record()
            self._checkpoints.save(lambda: record)
            if not isinstance(interruption, Abandoned):
                raise  # The compiler is still at work, so the process has to end.
            return record

    def unfinished_check(self) -> UnfinishedCheck | None:
        """The one that a stop has cut short, if it has."""
        if self._check_began is None:
            return None
        return UnfinishedCheck(self._check_seconds(), time.monotonic() - self._check_began)

    def _run(self) -> Record:
        while isinstance(outcome := self._decide(self._state.leader) or self._descend(), Stage):
            self._go_on(outcome)
        if outcome == "stopped":
            return self._leave()
        with self._checking():
            return self._conclude()

    def _go_on(self, stage: Stage) -> None:
        self._state.best.settle()
        self._left_behind = self._standing()
        self._state.go_on(stage)
        self._left_behind = None
        self._judge.wake()

    def _decide(self, point: Point) -> Status | Stage | None:
        """Whether the leg ends at this point."""
        journal = self._state.journal
        if self._state.stop_requested and journal.iterations >= self._fewest_iterations:
            return "stopped"
        if journal.iterations >= self._effort.max_iterations or self._tactics.gives_up(journal.history, point.terms):
            return "missed"  # unless the last replay says otherwise
        return self._rule(point, is_stuck=False) if self._judge.is_due(point) else None

    def _rule(self, point: Point, is_stuck: bool) -> Status | Stage | None:
        with self._checking():
            return self._judge.rule(point, is_stuck)

    @contextmanager
    def _checking(self) -> Iterator[None]:
        """A check may take far longer than the search did, so the pulse is saved first."""
        with ExitStack() as stack:
            if self._checkpoints.path and self._check_seconds() > _QUICK_SECONDS:
                with self._state.journal.timed("checkpoints"):
                    stack.enter_context(self._checkpoints.saved_before_check(self._state.record))
            self._check_began = time.monotonic()
            yield
            self._check_began = None

    def _check_seconds(self) -> float:
        state = self._state
        return check_seconds(state.solved, state.whole, state.evaluator.size())

    def _descend(self) -> Status | Stage:
        state, pace = self._state, Pace(self._state.leader)
        outcome: Status | Stage | None = None

        def proceed(point: Point) -> bool:
            nonlocal outcome
            pace.add(state.leader)
            if self._checkpoints.is_due():
                with state.journal.timed("checkpoints"):
                    self._checkpoints.save(state.record)
            outcome = self._decide(point)
            is_slow = pace.is_slow(self._goal) and self._judge.last_resort(state.leader, may_go_on=True) is not None
            return outcome is None and not (self._effort.stop_at_goal and (pace.is_stalled or is_slow))

        if self._newton.basis != state.solved.basis:
            self._newton = Newton(state)
        broke_down = (self._newton if state.stage.is_newton else self._quasi_newton).run(proceed)
        outcome = outcome or self._recover(pace, broke_down)
        self._has_descended = True
        return outcome

    def _recover(self, pace: Pace, broke_down: bool) -> Status | Stage:
        """The descent has converged, failed or stalled. Take the first way on that there is, or end the run."""
        state = self._state
        if state.stop_requested:
            return "stopped"
        if broke_down and pace.has_gained:
            return state.stage  # A line search failed, and a fresh memory often gets past that.
        may_judge = pace.has_moved or not self._has_descended  # Remedies that led to no step could go round for ever.
        return (may_judge and self._rule(state.leader, is_stuck=True)) or self._escape(pace)

    def _escape(self, pace: Pace) -> Status | Stage:
        """Where the replay shows nothing to correct: a last resort, the same stage again, or the end."""
        stage, leader = self._state.stage, self._state.leader
        is_settling = not stage.is_newton and may_settle(leader.terms, self._goal)  # `_conclude` then makes it met.
        goes_on = not is_settling and self._effort.stop_at_goal and pace.is_worth_waiting(self._goal)
        return self._judge.last_resort(leader, is_settling or goes_on) or (stage if goes_on else "missed")

    def _leave(self) -> Record:
        """A launcher may kill us within a second, so save first. The replay is abandoned unless it is quick."""
        record = self._state.record("stopped")
        self._checkpoints.save(lambda: record)
        if is_worth_replaying(self._state.whole, self._state.evaluator.size()):
            with suppress(Abandoned):
                return replace(record, score=self._state.evaluator.replayed(record.coefficients))
        return record

    def _standing(self) -> Standing:
        state = self._state
        best = state.best
        return Standing(
            state.stage, state.solved, state.whole, best.coefficients, best.terms, state.leader.coefficients
        )

    def _interrupted_record(self) -> Record:
        """What can be saved without another sweep."""
        state, standing = self._state, self._left_behind
        if standing is None:
            with suppress(Abandoned):
                return state.record("stopped")
            # A candidate for the best point passes the limits, and there was no time to sweep it once it was mended.
            standing = self._standing()
            if state.leader.merit < standing.terms.objective:
                mended = state.evaluator.within_limits(standing.iterate)[0]
                standing = standing._replace(coefficients=mended, terms=NOT_SWEPT)
        return standing.record(state.job, state.journal, state.evaluator.layout())

    def _conclude(self) -> Record:
        state = self._state

        def whole_terms() -> Terms:
            return state.whole_terms(state.best.coefficients, state.best.terms)

        def terms_on(steps: int) -> Terms:
            with state.journal.timed("evaluations"):
                state.enter(replace(state.stage, steps=steps))
            return whole_terms()

        with state.journal.timed("replays"):
            score = state.conclude()
        # The grid is left fine enough for whoever evaluates the result, or studies its Hessian.
        agreeing_steps(state.job, state.stage.steps, whole_terms(), score, terms_on)
        is_cut_short = state.journal.iterations >= self._effort.max_iterations and is_gaining(state.journal.history)
        if not is_cut_short and (goal := settled_goal(state.best.terms, score, self._goal)):
            state.enter(replace(state.stage, settled_goal=goal))
            score = replace(score, held_share=None)
        record = state.record("missed", score)
        return replace(record, status="met") if score.meets(record.job.settings.target) else record
