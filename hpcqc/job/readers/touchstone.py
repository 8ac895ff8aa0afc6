"""A network analyser's Touchstone file, which scikit-rf reads."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.job.readers.numbers import as_numbers
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import ComplexArray, RealArray

_SUFFIX = re.compile(r"(?i)\.([syzgh]\d+p|ts)")
_OPTION_LINE = re.compile(r"(?m)^[ \t]*#([^!\n]*).*")
_OPTIONS = {
    "unit": ("ghz", "mhz", "khz", "hz"),
    "parameter": tuple("syzgh"),
    "form": ("ma", "db", "ri"),
}  # defaults first
_SURE_OPTION_LINE = re.compile(
    r"(?im)^\s*#(?=.*hz\b)(?=.*\b(ma|db|ri)\b)(\s*([kmg]?hz|[syzghr]|ma|db|ri|[\d.,]+)\b)+\s*$"
)
_VERSION = re.compile(r"(?im)^\s*\[version\].*")
_INFORMATION = re.compile(r"(?is)\[begin information\].*?\[end information\]")
_DATA_ORDER = re.compile(r"(?im)^\s*\[two-port data order\]\s*(\d+_\d+)")
_TRIANGLE = re.compile(r"(?im)^\s*\[matrix format\]\s*(upper|lower)")
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")
_SAME_VALUE = 0.05  # of the largest, between two measurements at one frequency
_AGAIN = "Save it from the analyser again, as a .s2p file."


def is_touchstone(path: Path, text: str) -> bool:
    return bool(_SUFFIX.fullmatch(path.suffix) or _SURE_OPTION_LINE.search(text) or _VERSION.search(text))


def read_transmission(path: Path, text: str) -> dict[str, NDArray[Any]]:
    """`frequency_ghz` (points,), which ascends, and the complex `s21` there."""
    hertz, matrices = _scattering(path, text)
    if not np.allclose(matrices[:, 1, 0], matrices[:, 0, 1], rtol=1e-3, atol=0):
        _require_usual_order(text)
    hertz, s21 = _each_once(as_numbers(hertz), as_numbers(matrices[:, 1, 0]))
    return {"frequency_ghz": hertz / 1e9, "s21": s21}


def _scattering(path: Path, text: str) -> tuple[RealArray, ComplexArray]:
    """Frequencies in Hz, and S (points, 2, 2)."""
    try:
        from skrf import network
        from skrf.io.touchstone import Touchstone  # Its Network would first try the file as a pickle.
    except ImportError:
        raise InputError("is a Touchstone file, which needs scikit-rf. Run `pip install scikit-rf`.") from None
    text, parameter = _for_scikit_rf(text)
    is_first_version = not _VERSION.search(text)
    stream = io.StringIO(text)
    ports = re.search(r"\d+", path.suffix) if _SUFFIX.fullmatch(path.suffix) else None
    stream.name = f"file.s{ports[0] if ports else 2}p" if is_first_version else "file.ts"
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = Touchstone(stream)
            hertz, matrices = parsed.get_sparameter_arrays()
            if parameter != "s":  # Version 1 has them in units of the reference resistance, and version 2 in ohms.
                matrices = getattr(network, f"{parameter}2s")(matrices, 1.0 if is_first_version else parsed.z0)
    except Exception as error:  # The parser has no error of its own.
        raise InputError(f"cannot be read as a Touchstone file: {str(error)[:100]}. {_AGAIN}") from None
    if not len(hertz):
        raise InputError(f"has no rows of numbers. {_AGAIN}")
    if matrices.shape[1] != 2:
        raise InputError(
            f"is for {matrices.shape[1]} ports. Give a .s2p file, from the generator at 1 to the device at 2."
        )
    # In a file of two ports, a frequency that falls begins the noise parameters, of five numbers to a row.
    if (np.diff(hertz) < 0).any() or (parsed.noise is not None and np.shape(parsed.noise)[1] != 5):
        raise InputError("its frequencies do not ascend. Sort the rows.")
    return hertz, matrices


def _for_scikit_rf(text: str) -> tuple[str, str]:
    """The text in the forms that scikit-rf reads rightly, and the kind of its parameters, which it is told are S.

    It needs the options in one order, knows no block of information, fills a triangle wrongly under the order 21_12,
    and scales all of version 1's parameters as impedances. Its older releases refuse version 2.1.
    """
    text = _VERSION.sub("[Version] 2.0", _INFORMATION.sub("", text))
    # The format separates by spaces alone, so a comma between digits is an analyser's decimal mark.
    if not re.search(r"(?m)^[^!#\[\n]*\d\.\d", text):
        text = _DECIMAL_COMMA.sub(".", text)
    if _TRIANGLE.search(text):
        text = _VERSION.sub("[Version] 2.0\n[Two-Port Data Order] 12_21", _DATA_ORDER.sub("", text))
    if not (line := _OPTION_LINE.search(text)):
        raise InputError(f"has no line of options, such as `# GHz S RI R 50`, to give its units. {_AGAIN}")
    resistance = re.search(r"\br\s+(\d\S*)(\s+\d\S*)*", line[1].lower())
    words = line[1].lower().replace(resistance[0] if resistance else "", "").split()
    chosen = {}
    for option, choices in _OPTIONS.items():
        chosen[option] = next((word for word in words if word in choices), choices[0])
    if unknown := [word for word in words if word not in chosen.values()]:
        raise InputError(f"its line of options has `{unknown[0]}`, which does not belong there. {_AGAIN}")
    options = f"# {chosen['unit']} s {chosen['form']} r {resistance[1] if resistance else 50}"
    return text[: line.start()] + options + text[line.end() :], chosen["parameter"]


def _require_usual_order(text: str) -> None:
    """Some programs write S12 before S21 against the format, and say so only in a comment."""
    stated = _DATA_ORDER.search(text)
    first, second = stated[1].split("_") if stated else ("21", "12")
    for comment in re.findall(r"!.*", text):
        named = list(dict.fromkeys(re.findall(r"(?i)[syzgh]\W?([12]),?([12])(?!\d)", comment)))
        if ["".join(ports) for ports in named] == ["11", second, first, "22"]:
            raise InputError(
                f"a comment lists S{second} before S{first}, but the format has S{first} first. "
                "If the comment is right, exchange those columns; and then remove it."
            )


def _each_once(hertz: RealArray, s21: ComplexArray) -> tuple[RealArray, ComplexArray]:
    """Where two segments of a sweep meet, a frequency is measured twice."""
    distinct, starts, counts = np.unique(hertz, return_index=True, return_counts=True)
    means = np.add.reduceat(s21, starts) / counts
    gaps = np.abs(s21 - np.repeat(means, counts))
    if gaps.max() > _SAME_VALUE * np.abs(s21).max():
        raise InputError(f"has two different values at {hertz[gaps.argmax()] / 1e9:.9g} GHz. Remove the wrong one.")
    return distinct, np.asarray(means, complex)
