"""The levels of one qudit and the operator that drives them, as many as are asked for."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from hpcqc.model.operators.triplets import Triplets


class Ladder(ABC):
    @abstractmethod
    def listed_ghz(self, count: int) -> list[float]:
        """List at least so many transition frequencies in the laboratory: 0-1, 1-2 and so on."""

    def has(self, levels: int) -> bool:
        """Whether the ladder goes on for so many levels."""
        return True

    def drive(self, levels: int) -> Triplets:
        """The upper triangle of the operator D that the line drives, with ⟨0|D|1⟩ = 1. By default, a + a†."""
        upper = np.arange(1, levels)
        return Triplets(upper - 1, upper, np.sqrt(upper))

    @property
    def is_tunable(self) -> bool:
        """Whether it has a loop that a flux can thread."""
        return False

    @property
    def mean(self) -> float:
        """The multiple of the identity that `drive` leaves out of D. A drive does not feel it, but a coupling does."""
        return 0.0

    @property
    def rotating_levels(self) -> float:
        """How many levels suit the rotating-wave approximation, which needs only neighbours to be resonant."""
        return math.inf


@dataclass(frozen=True)
class KerrLadder(Ladder):
    """Each transition lies below the one before by the same amount."""

    frequency_ghz: float
    self_kerr_ghz: float

    def listed_ghz(self, count: int) -> list[float]:
        return [self.frequency_ghz - self.self_kerr_ghz * j for j in range(count)]


@dataclass(frozen=True)
class MeasuredLadder(Ladder):
    """Measured transitions. Beyond them, the ladder goes on with the anharmonicity of the last two."""

    transitions_ghz: tuple[float, ...]

    def listed_ghz(self, count: int) -> list[float]:
        measured = list(self.transitions_ghz)
        step = measured[-1] - measured[-2] if len(measured) > 1 else 0.0
        continued = [round(measured[-1] + step * k, 12) for k in range(1, count + 1 - len(measured))]
        return measured + continued

    def has(self, levels: int) -> bool:
        return min(self.listed_ghz(levels - 1)) > 0
