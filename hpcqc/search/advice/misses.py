"""The message after a miss: what was missed, and the commands to try."""

import itertools
import json
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hpcqc.job.job import Job
from hpcqc.model.device.parameters import described
from hpcqc.search.advice.causes import CAUSES, Strength
from hpcqc.search.results.record import Record
from hpcqc.search.verification.score import Score

_UNSAVED = Path("RESULT.h5")


def shortfall(job: Job, score: Score) -> str:
    """The words that say which figure misses the job's goal, and by how much."""
    goal = job.settings.target
    above = f"above {goal.max_infidelity:g}"
    is_within_goal = score.highest <= goal.max_infidelity and score.levels_converged is not False
    if is_within_goal and not score.meets_infidelity(goal):
        coherent = score.highest - score.losses
        return f"without losses the infidelity reaches {coherent:.2e}, above {goal.max_coherent_infidelity:g}"
    if not score.is_finite:
        return "the replay gives no finite figure"
    has_ranges = any(value for key, value in job.settings.robust if key != "members")
    if not score.meets_box(goal) and (has_ranges or score.largest <= goal.max_infidelity):
        worst = f"the worst device has {score.worst_infidelity:.2e}, {above}"
        if not score.held_share:
            return f"{worst}. The goal holds over no range at all: the nominal device has {score.infidelity:.2e}"
        box = job.problem.described((score.held_share,) * len(job.problem.box_of_devices))
        return f"{worst}. The goal holds over {score.held_share:.0%} of each range: {described(box)}"
    if score.infidelity > goal.max_infidelity:
        more = "" if score.infidelity_more_levels is None else f" ({score.infidelity_more_levels:.2e} with more levels)"
        return f"the infidelity is {score.infidelity:.2e}{more}, {above}"
    if score.largest > goal.max_infidelity:
        return f"the worst initial state has {score.largest:.2e}, {above}"
    if not score.meets_more_levels(goal):
        verdict = above if score.levels_converged else "and has not converged"
        infidelity = max(score.infidelity_more_levels or 0.0, score.worst_more_levels or 0.0)
        return f"with more levels the infidelity is {infidelity:.2e}, {verdict}"
    where = "" if score.worst_guard_population is None else " within the ranges"
    return f"the guard population{where} reaches {score.peak_guard_population:.2e}, above {goal.max_guard_population:g}"


def missed_advice(record: Record, path: Path | None) -> str:
    """What was missed, and the one or two things that the run points to, each with its command."""
    score = record.score
    assert score is not None
    lead = f"{path or _UNSAVED}: the goal is missed"
    if doubts := record.job.calibration.doubts:
        return "\n".join([f"{lead}: the fit leaves the device in doubt. The pulse for the best fit is saved.", *doubts])
    pieces = [piece for cause in CAUSES for piece in cause(record, score, record.request.settings)]
    founded = [piece for piece in pieces if piece.strength > Strength.GUESS]
    pieces = sorted(founded or pieces, key=lambda piece: -piece.strength)[:2]
    lines = [f"{piece.evidence}:\n  {command_for(record, path, piece.changes)}" for piece in pieces]
    return "\n".join([f"{lead}: {shortfall(record.job, score)}. The best pulse is saved.", *lines])


def _as_toml(value: Any) -> str:
    """The value in TOML, on one line."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}={_as_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(_as_toml, value)) + "]"
    return json.dumps(value)


def set_options(changes: Mapping[str, Any]) -> list[str]:
    """The words of a command line that make these changes."""
    words = []
    for key, value in changes.items():
        text = value if isinstance(value, str) else _as_toml(value)  # A string by itself needs no quotes.
        words += ["--set", f"{key}={text}"]
    return words


def command_for(record: Record, path: Path | None, changes: Mapping[str, Any], suffix: str = "next") -> str:
    """The shell command that goes on from a result with these changes. Any new result's name ends in the suffix."""
    source = path or _UNSAVED
    words = ["hpcqc", "optimize", _as_argument(source), *set_options(changes)]
    if record.origin is None and all(key.startswith("optimizer.") for key in changes):
        return shlex.join([*words, "--resume"])
    names = (source.with_stem(f"{source.stem}-{suffix}{number or ''}") for number in itertools.count())
    output = next(name for name in names if not name.exists())
    return shlex.join([*words, "-o", _as_argument(output)])


def _as_argument(path: Path) -> str:
    """The path, written so that it cannot pass for an option."""
    return f"./{path}" if str(path).startswith("-") else str(path)
