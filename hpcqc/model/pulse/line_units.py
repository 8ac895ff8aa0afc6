"""The units of a pulse's values, as files state them. A flux line is in flux quanta, and any other in rad/ns."""

from typing import NamedTuple

import numpy as np

from hpcqc.runtime.units import MaskArray

_RATE = "rad/ns"
_FLUX = "Phi0"


class LineUnits(NamedTuple):
    values: str  # of coefficients and samples. Where the lines differ, it lists each one's.
    gradient: str
    hessian: str

    @classmethod
    def of(cls, is_flux: MaskArray) -> "LineUnits":
        if not is_flux.any():
            return cls(_RATE, "ns/rad", "ns^2/rad^2")
        if is_flux.all():
            return cls(_FLUX, f"1/{_FLUX}", f"1/{_FLUX}^2")
        return cls(", ".join(_FLUX if flux else _RATE for flux in is_flux), "1/coefficient", "1/coefficient^2")


def flux_lines_of(units: str, controls: int) -> MaskArray:
    """Whether (C,) each line is a flux line, given the `values` of their `LineUnits`."""
    return np.resize([unit == _FLUX for unit in units.split(", ")], controls)
