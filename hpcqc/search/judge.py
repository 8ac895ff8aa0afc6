"""The check of the goal: when a point is worth a replay, and what the replay then shows."""

from hpcqc.problem.stage import Stage
from hpcqc.search.dead_ends import is_dead_end
from hpcqc.search.evaluator import Point
from hpcqc.search.remedies import remedies_for
from hpcqc.search.remedies.remedy import Finding, Impasse
from hpcqc.search.results.record import Status
from hpcqc.search.state import SearchState
from hpcqc.search.verification.score import room

_MARGIN = 0.9  # of the goal, which leaves room for the grid's error
_WORST_MARGIN = 0.98  # likewise, for the worst state, once a replay has shown how far that is above the mean
_PAUSE = 10  # of the optimiser's iterations, after a verdict that changed nothing
_NEAR = 0.03  # about the most that a first grid makes of a pulse that is perfect


class Judge:
    """Accepts a point, or shows the remedies what stands in its way."""

    def __init__(self, state: SearchState) -> None:
        self._state, self._goal = state, state.job.pursued
        self._remedies = remedies_for(state.job)
        self._due = 0  # the first iteration that may be judged
        self._margin = _MARGIN

    def is_due(self, point: Point) -> bool:
        state, iterations = self._state, self._state.journal.iterations
        if iterations < self._due or state.best.has_met_goal:
            return False
        return self._has_cause(point) or self._may_be_solved(point)

    def _has_cause(self, point: Point) -> bool:
        stage, iterations = self._state.stage, self._state.journal.iterations
        distance = point.terms.largest + point.terms.margin * stage.is_newton  # Newton steps get where they head for.
        is_promising = distance <= self._margin * room(point.terms, self._goal)
        return is_promising or any(remedy.wants_finding(stage, iterations) for remedy in self._remedies)

    def _may_be_solved(self, point: Point) -> bool:
        """A given start that meets the goal is the answer, although the first grid may be too coarse to show it."""
        state = self._state
        is_given = state.job.settings.start.kind == "file" and state.journal.iterations == 0
        return is_given and point.terms.largest <= self._goal.max_infidelity + _NEAR

    def wake(self) -> None:
        """After a change, judge again from the next iteration."""
        self._due = self._state.journal.iterations + 1

    def rule(self, point: Point, is_stuck: bool) -> Status | Stage | None:
        """The end of the run, another stage, or nothing where the descent may as well go on."""
        state = self._state
        has_cause = is_stuck or self._has_cause(point)
        self._due = state.journal.iterations + (_PAUSE if has_cause and not state.stage.is_newton else 1)
        with state.journal.timed("replays"):
            finding = self._examine(point, is_stuck)
        if (score := finding.score) and score.infidelity <= self._goal.max_infidelity < score.largest:
            self._margin = min(_MARGIN, _WORST_MARGIN * score.infidelity / score.largest)  # The sweeps see the mean.
        stops_at_goal, goal = state.job.settings.optimizer.stop_at_goal, self._goal
        # A wish for little leakage ends where the optimiser does, and one for a lower infidelity where the remedies do.
        is_spent = is_stuck and not state.stage.is_newton and stops_at_goal
        if is_spent:
            goal = goal.model_copy(update={"max_guard_population": state.job.settings.target.max_guard_population})
        if finding.score and finding.score.meets(goal) and stops_at_goal:
            state.best.take(finding.coefficients)
            return "met"
        if finding.score and stops_at_goal and is_dead_end(state.job, state.stage, finding.score):
            state.best.take(finding.coefficients)
            return "missed"
        stage = state.stage
        for remedy in self._remedies if has_cause else ():
            stage = remedy.correct(stage, finding)
        if stage != state.stage:
            return stage
        if is_spent and state.best.passable is not None:
            state.best.take(state.best.passable)
            return "met"
        return None

    def last_resort(self, point: Point, may_go_on: bool) -> Stage | None:
        stage, impasse = self._state.stage, Impasse(self._state.solved, point.coefficients, point.terms, may_go_on)
        return next((other for remedy in self._remedies if (other := remedy.escape(stage, impasse)) != stage), None)

    def _examine(self, point: Point, is_stuck: bool) -> Finding:
        state = self._state
        coefficients, terms, peak = state.best.admissible(point)
        is_spoilt = terms.discrete_infidelity > max(self._goal.max_infidelity, point.terms.discrete_infidelity)
        score = None if is_spoilt and not is_stuck else state.evaluator.verdict(coefficients, is_stuck)
        if score is not None:
            state.best.note(coefficients, score)
        whole, met = terms if score is None else state.whole_terms(coefficients, terms), state.best.has_met_goal
        basis_error = abs(whole.largest - terms.largest)
        return Finding(
            coefficients, whole, score, basis_error, peak, is_spoilt, is_stuck, met, state.journal.iterations
        )
