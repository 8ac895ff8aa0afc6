"""The search sweeps density matrices. The infidelity is linear in them, so each goes there and back alone."""

import time
from typing import Any

import numpy as np

from hpcqc.cluster.ranks import Ranks
from hpcqc.dynamics.open import Open
from hpcqc.model.decoherence import Decoherence
from hpcqc.problem.cost import GUARD
from hpcqc.problem.dynamics import Swept
from hpcqc.problem.problem import Problem
from hpcqc.resources.layout import Layout
from hpcqc.resources.warm_up import ensure_kernels
from hpcqc.sweep.lindblad import LindbladSweeper
from hpcqc.units import RealArray

_SWEEPS_IN_A_GRADIENT = 4


class Lindblad(Open):
    newton_obstacle = "the search solves the full Lindblad equation"

    def sweeps(self, ensemble: list[Problem], layout: tuple[int, int, int], ranks: Ranks) -> "DensitySweeps":
        return DensitySweeps(ensemble, self.decoherence, Layout(*layout), ranks)

    def fewest_steps(self, problem: Problem, radius: float) -> float:
        """Runge-Kutta's limit, on a commutator and the jumps."""
        return problem.basis.duration * (radius + self.fastest_decay / 2)

    def swept_columns(self, problem: Problem) -> int:
        return problem.target.probe_count

    def column_width(self, problem: Problem) -> int:
        return 2 * problem.system.levels

    def stated(self) -> dict[str, Any]:
        return {"objective.decoherence": "full"}


class DensitySweeps:
    def __init__(self, ensemble: list[Problem], decoherence: Decoherence, layout: Layout, ranks: Ranks) -> None:
        ensure_kernels("Lindblad's equation", ranks)
        self._count, self._ranks = len(ensemble), ranks
        members, _, columns = layout.place(ensemble[0], ranks.rank)
        with ranks.together():
            self._sweepers = {
                m: LindbladSweeper(ensemble[m], decoherence, columns) for m in range(self._count)[members]
            }

    def run(self, coefficients: RealArray, with_gradient: bool) -> Swept:
        figures, total, began = np.zeros((2, self._count)), np.zeros(len(coefficients)), time.monotonic()
        for m, sweeper in self._sweepers.items():
            *figures[:, m], gradient = sweeper.sweep(coefficients, with_gradient)
            total += gradient
        infidelities, guard_penalties = self._ranks.sum(figures)
        seconds = (time.monotonic() - began) / (_SWEEPS_IN_A_GRADIENT if with_gradient else 1)
        mean = self._ranks.sum(total) / self._count if with_gradient else None
        return Swept(float(infidelities.mean()), infidelities, {GUARD: float(guard_penalties.mean())}, mean, seconds)
