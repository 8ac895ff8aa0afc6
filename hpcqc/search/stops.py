"""What a search saves when it has to give up the work in hand, and what it then tells the user."""

import logging
import math
from typing import NamedTuple

import numpy as np

from hpcqc.job.job import Job
from hpcqc.model.pulse.splines import Pulse
from hpcqc.problem.problem import Problem
from hpcqc.problem.stage import Stage
from hpcqc.runtime.errors import NOTE
from hpcqc.runtime.units import RealArray
from hpcqc.search.journal import Journal
from hpcqc.search.results.record import Record
from hpcqc.search.results.solved import as_solved
from hpcqc.simulation.objective import Terms
from hpcqc.simulation.resources.forecast import replay_seconds
from hpcqc.simulation.resources.layout import Layout

_log = logging.getLogger(__name__)

NOT_SWEPT = Terms(math.nan)
_START_SECONDS = 60.0  # for a resumed run to get to its check
_HOPELESS_SECONDS = 60.0  # as forecast, which may be ten times too much


class Standing(NamedTuple):
    """Where a search stands, in so far as that is known without another sweep."""

    stage: Stage
    swept: Problem
    whole: Problem
    coefficients: RealArray  # (D,) within every limit
    terms: Terms  # theirs, or NOT_SWEPT
    iterate: RealArray  # (D,)

    def record(self, job: Job, journal: Journal, layout: Layout) -> Record:
        return Record(
            request=job,
            job=as_solved(job, self.stage, self.whole),
            status="stopped",
            coefficients=self.coefficients,
            terms=self.terms,
            score=None,
            stage=self.stage,
            iterate=self.iterate,
            history=tuple(journal.history),
            evaluations=journal.evaluations,
            seconds=journal.seconds,
            optimizer=journal.optimizer,
            ranks=journal.ranks,
            states=self.swept.system.levels,
            layout=layout,
            timings=dict(journal.timings),
        )


def is_worth_replaying(problem: Problem, ranks: int) -> bool:
    """After a stop. On a large system, only to set up a replay that cannot end in time would take seconds."""
    return replay_seconds(problem, ranks) < _HOPELESS_SECONDS


def carried(pulse: Pulse, problem: Problem) -> RealArray:
    """(D,) in the problem's basis. A refined basis holds every pulse of the one before."""
    if pulse.basis == problem.basis:
        return pulse.coefficients
    return np.asarray(np.clip(problem.signal.fitted(pulse), *problem.bounds))


class UnfinishedCheck(NamedTuple):
    forecast_seconds: float
    spent_seconds: float

    @property
    def walltime(self) -> str:
        """To ask for, as H:M:S. The forecast is rough, so each try that fails at least doubles it."""
        seconds = max(self.forecast_seconds, 2 * self.spent_seconds) + _START_SECONDS
        hours, minutes = divmod(math.ceil(seconds / 60), 60)
        return f"{hours}:{minutes:02d}:00"


def note_lack_of_time(job: Job, check: UnfinishedCheck | None, is_stuck: bool) -> None:
    """After a stop by the wall time, where the same time again may take the run no further."""
    if check is not None:
        _log.warning(
            "%s: the check of the pulse did not fit into the wall time, and a resumed run begins it again. "
            "Give that run --walltime %s or more",
            job.name,
            check.walltime,
            extra=NOTE,
        )
    elif is_stuck:
        _log.warning(
            "%s: not one iteration fitted into the wall time, so a resumed run needs more time or more ranks. "
            "`hpcqc check` estimates the time of an iteration",
            job.name,
            extra=NOTE,
        )
