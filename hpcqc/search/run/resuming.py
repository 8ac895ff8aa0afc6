"""What an earlier run left in the output: whether it is of this job, and whether anything is left to do."""

import shlex
from pathlib import Path

from hpcqc.job.job import Job
from hpcqc.job.migration import CHANGED_DEFAULTS
from hpcqc.job.schema.keys import flatten, is_within
from hpcqc.problem.targets.function import function_of
from hpcqc.runtime.errors import InputError
from hpcqc.search.advice.misses import set_options
from hpcqc.search.results.record import Record
from hpcqc.search.results.result import has_every_figure
from hpcqc.search.results.store.result_file import load_record


def previous_record(path: Path, job: Job) -> Record | None:
    """The record in the file, or None if there is no file. A record of another problem is refused."""
    if not path.exists():
        return None
    record = load_record(path)
    if record.origin is not None:
        raise InputError(f"{path}: was written by `shortest`. Continue it with that, or name it as a job's start.file.")
    changed, _ = job.with_basis_of(record.request).differences(record.request)
    if changed:
        raise InputError(
            f"{path}: was made from a job with another {changed[0]}, which alters the problem. "
            f"{_how_to_match(record.request, changed)}, or write to another path, with start.file naming this result "
            "if it should be the start."
        )
    return record.with_function(function_of(job.problem.target))


def _how_to_match(stored: Job, changed: list[str]) -> str:
    """A job that names no model has changed its meaning, if an earlier release solved it."""
    values = flatten(stored.settings.tables())
    model = {key: value for key, value in values.items() if is_within(key, *CHANGED_DEFAULTS)}
    if changed[0] not in model and not is_within(changed[0], "system.circuit"):
        return "Undo that change"
    return f"To go on with its model, add {shlex.join(set_options(model))}"


def is_finished(previous: Record, job: Job) -> bool:
    """Whether running again would ask for nothing new."""
    if previous.status not in ("met", "missed"):
        return False
    is_met = previous.status == "met"
    if is_met and not has_every_figure(previous):
        return False
    _, changed_effort = job.differences(previous.request)
    if previous.stage.settled_goal and not changed_effort:
        return True
    if is_met and previous.score is not None:
        if job.settings.optimizer.stop_at_goal:
            return previous.score.meets(job.settings.target)
        if not previous.score.meets_more_levels(job.settings.target):
            return False
    return not changed_effort
