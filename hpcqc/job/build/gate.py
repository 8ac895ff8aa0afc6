"""The gate of [target] as a matrix: named or from a file, on all qudits, on some, or on two levels of one."""

import math

import numpy as np

from hpcqc.job.inputs import Reader
from hpcqc.job.qobjs import require_qudits
from hpcqc.job.readers.arrays import as_square, read_square
from hpcqc.job.schema.target import GateTable, TargetTable
from hpcqc.model.operators.gates import Sizes, named_gate, on_levels, side_by_side
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.units import ComplexArray

EXACT = 1e-12  # round-off in an entry of a unitary or of a state
ROUNDED = 1e-3  # how far typing to three decimals or more can move an entry


def build_gate(table: TargetTable, sizes: Sizes, reader: Reader) -> ComplexArray:
    """The whole gate (E, E), on qudits with these numbers of essential levels."""
    parts: dict[str, GateTable] = {"target": table}
    if table.gates:
        parts = {f"target.gates.{number}": part for number, part in enumerate(table.gates)}
    owners: dict[int, str] = {}
    factors = []
    for place, part in parts.items():
        qudits = part.on or list(range(len(sizes)))
        for qudit in qudits:
            if qudit >= len(sizes):
                raise InputError(
                    f"{place}.on: there is no qudit {qudit}. The system has {len(sizes)}, numbered from 0, "
                    "with one for each value of system.essential."
                )
            if qudit in owners:
                raise InputError(
                    f"{place}.on: qudit {qudit} has a gate already, in {owners[qudit]}. The gates act at once, so give "
                    "each its own qudits, or give their product as one file."
                )
            owners[qudit] = place
        matrix = _on_its_qudits(place, part, tuple(sizes[qudit] for qudit in qudits), reader)
        factors.append((matrix, qudits))
    return side_by_side(factors, sizes)


def nearest_orthonormal(columns: ComplexArray) -> ComplexArray:
    """The orthonormal columns that are nearest to these, which is their polar factor."""
    left, _, right = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(left @ right)


def _on_its_qudits(place: str, part: GateTable, sizes: Sizes, reader: Reader) -> ComplexArray:
    """The matrix of one gate, on just the qudits that it acts on, which have these numbers of essential levels."""
    if part.levels is None:
        return _matrix(place, part, sizes, reader)
    if len(sizes) > 1:
        raise InputError(
            f"{place}.levels: these are levels of one qudit, and the gate is on {len(sizes)}. "
            f"Name that qudit in {place}.on."
        )
    if max(part.levels) >= sizes[0]:
        raise InputError(
            f"{place}.levels: level {max(part.levels)} is not among the qudit's {sizes[0]} essential levels, which are "
            "numbered from 0. Raise system.essential, or name other levels."
        )
    return on_levels(_matrix(place, part, (2,), reader), part.levels, sizes[0])


def _matrix(place: str, part: GateTable, sizes: Sizes, reader: Reader) -> ComplexArray:
    size = math.prod(sizes)
    if part.gate is None:
        key = f"{place}.file"
        with located(key):
            require_qudits(reader.sources[key], sizes)
        return _as_unitary(key, _read(key, size, part, reader), reader)
    if part.gate in ("x", "z") and len(part.on or ()) > 1:
        reader.notes.append(
            f'{place}.gate: "{part.gate}" takes the qudits {part.on} as one of {size} levels. '
            "For a gate on each, give each its own entry in target.gates"
        )
    angle = None
    if part.angle_deg is not None:
        angle = math.radians(part.angle_deg)
        if _looks_like_radians(part.angle_deg):
            reader.notes.append(
                f"{place}.angle_deg: {part.angle_deg:g} looks like radians. "
                f"If it is, write {math.degrees(part.angle_deg):.0f}"
            )
    with located(f"{place}.gate"):
        return named_gate(part.gate, sizes, part.on, angle)


def _looks_like_radians(angle: float) -> bool:
    """Whether it is a multiple of π/4 up to a whole turn, to three digits."""
    eighth_turns = abs(angle) / (math.pi / 4)
    return 1 <= round(eighth_turns) <= 8 and abs(eighth_turns - round(eighth_turns)) < 0.005


def _read(key: str, size: int, part: GateTable, reader: Reader) -> ComplexArray:
    try:
        with reader.content(key, lambda path: read_square(path, size), lambda x: as_square(x, size)) as given:
            return as_square(given, size)
    except InputError as error:
        if not (part.levels or part.on):
            raise
        where = f"levels = {part.levels}" if part.levels else f"on = {part.on}"
        raise InputError(f"{error} With {where}, the gate is {size} × {size}.") from None


def _as_unitary(key: str, gate: ComplexArray, reader: Reader) -> ComplexArray:
    """The gate, with the rounding of its typed entries mended."""
    unitary = nearest_orthonormal(gate)
    distance = np.abs(gate - unitary).max()
    if distance <= EXACT:
        return gate
    if distance > ROUNDED:
        with reader.located(key):
            raise InputError(
                f"the gate is not unitary: an entry is {distance:.2g} from the nearest unitary's. "
                "Check the entries and their normalisation, and give four decimals or more."
            )
    reader.notes.append(f"{key}: the gate was taken to the nearest unitary, which moved an entry by {distance:.1e}")
    return unitary
