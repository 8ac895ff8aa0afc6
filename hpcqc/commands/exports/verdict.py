"""Whether what an export holds still meets the goal, by the checks that the result itself has passed."""

import logging
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from hpcqc.job.job import Job
from hpcqc.kernels.replay.drives import HeldDrive
from hpcqc.problem.signal import Signal
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray
from hpcqc.search.advice.misses import command_for, missed_advice, shortfall
from hpcqc.search.results.result import Result
from hpcqc.search.verification.checks import Checks
from hpcqc.search.verification.score import Score
from hpcqc.simulation.signals.mixed import Mixed

_log = logging.getLogger(__name__)


class Miss(NamedTuple):
    """Why an export misses the goal, and what to do about it."""

    reason: str  # one clause
    advice: str  # which ends with a command, on a line of its own

    def refusal(self) -> InputError:
        return InputError(f"nothing was written, since {self.reason}. --force writes it as it is. {self.advice}")

    def warn(self) -> None:
        _log.warning("written because of --force, although %s", self.reason)


@dataclass(frozen=True)
class Verdict:
    """The samples that an export holds, if any; their figures by JSON key; and why they miss the goal, if they do."""

    held: HeldDrive | None = None  # on the grid that all the lines' samples share
    figures: dict[str, Any] = field(default_factory=dict)
    miss: Miss | None = None
    unchecked: str | None = None  # why it is not known whether they meet the goal
    repeats: tuple[int, ...] = ()  # for how many of that grid's periods each line holds a sample, if any does for more

    @property
    def line_samples(self) -> list[ComplexArray]:
        """Each line's samples at its own rate."""
        assert self.held is not None
        repeats = self.repeats or (1,) * len(self.held.values)
        return [values[::count] for values, count in zip(self.held.values, repeats, strict=True)]


def miss_as_solved(result: Result) -> Miss | None:
    """Say why the result itself misses its goal, if it does. A stopped run is not replayed, which could take long."""
    if result.status == "met":
        return None
    if result.status != "missed":
        command = command_for(result.saved, result.path, {})
        return Miss(f"the search is {result.status}, and has not met the goal", f"Let it finish:\n  {command}")
    _headline, _, advice = missed_advice(result.record, result.path).partition("\n")
    if result.job.calibration.doubts:
        return Miss("the fit leaves the device in doubt", advice)
    return Miss(f"the result misses the goal: {_figure_at_fault(result.job, result.score)}", advice)


def miss_as_played(result: Result, score: Score, how: str, advice: str) -> Miss | None:
    """Say why an altered pulse with this score misses the goal, if it does. `how` names the alteration."""
    if score.meets(result.job.settings.target):
        return None
    return Miss(f"the pulse misses the goal {how}: {_figure_at_fault(result.job, score)}", advice)


def _figure_at_fault(job: Job, score: Score) -> str:
    """Return the shortfall's first sentence. The rest is about figures that an export does not compute."""
    return shortfall(job, score).partition(". ")[0]


def score_as_played(result: Result, job: Job, origin: Signal, ranks: Ranks) -> Score:
    """Score the result's pulse with `origin` at the start of the job's signal chain. Every rank calls this.

    Any free phases are held at the result's values, since those are what the export states.
    """
    problem = job.problem.fixed(result.score.figures())
    problem = replace(problem, signal=_with_origin(problem.signal, origin))
    return Checks(problem, result.job.settings.target, result.coefficients, ranks).verdict(is_stuck=False)


def _with_origin(signal: Signal, origin: Signal) -> Signal:
    if isinstance(signal, Mixed):
        return replace(signal, before=_with_origin(signal.before, origin))
    return origin
