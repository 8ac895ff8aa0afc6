"""What the user should know of a pulse's figures, and of what a search has done."""

import logging
import math
from collections.abc import Iterator

from hpcqc.job.job import Job
from hpcqc.model.device.fitting import is_anharmonic
from hpcqc.model.device.ladders import MeasuredLadder
from hpcqc.problem.stage import Stage
from hpcqc.runtime.errors import NOTE
from hpcqc.search.results.record import Record
from hpcqc.search.verification.score import Score
from hpcqc.simulation.objective import Terms

_log = logging.getLogger(__name__)

IDLE_OPTIONS = "optimizer.options do not apply to Newton steps. Set optimizer.newton = false to use them throughout"


def warn_of_caveats(record: Record) -> None:
    """Log the warnings and notes that go with a finished or stopped run."""
    if record.score is None:
        return
    request = record.request
    has_ended = record.status != "stopped"
    coarse = grid_warning(request, record.job.problem.steps, record.terms, record.score)
    if coarse and has_ended:  # The verdict is the replay's, so a pulse that is met needs no mending.
        _log.warning("%s", coarse, extra=NOTE if record.status == "met" else None)
    if caveat := level_caveat(request, record.score):
        _log.warning("%s", caveat)
    if caveat := leftover_caveat(request, record.score):
        _log.warning("%s", caveat)
    for note in (*_changes_by_search(record.stage), *_assumptions(request, record.score)):
        _log.warning("%s", note, extra=NOTE)
    if has_ended and has_idle_options(request) and all(row.newton for row in record.history):
        _log.warning("Newton steps left the optimiser nothing to do, and %s", IDLE_OPTIONS, extra=NOTE)


def has_idle_options(job: Job) -> bool:
    """Whether the job has options for the optimiser, which a search may never come to use."""
    return bool(job.settings.optimizer.options) and job.settings.optimizer.wants_newton


def _changes_by_search(stage: Stage) -> Iterator[str]:
    if stage.guard_scale != 1:
        yield f"the search multiplied the leakage penalty by {stage.guard_scale:.3g}"
    if stage.is_refined:
        additions = {"splines": stage.splines, "carriers": stage.added_carriers}
        refined = " and ".join(name for name, added in additions.items() if added)
        yield f"the default {refined} were too few, so the search added more, as the result's job shows"
    if stage.is_lindblad:
        yield "the first-order estimate of decoherence was poor, so the search went on with the full equation"
    if stage.settled_goal:
        yield f"target.settle is on, so the best that the search could reach, {stage.settled_goal:g}, counts as met"
    if stage.is_laboratory:
        yield "the counter-rotating terms spoiled the goal, so the search went on in the laboratory frame"
    if any(stage.added_levels):
        levels = ", ".join(f"{more} to qudit {k}" for k, more in enumerate(stage.added_levels) if more)
        yield f"the truncation was too low for this pulse, so the search added guard levels: {levels}"


def _assumptions(request: Job, score: Score) -> Iterator[str]:
    """Notes on what the pulse takes for granted about the guard levels."""
    if request.device is None:
        return
    qudits = request.device.qudits
    if any(qudit.is_truncated and isinstance(qudit.ladder, MeasuredLadder) for qudit in qudits):
        yield "levels above the measured transitions were extrapolated, with the anharmonicity of the last two"
    # A cavity, and the transmon that serves it, are meant to leave their essential levels.
    is_unwanted = all(qudit.essential > 1 and is_anharmonic(qudit.ladder) for qudit in qudits)
    is_by_way_of_guard = request.device.squid_lines and request.device.exchange  # A flux makes a CZ by way of level 2.
    is_left_open = request.settings.target.max_guard_population is None
    if is_unwanted and is_left_open and not is_by_way_of_guard and score.guard_population > 0.1:
        yield (
            f"the guard levels fill to {score.guard_population:.0%} on the way, so the pulse relies on their "
            "frequencies and lifetimes. To forbid that, set target.max_guard_population"
        )


def grid_warning(job: Job, steps: int, terms: Terms, score: Score) -> str | None:
    """A message that says what to change, if the job's own grid disagrees with the replay."""
    if job.settings.integrator.is_automatic or score.disagreement(terms, job.settings.target) <= 1:
        return None
    other_scheme = ', or set integrator.scheme = "interaction"' if job.problem.scheme == "plain" else ""
    return (
        f"the grid of {steps:,} steps gives an infidelity of {terms.nominal:.3e}, but the "
        f"replay gives {score.modelled:.3e}, which is the true one. "
        f"Raise integrator.steps, or remove it for an automatic grid{other_scheme}"
    )


def level_caveat(job: Job, score: Score) -> str | None:
    """A message if the figure with more levels could not be had, or rests on a guess."""
    system = job.settings.system
    if not score.is_finite:
        return "the replay gave no finite figure, so no goal counts as met. Check the units of the system and the pulse"
    if score.levels_converged is False:
        return (
            "the infidelity with more levels had not converged when the model reached its limits, so no goal counts as "
            "met. Lower the pulse's limit, or set system.more_levels = false to trust the levels given"
        )
    if job.device is None and system.more_levels and score.guard_population > 0.01:
        return (
            f"the guard levels fill to {score.guard_population:.0%}, and custom matrices cannot be extended. If they "
            "are cut off from a larger system, check the pulse on that; if not, set system.more_levels = false"
        )
    return None


def leftover_caveat(job: Job, score: Score) -> str | None:
    """A message if the flux that outlasts the gate turns a qubit by more than the goal would allow of the gate."""
    phase = score.leftover_phase_rad
    if phase is None or (phase / 2) ** 2 <= job.settings.target.max_infidelity:
        return None
    return (
        f"the lines are still settling when the gate ends, by up to {score.leftover_flux:.1e} flux quanta. No "
        f"infidelity includes that, and it goes on to turn a qubit by {phase:.2g} rad. Undo that phase in later gates, "
        "or let the generator's own filter take out the slow terms, and remove them from the job"
    )


def note_unfinished_check(job: Job, check_seconds: float) -> None:
    """Say how much wall time to ask for, after a check of about so many seconds did not fit into it."""
    minutes = math.ceil(check_seconds / 60) + 1  # A resumed run needs the extra minute to get to its check.
    _log.warning(
        "%s: the check of the pulse did not fit into the wall time, and a resumed run begins it again. "
        "Give that run --walltime %d:%02d:00 or more",
        job.name,
        *divmod(minutes, 60),
        extra=NOTE,
    )


def note_no_iteration(job: Job) -> None:
    """Say that the same wall time again would take the run no further."""
    _log.warning(
        "%s: not one iteration fitted into the wall time, so a resumed run needs more time or more ranks. "
        "`hpcqc check` estimates the time of an iteration",
        job.name,
        extra=NOTE,
    )
