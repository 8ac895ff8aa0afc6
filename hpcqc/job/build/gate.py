"""The gate of [target] as a matrix: named or from a file, on all qudits or on some."""

import math

import numpy as np

from hpcqc.job.inputs import Reader
from hpcqc.job.qobjs import require_qudits
from hpcqc.job.readers.arrays import as_square, read_square
from hpcqc.job.schema.target import GateTable, TargetTable
from hpcqc.model.operators.gates import Sizes, named_gate, side_by_side
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.units import ComplexArray

EXACT = 1e-12
ROUNDED = 1e-3  # how far typing to three decimals or more can move an entry


def build_gate(table: TargetTable, sizes: Sizes, reader: Reader) -> ComplexArray:
    """(E, E) on qudits with these numbers of essential levels."""
    parts: dict[str, GateTable] = {f"target.gates.{k}": part for k, part in enumerate(table.gates or ())}
    owners: dict[int, str] = {}
    factors = []
    for place, part in (parts or {"target": table}).items():
        qudits = part.on or list(range(len(sizes)))
        for qudit in qudits:
            if qudit >= len(sizes):
                raise InputError(
                    f"{place}.on: there is no qudit {qudit}. The system has {len(sizes)}, numbered from 0, "
                    "with one for each value of system.essential."
                )
            if (owner := owners.setdefault(qudit, place)) != place:
                raise InputError(
                    f"{place}.on: qudit {qudit} has a gate already, in {owner}. The gates act at once, so give each "
                    "its own qudits, or give their product as one file."
                )
        factors.append((_matrix(place, part, tuple(sizes[qudit] for qudit in qudits), reader), qudits))
    return side_by_side(factors, sizes)


def nearest_orthonormal(columns: ComplexArray) -> ComplexArray:
    left, _, right = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(left @ right)


def _matrix(place: str, part: GateTable, sizes: Sizes, reader: Reader) -> ComplexArray:
    size = math.prod(sizes)
    if part.gate is None:
        with located(f"{place}.file"):
            require_qudits(reader.sources[f"{place}.file"], sizes)
        return _read(f"{place}.file", size, part.on, reader)
    if part.gate in ("x", "z") and len(part.on or ()) > 1:
        reader.notes.append(
            f'{place}.gate: "{part.gate}" takes the qudits {part.on} as one of {size} levels. '
            "For a gate on each, give each its own entry in target.gates"
        )
    with located(f"{place}.gate"):
        return named_gate(part.gate, sizes, part.on)


def _read(key: str, size: int, on: list[int] | None, reader: Reader) -> ComplexArray:
    try:
        with reader.content(key, lambda path: read_square(path, size), lambda x: as_square(x, size)) as given:
            gate = as_square(given, size)
    except InputError as error:
        if not on:
            raise
        raise InputError(f"{error} With on = {on}, the gate is {size} × {size}.") from None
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
