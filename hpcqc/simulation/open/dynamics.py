"""What both ways to search an open system share: the replay of Lindblad's equation."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hpcqc.model.device.qudits import Device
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

_STEPS_PER_PERIOD = 45  # of all the passes together, as a rule
_DEAR_FLOPS, _DEAR_SHARE = 1e11, 1e-4  # A replay of many seconds stops at four digits, which halves it.


@dataclass(frozen=True, eq=False)
class Open(Dynamics):
    splits_time = False  # A loss is no quadratic form, and the maps of density matrices would be N² × N².
    decoherence: Decoherence

    def replay(self, problem: Problem, drive: Drive, peaks: RealArray, ranks: Ranks) -> Replay:
        with ranks.together():
            require_rank_memory(problem, ranks.size, ranks.size)
        ensure_kernels("the Lindblad replay", ranks)
        closed = Closed().replay(problem, drive, peaks, ranks)
        fixed, figures = problem.fixed(closed.figures), closed.figures | {"coherent_infidelity": closed.infidelity}
        swept = None if self.swept is self else closed
        if not math.isfinite(closed.infidelity):
            return replace(closed, figures=figures)
        layout = ranks.on_root(lambda: self.plan(problem).for_replay(ranks.size))
        passes = DensityPasses(fixed, self.decoherence, layout, ranks)

        def scored(playback: Playback) -> Replay:
            infidelity, worst = channel_infidelities(fixed, playback.overlaps)
            misfit = np.full((1, problem.columns), math.sqrt(largest_of(infidelity, worst)), complex)
            guard = guard_population(playback, ranks)
            return Replay(infidelity, worst, guard, peaks, figures, None, misfit, closed.columns, playback, swept)

        share = ranks.broadcast(_DEAR_SHARE if self.replay_flops(problem) > _DEAR_FLOPS else 0.0)
        # The method's damping is of fifth order. States are rid of it by their norm, and these by one more pass.
        last = converged(problem, drive, peaks, ranks, passes.play, scored, (4, 5), share)
        return replace(last, playback=last.playback._replace(final=passes.gathered(last.playback.final)))

    def on(self, device: Device) -> Self:
        return replace(self, decoherence=device.decoherence())

    def by_cause(self, device: Device) -> dict[str, Dynamics]:
        causes = {"infidelity_t1": device.decay(), "infidelity_t2": device.dephasing()}
        return {key: replace(self, decoherence=Decoherence(device.levels, own)) for key, own in causes.items() if own}

    @property
    def fastest_decay(self) -> float:
        return float(self.decoherence.rates.max())

    def replay_flops(self, problem: Problem) -> float:
        steps = steps_for(replace(problem, scheme="interaction"), _STEPS_PER_PERIOD)
        products = 2 * problem.system.levels * len(problem.system.rows) + self.decoherence.entries / 4
        return 32 * max(steps, 5000) * products * 4 * math.ceil(problem.target.replayed_count / 4)

    def replay_gain(self, problem: Problem, ranks: int) -> float:
        plan = self.plan(problem)
        return plan.replay_step_time(plan.for_replay(1)) / plan.replay_step_time(plan.for_replay(ranks))

    def bytes(self, problem: Problem, ranks: int = 1) -> float:
        plan = self.plan(problem)
        return plan.replayed_bytes(plan.for_replay(ranks))

    def plan(self, problem: Problem) -> DensityPlan:
        return DensityPlan(problem, self.decoherence)
