"""Which columns of a waveform are each control's p and q. Only columns without names go by their places."""

import re
from typing import NamedTuple

import numpy as np

from hpcqc.errors import InputError
from hpcqc.files.columns import Columns
from hpcqc.files.labels import words_of
from hpcqc.units import ComplexArray

Pairs = list[tuple[int, int | None]]  # for each control, the columns of p and q, or of the amplitude and the phase

_NAMING = "Name the columns time, p0, q0, p1 and so on, or time, amp0, phase0_rad"


class Channels(NamedTuple):
    """What a job needs of a waveform."""

    duration: float
    has_q: tuple[bool, ...]  # for each control; a Hermitian one is driven by its p alone
    unit: float  # in rad/ns, of a column that names none: MHz, or 1 in a job without units

    @property
    def controls(self) -> int:
        return len(self.has_q)

    @property
    def widths(self) -> set[int]:
        """Of a table without names: every control has a column for q, or only those that have a q."""
        return {1 + 2 * self.controls, 1 + self.controls + sum(self.has_q)}

    @property
    def row(self) -> str:
        parts = "p and q" if all(self.has_q) else "p and any q" if any(self.has_q) else "a value"
        each = f"each of the {self.controls} controls" if self.controls > 1 else "the control"
        return f"a row of the time, and {parts} for {each}"


def samples_of(columns: Columns, channels: Channels) -> tuple[ComplexArray, list[str]]:
    """(C, n) in rad/ns, and what the user should be told."""
    is_polar = bool(columns.having("phase"))
    pairs = _polar(columns, channels) if is_polar else _cartesian(columns, channels)
    used = {k for pair in pairs for k in pair}
    spare = [k for k in columns.data if k not in used and columns.values[:, k].any()]
    lacking = [str(control) for control, (_, k) in enumerate(pairs) if k is None and channels.has_q[control]]
    notes = [f"{columns.quoted(spare)} was left out, since it is no p or q of this job"] * bool(spare)
    if lacking:
        found = f"has no {'phase' if is_polar else 'q'} for control {', '.join(lacking)}"
        if spare:
            raise InputError(f"{found}, and {columns.quoted(spare)} is not known as one. {_NAMING}.")
        notes.append(f"{found}, so it was taken as 0. Add that column, with zeros if that is meant")
    samples = np.array([columns.rates(k, channels.unit) for k, _ in pairs], complex)
    for row, (_, k) in zip(samples, pairs, strict=True):
        if k is not None and is_polar:
            angles, doubts = columns.angles(k)
            row *= np.exp(1j * angles)
            notes += doubts
        elif k is not None:
            row += 1j * columns.rates(k, channels.unit)
    return samples, notes


def _polar(columns: Columns, channels: Channels) -> Pairs:
    amplitudes = [k for k in columns.data if columns.labels[k].mentions("amplitude")]
    phases = columns.having("phase")
    amplitudes = columns.in_order([k for k in amplitudes if k not in phases])
    return _paired(columns, channels, amplitudes, phases, ("amplitudes", "phases"))


def _cartesian(columns: Columns, channels: Channels) -> Pairs:
    real, imaginary, data = columns.having("p"), columns.having("q"), columns.data
    if real or imaginary:
        return _paired(columns, channels, real, imaginary, ("p", "q"))
    if columns.are_unnamed(data):
        if {"phase", "phases", "phi", "polar"} & set(words_of(re.sub(r"(free|global)\W+phases?", "", columns.header))):
            raise InputError(f"its title speaks of a phase, but its columns have no names. {_NAMING}.")
        if 1 + len(data) not in channels.widths:
            raise InputError(
                f"has {1 + len(data)} columns, which no header names, but the job needs {channels.row}. {_NAMING}."
            )
        return _in_turn(data, channels)
    if len(data) == channels.controls == 1 and (columns.having("amplitude") or not channels.has_q[0]):
        return [(data[0], None)]
    if unknown := [k for k in data if columns.labels[k].role != "amplitude"]:
        raise InputError(f"has columns whose names are not known: {columns.quoted(unknown)}. {_NAMING}.")
    if not columns.are_numbered(data) or 1 + len(data) not in channels.widths:
        raise InputError(f"has {columns.quoted(data)}, but the job needs {channels.row}. {_NAMING}.")
    return _in_turn(columns.in_order(data), channels)


def _in_turn(data: list[int], channels: Channels) -> Pairs:
    columns_left, is_full = iter(data), len(data) == 2 * channels.controls
    return [(next(columns_left), next(columns_left) if has_q or is_full else None) for has_q in channels.has_q]


def _paired(columns: Columns, channels: Channels, first: list[int], second: list[int], names: tuple[str, str]) -> Pairs:
    """In their order; or by their numbers, where some controls lack the second."""
    if len(first) == len(second) == channels.controls:
        return list(zip(first, second, strict=True))
    numbers, by_number = [columns.labels[k].number for k in first], {columns.labels[k].number: k for k in second}
    is_matched = len(by_number) == len(second) and all(numbers.count(number) == 1 for number in by_number)
    if len(first) != channels.controls or not is_matched:
        raise InputError(
            f"has {len(first)} columns for {names[0]} and {len(second)} for {names[1]}, but the job needs "
            f"{channels.row}. {_NAMING}."
        )
    return [(k, by_number.get(number)) for k, number in zip(first, numbers, strict=True)]
