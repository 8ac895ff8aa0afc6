"""The check of the goal: when a point is worth a replay, and what follows from the replay."""

from hpcqc.job.build.dynamics import rounded_up
from hpcqc.job.build.robust import untunable_charges
from hpcqc.job.job import Job
from hpcqc.job.schema.target import TargetTable
from hpcqc.problem.stage import Stage
from hpcqc.search.evaluator import Point
from hpcqc.search.remedies import remedies_for
from hpcqc.search.remedies.accuracy import is_ensemble_full, is_member
from hpcqc.search.remedies.remedy import Finding, Impasse
from hpcqc.search.results.record import Status
from hpcqc.search.state import SearchState
from hpcqc.search.verification.offset_charges import has_only_whole_charges
from hpcqc.search.verification.score import Score, room
from hpcqc.simulation.objective import Terms

_MARGIN = 0.9  # of the goal, which leaves room for the grid's error
_WORST_STATE_MARGIN = 0.98  # likewise, once a replay has shown how far the worst state is above the mean
_PAUSE_ITERATIONS = 10  # of the optimiser, after a verdict that changed nothing
_FIRST_GRID_ERROR = 0.03  # about the most infidelity that a first grid gives a perfect pulse
_BEYOND_LUCK = 1.5  # times the goal. What rounding costs differs by some 30% from one pulse to the next.
_BEYOND_LUCK_IN_FLUX = 10  # A flat top's samples all round the same way, so its cost differs far more.
_WORST_WORKING_INFIDELITY = 0.05  # Nobody would settle for a worse pulse.


class Judge:
    """Accepts a point, or shows the remedies what stands in its way."""

    def __init__(self, state: SearchState) -> None:
        self._state = state
        self._goal = state.job.pursued
        self._remedies = remedies_for(state.job)
        self._due = 0  # the first iteration that may be judged
        self._margin = _MARGIN

    def is_due(self, point: Point) -> bool:
        """Whether this iterate is worth a replay."""
        state = self._state
        if state.journal.iterations < self._due or state.best.has_met_goal:
            return False
        return self._has_cause(point) or self._may_be_solved(point)

    def _has_cause(self, point: Point) -> bool:
        """Whether the sweeps promise the goal, or a remedy asks for a replay."""
        stage = self._state.stage
        infidelity = point.terms.largest
        if stage.is_newton:  # The steps get where they head for.
            infidelity += point.terms.margin
        if infidelity <= self._margin * room(point.terms, self._goal):
            return True
        return any(remedy.wants_finding(stage, self._state.journal.iterations) for remedy in self._remedies)

    def _may_be_solved(self, point: Point) -> bool:
        """A given start that meets the goal is the answer, although the first grid may be too coarse to show it."""
        state = self._state
        is_given = state.job.settings.start.kind == "file" and state.journal.iterations == 0
        return is_given and point.terms.largest <= self._goal.max_infidelity + _FIRST_GRID_ERROR

    def wake(self) -> None:
        """After a change, judge again from the next iteration."""
        self._due = self._state.journal.iterations + 1

    def rule(self, point: Point, is_stuck: bool) -> Status | Stage | None:
        """Check the point. Returns the run's status, another stage, or None where the descent may as well go on."""
        state = self._state
        has_cause = is_stuck or self._has_cause(point)
        pause = _PAUSE_ITERATIONS if has_cause and not state.stage.is_newton else 1
        self._due = state.journal.iterations + pause
        with state.journal.timed("replays"):
            finding = self._examine(point, is_stuck)

        score = finding.score
        if score is not None and score.infidelity <= self._goal.max_infidelity < score.largest:
            # The sweeps see only the mean over the states.
            self._margin = min(_MARGIN, _WORST_STATE_MARGIN * score.infidelity / score.largest)

        # A wish for little leakage ends where the optimiser does, and one for a lower infidelity where the remedies do.
        stops_at_goal = state.job.settings.optimizer.stop_at_goal
        is_optimizer_done = is_stuck and not state.stage.is_newton and stops_at_goal
        goal = self._goal
        if is_optimizer_done:
            goal = goal.model_copy(update={"max_guard_population": state.job.settings.target.max_guard_population})

        if score is not None and stops_at_goal:
            if score.meets(goal):
                state.best.take(finding.coefficients)
                return "met"
            if _rounding_spoils(state.job, score) or _charge_spoils(state.job, state.stage, score):
                state.best.take(finding.coefficients)
                return "missed"  # No further search can help, since the pulse is not to blame.

        if has_cause:
            stage = state.stage
            for remedy in self._remedies:
                stage = remedy.correct(stage, finding)
            if stage != state.stage:
                return stage
        if is_optimizer_done and state.best.passable is not None:
            state.best.take(state.best.passable)
            return "met"
        return None

    def _examine(self, point: Point, is_stuck: bool) -> Finding:
        """Bring the point within the limits, and replay it unless that has spoilt it."""
        state = self._state
        coefficients, swept_terms, peak = state.best.admissible(point)
        is_spoilt = swept_terms.discrete_infidelity > max(self._goal.max_infidelity, point.terms.discrete_infidelity)
        score = None
        terms = swept_terms
        if is_stuck or not is_spoilt:
            score = state.evaluator.verdict(coefficients, is_stuck)
            state.best.note(coefficients, score)
            terms = state.whole_terms(coefficients, swept_terms)
        return Finding(
            coefficients=coefficients,
            terms=terms,
            score=score,
            basis_error=abs(terms.largest - swept_terms.largest),
            peak=peak,
            is_spoilt=is_spoilt,
            is_stuck=is_stuck,
            has_met_goal=state.best.has_met_goal,
            iterations=state.journal.iterations,
        )

    def last_resort(self, point: Point, may_go_on: bool) -> Stage | None:
        """The first other stage that a remedy offers to a descent that has ended at this point, if any does."""
        stage = self._state.stage
        impasse = Impasse(self._state.solved, point.coefficients, point.terms, may_go_on)
        for remedy in self._remedies:
            offered = remedy.escape(stage, impasse)
            if offered != stage:
                return offered
        return None


def _rounding_spoils(job: Job, score: Score) -> bool:
    """Whether only the converter's rounding misses the goal. The sweeps leave it out, so they cannot lower it."""
    if score.infidelity_unrounded is None:
        return False
    allowed = score.allowed(job.settings.target)
    rounding = score.largest - score.infidelity_unrounded
    beyond_luck = _BEYOND_LUCK_IN_FLUX if job.problem.is_flux.any() else _BEYOND_LUCK
    return score.infidelity_unrounded <= allowed and rounding > beyond_luck * (allowed - score.losses)


def _charge_spoils(job: Job, stage: Stage, score: Score) -> bool:
    """Whether the pulse's tones cannot follow some offset charges, or the ensemble has no room for all that matter."""
    problem = job.problem
    if score.meets_box(job.settings.target):
        return False
    if untunable_charges(problem):
        return True
    is_left_out = is_ensemble_full(stage, problem) and not is_member(score.worst_offsets, stage, problem)
    return is_left_out and has_only_whole_charges(problem)


def may_settle(terms: Terms, goal: TargetTable) -> bool:
    """Whether `target.settle` lets a pulse with these terms stand. With a loss, its own error has to be the lesser."""
    is_mostly_loss = not terms.loss or terms.largest <= terms.loss
    return bool(goal.settle) and is_mostly_loss and terms.largest <= terms.room(_loosest_goal(goal))


def settled_goal(terms: Terms, score: Score, goal: TargetTable) -> float:
    """The goal that this pulse meets, to take the place of one that it misses; or zero if the goal stays."""
    reached = score.highest
    if may_settle(terms, goal) and goal.max_infidelity < reached <= _loosest_goal(goal):
        return rounded_up(reached * (1 + 1e-6))
    return 0.0


def _loosest_goal(goal: TargetTable) -> float:
    """A floor of decoherence may have put the goal itself above what counts as a working pulse."""
    return max(_WORST_WORKING_INFIDELITY, 2 * goal.max_infidelity)
