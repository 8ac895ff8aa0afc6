"""An optimised pulse and its figures."""

import logging
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from hpcqc.cluster.ranks import Ranks
from hpcqc.errors import InputError
from hpcqc.files.atomic import followed, require_usable
from hpcqc.job.levels import open_qudits
from hpcqc.model.pulse import Pulse
from hpcqc.objective.checks import Checks
from hpcqc.results.record import Iteration, Record
from hpcqc.results.store.claim import claimed
from hpcqc.results.store.result_file import load_record, save_result

_log = logging.getLogger(__name__)


class Result:
    """What `optimize` returns and `load` reads. Frequencies and coefficients are in rad/ns.

    `pulse(times_ns)` gives p + iq as (C, len(times_ns)), and zero outside the gate's duration. `job` is the job
    as solved, with the final grid and guard weights. `history` maps each column's name to its values.
    """

    def __init__(self, record: Record, path: Path | None = None) -> None:
        record = with_every_figure(record, Ranks.alone())
        score = record.score
        assert score is not None
        self.path = path
        self.job = record.job
        is_overturned = record.status == "met" and not score.meets(record.job.settings.target)
        self.record = replace(record, status="missed") if is_overturned else record
        self.status = self.record.status
        if is_overturned:
            _log.warning("%s: was saved as met, but does not hold with more levels. --resume goes on from it", path)
        self.coefficients = record.coefficients
        self.pulse = Pulse(record.job.problem.basis, record.coefficients)
        self.infidelity = score.infidelity
        self.infidelity_more_levels = score.infidelity_more_levels
        self.worst_infidelity, self.worst_case = score.worst_infidelity, score.worst_case
        self.phases = score.phases
        self.guard_population = score.guard_population
        self.amplitude_mhz = score.amplitude_mhz
        self.objective = record.terms.objective
        self.discrete_infidelity = record.terms.discrete_infidelity
        self.guard_penalty = record.terms.guard_penalty
        self.iterations = len(record.history)
        self.newton_steps = sum(row.newton for row in record.history)
        self.evaluations = record.evaluations
        self.seconds = record.seconds
        self.history = {name: np.array([getattr(row, name) for row in record.history]) for name in Iteration._fields}

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        return cls(load_record(Path(path)), Path(path))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the file that `optimize` would have. The caller works alone, so one rank may call this, or all."""
        target, alone = followed(path), Ranks.alone()
        with claimed(target, alone, may_exist=True):
            if overwrite or not self._is_in(target):
                require_usable(target, overwrite, "Replace it with overwrite=True, or choose another path.")
                save_result(target, self.record, Checks(self.job, self.coefficients, alone).played, alone)
        self.path = target

    def _is_in(self, path: Path) -> bool:
        with suppress(InputError):
            return load_record(path).summary() == self.summary()
        return False

    def summary(self) -> dict[str, Any]:
        """The figures as `--json` prints them."""
        return self.record.summary()

    def __repr__(self) -> str:
        return f"<Result {self.job.name}: {self.status}, infidelity {self.infidelity:.3e}>"


def with_every_figure(record: Record, ranks: Ranks) -> Record:
    """A checkpoint has no true figures yet, and a result of format 1 has none with more levels."""
    stored = record.score
    if stored and (stored.infidelity_more_levels is not None or not open_qudits(record.job)):
        return record
    score = Checks(record.job, record.coefficients, ranks).whole()
    return replace(record, score=replace(score, **stored.figures()) if stored else score)
