"""An optimised pulse and its figures."""

import logging
import os
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from hpcqc.job.job import Job
from hpcqc.model.pulse.splines import Pulse
from hpcqc.problem.levels import truncated_qudits
from hpcqc.problem.targets.free_phases import Phases
from hpcqc.problem.targets.user_function import InfidelityFunction
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files.atomic import followed, require_usable
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.search.results.record import Iteration, Record
from hpcqc.search.results.store.claim import claimed
from hpcqc.search.results.store.result_file import load_record, save_result
from hpcqc.search.results.text import pulse_text
from hpcqc.search.verification.checks import Checks
from hpcqc.search.verification.score import Score

_log = logging.getLogger(__name__)


class Result:
    """What `optimize` returns and `load` reads. Frequencies and coefficients are in rad/ns, and fluxes in flux quanta.

    `pulse(times_ns)` gives p + iq as (C, len(times_ns)), and zero outside the gate's duration. With an instrument,
    `samples` (C, M) are what it is to play, and `received(times_ns)` is what comes out; without one they are None
    and the pulse. Where the lines' rates differ, `samples` is a list, with None for a line that has no rate.
    `job` is the job as solved, with the final grid and guard weights. `history` maps each column's
    name to its values. `fit` is what `calibrate` found, or None.
    """

    def __init__(self, record: Record, path: Path | None = None) -> None:
        if record.status == "met":
            record = with_every_figure(record, Ranks.alone())
            if record.score and not record.score.meets(record.job.settings.target):
                _log.warning("%s: was saved as met, but does not hold with more levels. --resume goes on from it", path)
                record = replace(record, status="missed")
        self.saved = record  # which lacks the replay's figures if the run had no time for them
        self.path = path
        self.job = record.job
        self.status = record.status
        self.fit = record.job.calibration.fit
        self.coefficients = record.coefficients
        self.pulse = Pulse(record.job.problem.basis, record.coefficients)
        signal = record.job.problem.signal
        self.samples: Any = signal.samples(record.coefficients)
        if self.samples is None and any(line.rate_ghz for line in record.job.lines):
            self.samples = signal.line_samples(record.coefficients)
        self.received = signal.received(record.coefficients)
        self.objective = record.terms.objective
        self.discrete_infidelity = record.terms.discrete_infidelity
        self.guard_penalty = record.terms.guard_penalty
        self.iterations = len(record.history)
        self.newton_steps = sum(row.newton for row in record.history)
        self.evaluations = record.evaluations
        self.seconds = record.seconds
        self.history = {name: np.array([getattr(row, name) for row in record.history]) for name in Iteration._fields}

    @cached_property
    def request(self) -> Job:
        """The job as it was given. Its defaults follow any change."""
        return self.saved.request.as_given({})

    @cached_property
    def record(self) -> Record:
        """The record with every figure. Those that were not saved are found now, by this process alone."""
        return with_every_figure(self.saved, Ranks.alone())

    @property
    def score(self) -> Score:
        assert self.record.score is not None
        return self.record.score

    @property
    def infidelity(self) -> float:
        """The infidelity by the replay, on the job's own model."""
        return self.score.infidelity

    @property
    def infidelity_more_levels(self) -> float | None:
        """The infidelity with the truncation raised until it has converged."""
        return self.score.infidelity_more_levels

    @property
    def coherent_infidelity(self) -> float | None:
        """The infidelity of an open system's pulse, without the decoherence."""
        return self.score.coherent_infidelity

    @property
    def worst_infidelity(self) -> float | None:
        """The infidelity on the worst device within the ranges of [robust]."""
        return self.score.worst_infidelity

    @property
    def worst_case(self) -> dict[str, object] | None:
        """The worst device's offsets, by the keys of [robust]."""
        return self.score.worst_case

    @property
    def phases(self) -> Phases | None:
        """With target.free_phases, the phases of each qudit's levels, in rad."""
        return self.score.phases

    @property
    def guard_population(self) -> float:
        """The peak leakage into the guard levels, over time and the initial states."""
        return self.score.guard_population

    @property
    def amplitude_mhz(self) -> float:
        """The peak of p and q, over time and the controls that are not flux lines."""
        return self.score.amplitude_mhz

    @property
    def peak_flux(self) -> float | None:
        """The peak that the flux lines play, in flux quanta, before any weight."""
        return self.score.peak_flux

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, function: InfidelityFunction | None = None) -> Self:
        """Open a result file, or a checkpoint. `function` gives a job's target.function again, as no file holds it."""
        return cls(load_record(Path(path)).with_function(function), Path(path))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the file that `optimize` would have. The caller works alone, so one rank may call this, or all."""
        target = followed(path)
        alone = Ranks.alone()
        with claimed(target, alone, may_exist=True):
            if overwrite or not self._is_in(target):
                require_usable(target, overwrite, "Replace it with overwrite=True, or choose another path.")
                save_result(target, self.record, Checks.of(self.job, self.coefficients, alone).played, alone)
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

    def __str__(self) -> str:
        return pulse_text(self.summary())

    def _repr_html_(self) -> str:
        from hpcqc.search.results.notebook import as_html

        return as_html(self.record)


def require_result(given: object, function: str) -> None:
    if not isinstance(given, Result):
        raise TypeError(f"{function} takes a Result. Get one from optimize or Result.load.")


def has_every_figure(record: Record) -> bool:
    """Whether the record's score is complete. A checkpoint has no score, and format 1 has none with more levels."""
    if record.score is None:
        return False
    # A stopped run is due only the replay's figures.
    is_due_more_levels = record.status != "stopped" and bool(truncated_qudits(record.job.problem))
    return record.score.infidelity_more_levels is not None or not is_due_more_levels


def with_every_figure(record: Record, ranks: Ranks) -> Record:
    """Collective. The record with the figures that it lacks. Those that it has stay as they are."""
    if has_every_figure(record):
        return record
    score = Checks.of(record.job, record.coefficients, ranks).whole()
    if record.score is not None:
        score = Score.from_figures(score.figures() | record.score.figures(), score.further)
    return replace(record, score=score)


def with_replay(record: Record, ranks: Ranks) -> Record:
    """Collective. The record with the nominal device's figures at least."""
    if record.score is not None:
        return record
    return replace(record, score=Score.of(Checks.of(record.job, record.coefficients, ranks).played))
