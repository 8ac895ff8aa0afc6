"""Real and complex numbers, as Python, MATLAB, Julia and Fortran write them, and arrays of them."""

import cmath
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.runtime.errors import InputError

_TO_PYTHON = [
    (re.compile(r"\s*\+?\s*[-–—]\s*"), "-"),  # a dash, a spaced sign, or `1 + -2i`
    (re.compile(r"\s*\+\s*"), "+"),
    (re.compile(r"\*?(im|i|j)\b"), "j"),  # the imaginary unit
    (re.compile(r"(?<=[\d.])d(?=[-+\d])"), "e"),  # Fortran's exponent
]


def parse_number(text: str) -> complex | None:
    """Return the finite number that the text spells, or None."""
    try:
        value = complex(float(text))
    except ValueError:
        text = text.lower()
        for pattern, replacement in _TO_PYTHON:
            text = pattern.sub(replacement, text)
        if "(" in text and "j" not in text:  # By (0.5), an accountant means −0.5, and Python +0.5.
            return None
        try:
            value = complex(text)
        except ValueError:
            return None
    return value if cmath.isfinite(value) else None


def as_number(text: str) -> complex:
    """Return the finite number that the text spells, and refuse any other text."""
    number = parse_number(text)
    if number is None:
        raise InputError(f"`{text[:40]}` is not a finite number. Write it like 0.5, -1e-3 or 0.5+0.5j.")
    return number


def as_numbers(value: Any) -> NDArray[Any]:
    """Return a finite array, from an array, nested lists of numbers or strings, a sparse matrix or a QuTiP Qobj."""
    if hasattr(value, "full"):  # QuTiP
        value = value.full()
    elif hasattr(value, "toarray"):  # SciPy
        value = value.toarray()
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
        if not (np.abs(array) < 1e100).all():  # Products of larger numbers could overflow.
            raise InputError("holds NaN, infinite or enormous values. Give finite numbers.")
    return array
