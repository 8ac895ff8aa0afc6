"""The checks of one pulse: the replay, the counter-rotating terms, more levels, and the box of devices."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

from hpcqc.job.job import Job
from hpcqc.job.schema.target import TargetTable
from hpcqc.model.device.fitting import as_transmons, passes_for_transmon
from hpcqc.model.device.parameters import Offsets
from hpcqc.model.operators.decoherence import WEAK_DECAY
from hpcqc.model.pulse.peak import modulus
from hpcqc.problem.dynamics import Replay, largest_of
from hpcqc.problem.levels import PROBE_LEVELS, can_add, probes, with_levels
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import MHZ, IndexArray, RealArray
from hpcqc.search.verification.counter_rotating import change_under_losses, find_correction, judged_anew
from hpcqc.search.verification.differences import FinalStates
from hpcqc.search.verification.leftover import leftover_of
from hpcqc.search.verification.more_levels import MoreLevels, Truncation
from hpcqc.search.verification.offset_charges import (
    ChargeModel,
    LinearChannel,
    QuadraticStates,
    charge_angles,
    has_only_whole_charges,
    is_linear,
    is_quadratic,
)
from hpcqc.search.verification.replay import replay, replay_like
from hpcqc.search.verification.resting_basis import RestingBasis
from hpcqc.search.verification.score import Score
from hpcqc.search.verification.worst_case import leakiest_corner, worst_case
from hpcqc.simulation.resources.warm_up import ensure_compiled

_WITHIN_CORRECTION = 0.03  # about the most that the counter-rotating terms can take off an infidelity
_SLIGHT = 0.02  # of the goal
_ROUGHNESS = 4  # the factor by which a moving basis may understate what an offset charge costs


class Checks:
    """The checks add to one score, each in turn. Every method is collective, and none does its work twice."""

    def __init__(
        self,
        problem: Problem,
        goal: TargetTable,
        coefficients: RealArray,
        ranks: Ranks,
        amplitudes: RealArray | None = None,
    ) -> None:
        self.problem = problem
        self.coefficients = coefficients
        self._goal = goal
        self._ranks = ranks
        self._tolerance = min(goal.max_infidelity, goal.max_coherent_infidelity or 1.0)
        ensure_compiled([problem], ranks)
        self._play(amplitudes)
        self._score = self._nominal_score()
        self._lacks_counter_rotating = problem.lacks_counter_rotating
        self._excess = 0.0  # what those terms add to each replay, where no correction puts them into it
        self._resting: RestingBasis | None = None  # where the basis moves with a flux, once those terms are in
        self._final: FinalStates | None = None  # with more levels
        self._charges: ChargeModel | None = None

    @classmethod
    def of(cls, job: Job, coefficients: RealArray, ranks: Ranks) -> Self:
        return cls(job.problem, job.settings.target, coefficients, ranks)

    def replay(self, problem: Problem) -> Replay:
        """Replay the pulse on another device."""
        return replay_like(self.played, problem, self.coefficients, self._ranks)

    def with_more_levels(self, enough: float = math.inf, precision: float = 1.0) -> MoreLevels:
        """Find the infidelity with more levels. It gives up once added levels have taken that above `enough`."""
        if self._resting is not None:  # The figure is that basis's, which has taken all the levels that it needs.
            return MoreLevels(self._score.largest, (), self._resting.has_converged)
        truncation = Truncation(self.problem, self.coefficients, self.played, self._ranks, self._tolerance, precision)
        more_levels = truncation.check(enough - self._excess)
        return more_levels._replace(infidelity=more_levels.infidelity + self._excess)

    def verdict(self, is_stuck: bool) -> Score:
        """The score with enough figures to tell whether the goal is met, and if not, what is first in the way."""
        # A sweep of density matrices in the laboratory frame is too dear for a pulse that is unlikely to pass.
        reach = _WITHIN_CORRECTION if self._is_nearly_unitary else 0.0
        if self._has_moving_basis:  # That has most of the terms already, and their check is dearer still.
            reach = min(reach, self._tolerance)
        if self._score.largest <= self._score.allowed(self._goal) + reach:
            self._add_counter_rotating()
        may_lack_levels = is_stuck and not self._has_moving_basis  # There the correction has the higher ones.
        if may_lack_levels or self._score.meets_infidelity(self._goal):
            self._add_levels(enough=self._score.allowed(self._goal))
        if self._score.meets_infidelity(self._goal):
            self._search_box()
        return self._score

    def whole(self) -> Score:
        """The score with every figure that applies to the job."""
        self._add_counter_rotating()
        self._add_levels(enough=math.inf)
        self._search_box()
        if not self._score.meets_box(self._goal) and self._score.held_share is None:
            self._score = replace(self._score, held_share=self._held_share(self._score.allowed(self._goal)))
        return self._score

    @property
    def _closed(self) -> Replay:
        """The replay without the losses that the sweeps take to first order."""
        return self.played.swept or self.played

    @property
    def _has_moving_basis(self) -> bool:
        return self.problem.device is not None and self.problem.device.has_moving_basis

    @property
    def _is_nearly_unitary(self) -> bool:
        dynamics = self.problem.dynamics
        return self._closed.final is not None or dynamics.fastest_decay * self.problem.basis.duration <= WEAK_DECAY

    def _play(self, amplitudes: RealArray | None) -> None:
        """Replay the pulse, and once more without the converter's rounding if there is any."""
        problem = self.problem
        self.played: Replay = replay(problem, self.coefficients, self._ranks, amplitudes)
        self._unrounded: Replay = self.played
        linear = problem.signal.linear
        if linear is not problem.signal:
            unrounded = replace(problem, signal=linear)
            self._unrounded = replay(unrounded, self.coefficients, self._ranks, self.played.amplitudes)

    def _nominal_score(self) -> Score:
        problem = self.problem
        score = Score.of(self.played)
        if self._unrounded is not self.played:
            score = replace(score, infidelity_unrounded=self._unrounded.largest)
        as_swept = self._unrounded.swept or self._unrounded
        if as_swept is not self.played:
            score = replace(score, swept_infidelity=as_swept.infidelity)
        if not problem.has_units:
            score = replace(score, amplitude=float(self.played.amplitudes.max()))
        if problem.amplitude_limits and problem.amplitude_limits.has_modulus:
            peak = float(problem.signal.peaks(self.coefficients, self._ranks, modulus)[~problem.is_flux].max())
            score = replace(score, modulus_mhz=peak / MHZ)
        if leftover := leftover_of(problem, self.coefficients):
            score = replace(score, leftover_flux=leftover.flux, leftover_phase_rad=leftover.phase)
        return score

    def _add_counter_rotating(self) -> None:
        """Put the counter-rotating terms into the score, and into every later figure."""
        if not (self._lacks_counter_rotating and self._score.is_finite):
            return
        self._lacks_counter_rotating = False
        if self._has_moving_basis:
            keeps_losses = not self._is_nearly_unitary
            self._resting = RestingBasis(
                self.problem, self.coefficients, self.played.amplitudes, self._tolerance, keeps_losses, self._ranks
            )
        if self._is_nearly_unitary:
            self._correct_final_states()
        else:
            self._add_change_under_losses()

    def _add_change_under_losses(self) -> None:
        """Under strong losses no unitary correction stands for those terms, so only their effect is added."""
        if self._resting:
            self._excess = self._resting.played.largest - self._score.largest
        else:
            self._excess = change_under_losses(self.problem, self.coefficients, self.played.amplitudes, self._ranks)
        self._score = self._score.raised_by(self._excess)

    def _correct_final_states(self) -> None:
        """End the problem with the correction that stands for those terms, and score the pulse anew."""
        before = self._score
        amplitudes = self.played.amplitudes
        if self._resting:
            correction = self._resting.correction(self._closed)
        else:
            correction = find_correction(self.problem, self.coefficients, amplitudes, self._tolerance, self._ranks)
        self.problem = self.problem.ending_with(correction)
        if self._closed.final is None:  # Density matrices are measured as they are played.
            self._play(amplitudes)
        elif self._unrounded is self.played:
            self.played = self._unrounded = judged_anew(self.problem, self.played, self._ranks)
        else:
            self.played = judged_anew(self.problem, self.played, self._ranks)
            self._unrounded = judged_anew(self.problem, self._unrounded, self._ranks)
        self._final = None
        after = self._nominal_score()
        change = after.modelled - before.modelled
        self._score = replace(after, counter_rotating=correction, counter_rotating_change=change)

    def _add_levels(self, enough: float) -> None:
        if not probes(self.problem) or not self._score.is_finite or self._score.levels_converged:
            return
        more_levels = self.with_more_levels(enough)
        self._final = more_levels.final
        self._score = replace(
            self._score,
            infidelity_more_levels=more_levels.infidelity,
            levels_converged=more_levels.has_converged,
            needed_levels=more_levels.added,
        )

    def _search_box(self) -> None:
        """Put the worst device of the box into the score."""
        if not self.problem.box_of_devices or self._score.worst_infidelity is not None:
            return
        self._charges = self._charge_model()
        if self._charges is None:
            worst = worst_case(self._without_weak_losses, self.coefficients, self._closed, self._ranks)
            self._check_worst(worst.offsets)
            self._scan_with_more_levels(worst.fineness)
            if self._goal.max_guard_population is not None:
                self._add_worst_leakage(worst.guard_populations)
            return
        infidelity, offsets = self._worst_within(1.0)
        rise = infidelity - self._score.highest
        room = self._score.allowed(self._goal) - self._score.highest
        is_rough = self._has_moving_basis and rise > min(_SLIGHT * self._tolerance, abs(room) / _ROUGHNESS)
        if self._charges.is_precise and not is_rough:
            self._score = self._placed(replace(self._score, worst_infidelity=infidelity), offsets)
        else:  # The error of the sweeps' grid grows with the angle.
            self._check_worst(offsets)

    def _check_worst(self, offsets: Offsets) -> None:
        """Check this device. A moving basis has the charge dispersion at each flux only roughly, and cannot tell
        these charges from the opposite ones, which turn the states as far. So there both are checked."""
        devices = [offsets]
        if self._has_moving_basis:
            box = zip(self.problem.box_of_devices, offsets, strict=True)
            devices.append(tuple(-offset + 0.0 if parameter.is_charge else offset for parameter, offset in box))
        scores = [self._placed(self._score_with(device), device) for device in dict.fromkeys(devices)]
        self._score = max(scores, key=lambda score: largest_of(score.worst_infidelity, score.worst_more_levels))

    def _placed(self, score: Score, offsets: Offsets) -> Score:
        return replace(score, worst_case=self.problem.described(offsets), worst_offsets=offsets)

    def _charge_model(self) -> ChargeModel | None:
        """A model of the offset charges, where sweeps can take the place of replays. They give no guard populations."""
        if not self._score.is_finite or self._goal.max_guard_population is not None:
            return None
        if not (has_only_whole_charges(self.problem) and self.problem.target.knows_perfect_states):
            return None
        by_transmon = charge_angles(self.problem, self._closed, self._ranks)
        angles = [by_transmon[parameter.number] for parameter in self.problem.box_of_devices]
        if not is_quadratic(angles, self._tolerance):
            return None
        whole_angles = [angle.whole for angle in angles]
        amplitudes = self.played.amplitudes
        if self._closed.final is not None:
            final = self._final or FinalStates(self.problem.swept.fixed(self.played.figures), self._closed.final)
            return QuadraticStates(final, self.coefficients, amplitudes, whole_angles, self._tolerance, self._ranks)
        if is_linear(whole_angles, self._tolerance):
            return LinearChannel(self.problem, self.coefficients, amplitudes, self._ranks)
        return None

    @property
    def _without_weak_losses(self) -> Problem:
        """A weak loss is nearly the same on every device, so the far cheaper replays without it find the worst."""
        return self.problem.swept if self.played.swept else self.problem

    @property
    def _weak_losses(self) -> float:
        """What the nominal infidelity has beyond the replay without the weak losses."""
        return self._score.largest - self._closed.largest

    def _member(self, problem: Problem, offsets: Offsets) -> Problem:
        with self._ranks.together(), located("robust: inside the ranges"):
            return problem.fixed(self.played.figures).centred_on(offsets)

    def _score_with(self, offsets: Offsets) -> Score:
        """Give the worst device checks of its own, since errors that are each within the goal may not be together."""
        nominal = self._score
        if not any(offsets):
            return replace(nominal, worst_infidelity=nominal.largest, worst_more_levels=nominal.infidelity_more_levels)
        member = self._member(self.problem, offsets)
        checks = Checks(member, self._goal, self.coefficients, self._ranks, self.played.amplitudes)
        checks._add_counter_rotating()
        infidelity = checks._score.largest
        score = replace(nominal, worst_infidelity=largest_of(infidelity, nominal.largest))
        if not nominal.levels_converged:
            return score
        more_levels = checks.with_more_levels()
        score = replace(score, worst_more_levels=more_levels.infidelity)
        if checks._resting and not more_levels.has_converged:
            score = replace(score, levels_converged=False)
        if infidelity <= nominal.allowed(self._goal) < more_levels.infidelity:
            score = replace(score, needed_levels=more_levels.added)
        return score

    def _scan_with_more_levels(self, fineness: IndexArray) -> None:
        """Where one transmon's guard levels ripple over the charges, those above them may have peaks of their own."""
        score = self._score
        device = self.problem.device
        ranges = zip(self.problem.box_of_devices, fineness, strict=True)
        ripples = any(parameter.is_charge and factor > 1 for parameter, factor in ranges)
        if not (ripples and device and len(device.qudits) == 1 and score.levels_converged):
            return
        if self._has_moving_basis:  # The check at rest has had the higher levels.
            return
        added = (score.needed_levels[0] + PROBE_LEVELS,)
        if not (score.meets_infidelity(self._goal) and can_add(self.problem, added)):
            return
        with self._ranks.together(), located("with more levels"):
            larger = with_levels(self._without_weak_losses, added)
        losses = self._weak_losses
        allowed = score.allowed(self._goal)
        nominal = self.replay(larger)
        worst = worst_case(larger, self.coefficients, nominal, self._ranks, enough=allowed - losses, fineness=fineness)
        infidelity = largest_of(worst.infidelity + losses, score.worst_more_levels)
        self._score = replace(score, worst_more_levels=infidelity)
        if infidelity > allowed:
            self._score = replace(self._score, needed_levels=added)

    def _add_worst_leakage(self, guard_populations: dict[Offsets, float]) -> None:
        peaks = list(guard_populations.values())
        corner = leakiest_corner(guard_populations)
        if corner not in guard_populations:
            peaks.append(self.replay(self._member(self._without_weak_losses, corner)).guard_population)
        # Where the losses were left out, they change each device's peak as they do the nominal one's.
        rise = largest_of(*peaks) - self._closed.guard_population
        self._score = replace(self._score, worst_guard_population=self._score.guard_population + rise)

    def _worst_within(self, share: float, enough: float = 1.0) -> tuple[float, Offsets]:
        """The largest infidelity over this share of the ranges, or any above `enough`; and its device."""
        charges = self._charges
        if charges is not None:
            rise, offsets = self._ranks.on_root(lambda: charges.worst(share))
            return largest_of(self._score.largest, self._score.infidelity_more_levels) + rise, offsets
        losses = self._weak_losses
        problem = self._without_weak_losses
        worst = worst_case(problem, self.coefficients, self._closed, self._ranks, share, enough - losses)
        return worst.infidelity + losses, worst.offsets

    def _held_share(self, goal: float) -> float:
        """The share of every range that the goal holds over, from below, to 1/64 by bisection."""
        if not self._score.largest <= goal:
            return 0.0
        low, high = 0.0, 1.0
        while high - low > 1 / 64:
            middle = (low + high) / 2
            infidelity, _ = self._worst_within(middle, goal)
            if infidelity <= goal:
                low = middle
            else:
                high = middle
        return low


class OnTransmon(NamedTuple):
    """Both are None where the job has no plain ladder that could be a transmon."""

    infidelity: float | None = None
    obstacle: str | None = None  # why no transmon has that ladder


def on_transmon(checks: Checks, ranks: Ranks) -> OnTransmon:
    """Collective. Replay a pulse that was made for Kerr oscillators on the transmons with their spectrum."""
    device = checks.problem.device
    if device is None or not any(map(passes_for_transmon, device.qudits)):
        return OnTransmon()
    try:
        with ranks.together():
            problem = checks.problem.on_device(as_transmons(device))
    except InputError as error:
        return OnTransmon(obstacle=str(error))
    return OnTransmon(checks.replay(problem).largest)
