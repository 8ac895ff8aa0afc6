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
# Each option's choices, with the format's default first.
_OPTIONS = {"unit": ("ghz", "mhz", "khz", "hz"), "parameter": ("s", "y", "z", "g", "h"), "form": ("ma", "db", "ri")}
# A line with a unit, a form and nothing but options, which no comment in a plain table would be.
_SURE_OPTION_LINE = re.compile(
    r"(?im)^\s*#(?=.*hz\b)(?=.*\b(ma|db|ri)\b)(\s*([kmg]?hz|[syzghr]|ma|db|ri|[\d.,]+)\b)+\s*$"
)
_VERSION = re.compile(r"(?im)^\s*\[version\].*")
_INFORMATION = re.compile(r"(?is)\[begin information\].*?\[end information\]")
_DATA_ORDER = re.compile(r"(?im)^\s*\[two-port data order\]\s*(\d+_\d+)")
_TRIANGLE = re.compile(r"(?im)^\s*\[matrix format\]\s*(upper|lower)")
_SAVE_AGAIN = "Save it from the analyser again, as a .s2p file."


def is_touchstone(path: Path, text: str) -> bool:
    """Whether the file's suffix, its line of options or its version marks it as a Touchstone file."""
    return bool(_SUFFIX.fullmatch(path.suffix) or _SURE_OPTION_LINE.search(text) or _VERSION.search(text))


def read_transmission(path: Path, text: str) -> dict[str, NDArray[Any]]:
    """Return the ascending `frequency_ghz` (points,), and the complex `s21` (points,) there."""
    hertz, matrices = _scattering(path, text)
    s21 = matrices[:, 1, 0]
    s12 = matrices[:, 0, 1]
    if not np.allclose(s21, s12, rtol=1e-3, atol=0):  # For a reciprocal line their order does not matter.
        _require_usual_order(text)
    hertz, s21 = _merge_repeats(as_numbers(hertz), as_numbers(s21))
    return {"frequency_ghz": hertz / 1e9, "s21": s21}


def _scattering(path: Path, text: str) -> tuple[RealArray, ComplexArray]:
    """Return the frequencies (points,) in Hz, and the scattering matrices (points, 2, 2)."""
    try:
        from skrf import network
        from skrf.io.touchstone import Touchstone  # Its Network would first try the file as a pickle.
    except ImportError:
        raise InputError("is a Touchstone file, which needs scikit-rf. Run `pip install scikit-rf`.") from None
    text, parameter = _with_plain_options(_with_plain_keywords(text))
    is_first_version = not _VERSION.search(text)
    stream = io.StringIO(text)
    stream.name = _name_for_parser(path) if is_first_version else "file.ts"
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = Touchstone(stream)
            hertz, matrices = parsed.get_sparameter_arrays()
            if parameter != "s":
                # Version 1 has them in units of the reference resistance, and version 2 in ohms.
                reference = 1.0 if is_first_version else parsed.z0
                to_scattering = getattr(network, f"{parameter}2s")
                matrices = to_scattering(matrices, reference)
    except Exception as error:  # The parser has no error of its own.
        raise InputError(f"cannot be read as a Touchstone file: {str(error)[:100]}. {_SAVE_AGAIN}") from None
    if not len(hertz):
        raise InputError(f"has no rows of numbers. {_SAVE_AGAIN}")
    if matrices.shape[1] != 2:
        raise InputError(
            f"is for {matrices.shape[1]} ports. Give a .s2p file, from the generator at 1 to the device at 2."
        )
    # In a file of two ports, a frequency that falls begins the noise parameters, of five numbers to a row.
    has_false_noise = parsed.noise is not None and np.shape(parsed.noise)[1] != 5
    if has_false_noise or (np.diff(hertz) < 0).any():
        raise InputError("its frequencies do not ascend. Sort the rows.")
    return hertz, matrices


def _name_for_parser(path: Path) -> str:
    """Return a name whose suffix gives the number of ports, which a file of version 1 does not state itself."""
    ports = re.search(r"\d+", path.suffix)
    if ports and _SUFFIX.fullmatch(path.suffix):
        return f"file.s{ports[0]}p"
    return "file.s2p"


def _with_plain_keywords(text: str) -> str:
    """Rewrite the keywords and the decimal marks that scikit-rf would refuse or misread."""
    text = _INFORMATION.sub("", text)
    text = _VERSION.sub("[Version] 2.0", text)  # Its older releases refuse version 2.1.
    # The format separates by spaces alone, so a comma between digits is an analyser's decimal mark.
    has_decimal_points = re.search(r"(?m)^[^!#\[\n]*\d\.\d", text)
    if not has_decimal_points:
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    if _TRIANGLE.search(text):  # It fills a triangle wrongly under the order 21_12.
        text = _DATA_ORDER.sub("", text)
        text = _VERSION.sub("[Version] 2.0\n[Two-Port Data Order] 12_21", text)
    return text


def _with_plain_options(text: str) -> tuple[str, str]:
    """Return the text with its options in the order that scikit-rf needs, and the letter of its parameters.

    The new line calls the parameters S, since scikit-rf scales all others of version 1 as if they were impedances.
    """
    line = _OPTION_LINE.search(text)
    if line is None:
        raise InputError(f"has no line of options, such as `# GHz S RI R 50`, to give its units. {_SAVE_AGAIN}")
    options = line[1].lower()
    ohms = "50"
    if resistances := re.search(r"\br\s+(\d\S*)(\s+\d\S*)*", options):
        ohms = resistances[1]
        options = options.replace(resistances[0], "")

    words = options.split()
    chosen = {}
    for option, choices in _OPTIONS.items():
        chosen[option] = next((word for word in words if word in choices), choices[0])
    for word in words:
        if word not in chosen.values():
            raise InputError(f"its line of options has `{word}`, which does not belong there. {_SAVE_AGAIN}")
    plain_line = f"# {chosen['unit']} s {chosen['form']} r {ohms}"
    return text[: line.start()] + plain_line + text[line.end() :], chosen["parameter"]


def _require_usual_order(text: str) -> None:
    """Refuse a file whose comment shows that it has S12 and S21 the wrong way round, as some programs write them."""
    stated = _DATA_ORDER.search(text)
    first, second = stated[1].split("_") if stated else ("21", "12")
    for comment in re.findall(r"!.*", text):
        mentions = [row + column for row, column in re.findall(r"(?i)[syzgh]\W?([12]),?([12])(?!\d)", comment)]
        if list(dict.fromkeys(mentions)) == ["11", second, first, "22"]:
            raise InputError(
                f"a comment lists S{second} before S{first}, but the format has S{first} first. "
                "If the comment is right, exchange those columns; and then remove it."
            )


def _merge_repeats(hertz: RealArray, s21: ComplexArray) -> tuple[RealArray, ComplexArray]:
    """Average the values at a frequency that was measured twice, as it is where two segments of a sweep meet."""
    distinct, starts, counts = np.unique(hertz, return_index=True, return_counts=True)
    means = np.add.reduceat(s21, starts) / counts
    deviations = np.abs(s21 - np.repeat(means, counts))
    if deviations.max() > 0.05 * np.abs(s21).max():  # more than an analyser's noise
        ghz = hertz[deviations.argmax()] / 1e9
        raise InputError(f"has two different values at {ghz:.9g} GHz. Remove the wrong one.")
    return distinct, np.asarray(means, complex)
