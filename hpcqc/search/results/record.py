"""What an optimisation has achieved so far: all that a result file holds, and all that resuming needs."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

from hpcqc.job.job import Additions, Job
from hpcqc.job.schema.keys import flatten
from hpcqc.model.pulse.splines import Pulse
from hpcqc.problem.stage import Stage
from hpcqc.problem.targets.user_function import InfidelityFunction
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import RealArray
from hpcqc.search.verification.score import Score
from hpcqc.simulation.objective import Terms
from hpcqc.simulation.resources.layout import Layout
from hpcqc.simulation.signals.refit import retuned

Status = Literal["met", "missed", "stopped", "running"]

# A descent has stalled when so many iterations gain less than this share.
PATIENCE = 40
LEAST_GAIN = 0.03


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
    errors = [row.discrete_infidelity + row.loss for row in history]
    return min(errors[-PATIENCE:]) < (1 - LEAST_GAIN) * min(errors[:-PATIENCE])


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
        removals = dict.fromkeys(self._stale_keys(changes))
        # With its defaults filled in, so that the pulse keeps its splines, carriers and frame.
        return Job.restore(self.job.to_toml(), self.job.inputs, self.job.name).updated(removals | changes)

    def _stale_keys(self, changes: Mapping[str, Any]) -> Iterator[str]:
        """The keys of the job as solved that the user did not give, and that no longer hold after these changes."""
        request = self.request
        tables = _tables_of(changes)
        has_automatic_grid = request.settings.integrator.is_automatic
        # With another system or other offsets, other offset charges may be among the ranges.
        if "robust" in tables or (tables & {"system", "offsets"} and self._has_open_charges):
            yield "robust.members"
        if "target.max_infidelity" in changes and "target.max_coherent_infidelity" in request.derived:
            yield "target.max_coherent_infidelity"
        if "pulse" in tables and self.job.problem.counts_counter_rotating and has_automatic_grid:
            yield "integrator.steps"  # A stronger drive may take it to the laboratory frame.
        device = self.job.device
        # A flux's steps take the job to the laboratory frame, and so change its system.
        changes_flux = device is not None and device.has_moving_basis and bool(tables & {"instrument", "line"})
        if "system" not in tables and not changes_flux:
            return

        yield "system.counter_rotating"
        if any(key.startswith("system.circuit") for key in changes):
            yield "robust.members"
        elif not any(key.startswith("system.circuit") for key in request.given_tables.values):
            yield "system.circuit"
        if "target.basis" in request.derived:  # It follows the couplings.
            yield "target.basis"
        if has_automatic_grid:
            yield "integrator.steps"
        if request.has_default_guard_weights:
            yield "objective.guard_weights"
        if not any(self.stage.added_levels):  # Either may stand for "just two levels".
            yield from (key for key in ("system.guard", "system.self_kerr_ghz") if key in request.derived)

    @property
    def _has_open_charges(self) -> bool:
        circuits = self.job.settings.system.circuit or ()
        return any(circuit.kind == "transmon" and circuit.offset_charge is None for circuit in circuits)

    def with_function(self, function: InfidelityFunction | None) -> "Record":
        """The record with its target's Python function given again, since no file holds one. None changes nothing."""
        if function is None:
            return self
        if self.job.settings.target.function is None:
            raise InputError("function: this result has no target.function. Leave the function out.")
        changes = {"target.function": function}
        job = self.job.updated(changes)
        if "target.function" in job.differences(self.job)[0]:
            raise InputError(
                "target.function: this is not the function that the result was made with, since its values differ. "
                'To judge the pulse by it, use hpcqc.assess(result, {"target.function": f}).'
            )
        return replace(self, job=job, request=self.request.updated(changes))

    def requested(self, overrides: Mapping[str, Any]) -> Job:
        """The job as the user gave it, with some keys changed. Every default follows them."""
        return self.request.as_given(overrides) if overrides else self.request

    def is_changed_by(self, overrides: Mapping[str, Any]) -> bool:
        """Whether these keys ask for another search. Any of [start] does, and so does giving a default's value."""
        changes = flatten(overrides)
        if "start" in _tables_of(changes):
            return True
        before, after = self._requests_around(changes)
        return any(after.differences(before)) or after.derived != before.derived

    def _requests_around(self, changes: Mapping[str, Any]) -> tuple[Job, Job]:
        """The user's job before and after the changes, both without any start that it was given."""
        no_start = {"start.kind": "auto"}
        return self.requested(no_start), self.requested({**no_start, **changes})

    def continued(self, overrides: Mapping[str, Any]) -> Job:
        """As `requested`. Unless the changes give another start, it begins at this pulse, with what was added."""
        changes = flatten(overrides)
        if "start" in _tables_of(changes):
            return self.requested(changes)
        before, after = self._requests_around(changes)
        pulse = Pulse(self.job.problem.basis, self.coefficients)
        old_default = before.bases.default
        basis = after.bases.default
        if before.may_refine("pulse.carriers_ghz") and after.may_refine("pulse.carriers_ghz"):
            pulse = retuned(pulse, old_default, basis)
            if after.bases.has_carriers(pulse.basis):
                basis = replace(basis, carriers=pulse.basis.carriers)
        if before.may_refine("pulse.splines") and after.may_refine("pulse.splines"):  # They stay as much finer.
            basis = replace(basis, splines=2 + round(basis.intervals * pulse.basis.intervals / old_default.intervals))

        changed_keys, _ = after.differences(before)
        changed = _tables_of(changed_keys)
        additions = Additions(
            levels=() if "system" in changed else self.stage.added_levels,
            members=() if changed & {"system", "robust", "offsets"} else self.stage.added_members,
        )
        return replace(after.updated({"start.file": pulse}).in_basis(basis), additions=additions)

    def summary(self) -> dict[str, Any]:
        """The figures by their JSON keys."""
        figures: dict[str, Any] = {"status": self.status}
        if self.score:
            figures |= self.score.figures()
        figures |= self.terms.figures()
        figures |= self.job.figures()
        if self.states:
            figures["states"] = self.states
        figures |= {
            "iterations": len(self.history),
            "newton_steps": sum(row.newton for row in self.history),
            "evaluations": self.evaluations,
            "seconds": self.seconds,
            "optimizer": self.optimizer,
            "ranks": self.ranks,
        }
        if self.layout:
            figures["layout"] = self.layout._asdict()
        if self.job.calibration.fit:
            figures["fit"] = self.job.calibration.fit.figures()
        if self.trials:
            figures["durations"] = [trial._asdict() for trial in self.trials]
        return figures


def _tables_of(keys: Iterable[str]) -> set[str]:
    """The tables of a job file that these "table.key" names are in."""
    return {key.partition(".")[0] for key in keys}
