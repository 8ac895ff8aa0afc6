"""Controls that enter the Hamiltonian through a function, as g(p)·S in place of p·S."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from hpcqc.runtime.units import RealArray


class Curve(ABC):
    """A smooth g with g(0) = 0. It gets about as large as p does, so that S alone tells how strong the term is."""

    @abstractmethod
    def __call__(self, p: RealArray) -> RealArray:
        """g(p), for an array of any shape."""

    @abstractmethod
    def slope(self, p: RealArray) -> RealArray:
        """dg/dp."""

    def biased(self, bias: float) -> "Curve":
        """The curve as seen from another point of rest. The bias is added after any gain."""
        return Biased(self, bias)


@dataclass(frozen=True)
class Biased(Curve):
    """g(p + bias) − g(bias)."""

    curve: Curve
    bias: float

    def __call__(self, p: RealArray) -> RealArray:
        return self.curve(p + self.bias) - self.curve(np.array(self.bias))

    def slope(self, p: RealArray) -> RealArray:
        return self.curve.slope(p + self.bias)


@dataclass(frozen=True)
class Amplified(Curve):
    """g(gain·p)/gain. A gain acts before the curve, and the matrix that this multiplies is scaled by it as any is."""

    curve: Curve
    gain: float

    def __call__(self, p: RealArray) -> RealArray:
        return self.curve(self.gain * p) / self.gain

    def slope(self, p: RealArray) -> RealArray:
        return self.curve.slope(self.gain * p)

    def biased(self, bias: float) -> Curve:
        return Amplified(self.curve.biased(bias), self.gain)
