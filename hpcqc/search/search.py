"""The way to the goal, as the root sees it: descend, judge by the replay, change the stage, descend again."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import TypeAlias

from hpcqc.problem.problem import Problem
from hpcqc.problem.stage import Stage
from hpcqc.runtime.mpi.overdue import Abandoned
from hpcqc.runtime.mpi.stopping import Interrupted
from hpcqc.search.checkpoints import Checkpoints
from hpcqc.search.descents.newton import Newton
from hpcqc.search.descents.quasi_newton import QuasiNewton
from hpcqc.search.evaluator import Point
from hpcqc.search.judge import Judge, may_settle, settled_goal
from hpcqc.search.results.record import Iteration, Record, Status, is_gaining
from hpcqc.search.stall import Pace
from hpcqc.search.state import NOT_SWEPT, SearchState, Snapshot
from hpcqc.search.verification.score import agreeing_steps
from hpcqc.simulation.objective import Terms
from hpcqc.simulation.resources.forecast import check_seconds, replay_seconds

# A descent ends in the stage for the next one, or in the status of the whole run.
Outcome: TypeAlias = Stage | Status

_QUICK_SECONDS = 0.5  # A check that is forecast to take less is not worth a checkpoint.
_HOPELESS_SECONDS = 60.0  # of a replay after a stop, as forecast, which may be ten times too much


class Tactics:
    """What a study may decide for each of its searches. `optimize` begins at the defaults, and never gives up early."""

    saves_result = True  # at the end, beside the checkpoints on the way

    def opening(self, stage: Stage) -> Stage:
        """The stage that a new run begins in. A resumed one goes on in its own."""
        return stage

    def gives_up(self, history: Sequence[Iteration], terms: Terms) -> bool:
        """Whether the run ends here, as missed, at an iterate with these terms."""
        return False


class Search:
    """A run is a sequence of descents, each in one stage."""

    def __init__(self, state: SearchState, checkpoints: Checkpoints, tactics: Tactics, is_resumed: bool) -> None:
        self._state = state
        self._checkpoints = checkpoints
        self._tactics = tactics
        self._goal = state.job.pursued
        self._effort = state.job.settings.optimizer
        self._newton = Newton(state)
        self._quasi_newton = QuasiNewton(state)
        self._judge = Judge(state)
        # However little time a resumed run has, it tries for one iteration more.
        self._fewest_iterations = state.journal.iterations + 1 if is_resumed else 0
        self._has_descended = False
        self._pace = Pace(state.leader)  # of the current descent
        self._outcome: Outcome | None = None  # of the current descent, once an iterate has decided it
        self._before_change: Snapshot | None = None  # while the state is between two stages
        self._check_began: float | None = None  # while a check is running

    def run(self) -> Record:
        """Search until the goal is met or missed, or a stop comes."""
        try:
            outcome = self._next_outcome()
            while isinstance(outcome, Stage):
                self._change_stage(outcome)
                outcome = self._next_outcome()
            if outcome == "stopped":
                return self._leave()
            with self._checking():
                return self._conclude()
        except Interrupted as interruption:
            record = self._interrupted_record()
            self._checkpoints.save(record)
            if not isinstance(interruption, Abandoned):
                raise  # The compiler is still at work, so the process has to end.
            return record

    def _next_outcome(self) -> Outcome:
        """Descend in the current stage, unless its first point decides the outcome already."""
        state = self._state
        if outcome := self._outcome_at(state.leader):
            return outcome

        self._pace = Pace(state.leader)
        self._outcome = None
        if self._newton.basis != state.solved.basis:
            self._newton = Newton(state)
        descent = self._newton if state.stage.is_newton else self._quasi_newton
        broke_down = descent.run(self._on_iterate)
        outcome = self._outcome or self._outcome_when_stuck(broke_down)
        self._has_descended = True
        return outcome

    def _on_iterate(self, point: Point) -> bool:
        """The descent calls this after each iteration, and goes on if it returns True."""
        state = self._state
        self._pace.add(state.leader)
        if self._checkpoints.is_due():
            with state.journal.timed("checkpoints"):
                self._checkpoints.save_state(state)

        self._outcome = self._outcome_at(point)
        if self._outcome is not None:
            return False
        if not self._effort.stop_at_goal:
            return True
        if self._pace.is_stalled:
            return False
        if self._pace.is_slow(self._goal):  # It is worth ending only if a remedy offers something better.
            return self._judge.last_resort(state.leader, may_go_on=True) is None
        return True

    def _outcome_at(self, point: Point) -> Outcome | None:
        """The outcome that this iterate decides, or None if the descent goes on."""
        journal = self._state.journal
        if self._state.stop_requested and journal.iterations >= self._fewest_iterations:
            return "stopped"
        if journal.iterations >= self._effort.max_iterations or self._tactics.gives_up(journal.history, point.terms):
            return "missed"  # unless the last replay says otherwise
        if not self._judge.is_due(point):
            return None
        with self._checking():
            return self._judge.rule(point, is_stuck=False)

    def _outcome_when_stuck(self, broke_down: bool) -> Outcome:
        """The descent has converged, failed or stalled. Take the first way on that there is, or end the run."""
        state, pace = self._state, self._pace
        if state.stop_requested:
            return "stopped"
        if broke_down and pace.has_gained:
            return state.stage  # A line search failed, and a fresh memory often gets past that.

        if pace.has_moved or not self._has_descended:  # Remedies that led to no step could go round for ever.
            with self._checking():
                outcome = self._judge.rule(state.leader, is_stuck=True)
            if outcome is not None:
                return outcome

        # The replay shows nothing to correct. A run that settles ends as missed here, and `_conclude` makes it met.
        is_settling = not state.stage.is_newton and may_settle(state.leader.terms, self._goal)
        goes_on = not is_settling and self._effort.stop_at_goal and pace.is_worth_waiting(self._goal)
        if stage := self._judge.last_resort(state.leader, may_go_on=is_settling or goes_on):
            return stage
        return state.stage if goes_on else "missed"

    def _change_stage(self, stage: Stage) -> None:
        self._state.best.settle()
        self._before_change = self._state.snapshot()
        self._state.go_on(stage)
        self._before_change = None
        self._judge.wake()

    def _conclude(self) -> Record:
        """The record of a run that has ended. Only the best point's score decides whether the goal is met."""
        state = self._state
        with state.journal.timed("replays"):
            score = state.conclude()
        # The grid is left fine enough for whoever evaluates the result, or studies its Hessian.
        agreeing_steps(state.job, state.stage.steps, state.best_whole_terms(), score, state.regrid)

        is_cut_short = state.journal.iterations >= self._effort.max_iterations and is_gaining(state.journal.history)
        if not is_cut_short and (goal := settled_goal(state.best.terms, score, self._goal)):
            state.enter(replace(state.stage, settled_goal=goal))
            score = replace(score, held_share=None)
        record = state.record("missed", score)
        return replace(record, status="met") if score.meets(record.job.settings.target) else record

    def _leave(self) -> Record:
        """The record of a stopped run. A launcher may kill us within a second, so it is saved before any replay."""
        state = self._state
        record = state.record("stopped")
        self._checkpoints.save(record)
        if is_worth_replaying(state.whole, state.evaluator.size()):
            with suppress(Abandoned):
                return replace(record, score=state.evaluator.replayed(record.coefficients))
        return record

    def _interrupted_record(self) -> Record:
        """The record of a run whose work in hand was given up, as far as it can be had without another sweep."""
        state = self._state
        snapshot = self._before_change
        if snapshot is None:
            with suppress(Abandoned):
                return state.record("stopped")
            # A candidate for the best point passes the limits, and there was no time to sweep it once it was mended.
            snapshot = state.snapshot()
            if state.leader.merit < snapshot.terms.objective:
                mended, _ = state.evaluator.within_limits(snapshot.iterate)
                snapshot = snapshot._replace(coefficients=mended, terms=NOT_SWEPT)
        return snapshot.record(state.job, state.journal, state.evaluator.layout())

    @contextmanager
    def _checking(self) -> Iterator[None]:
        """Surround a check of the pulse. That may take far longer than the search did, so the pulse is saved first."""
        with ExitStack() as stack:
            if self._checkpoints.path and self._forecast_check_seconds() > _QUICK_SECONDS:
                with self._state.journal.timed("checkpoints"):
                    self._checkpoints.save_state(self._state)
                stack.enter_context(self._checkpoints.announcing_long_check())
            self._check_began = time.monotonic()
            yield
            self._check_began = None

    def _forecast_check_seconds(self) -> float:
        state = self._state
        return check_seconds(state.solved, state.whole, state.evaluator.size())

    def unfinished_check_seconds(self) -> float | None:
        """The time to allow for the check that a stop has cut short, or None if none was running.

        The forecast is rough, so each try that fails at least doubles the time.
        """
        if self._check_began is None:
            return None
        return max(self._forecast_check_seconds(), 2 * (time.monotonic() - self._check_began))


def is_worth_replaying(problem: Problem, ranks: int) -> bool:
    """Whether to try a replay after a stop. On a large system, only to set up a hopeless one would take seconds."""
    return replay_seconds(problem, ranks) < _HOPELESS_SECONDS
