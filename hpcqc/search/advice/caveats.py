"""What the user should know of a pulse's figures, and of what a search has done."""

import logging
from collections.abc import Iterator

from hpcqc.job.job import Job
from hpcqc.model.device.fitting import is_anharmonic
from hpcqc.model.device.ladders import MeasuredLadder
from hpcqc.problem.stage import Stage
from hpcqc.runtime.errors import NOTE
from hpcqc.search.results.record import Record
from hpcqc.search.verification.score import Score
from hpcqc.simulation.objective import Terms

_FILLED, _MUCH = 0.01, 0.1
_log = logging.getLogger(__name__)
IDLE_OPTIONS = "optimizer.options do not apply to Newton steps. Set optimizer.newton = false to use them throughout"


def warn_of_caveats(record: Record) -> None:
    if record.score is None:
        return
    request, stage = record.request, record.stage
    coarse = grid_warning(request, record.job.problem.steps, record.terms, record.score)
    if coarse and record.status != "stopped":  # The verdict is the replay's, so a pulse that is met needs no mending.
        _log.warning("%s", coarse, extra=NOTE if record.status == "met" else None)
    if caveat := level_caveat(request, record.score):
        _log.warning("%s", caveat)
    for note in (*_notes(request, stage), *_leakage(request, record.score)):
        _log.warning("%s", note, extra=NOTE)
    if has_idle_options(request) and record.status != "stopped" and all(row.newton for row in record.history):
        _log.warning("Newton steps left the optimiser nothing to do, and %s", IDLE_OPTIONS, extra=NOTE)


def has_idle_options(job: Job) -> bool:
    """Whether it has options that a search may never come to use."""
    return bool(job.settings.optimizer.options) and job.settings.optimizer.wants_newton


def _leakage(request: Job, score: Score) -> Iterator[str]:
    """A cavity, and the transmon that serves it, are meant to leave their essential levels."""
    qudits = request.device.qudits if request.device else ()
    is_unwanted = qudits and all(one.essential > 1 and is_anharmonic(one.ladder) for one in qudits)
    if is_unwanted and score.guard_population > _MUCH and request.settings.target.max_guard_population is None:
        yield (
            f"the guard levels fill to {score.guard_population:.0%} on the way, so the pulse relies on their "
            "frequencies and lifetimes. To forbid that, set target.max_guard_population"
        )


def _notes(request: Job, stage: Stage) -> Iterator[str]:
    if stage.guard_scale != 1:
        yield f"the search multiplied the leakage penalty by {stage.guard_scale:.3g}"
    if stage.is_refined:
        what = " and ".join(
            name for name, done in (("splines", stage.splines), ("carriers", stage.added_carriers)) if done
        )
        yield f"the default {what} were too few, so the search added more, as the result's job shows"
    if stage.is_lindblad:
        yield "the first-order estimate of decoherence was poor, so the search went on with the full equation"
    if stage.settled_goal:
        yield f"target.settle is on, so the best that the search could reach, {stage.settled_goal:g}, counts as met"
    if stage.is_laboratory:
        yield "the counter-rotating terms spoiled the goal, so the search went on in the laboratory frame"
    if any(stage.added_levels):
        added = ", ".join(f"{more} to qudit {k}" for k, more in enumerate(stage.added_levels) if more)
        yield f"the truncation was too low for this pulse, so the search added guard levels: {added}"
    qudits = request.device.qudits if request.device else ()
    if any(qudit.is_truncated and isinstance(qudit.ladder, MeasuredLadder) for qudit in qudits):
        yield "levels above the measured transitions were extrapolated, with the anharmonicity of the last two"


def grid_warning(job: Job, steps: int, terms: Terms, score: Score) -> str | None:
    """What to change, if the job's own grid disagrees with the replay."""
    if job.settings.integrator.is_automatic or score.disagreement(terms, job.settings.target) <= 1:
        return None
    other_scheme = ', or set integrator.scheme = "interaction"' if job.problem.scheme == "plain" else ""
    return (
        f"the grid of {steps:,} steps gives an infidelity of {terms.nominal:.3e}, but the "
        f"replay gives {score.modelled:.3e}, which is the true one. "
        f"Raise integrator.steps, or remove it for an automatic grid{other_scheme}"
    )


def level_caveat(job: Job, score: Score) -> str | None:
    """Where the figure with more levels could not be had, or rests on a guess."""
    system = job.settings.system
    if not score.is_finite:
        return "the replay gave no finite figure, so no goal counts as met. Check the units of the system and the pulse"
    if score.levels_converged is False:
        return (
            "the infidelity with more levels had not converged when the model reached its limits, so no goal counts as "
            "met. Lower the pulse's limit, or set system.more_levels = false to trust the levels given"
        )
    if job.device is None and system.more_levels and score.guard_population > _FILLED:
        return (
            f"the guard levels fill to {score.guard_population:.0%}, and custom matrices cannot be extended. If they "
            "are cut off from a larger system, check the pulse on that; if not, set system.more_levels = false"
        )
    return None
