"""What an optimisation has achieved so far: all that a result file holds, and all that resuming needs."""

from dataclasses import asdict, dataclass, field
from typing import Any, Literal, NamedTuple

from hpcqc.arrays import RealArray
from hpcqc.discrete import Terms
from hpcqc.figures import Score, term_figures
from hpcqc.job.job import Job

Status = Literal["met", "missed", "stopped", "running"]


class Iteration(NamedTuple):
    """A row of the history. The terms are the iterate's, on the grid and with the guard weights of its time."""

    objective: float
    discrete_infidelity: float
    guard_penalty: float
    tikhonov: float
    amplitude_penalty: float
    dual_infeasibility: float
    seconds: float
    evaluations: int
    steps: int
    attempt: int


@dataclass(frozen=True)
class Stage:
    """What the search has changed about the job on its way to the goal."""

    steps: int
    guard_scale: float  # on the guard weights
    amplitude_weight: float  # of the penalty on samples of the pulse above the threshold
    amplitude_threshold: float  # as a share of the limit
    attempt: int  # how many starts were given up


class Trial(NamedTuple):
    """A duration that `shortest` tried."""

    duration_ns: float
    infidelity: float
    guard_population: float
    met: bool
    iterations: int


@dataclass(frozen=True, eq=False)
class Record:
    request: Job  # as the user gave it
    job: Job  # as solved: with the stage's grid and guard weights
    status: Status
    coefficients: RealArray  # (D,) the best point so far, within every limit
    terms: Terms
    score: Score | None  # None in a checkpoint, which does not wait for a replay
    stage: Stage
    iterate: RealArray  # (D,) where the optimiser goes on from; it may pass the amplitude limit
    history: tuple[Iteration, ...]
    evaluations: int
    seconds: float
    optimizer: str
    ranks: int
    timings: dict[str, float] = field(default_factory=dict)  # seconds by activity, of the latest run
    trials: tuple[Trial, ...] = ()
    origin: str | None = None  # from `shortest`: the job that it was given, in TOML

    def summary(self) -> dict[str, Any]:
        """The figures by their JSON keys."""
        figures = {
            "status": self.status,
            **(asdict(self.score) if self.score else {}),
            **term_figures(self.terms),
            **self.job.figures(),
            "iterations": len(self.history),
            "evaluations": self.evaluations,
            "seconds": self.seconds,
            "optimizer": self.optimizer,
            "ranks": self.ranks,
        }
        return figures | {"durations": [trial._asdict() for trial in self.trials]} if self.trials else figures
