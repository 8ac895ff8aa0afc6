"""Real and complex numbers, as Python, MATLAB, Julia and Fortran write them, and arrays of them."""

import cmath
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.runtime.errors import InputError

_AS_IN_PYTHON = [
    (re.compile(r"\s*\+?\s*[-–—]\s*"), "-"),
    (re.compile(r"\s*\+\s*"), "+"),
    (re.compile(r"\*?(im|i|j)\b"), "j"),
    (re.compile(r"(?<=[\d.])d(?=[-+\d])"), "e"),
]


def parse_number(text: str) -> complex | None:
    """None for all but a finite number. So is `(0.5)`, by which an accountant means −0.5."""
    try:
        value = complex(float(text))
    except ValueError:
        text = text.lower()
        for pattern, replacement in _AS_IN_PYTHON:
            text = pattern.sub(replacement, text)
        if "(" in text and "j" not in text:
            return None
        try:
            value = complex(text)
        except ValueError:
            return None
    return value if cmath.isfinite(value) else None


def as_number(text: str) -> complex:
    if (number := parse_number(text)) is None:
        raise InputError(f"`{text[:40]}` is not a finite number. Write it like 0.5, -1e-3 or 0.5+0.5j.")
    return number


def as_numbers(value: Any) -> NDArray[Any]:
    """A finite array from an array, nested lists of numbers or strings, a SciPy sparse matrix or a QuTiP Qobj."""
    for method in ("full", "toarray"):
        if hasattr(value, method):
            value = getattr(value, method)()
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError("has rows of different lengths. Give a rectangular array.") from None
    if array.dtype.kind == "U":
        array = np.reshape([as_number(text) for text in array.ravel().tolist()], array.shape)
    if array.dtype.kind not in "biufc":
        raise InputError(f"holds {array.dtype.name} values. Give real or complex numbers.")
    with np.errstate(all="ignore"):
        array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
        if not (np.abs(array) < 1e100).all():
            raise InputError("holds NaN, infinite or enormous values. Give finite numbers.")
    return array
