"""Names for the array types, and the two unit conversions."""

import math

import numpy as np
from numpy.typing import NDArray

RealArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
SingleArray = NDArray[np.float32]
IndexArray = NDArray[np.intp]
MaskArray = NDArray[np.bool_]

# Inside, frequencies and amplitudes are in rad/ns. Multiply by these on the way in, divide on the way out.
GHZ = 2 * math.pi
MHZ = GHZ / 1000
