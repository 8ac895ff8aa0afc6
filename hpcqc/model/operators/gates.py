"""The named gates and states, and gates on some of the qudits."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import ComplexArray

Sizes = tuple[int, ...]


class _MisfitError(Exception):
    """Says what the gate needs."""


def named_gate(name: str, sizes: Sizes, on: Sequence[int] | None = None) -> ComplexArray:
    """(E, E) the gate on qudits with these numbers of essential levels; E is their product. `on` has their numbers."""
    try:
        return _GATES[name](math.prod(sizes), sizes).astype(complex)
    except _MisfitError as needs:
        holder, fix = "the system", "Change system.essential" + ", name its qudits in target.on" * (len(sizes) > 1)
        if on:
            holder, fix = f"on = {list(on)}", "Name other qudits"
        found = " × ".join(map(str, sizes))
        raise InputError(
            f'"{name}" needs {needs}, and {holder} has {found} essential levels. {fix}, or choose another gate.'
        ) from None


def side_by_side(gates: Sequence[tuple[ComplexArray, Sequence[int]]], sizes: Sizes) -> ComplexArray:
    """(E, E) each gate on its own qudits, of which the first is its leftmost factor; the identity on the rest."""
    order = [qudit for _, qudits in gates for qudit in qudits]
    idle = [qudit for qudit in range(len(sizes)) if qudit not in order]
    identity = np.eye(math.prod(sizes[qudit] for qudit in idle), dtype=complex)
    product = functools.reduce(np.kron, [*(gate for gate, _ in gates), identity])
    places = np.arange(len(product)).reshape(sizes).transpose(order + idle).ravel().argsort()
    return np.asarray(product[np.ix_(places, places)])


def ghz_state(sizes: Sizes) -> ComplexArray:
    """(E,) the even sum of |jj…j⟩, over the levels that every qudit has."""
    if len(sizes) < 2 or min(sizes) < 2:
        raise InputError(
            f'"ghz" needs two qudits or more, of two essential levels or more, and system.essential is {list(sizes)}. '
            "Change that, or give the state's amplitudes."
        )
    state = np.zeros(sizes, complex)
    state[(np.arange(min(sizes)),) * len(sizes)] = 1 / math.sqrt(min(sizes))
    return state.ravel()


def _swap(size: int, sizes: Sizes) -> NDArray[Any]:
    order = np.arange(size)
    if len(sizes) == 1 and size >= 2:
        order[[0, -1]] = order[[-1, 0]]
    elif len(sizes) == 2 and sizes[0] == sizes[1]:
        order = order.reshape(sizes).T.ravel()
    else:
        raise _MisfitError("one qudit of two levels or more, or two equal qudits")
    return np.eye(size)[order]


def _cnot(size: int, sizes: Sizes) -> NDArray[Any]:
    if size != 4:
        raise _MisfitError("4 essential states")
    return np.eye(4)[[0, 1, 3, 2]]


def _cz(size: int, sizes: Sizes) -> NDArray[Any]:
    if size != 4:
        raise _MisfitError("4 essential states")
    return np.diag([1, 1, 1, -1])


def _iswap(stay: float, size: int, sizes: Sizes) -> NDArray[Any]:
    if size != 4:
        raise _MisfitError("4 essential states")
    gate = np.eye(4, dtype=complex)
    gate[1:3, 1:3] = stay * np.eye(2) + 1j * math.sqrt(1 - stay**2) * np.eye(2)[::-1]
    return gate


def _toffoli(size: int, sizes: Sizes) -> NDArray[Any]:
    if size != 8:
        raise _MisfitError("8 essential states")
    return np.eye(8)[[0, 1, 2, 3, 4, 5, 7, 6]]


def _hadamard(size: int, sizes: Sizes) -> NDArray[Any]:
    if size < 2 or size.bit_count() != 1:
        raise _MisfitError('a power of two of essential states ("qft" serves any number)')
    factor = np.array([[1, 1], [1, -1]]) / math.sqrt(2)
    return np.asarray(functools.reduce(np.kron, [factor] * (size.bit_length() - 1)))


def _on_qubit(matrix: list[list[complex]], size: int, sizes: Sizes) -> NDArray[Any]:
    if size != 2:
        raise _MisfitError("2 essential states")
    return np.array(matrix)


def _roots_of_unity(size: int) -> ComplexArray:
    return np.exp(2j * np.pi * np.arange(size) / size)


_GATES: dict[str, Callable[[int, Sizes], NDArray[Any]]] = {
    "identity": lambda size, _: np.eye(size),
    "swap": _swap,
    "cnot": _cnot,
    "cz": _cz,
    "iswap": functools.partial(_iswap, 0.0),
    "sqrt_iswap": functools.partial(_iswap, math.sqrt(0.5)),
    "toffoli": _toffoli,
    "qft": lambda size, _: _roots_of_unity(size)[np.outer(range(size), range(size)) % size] / math.sqrt(size),
    "x": lambda size, _: np.roll(np.eye(size), 1, axis=0),
    "z": lambda size, _: np.diag(_roots_of_unity(size)),
    "hadamard": _hadamard,
    "y": functools.partial(_on_qubit, [[0, -1j], [1j, 0]]),
    "s": functools.partial(_on_qubit, [[1, 0], [0, 1j]]),
    "t": functools.partial(_on_qubit, [[1, 0], [0, 1j**0.5]]),
    "sqrt_x": functools.partial(_on_qubit, [[0.5 + 0.5j, 0.5 - 0.5j], [0.5 - 0.5j, 0.5 + 0.5j]]),
}
GATE_NAMES = tuple(_GATES)
