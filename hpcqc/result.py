"""An optimised pulse and its figures."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from hpcqc.compilation import ensure_compiled
from hpcqc.figures import Score
from hpcqc.model.pulse import Pulse
from hpcqc.parallel import Ranks
from hpcqc.record import Iteration, Record
from hpcqc.replay.score import replay
from hpcqc.store.result_file import load_record


class Result:
    """What `optimize` returns and `load` reads. Frequencies and coefficients are in rad/ns.

    `pulse(times_ns)` gives p + iq as (C, len(times_ns)), and zero outside the gate's duration. `job` is the job
    as solved, with the final grid and guard weights. `history` maps each column's name to its values.
    """

    def __init__(self, record: Record, path: Path | None = None) -> None:
        """A checkpoint has no true figures yet, so this replays it."""
        score = record.score
        if score is None:
            ensure_compiled(record.job.problem.system.is_ladder, Ranks.alone())
            score = Score.of(replay(record.job.problem, record.coefficients, Ranks.alone()))
        self.record = replace(record, score=score)
        self.path = path
        self.job = record.job
        self.status = record.status
        self.coefficients = record.coefficients
        self.pulse = Pulse(record.job.problem.basis, record.coefficients)
        self.infidelity = score.infidelity
        self.guard_population = score.guard_population
        self.amplitude_mhz = score.amplitude_mhz
        self.objective = record.terms.objective
        self.discrete_infidelity = record.terms.discrete_infidelity
        self.guard_penalty = record.terms.guard_penalty
        self.iterations = len(record.history)
        self.evaluations = record.evaluations
        self.seconds = record.seconds
        self.history = {name: np.array([getattr(row, name) for row in record.history]) for name in Iteration._fields}

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        return cls(load_record(Path(path)), Path(path))

    def summary(self) -> dict[str, Any]:
        """The figures as `--json` prints them."""
        return self.record.summary()

    def __repr__(self) -> str:
        return f"<Result {self.job.name}: {self.status}, infidelity {self.infidelity:.3e}>"
