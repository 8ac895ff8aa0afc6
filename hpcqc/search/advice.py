"""What to tell the user about a finished run."""

import itertools
import json
import logging
import shlex
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from hpcqc.errors import NOTE
from hpcqc.job.job import Job
from hpcqc.job.levels import open_qudits
from hpcqc.model.parameters import described
from hpcqc.objective.stage import Stage
from hpcqc.objective.verdict import Score, grid_warning, level_caveat
from hpcqc.results.record import Record
from hpcqc.search.remedies import remedies_for

_log = logging.getLogger(__name__)
IDLE_OPTIONS = "optimizer.options do not apply to Newton steps. Set optimizer.newton = false to use them throughout"


def warn_of_caveats(record: Record) -> None:
    if record.score is None:
        return
    request, stage = record.request, record.stage
    coarse = grid_warning(request, record.job.problem.steps, record.terms, record.score)
    for warning in filter(None, [record.status != "stopped" and coarse, level_caveat(request, record.score)]):
        _log.warning("%s", warning)
    for note in _notes(request, stage):
        _log.warning("%s", note, extra=NOTE)
    if has_idle_options(request) and record.status != "stopped" and all(row.newton for row in record.history):
        _log.warning("Newton steps left the optimiser nothing to do, and %s", IDLE_OPTIONS, extra=NOTE)


def has_idle_options(job: Job) -> bool:
    """Whether it has options that a search may never come to use."""
    return bool(job.settings.optimizer.options) and job.settings.optimizer.wants_newton


def _notes(request: Job, stage: Stage) -> Iterator[str]:
    if stage.guard_scale != 1:
        yield f"the search multiplied the guard weights by {stage.guard_scale:.3g}, as the result's job shows"
    if stage.is_refined:
        what = " and ".join(
            name for name, done in (("splines", stage.splines), ("carriers", stage.added_carriers)) if done
        )
        yield f"the search stalled on the default {what}, and added more, as the result's job shows"
    if stage.is_lindblad:
        yield "the first-order loss was too far from the replay's, so the search went on with the full equation"
    if stage.settled_goal:
        yield f"the job gave no goal, so the search went on until it stalled, and settled for {stage.settled_goal:g}"
    if any(stage.added_levels):
        added = ", ".join(map(str, stage.added_levels))
        yield f"the goal did not hold with more levels, so the search added {added}, as the result's system.guard shows"
    if request.settings.system.transitions_ghz and open_qudits(request):
        yield "levels above the measured transitions were extrapolated, with the anharmonicity of the last two"


def _shortfall(job: Job, score: Score) -> str:
    goal = job.settings.target
    above = f"above {goal.max_infidelity:g}" + (", and the search did not settle for it" if goal.settle else "")
    if not score.is_finite:
        return "the replay gives no finite figure"
    if not score.meets_box(goal):
        box = job.problem.described((score.held_share or 0.0,) * len(job.problem.box_of_devices))
        held = f"{score.held_share:.0%} of each range: {described(box)}" if score.held_share else ""
        nominal = f"no range at all: the nominal device has {score.infidelity:.2e}"
        return f"the worst device has {score.worst_infidelity:.2e}, {above}. The goal holds over {held or nominal}"
    if score.infidelity > goal.max_infidelity:
        more = "" if score.infidelity_more_levels is None else f" ({score.infidelity_more_levels:.2e} with more levels)"
        return f"the infidelity is {score.infidelity:.2e}{more}, {above}"
    if score.largest > goal.max_infidelity:
        return f"the worst initial state has {score.largest:.2e}, {above}"
    if not score.meets_more_levels(goal):
        verdict = above if score.levels_converged else "and has not converged"
        infidelity = max(score.infidelity_more_levels or 0.0, score.worst_more_levels or 0.0)
        return f"with more levels the infidelity is {infidelity:.2e}, {verdict}"
    return f"the guard population is {score.guard_population:.2e}, above {goal.max_guard_population:g}"


def missed_advice(record: Record, path: Path | None) -> str:
    """What was missed, and the one or two things that the run points to, each with its command."""
    score = record.score
    assert score is not None
    pieces = [piece for remedy in remedies_for(record.request) for piece in remedy.advice(record, score)]
    pieces = sorted(pieces, key=lambda piece: -piece.strength)[:2]
    if pieces and pieces[0].strength > 1:
        pieces = [piece for piece in pieces if piece.strength > 1]
    lines = [f"{piece.evidence}:\n  {command_for(record, path, piece.changes)}" for piece in pieces]
    return "\n".join([f"{_shortfall(record.job, score)}. The best pulse is saved.", *lines])


def command_for(record: Record, path: Path | None, changes: Mapping[str, Any], suffix: str = "next") -> str:
    """One that goes on from a result with these changes, for a shell."""
    source = path or Path("RESULT.h5")
    names = (source.with_stem(f"{source.stem}-{suffix}{number or ''}") for number in itertools.count())
    output = next(name for name in names if not name.exists())
    named, new = (f"./{one}" if str(one).startswith("-") else str(one) for one in (source, output))
    texts = (
        value if isinstance(value, str) else json.dumps(value, separators=(",", ":")) for value in changes.values()
    )
    sets = [word for key, text in zip(changes, texts, strict=True) for word in ("--set", f"{key}={text}")]
    is_resumed = record.origin is None and all(key.startswith("optimizer.") for key in changes)
    return shlex.join(["hpcqc", "optimize", named, *sets, *(["--resume"] if is_resumed else ["-o", new])])
