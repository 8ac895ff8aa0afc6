"""The base of the open systems' dynamics. Whatever the search sweeps, the replay solves Lindblad's equation."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hpcqc.model.device.device import Device
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.problem.dynamics import Dynamics, Playback, Replay, largest_of
from hpcqc.problem.grid import steps_for
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Drive
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import RealArray
from hpcqc.simulation.closed.dynamics import Closed
from hpcqc.simulation.closed.extrapolation import converged, guard_population
from hpcqc.simulation.open.plan import DensityPlan
from hpcqc.simulation.open.replay import DensityPasses, channel_infidelities
from hpcqc.simulation.resources.footprint import require_rank_memory
from hpcqc.simulation.resources.warm_up import ensure_kernels

_STEPS_PER_PERIOD = 45  # that all the passes of a replay take together, as a rule
# A replay of many seconds stops at four digits, which halves its time.
_COSTLY_FLOPS = 1e11
_COSTLY_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Open(Dynamics):
    """A system with collapse operators. `FirstOrder` and `Lindblad` add the sweeps."""

    splits_time = False  # A loss is no quadratic form, and the maps of density matrices would be N² × N².
    decoherence: Decoherence

    def replay(self, problem: Problem, drive: Drive, peaks: RealArray, ranks: Ranks) -> Replay:
        with ranks.together():
            require_rank_memory(problem, ranks.size, ranks.size)
        ensure_kernels("the Lindblad replay", ranks)
        closed = Closed().replay(problem, drive, peaks, ranks)
        figures = closed.figures | {"coherent_infidelity": closed.infidelity}
        if not math.isfinite(closed.infidelity):
            return replace(closed, figures=figures)

        # What the target leaves open, such as a phase, is chosen for the closed system.
        fixed = problem.fixed(closed.figures)
        layout = ranks.on_root(lambda: self.plan(problem).for_replay(ranks.size))
        passes = DensityPasses(fixed, self.decoherence, layout, ranks)

        def scored(playback: Playback) -> Replay:
            infidelity, worst_state = channel_infidelities(fixed, playback.overlaps)
            return Replay(
                infidelity=infidelity,
                worst_state=worst_state,
                guard_population=guard_population(playback, ranks),
                amplitudes=peaks,
                figures=figures,
                final=None,
                misfit=np.full((1, problem.columns), math.sqrt(largest_of(infidelity, worst_state)), complex),
                columns=closed.columns,
                playback=playback,
                swept=None if self.swept is self else closed,
            )

        tolerance = ranks.broadcast(_COSTLY_TOLERANCE if self.replay_flops(problem) > _COSTLY_FLOPS else 0.0)
        # Runge-Kutta's damping is of fifth order. States are rid of it by their norm, and matrices by one more pass.
        error_orders = 4, 5
        result = converged(problem, drive, peaks, ranks, passes.play, scored, error_orders, tolerance)
        final = passes.whole_matrices(result.playback.final)
        return replace(result, playback=result.playback._replace(final=final))

    def on(self, device: Device) -> Self:
        return replace(self, decoherence=device.decoherence())

    def by_cause(self, device: Device) -> dict[str, Dynamics]:
        causes = {"infidelity_t1": device.decay(), "infidelity_t2": device.dephasing()}
        return {
            key: replace(self, decoherence=Decoherence(device.levels, operators))
            for key, operators in causes.items()
            if operators
        }

    @property
    def fastest_decay(self) -> float:
        return float(self.decoherence.rates.max())

    def replay_flops(self, problem: Problem) -> float:
        steps = max(steps_for(replace(problem, scheme="interaction"), _STEPS_PER_PERIOD), 5000)
        products = 2 * problem.system.levels * len(problem.system.rows) + self.decoherence.entries / 4
        lanes = 4 * math.ceil(problem.target.replayed_count / 4)
        return 32 * steps * products * lanes  # Four stages have eight flops for each complex product.

    def replay_gain(self, problem: Problem, ranks: int) -> float:
        plan = self.plan(problem)
        return plan.replay_step_time(plan.for_replay(1)) / plan.replay_step_time(plan.for_replay(ranks))

    def bytes(self, problem: Problem, ranks: int = 1) -> float:
        plan = self.plan(problem)
        return plan.replay_bytes(plan.for_replay(ranks))

    def plan(self, problem: Problem) -> DensityPlan:
        return DensityPlan(problem, self.decoherence)
