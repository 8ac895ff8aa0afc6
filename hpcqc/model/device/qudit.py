"""One qudit: its levels, and the operator that a drive or a coupling acts on."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hpcqc.model.device.circuits import Transmon
from hpcqc.model.device.ladders import Ladder
from hpcqc.model.device.lifetimes import Lifetimes
from hpcqc.model.operators.system import Triplets
from hpcqc.runtime.units import GHZ, RealArray


@dataclass(frozen=True, eq=False)
class Qudit:
    essential: int
    levels: int
    ladder: Ladder
    rotation: float
    is_truncated: bool = False  # whether the model cuts the ladder off, rather than ends it
    lifetimes: Lifetimes = field(default_factory=Lifetimes)
    matrix_elements: tuple[float, ...] = ()  # ⟨j|D|j+1⟩, in place of the ladder's
    faintest: float = 0.0  # of the elements of D that count, beside those

    @cached_property
    def transitions(self) -> RealArray:
        """(levels − 1,) laboratory frequencies of 0-1, 1-2, ..."""
        return np.multiply(GHZ, self.ladder.listed_ghz(self.levels - 1)[: self.levels - 1], dtype=float)

    @property
    def essential_transitions(self) -> RealArray:
        """The laboratory frequencies between its essential levels, and at least that of 0-1."""
        return self.transitions[: max(self.essential - 1, 1)]

    @property
    def charge_shifts(self) -> RealArray:
        """(levels,) of a transmon: how far each moves from the middle of the offset charge's range to its end."""
        assert isinstance(self.ladder, Transmon)
        return GHZ * self.ladder.charge_dispersions_ghz[: self.levels] / 2

    @cached_property
    def drive(self) -> Triplets:
        """The upper triangle of D. Above the given elements, the ladder's go on from the last of them."""
        drive, given = self.ladder.drive(self.levels), self.matrix_elements[: self.levels - 1]
        drive = drive.where((np.abs(drive.values) >= self.faintest) | (drive.columns == drive.rows + 1))
        if not given:
            return drive
        is_step, upper = drive.columns == drive.rows + 1, np.arange(1, self.levels)
        steps = np.bincount(drive.rows[is_step], drive.values[is_step].real, self.levels - 1)
        steps = np.r_[given, steps[len(given) :] * (given[-1] / steps[len(given) - 1])]
        return Triplets.joined([Triplets(upper - 1, upper, steps), drive.where(~is_step)])

    @property
    def coupled(self) -> Triplets:
        """The upper triangle of D with its mean, as a coupling multiplies it."""
        if not self.ladder.mean:
            return self.drive
        return Triplets.joined([self.drive, Triplets.diagonal(np.full(self.levels, self.ladder.mean))])

    @property
    def lowering(self) -> Triplets:
        """What the rotating-wave approximation keeps of that: the elements ⟨j|D|j+1⟩."""
        rows, columns, values = self.drive.where(self.drive.columns == self.drive.rows + 1)
        return Triplets(rows, columns, values.real)


def ladder_guard_weights(levels: int, essential: int) -> RealArray:
    """(levels,) 1 on the top level, a tenth for each guard level below, 0 on the essential ones."""
    level = np.arange(levels)
    return np.where(level >= essential, 10.0 ** (level - (levels - 1)), 0.0)
