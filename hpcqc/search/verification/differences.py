"""What a small change of the device does to a pulse's final states, by two sweeps on one grid.

The grid has nearly the same error in both, so their difference can be added to the replay, at a fraction of its cost.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcqc.model.device.device import Device
from hpcqc.model.device.embedding import Embedding
from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.problem import grid
from hpcqc.problem.dynamics import largest_of
from hpcqc.problem.levels import is_reducible, reduced
from hpcqc.problem.problem import Problem, Scheme
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray
from hpcqc.simulation.objective import DiscreteObjective
from hpcqc.simulation.resources.layout import ranks_for_each

# The points in the shortest period at which a change of the states is good to a few percent.
_POINTS_PER_PERIOD: dict[Scheme, float] = {"interaction": 14, "split": 3}
DENSITY_POINTS = 7  # likewise, for density matrices


@dataclass(frozen=True, eq=False)
class FinalStates:
    """A pulse's final states: those of the replay, with any changes that have been added to them."""

    problem: Problem  # with the target's choices fixed
    states: ComplexArray  # (N, E)
    stray: float = 0.0  # their squared norm on levels that the problem lacks

    def changed(self, misfit_change: ComplexArray, stray: float = 0.0) -> "FinalStates":
        return FinalStates(self.problem, self.states - misfit_change, self.stray + stray)

    @functools.cached_property
    def _amplitudes(self) -> ComplexArray:
        norm = (np.linalg.norm(self.states) ** 2 + self.stray) / self.problem.columns
        return np.asarray(np.nan_to_num(self.problem.measurement.amplitudes(self.states) / np.sqrt(norm)))

    @property
    def infidelity(self) -> float:
        """The infidelity of these states: that of the worst, where the target asks for it."""
        target = self.problem.target
        mean = target.match(self._amplitudes[None]).fidelities[0]
        worst = target.worst_fidelity(self._amplitudes)
        return largest_of(1 - mean, None if worst is None else 1 - worst)

    @property
    def misfit(self) -> ComplexArray:
        """The nearest perfect states less these, (N, E)."""
        nearest = self.problem.target.match(self._amplitudes[None]).nearest[0]
        return self.problem.measurement.at_end(nearest) - self.states


def for_sweeps(problem: Problem, amplitudes: RealArray, scheme: Scheme) -> Problem:
    """The problem of the nominal device alone, whose grid is to suit a pulse with these peaks (C,)."""
    limits = AmplitudeLimits.symmetric(amplitudes)
    return replace(problem, members=(), costs=(), scheme=scheme, amplitude_limits=limits, coefficient_limits=None)


def steps_for(problem: Problem, points_per_period: float) -> int:
    return int(max(grid.steps_for(problem, points_per_period), grid.fewest_stable_steps(problem)))


def misfit_changes(
    model: Problem,
    devices: Sequence[Device],
    coefficients: RealArray,
    amplitudes: RealArray,
    guard_quanta: int,
    ranks: Ranks,
) -> tuple[ComplexArray, RealArray]:
    """Collective. How each device changes the misfit on the model's own levels, (devices, N, E); and the misfit's
    square on other levels, (devices,).

    A chip is swept on the states with at most so many guard quanta. Only the ranks that sweep a device build its
    system, since on a chip that takes a third as long.
    """
    reference = model.device
    assert reference is not None
    devices = [reference, *devices]
    changes_frame = len({device.frame_offsets for device in devices}) > 1
    if changes_frame:
        devices = [device.in_laboratory for device in devices]
    numbers = range(len(devices))
    scheme: Scheme = "interaction" if model.scheme == "plain" else model.scheme
    nominal = for_sweeps(model, amplitudes, scheme)
    quanta = guard_quanta if is_reducible(model) else None

    @functools.cache
    def problem_of(number: int) -> Problem:
        return reduced(nominal, quanta, devices[number])

    def group_size() -> int:
        typical = problem_of(numbers[-1]) if model.system.term_groups else nominal  # Such a large one has to fit, too.
        return ranks_for_each(typical, len(numbers), ranks.size, with_gradient=False)

    def needed_steps(number: int, group: Ranks) -> int:
        with group.together():
            problem = problem_of(number)
        return steps_for(problem, _POINTS_PER_PERIOD[scheme])

    size = ranks.on_root(group_size)
    steps = max(ranks.spread(needed_steps, numbers, size)[1:])

    def swept(number: int, group: Ranks) -> tuple[ComplexArray, float]:
        return _misfit_on(reference, replace(problem_of(number), steps=steps), coefficients, group)

    misfits, strays = zip(*ranks.spread(swept, numbers, size), strict=True)
    changes = np.array(misfits[1:]) - misfits[0]
    if changes_frame:  # Both sweeps dropped nothing, so that only the devices make the difference.
        changes *= to_rotating_frame(reference, model.basis.duration)
    return changes, np.array(strays[1:])


def _misfit_on(
    reference: Device, problem: Problem, coefficients: RealArray, ranks: Ranks
) -> tuple[ComplexArray, float]:
    """Collective. Sweep the problem. Returns its misfit (N, E) on the reference's levels, and its square on others."""
    assert problem.device is not None
    misfit = _swept_misfit(problem, coefficients, ranks)
    places = Embedding(reference, problem.device).places
    is_kept = places >= 0
    stray = float(np.linalg.norm(np.delete(misfit, places[is_kept], 0)) ** 2)
    return misfit[places] * is_kept[:, None], stray


def _swept_misfit(problem: Problem, coefficients: RealArray, ranks: Ranks) -> ComplexArray:
    """Collective. The misfit (N, E). Where no perfect states are known, zero stands in for them in every sweep."""
    objective = DiscreteObjective(problem, ranks, for_gradients=False)
    if problem.target.knows_perfect_states:
        return np.asarray(objective.misfits(coefficients)[0])
    finals = objective.swept(coefficients).finals
    assert finals is not None
    return np.asarray(-finals[0])


def to_rotating_frame(device: Device, duration: float) -> ComplexArray:
    """The phases (N, 1) that take final states from the laboratory frame to the device's rotating one."""
    energies = replace(device, rotating_wave=True).frame_energies(is_laboratory=True)
    return np.asarray(np.exp(-1j * duration * energies)[:, None])
