"""Control lines. A line's pulse p(t) + i·q(t) adds Σ_k w_k·(p·S_k + i·q·A_k) to H, over its qudits k with weights w_k.

S is Hermitian, and A real and antisymmetric. Each kind of line says what they are on one qudit. A flux through a SQUID
adds g(w·p)·S instead, with a curve g.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from hpcqc.model.device.qudit import Qudit
from hpcqc.model.device.squid import SquidCurve
from hpcqc.model.operators.curves import Curve
from hpcqc.model.operators.triplets import Triplets
from hpcqc.runtime.units import GHZ


class LineTerm(NamedTuple):
    """A line's term on one qudit: S has the upper triangle by_p·operator, and A has by_q·operator."""

    operator: Triplets
    by_p: float
    by_q: float
    curve: Curve | None = None


@dataclass(frozen=True)
class Line(ABC):
    """A kind of line is a subclass that gives `is_real`, `formula` and `term`, and is listed in `LINE_KINDS`."""

    qudits: tuple[int, ...]
    weights: tuple[float, ...]  # one for each of its qudits

    # A real line plays p alone, as it is, so in the rotating frame its operator has to keep the level. Any other is
    # mixed up to the rotation of its first qudit, so there its operator has to change the level by exactly one.
    is_real: ClassVar[bool]
    is_flux: ClassVar[bool] = False  # whether p is in flux quanta, and not in rad/ns
    formula: ClassVar[str]  # of its term, in ASCII, for the headers of exports

    @abstractmethod
    def term(self, qudit: Qudit, rotating_wave: bool) -> LineTerm:
        """The line's term on that qudit with a weight of 1, in the rotating frame or else in the laboratory's."""

    def rotation(self, qudits: Sequence[Qudit]) -> float:
        """The frequency of its local oscillator in rad/ns, given all of the device's qudits."""
        return 0.0 if self.is_real else qudits[self.qudits[0]].rotation

    def __str__(self) -> str:
        noun = "qudits" if len(self.qudits) > 1 else "qudit"
        text = f"{self.formula} on {noun} {', '.join(map(str, self.qudits))}"
        if any(weight != 1 for weight in self.weights):
            text += " with the weights " + ", ".join(f"{weight:g}" for weight in self.weights)
        return text


class DriveLine(Line):
    """A microwave drive: p·(a + a†) + i·q·(a − a†) in the rotating frame.

    In the laboratory frame it is 2·p·D, where p is the real part of the pulse after it has been mixed up.
    """

    is_real = False
    formula = "p(a + a') + iq(a - a')"

    @staticmethod
    def operator(qudit: Qudit, rotating_wave: bool) -> Triplets:
        """The upper triangle of a + a† in the rotating frame, or of D in the laboratory's."""
        return qudit.lowering if rotating_wave else qudit.drive

    def term(self, qudit: Qudit, rotating_wave: bool) -> LineTerm:
        operator = self.operator(qudit, rotating_wave)
        if rotating_wave:
            return LineTerm(operator, by_p=1.0, by_q=1.0)
        return LineTerm(operator, by_p=2.0, by_q=0.0)


class FrequencyLine(Line):
    """A shift of the qudit's frequency: p·n, which is the same in every frame."""

    is_real = True
    formula = "p*n"

    def term(self, qudit: Qudit, rotating_wave: bool) -> LineTerm:
        number = Triplets.diagonal(np.arange(qudit.levels, dtype=float))
        return LineTerm(number, by_p=1.0, by_q=0.0)


@dataclass(frozen=True)
class FluxLine(Line):
    """A flux f = w·p beyond the bias of one circuit, in the basis of that circuit's levels at rest.

    It adds [E_J(Φ₀) − E_J(Φ₀ + f)]·cos φ to a transmon, and −2π·E_L·f·φ to a fluxonium. That holds in the laboratory
    frame. A transmon's term in the rotating frame involves its couplings too, and is made in `moving_basis.py`.
    """

    is_real = True
    is_flux = True
    formula = "flux"

    reach: tuple[float, float] = (-0.01, 0.01)  # the least and the most of f, with any crosstalk; 0 lies within

    def term(self, qudit: Qudit, rotating_wave: bool) -> LineTerm:
        assert not rotating_wave
        circuit = qudit.circuit
        operator = circuit.flux_operator(qudit.levels)
        if qudit.squid is None:
            return LineTerm(operator, by_p=GHZ * circuit.flux_energy(1.0), by_q=0.0)
        # With u = x − 1, E_J has lost the share 1 − x² = −2u − u².
        curve, factor = SquidCurve(qudit.squid, Polynomial([0, -2, -1])).normalized(*self.reach)
        return LineTerm(operator, by_p=GHZ * circuit.ej_ghz * factor, by_q=0.0, curve=curve)

    def basis_levels(self, qudit: Qudit, lowest: int, error_ghz: float) -> int:
        """How many of the qudit's levels at rest it takes to hold its `lowest` ones at every flux within reach."""
        circuit = qudit.circuit
        extremes = qudit.squid.turning_points(*self.reach) if qudit.squid else self.reach
        levels = lowest
        while max(circuit.basis_error_ghz(levels, lowest, flux) for flux in extremes) > error_ghz:
            levels += 1
        return levels


# By the value of a [[line]] table's `kind`.
LINE_KINDS: dict[str, type[Line]] = {"drive": DriveLine, "frequency": FrequencyLine, "flux": FluxLine}


def one_drive_each(qudits: int) -> tuple[Line, ...]:
    """The lines of a device that lists none."""
    return tuple(DriveLine((index,), (1.0,)) for index in range(qudits))
