"""A SQUID, whose Josephson energy follows the flux through its loop. Every flux is in flux quanta."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from hpcqc.model.operators.curves import Curve
from hpcqc.runtime.units import RealArray


@dataclass(frozen=True)
class Squid:
    """E_J(Φ) = E_J,sum·√(cos²πΦ + d²·sin²πΦ)."""

    asymmetry: float  # d, the difference of the junctions' energies over their sum
    flux: float  # the bias Φ₀, at which the circuit rests

    def share(self, added: ArrayLike = 0.0) -> RealArray:
        """E_J(Φ₀ + added) over the junctions' sum."""
        angle = math.pi * np.add(self.flux, added)
        return np.asarray(np.hypot(np.cos(angle), self.asymmetry * np.sin(angle)))

    def root_ratio(self, added: ArrayLike) -> RealArray:
        """√(E_J(Φ₀ + added)/E_J(Φ₀)), to which a transmon's frequency is nearly proportional."""
        return np.asarray(np.sqrt(self.share(added) / self.share()))

    def logarithmic_slope(self, added: ArrayLike) -> RealArray:
        """d ln E_J/dΦ at Φ₀ + added."""
        angle = math.pi * np.add(self.flux, added)
        return np.asarray(-math.pi / 2 * (1 - self.asymmetry**2) * np.sin(2 * angle) / self.share(added) ** 2)

    @property
    def sweet_spot(self) -> float:
        """The added flux that takes it to the nearest top of E_J."""
        return -math.remainder(self.flux, 1)

    def turning_points(self, least: float, most: float) -> tuple[float, float]:
        """The added fluxes within these two at which E_J is highest and lowest. They may not pass half a quantum."""
        highest = min(max(self.sweet_spot, least), most)
        lowest = max(least, most, key=lambda added: abs(added - self.sweet_spot))
        return highest, lowest


@dataclass(frozen=True, eq=False)
class SquidCurve(Curve):
    """g(f) = P(x − 1), with x = √(E_J(Φ₀ + f)/E_J(Φ₀)) and a polynomial P that has no constant term."""

    squid: Squid
    polynomial: Polynomial

    def __call__(self, p: RealArray) -> RealArray:
        return np.asarray(self.polynomial(self.squid.root_ratio(p) - 1))

    def slope(self, p: RealArray) -> RealArray:
        x = self.squid.root_ratio(p)
        return np.asarray(self.polynomial.deriv()(x - 1) * x / 2 * self.squid.logarithmic_slope(p))

    def normalized(self, least: float, most: float) -> tuple[Self, float]:
        """The curve scaled to get as large as the flux does within these two, and the factor that was taken out."""
        factor = float(np.abs(self(np.array(self.squid.turning_points(least, most)))).max()) / max(-least, most)
        return replace(self, polynomial=self.polynomial / factor), factor
