"""The check of a flux pulse that was swept in the moving basis: a replay in the laboratory frame, with no term dropped.

The basis there is that of the levels at rest, with as many of them as this pulse's flux takes.
"""

from dataclasses import replace

from hpcqc.model.device.counter_rotating import CounterRotating
from hpcqc.problem.dynamics import Replay
from hpcqc.problem.grid import on_first_grid
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import located
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import RealArray
from hpcqc.search.verification.counter_rotating import correction_between
from hpcqc.search.verification.replay import reached_device, replay
from hpcqc.simulation.closed.dynamics import Closed
from hpcqc.simulation.resources.warm_up import ensure_compiled


class RestingBasis:
    """A pulse's problem and replay in that basis. Making it is collective, and so is its method."""

    def __init__(
        self, problem: Problem, coefficients: RealArray, amplitudes: RealArray, keeps_losses: bool, ranks: Ranks
    ) -> None:
        """Weak losses are the same in both bases, and would make this replay far dearer. Strong ones are kept."""
        moving = replace(problem.ending_with(None), members=(), parameters=())
        if not keeps_losses:
            moving = replace(moving, costs=(), dynamics=Closed())
        with ranks.together(), located("in the laboratory frame"):
            resting = moving.on_device(reached_device(problem, coefficients).in_laboratory)
            self.problem = on_first_grid(replace(resting, scheme=resting.dynamics.swept.default_scheme(resting)))
        ensure_compiled([self.problem], ranks)
        self.played = replay(self.problem, coefficients, ranks, amplitudes)
        self._moving = moving
        self._coefficients = coefficients
        self._ranks = ranks

    def correction(self, played: Replay) -> CounterRotating:
        """The correction that takes the final states of this closed replay in the moving basis to the true ones."""
        if played.final is None:  # It was of density matrices.
            played = replay(self._moving, self._coefficients, self._ranks, played.amplitudes)
        before, after = played.final, self.played.final
        assert before is not None
        assert after is not None
        return self._ranks.on_root(lambda: correction_between(self._moving, before, self.problem, after))
