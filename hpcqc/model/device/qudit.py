"""One qudit: its levels, and the operator that a drive or a coupling acts on."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from hpcqc.model.device.circuits import Circuit, Transmon
from hpcqc.model.device.ladders import Ladder
from hpcqc.model.device.lifetimes import Lifetimes
from hpcqc.model.device.squid import Squid
from hpcqc.model.operators.triplets import Triplets
from hpcqc.runtime.units import GHZ, MaskArray, RealArray

LEVELS_IN_A_FLUX_GATE = 3  # Two quanta may meet on any qudit, even on a coupler.


@dataclass(frozen=True, eq=False)
class Qudit:
    """The lowest levels of a ladder, of which the first few are essential and the rest are guard levels."""

    essential: int
    levels: int
    ladder: Ladder
    rotation: float  # the frequency of its rotating frame, in rad/ns
    is_truncated: bool = False  # whether the model cuts the ladder off, rather than ends it
    lifetimes: Lifetimes = field(default_factory=Lifetimes)
    matrix_elements: tuple[float, ...] = ()  # ⟨j|D|j+1⟩, in place of the ladder's
    faintest: float = 0.0  # any other element of D that is smaller than this is dropped

    @cached_property
    def transitions(self) -> RealArray:
        """The laboratory frequencies (levels − 1,) of 0-1, 1-2 and so on, in rad/ns."""
        count = self.levels - 1
        return np.multiply(GHZ, self.ladder.listed_ghz(count)[:count], dtype=float)

    @property
    def essential_transitions(self) -> RealArray:
        """The laboratory frequencies between its essential levels, and at least that of 0-1."""
        return self.transitions[: max(self.essential - 1, 1)]

    @property
    def charge_shifts(self) -> RealArray:
        """How far each level (levels,) of a transmon moves from the middle of the offset charge's range to its end."""
        assert isinstance(self.ladder, Transmon)
        return GHZ * self.ladder.charge_dispersions_ghz[: self.levels] / 2

    @property
    def circuit(self) -> Circuit:
        """The ladder of a qudit that is known to be a circuit."""
        assert isinstance(self.ladder, Circuit)
        return self.ladder

    @property
    def flux_gate_levels(self) -> int:
        """How many of its levels a flux gate may fill."""
        return max(self.essential + 1, LEVELS_IN_A_FLUX_GATE)

    @property
    def squid(self) -> Squid | None:
        return self.ladder.squid if isinstance(self.ladder, Transmon) else None

    def with_flux(self, added: float) -> Self:
        """The qudit at rest at so much more flux. Its frame stays."""
        return replace(self, ladder=self.circuit.with_flux(added))

    @cached_property
    def drive(self) -> Triplets:
        """The upper triangle of the drive operator D.

        Above the elements ⟨j|D|j+1⟩ that were given come the ladder's, scaled to agree with the last of those.
        """
        drive = self.ladder.drive(self.levels)
        drive = drive.where((np.abs(drive.values) >= self.faintest) | _joins_neighbours(drive))
        given = self.matrix_elements[: self.levels - 1]
        if not given:
            return drive
        is_step = _joins_neighbours(drive)
        steps = np.bincount(drive.rows[is_step], drive.values[is_step].real, self.levels - 1)
        scale = given[-1] / steps[len(given) - 1]
        steps = np.r_[given, steps[len(given) :] * scale]
        upper = np.arange(1, self.levels)
        return Triplets.joined([Triplets(upper - 1, upper, steps), drive.where(~is_step)])

    @property
    def coupled(self) -> Triplets:
        """The upper triangle of the operator that a coupling multiplies, which is D with its mean."""
        if not self.ladder.mean:
            return self.drive
        return Triplets.joined([self.drive, Triplets.diagonal(np.full(self.levels, self.ladder.mean))])

    @property
    def lowering(self) -> Triplets:
        """The operator a, with the elements ⟨j|D|j+1⟩. It is what the rotating-wave approximation keeps of D."""
        rows, columns, values = self.drive.where(_joins_neighbours(self.drive))
        return Triplets(rows, columns, values.real)


def _joins_neighbours(entries: Triplets) -> MaskArray:
    return np.asarray(entries.columns == entries.rows + 1)


def ladder_guard_weights(levels: int, essential: int) -> RealArray:
    """Weights (levels,) of 1 on the top level, a tenth as much for each guard level below, and 0 on essential ones."""
    level = np.arange(levels)
    return np.where(level >= essential, 10.0 ** (level - (levels - 1)), 0.0)
