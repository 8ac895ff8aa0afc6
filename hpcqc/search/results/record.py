"""What an optimisation has achieved so far: all that a result file holds, and all that resuming needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

from hpcqc.job.job import Additions, Job
from hpcqc.job.schema.keys import flatten
from hpcqc.model.pulse.splines import Pulse
from hpcqc.problem.stage import Stage
from hpcqc.runtime.units import RealArray
from hpcqc.search.verification.score import Score
from hpcqc.simulation.objective import Terms
from hpcqc.simulation.resources.layout import Layout
from hpcqc.simulation.signals.refit import retuned

Status = Literal["met", "missed", "stopped", "running"]
PATIENCE, LEAST_GAIN = 40, 0.03  # A descent has stalled when so many iterations gain less than this share.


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
    newton: bool = False
    smoothness: float = 0.0
    loss: float = 0.0


def is_gaining(history: Sequence[Iteration]) -> bool:
    """Whether a whole run was still falling below its best at the end, or was too short to tell."""
    if len(history) <= PATIENCE:
        return True
    figures = [row.discrete_infidelity + row.loss for row in history]
    return min(figures[-PATIENCE:]) < (1 - LEAST_GAIN) * min(figures[:-PATIENCE])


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
    states: int | None = None  # that the sweeps had, in the last stage
    layout: Layout | None = None  # of the latest run's last stage
    timings: dict[str, float] = field(default_factory=dict)  # seconds by activity, of the latest run
    trials: tuple[Trial, ...] = ()
    origin: str | None = None  # from `shortest`: the job that it was given, in TOML

    def __post_init__(self) -> None:
        if self.status == "met" and self.job.calibration.doubts:  # However it is searched, its device is in doubt.
            object.__setattr__(self, "status", "missed")

    def varied(self, overrides: Mapping[str, Any]) -> Job:
        """The job as solved, with some keys changed. What the search chose for its own system or box is chosen anew."""
        changes = flatten(overrides)
        tables = {key.partition(".")[0] for key in changes}
        released: dict[str, Any] = {}
        # With another system or other offsets, other offset charges may be among the ranges.
        if "robust" in tables or (tables & {"system", "offsets"} and self._has_open_charges):
            released["robust.members"] = None
        if "target.max_infidelity" in changes and "target.max_coherent_infidelity" in self.request.derived:
            released["target.max_coherent_infidelity"] = None
        if (
            "pulse" in tables
            and self.job.problem.counts_counter_rotating
            and self.request.settings.integrator.is_automatic
        ):
            released["integrator.steps"] = None  # A stronger drive may take it to the laboratory frame.
        if "system" in tables:
            released["system.counter_rotating"] = None
            if any(key.startswith("system.circuit") for key in changes):
                released["robust.members"] = None
            elif not any(key.startswith("system.circuit") for key in self.request.given_tables.values):
                released["system.circuit"] = None
            if "target.basis" in self.request.derived:  # It follows the couplings.
                released["target.basis"] = None
            if self.request.settings.integrator.is_automatic:
                released["integrator.steps"] = None
            if self.request.has_default_guard_weights:
                released["objective.guard_weights"] = None
            if not any(self.stage.added_levels):  # Either may stand for "just two levels".
                released |= dict.fromkeys({"system.guard", "system.self_kerr_ghz"} & set(self.request.derived))
        # With its defaults filled in, so that the pulse keeps its splines, carriers and frame.
        return Job.restore(self.job.to_toml(), self.job.inputs, self.job.name).updated(released | changes)

    @property
    def _has_open_charges(self) -> bool:
        circuits = self.job.settings.system.circuit or ()
        return any(circuit.kind == "transmon" and circuit.offset_charge is None for circuit in circuits)

    def requested(self, overrides: Mapping[str, Any]) -> Job:
        """The job as the user gave it, with some keys changed. Every default follows them."""
        return self.request.as_given(overrides) if overrides else self.request

    def is_changed_by(self, overrides: Mapping[str, Any]) -> bool:
        """A key of [start] asks for another search, and a default that is now given no longer follows the rest."""
        changes = flatten(overrides)
        if any(key.startswith("start.") for key in changes):
            return True
        before, after = (self.requested({"start.kind": "auto"} | more) for more in ({}, changes))
        return any(after.differences(before)) or after.derived != before.derived

    def continued(self, overrides: Mapping[str, Any]) -> Job:
        """As `requested`. Unless the changes give another start, it begins at this pulse, with what was added."""
        changes = flatten(overrides)
        if any(key.startswith("start.") for key in changes):
            return self.requested(changes)
        before, job = (self.requested({"start.kind": "auto"} | more) for more in ({}, changes))
        pulse = Pulse(self.job.problem.basis, self.coefficients)
        old, new = before.bases.default, job.bases.default
        if before.may_refine("pulse.carriers_ghz") and job.may_refine("pulse.carriers_ghz"):
            pulse = retuned(pulse, old, new)
            new = replace(new, carriers=pulse.basis.carriers) if job.bases.has_carriers(pulse.basis) else new
        if before.may_refine("pulse.splines") and job.may_refine("pulse.splines"):
            new = replace(new, splines=2 + round(new.intervals * pulse.basis.intervals / old.intervals))
        changed = {key.partition(".")[0] for key in job.differences(before)[0]}
        additions = Additions(
            levels=() if "system" in changed else self.stage.added_levels,
            members=() if changed & {"system", "robust", "offsets"} else self.stage.added_members,
        )
        return replace(job.updated({"start.file": pulse}).in_basis(new), additions=additions)

    def summary(self) -> dict[str, Any]:
        """The figures by their JSON keys."""
        figures = {
            "status": self.status,
            **(self.score.figures() if self.score else {}),
            **self.terms.figures(),
            **self.job.figures(),
            **({"states": self.states} if self.states else {}),
            "iterations": len(self.history),
            "newton_steps": sum(row.newton for row in self.history),
            "evaluations": self.evaluations,
            "seconds": self.seconds,
            "optimizer": self.optimizer,
            "ranks": self.ranks,
            **({"layout": self.layout._asdict()} if self.layout else {}),
            **({"fit": fit.figures()} if (fit := self.job.calibration.fit) else {}),
        }
        return figures | {"durations": [trial._asdict() for trial in self.trials]} if self.trials else figures
