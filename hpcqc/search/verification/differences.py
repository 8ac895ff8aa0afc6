"""What a small change of the device does to a pulse's final states, by two sweeps on one grid.

The grid has nearly the same error in both, so their difference can be added to the replay, at a fraction of its cost.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcqc.model.device.embedding import Embedding
from hpcqc.model.device.qudits import Device
from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.problem import grid
from hpcqc.problem.dynamics import largest_of
from hpcqc.problem.levels import is_reducible, reduced
from hpcqc.problem.problem import Problem, Scheme
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray
from hpcqc.simulation.objective import DiscreteObjective
from hpcqc.simulation.resources.layout import ranks_for_each

# At which a change of the states is good to a few percent.
_POINTS_PER_PERIOD: dict[Scheme, float] = {"interaction": 14, "split": 3}
DENSITY_POINTS = 7  # likewise, for density matrices


@dataclass(frozen=True, eq=False)
class FinalStates:
    """A pulse's, with any changes that have been added to the replay's."""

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
        """Of the worst state, where the target asks for that."""
        target = self.problem.target
        fidelities = target.match(self._amplitudes[None]).fidelities[0], target.worst_fidelity(self._amplitudes)
        return largest_of(*(1 - one for one in fidelities if one is not None))

    @property
    def misfit(self) -> ComplexArray:
        """(N, E) the nearest perfect states less these."""
        nearest = self.problem.target.match(self._amplitudes[None]).nearest[0]
        return self.problem.measurement.at_end(nearest) - self.states


def for_sweeps(problem: Problem, amplitudes: RealArray, scheme: Scheme) -> Problem:
    """The nominal device alone, whose grid is to suit a pulse with these peaks (C,)."""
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
    """Collective. For each device: how the misfit (N, E) changes on the model's own levels, and its square on others.

    A chip is swept on the states with at most so many guard quanta. Only the ranks that sweep a device build its
    system, since on a chip that takes a third as long.
    """
    assert model.device is not None
    own, devices = model.device, [model.device, *devices]
    if changes_frame := len({one.oscillators for one in devices}) > 1:
        devices = [one.in_laboratory for one in devices]
    scheme: Scheme = "interaction" if model.scheme == "plain" else model.scheme
    alone, quanta = for_sweeps(model, amplitudes, scheme), guard_quanta if is_reducible(model) else None
    problem_of: Callable[[int], Problem] = functools.cache(lambda number: reduced(alone, quanta, devices[number]))

    def needed_steps(number: int, group: Ranks) -> int:
        with group.together():
            problem = problem_of(number)
        return steps_for(problem, _POINTS_PER_PERIOD[scheme])

    def swept(number: int, group: Ranks) -> tuple[ComplexArray, float]:
        problem = replace(problem_of(number), steps=steps)
        assert problem.device is not None
        misfit = DiscreteObjective(problem, group, for_gradients=False).misfits(coefficients)[0]
        places = Embedding(own, problem.device).places
        stray = float(np.linalg.norm(np.delete(misfit, places[places >= 0], 0)) ** 2)
        return misfit[places] * (places >= 0)[:, None], stray

    numbers = range(len(devices))

    def group_size() -> int:
        typical = problem_of(numbers[-1]) if model.system.term_groups else alone  # Such a large one has to fit, too.
        return ranks_for_each(typical, len(numbers), ranks.size, with_gradient=False)

    size = ranks.on_root(group_size)
    steps = max(ranks.spread(needed_steps, numbers, size)[1:])
    moved, strays = zip(*ranks.spread(swept, numbers, size), strict=True)
    changes = np.array(moved[1:]) - moved[0]
    if changes_frame:  # Both sweeps dropped nothing, so that only the devices make the difference.
        changes *= to_rotating_frame(model)
    return changes, np.array(strays[1:])


def to_rotating_frame(model: Problem) -> ComplexArray:
    """(N, 1) the phases that take final states from the laboratory frame to that of the model's system."""
    assert model.device is not None
    energies = model.device.in_laboratory.frame_energies(is_laboratory=False) - model.frame_energies
    return np.asarray(np.exp(1j * model.basis.duration * energies)[:, None])
