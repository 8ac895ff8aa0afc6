"""The figures that are reported of a pulse, and how they compare with the job's goal."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from hpcqc.job.job import Job
from hpcqc.job.schema.target import TargetTable
from hpcqc.model.device.counter_rotating import CounterRotating
from hpcqc.model.device.parameters import Offsets
from hpcqc.problem.dynamics import Replay, largest_of
from hpcqc.problem.levels import Added
from hpcqc.runtime.limits import MAX_STEPS
from hpcqc.simulation.objective import Terms

NEGLIGIBLE_SHARE = 0.1  # of the goal, or of the infidelity if that is larger: an error that the sweeps may have
_ROUND_OFF = 1e-12  # which no finer grid gets under


@dataclass(frozen=True)
class Score:
    """A pulse's figures by the replay. A figure is None where it does not apply, or has not been sought."""

    infidelity: float
    guard_population: float
    amplitude_mhz: float  # of the lines that are not flux lines
    peak_flux: float | None = None  # of those that are
    leftover_flux: float | None = None  # that still arrives after the gate, where a line settles slowly
    leftover_phase_rad: float | None = None  # which that adds to a qubit
    phases: list[list[float]] | None = None
    infidelity_more_levels: float | None = None
    levels_converged: bool | None = None
    worst_infidelity: float | None = None
    worst_case: dict[str, object] | None = None
    worst_more_levels: float | None = None  # of that same device
    worst_guard_population: float | None = None  # over the ranges, where there is a goal for it
    held_share: float | None = None  # of every range, if the goal does not hold over the whole
    infidelity_unrounded: float | None = None  # without the converter's bits
    modulus_mhz: float | None = None
    amplitude: float | None = None  # in the matrices' own unit, where the limit is
    coherent_infidelity: float | None = None  # without the decoherence and the noise
    worst_state_infidelity: float | None = None  # where the states merge, and `infidelity` is their mean
    swept_infidelity: float | None = None  # of what the sweeps model, where they leave out rounding or decoherence
    further: Mapping[str, Any] = field(default_factory=dict, compare=False)  # what the target and the costs report
    # For the remedies, and not reported.
    needed_levels: Added = field(default=(), compare=False)
    worst_offsets: Offsets = field(default=(), compare=False)
    counter_rotating: CounterRotating | None = field(default=None, compare=False)  # this pulse's own correction
    counter_rotating_change: float = field(default=0.0, compare=False)  # what the sweeps lack of those terms' effect

    @classmethod
    def of(cls, replay: Replay) -> Self:
        figures = replay.figures | {
            "infidelity": replay.infidelity,
            "guard_population": replay.guard_population,
            "worst_state_infidelity": replay.worst_state,
        }
        return cls.from_figures(figures, reported=replay.figures)

    @classmethod
    def from_figures(cls, figures: Mapping[str, Any], reported: Iterable[str]) -> Self:
        """The score with these figures, by JSON key. Of those that it has no field for, it keeps the `reported`."""
        names = {entry.name for entry in fields(cls)}
        known = {key: value for key, value in figures.items() if key in names}
        further = {key: figures[key] for key in reported if key in figures and key not in names}
        return cls(**known, further=further)

    @property
    def largest(self) -> float:
        """The nominal device's infidelity: that of the worst state, where the target asks for it."""
        return largest_of(self.infidelity, self.worst_state_infidelity)

    @property
    def is_finite(self) -> bool:
        return all(math.isfinite(value) for value in self.figures().values() if isinstance(value, float))

    @property
    def modelled(self) -> float:
        """The infidelity that the sweeps would give on a perfect grid."""
        swept = self.infidelity if self.swept_infidelity is None else self.swept_infidelity
        return swept - self.counter_rotating_change

    @property
    def peak_guard_population(self) -> float:
        """The largest guard population of all the devices that were tried."""
        return largest_of(self.guard_population, self.worst_guard_population)

    def raised_by(self, change: float) -> Self:
        """The score with what the counter-rotating terms add to each infidelity, where they have no correction."""
        names = (
            "infidelity",
            "worst_state_infidelity",
            "infidelity_unrounded",
            "swept_infidelity",
            "coherent_infidelity",
        )
        raised: dict[str, Any] = {name: value + change for name, value in self.figures().items() if name in names}
        return replace(self, **raised, counter_rotating_change=change)

    def figures(self) -> dict[str, Any]:
        """The figures that are reported, by their JSON keys."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.compare}
        values.update(self.further)
        return {key: value for key, value in values.items() if value is not None}

    @property
    def highest(self) -> float:
        """The highest of all the infidelities that have to be within the goal."""
        return largest_of(self.largest, self.infidelity_more_levels, self.worst_infidelity, self.worst_more_levels)

    @property
    def losses(self) -> float:
        """The infidelity that decoherence and noise add."""
        return 0.0 if self.coherent_infidelity is None else max(self.largest - self.coherent_infidelity, 0.0)

    def allowed(self, target: TargetTable) -> float:
        """The most that each infidelity may be: the goal, or less if the part without losses has a goal too."""
        if target.max_coherent_infidelity is None:
            return target.max_infidelity
        return min(target.max_infidelity, target.max_coherent_infidelity + self.losses)

    def meets_more_levels(self, target: TargetTable) -> bool:
        on_worst = self.worst_more_levels if self.meets_box(target) else None  # Otherwise the box is to blame.
        infidelity = largest_of(self.infidelity_more_levels, on_worst)
        return infidelity <= self.allowed(target) and self.levels_converged is not False

    def meets_box(self, target: TargetTable) -> bool:
        return (self.worst_infidelity or 0.0) <= self.allowed(target)

    def meets_infidelity(self, target: TargetTable) -> bool:
        return self.largest <= self.allowed(target) and self.meets_more_levels(target) and self.meets_box(target)

    def meets_guard(self, target: TargetTable) -> bool:
        return target.max_guard_population is None or self.peak_guard_population <= target.max_guard_population

    def meets(self, target: TargetTable) -> bool:
        return self.is_finite and self.meets_infidelity(target) and self.meets_guard(target)

    def disagreement(self, terms: Terms, target: TargetTable) -> float:
        """How far the grid's infidelity is from the true one. Above 1, the grid is too coarse."""
        if not math.isfinite(self.modelled):
            return 0.0
        if not terms.is_stable:
            return math.inf
        scale = max(room(terms, target), 0.01 * terms.loss, self.modelled)
        allowed = max(NEGLIGIBLE_SHARE * scale, _ROUND_OFF)
        return abs(self.modelled - terms.nominal) / allowed


def room(terms: Terms, target: TargetTable) -> float:
    """How much the goals leave for the sweeps' infidelity."""
    return min(terms.room(target.max_infidelity), target.max_coherent_infidelity or 1.0)


def refined_steps(steps: int, disagreement: float) -> int:
    """The steps that should bring this disagreement under 1. Near the optimum, the grid's error goes as h⁴."""
    factor = min(max(1.25 * disagreement**0.25, 1.4), 8.0)
    return min(math.ceil(steps * factor), MAX_STEPS)


def agreeing_steps(job: Job, steps: int, terms: Terms, score: Score, terms_on: Callable[[int], Terms]) -> int:
    """Refine an automatic grid for a fixed pulse, until it agrees with the replay or round-off sets in.

    `terms_on` sweeps the pulse on a grid of so many steps. Returns the steps of the last grid.
    """
    if not job.settings.integrator.is_automatic:
        return steps
    previous = math.inf
    disagreement = score.disagreement(terms, job.settings.target)
    while 1 < disagreement < previous:
        steps = refined_steps(steps, disagreement)
        previous = disagreement
        disagreement = score.disagreement(terms_on(steps), job.settings.target)
    return steps
