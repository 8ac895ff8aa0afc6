"""One line's pulse in a figure, in the unit that its user thinks in."""

from typing import Any, NamedTuple

from hpcqc.job.schema.pulse import LineTable
from hpcqc.runtime.files.canvas import BLUE, ORANGE, trace
from hpcqc.runtime.units import MHZ, ComplexArray, RealArray


class Unit(NamedTuple):
    quantity: str
    symbol: str
    size: float  # in the unit of the line's coefficients

    @classmethod
    def of(cls, line: LineTable) -> "Unit":
        return cls("flux", "Φ₀", 1.0) if line.is_flux else cls("amplitude", "MHz", MHZ)

    @property
    def label(self) -> str:
        return f"{self.quantity} ({self.symbol})"


def trace_parts(axes: Any, times: RealArray, values: ComplexArray, line: LineTable) -> None:
    """Draw the parts that this line has: a flux, p alone, or p and q."""
    trace(axes, times, values.real, BLUE, "flux" if line.is_flux else "p")
    if not line.is_real:
        trace(axes, times, values.imag, ORANGE, "q")
