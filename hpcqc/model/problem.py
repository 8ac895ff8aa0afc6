"""One discrete optimal control problem."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from hpcqc.model.pulse import PulseBasis
from hpcqc.model.system import System
from hpcqc.units import ComplexArray, MaskArray, RealArray

Scheme = Literal["interaction", "plain"]


@dataclass(frozen=True, eq=False)
class Problem:
    """Steer E initial states to their targets, up to one common phase."""

    system: System
    initial: ComplexArray  # (N, E)
    target: ComplexArray  # (N, E) in the rotating frame
    basis: PulseBasis
    amplitude_limits: RealArray | None  # (C,) on |p(t)| and |q(t)|
    coefficient_limits: RealArray | None  # (C,) on each coefficient; at least one of the two is set
    zero_ends: bool
    guard_weights: RealArray  # (N,)
    tikhonov: float
    scheme: Scheme
    steps: int

    @property
    def columns(self) -> int:
        return int(self.initial.shape[1])

    @property
    def drive_sizes(self) -> RealArray:
        """(C,) how large |p| and |q| are taken to get when the time step is chosen."""
        sizes = [] if self.amplitude_limits is None else [self.amplitude_limits]
        if self.coefficient_limits is not None:
            sizes.append(self.coefficient_limits * self.basis.carrier_counts)
        return np.asarray(np.min(sizes, axis=0))

    @property
    def box(self) -> RealArray:
        """(D,) the bound on each coefficient's size: infinite without one, zero where `zero_ends` pins it."""
        limits = self.coefficient_limits
        box = self.basis.per_coefficient(np.full(self.basis.controls, np.inf) if limits is None else limits)
        if self.zero_ends:
            box.reshape(-1, self.basis.splines)[:, [0, 1, -2, -1]] = 0
        return box

    @property
    def movable(self) -> MaskArray:
        """(D,) the coefficients that the optimiser may change."""
        return self.box > 0
