"""The figures that are reported of a pulse, and how they compare with the job's goal."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from hpcqc.job.job import Job
from hpcqc.job.levels import Added
from hpcqc.job.schema import TargetTable
from hpcqc.limits import MAX_STEPS
from hpcqc.model.parameters import Offsets
from hpcqc.model.phases import Phases
from hpcqc.model.pulse import Pulse
from hpcqc.objective.discrete import Terms
from hpcqc.objective.replays import Replay, largest_of
from hpcqc.units import MHZ, RealArray

_AGREEMENT = 0.1  # of the goal, or of the infidelity if that is larger
_FILLED = 0.01
_MOST_REFINEMENT = 8.0
_ROUND_OFF = 1e-12  # which no finer grid gets under


@dataclass(frozen=True)
class Score:
    """By the replay. A figure is None where it does not apply, or has not been sought."""

    infidelity: float
    guard_population: float
    amplitude_mhz: float
    phases: Phases | None = None
    infidelity_more_levels: float | None = None
    levels_converged: bool | None = None
    worst_infidelity: float | None = None
    worst_case: dict[str, object] | None = None
    worst_more_levels: float | None = None  # of that same device
    held_share: float | None = None  # of every range, if the goal does not hold over the whole
    infidelity_unrounded: float | None = None  # without the converter's bits
    modulus_mhz: float | None = None
    amplitude: float | None = None  # in the matrices' own unit, where the limit is
    coherent_infidelity: float | None = None  # without the decoherence
    worst_state_infidelity: float | None = None  # where the states merge, and `infidelity` is their mean
    swept_infidelity: float | None = None  # of what the sweeps model, where they leave out rounding or decoherence
    # For the remedies, and not reported.
    needed_levels: Added = field(default=(), compare=False)
    worst_offsets: Offsets = field(default=(), compare=False)

    @classmethod
    def of(cls, replay: Replay) -> Self:
        score = cls(replay.infidelity, replay.guard_population, float(replay.amplitudes.max()) / MHZ, replay.phases)
        coherent = replay.coherent.infidelity if replay.coherent else None
        return replace(score, coherent_infidelity=coherent, worst_state_infidelity=replay.worst_state)

    @property
    def largest(self) -> float:
        """On the nominal device."""
        return largest_of(self.infidelity, self.worst_state_infidelity)

    @property
    def is_finite(self) -> bool:
        return all(math.isfinite(value) for value in self.figures().values() if isinstance(value, float))

    @property
    def modelled(self) -> float:
        """What the sweeps would give on a perfect grid."""
        return self.infidelity if self.swept_infidelity is None else self.swept_infidelity

    def figures(self) -> dict[str, Any]:
        """By their JSON keys."""
        values = {own.name: getattr(self, own.name) for own in fields(self) if own.compare}
        return {key: value for key, value in values.items() if value is not None}

    def meets_more_levels(self, target: TargetTable) -> bool:
        on_worst = self.worst_more_levels if self.meets_box(target) else None  # Otherwise the box is to blame.
        infidelity = largest_of(self.infidelity_more_levels, on_worst)
        return infidelity <= target.max_infidelity and self.levels_converged is not False

    def meets_box(self, target: TargetTable) -> bool:
        return (self.worst_infidelity or 0.0) <= target.max_infidelity

    def meets_infidelity(self, target: TargetTable) -> bool:
        return self.largest <= target.max_infidelity and self.meets_more_levels(target) and self.meets_box(target)

    def meets_guard(self, target: TargetTable) -> bool:
        return target.max_guard_population is None or self.guard_population <= target.max_guard_population

    def meets(self, target: TargetTable) -> bool:
        return self.is_finite and self.meets_infidelity(target) and self.meets_guard(target)

    def disagreement(self, terms: Terms, target: TargetTable) -> float:
        """How far the grid's infidelity is from the true one. Above 1, the grid is too coarse."""
        if not (math.isfinite(self.modelled) and terms.is_stable):
            return math.inf if math.isfinite(self.modelled) else 0.0
        allowed = max(_AGREEMENT * max(terms.room(target.max_infidelity), 0.01 * terms.loss, self.modelled), _ROUND_OFF)
        return abs(self.modelled - terms.nominal) / allowed


def term_figures(terms: Terms) -> dict[str, float]:
    return {
        "objective": terms.objective,
        "discrete_infidelity": terms.discrete_infidelity,
        "guard_penalty": terms.guard_penalty,
        "tikhonov": terms.tikhonov,
        "smoothness": terms.smoothness,
        "loss": terms.loss,
    }


def refined_steps(steps: int, disagreement: float) -> int:
    """Near the optimum, the grid's error in the infidelity goes as h⁴."""
    return min(math.ceil(steps * min(max(1.25 * disagreement**0.25, 1.4), _MOST_REFINEMENT)), MAX_STEPS)


def agreeing_steps(job: Job, steps: int, terms: Terms, score: Score, terms_on: Callable[[int], Terms]) -> int:
    """Refine an automatic grid for a fixed pulse, until it agrees with the replay or round-off sets in."""
    before = math.inf
    while job.settings.integrator.is_automatic and 1 < (gap := score.disagreement(terms, job.settings.target)) < before:
        steps, before = refined_steps(steps, gap), gap
        terms = terms_on(steps)
    return steps


def grid_warning(job: Job, steps: int, terms: Terms, score: Score) -> str | None:
    """What to change, if the job's own grid disagrees with the replay."""
    if job.settings.integrator.is_automatic or score.disagreement(terms, job.settings.target) <= 1:
        return None
    other_scheme = ', or set integrator.scheme = "interaction"' if job.problem.scheme == "plain" else ""
    return (
        f"the grid of {steps:,} steps gives an infidelity of {terms.nominal:.3e}, but the "
        f"replay gives {score.modelled:.3e}, which is the true one. "
        f"Raise integrator.steps, or remove it for an automatic grid{other_scheme}"
    )


def level_caveat(job: Job, score: Score) -> str | None:
    """Where the figure with more levels could not be had, or rests on a guess."""
    system = job.settings.system
    if not score.is_finite:
        return "the replay gave no finite figure, so no goal counts as met. Check the units of the system and the pulse"
    if score.levels_converged is False:
        return (
            "the infidelity with more levels had not converged when the model reached its limits, so no goal counts as "
            "met. Lower the pulse's limit, or set system.more_levels = false to trust the levels given"
        )
    if job.device is None and system.more_levels and score.guard_population > _FILLED:
        return (
            f"the guard levels fill to {score.guard_population:.0%}, and custom matrices cannot be extended. If they "
            "are cut off from a larger system, check the pulse on that; if not, set system.more_levels = false"
        )
    return None


def instrument_caveats(job: Job, coefficients: RealArray) -> Iterator[str]:
    """Of a pulse that was not made for the job's instrument."""
    instrument, limits = job.problem.instrument, job.problem.amplitude_limits
    if instrument is None:
        return
    samples = instrument.samples(Pulse(job.problem.basis, coefficients))
    if limits and instrument.bits and not np.allclose(samples, limits.nearest(samples), rtol=1e-6, atol=0):
        yield "the pulse passes the limit that the converter's codes span, so rounding also clips it"
    if np.delete(samples, instrument.live, axis=1).any():
        yield (
            "the pulse leaves no room for the filter's tails or delay, and what falls outside the gate is cut off. "
            "A pulse that is optimised with the filter has that room"
        )
