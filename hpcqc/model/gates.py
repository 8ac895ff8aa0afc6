"""The named gates."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.errors import InputError
from hpcqc.units import ComplexArray

Sizes = tuple[int, ...]


def named_gate(name: str, sizes: Sizes) -> ComplexArray:
    """(E, E) the gate on qudits with these numbers of essential levels; E is their product."""
    return _GATES[name](math.prod(sizes), sizes).astype(complex)


def _misfit(name: str, needs: str, sizes: Sizes) -> InputError:
    found = " × ".join(map(str, sizes))
    return InputError(
        f'"{name}" needs {needs}, and the system has {found} essential levels. '
        "Change system.essential, or choose another gate."
    )


def _swap(size: int, sizes: Sizes) -> NDArray[Any]:
    order = np.arange(size)
    if len(sizes) == 1 and size >= 2:
        order[[0, -1]] = order[[-1, 0]]
    elif len(sizes) == 2 and sizes[0] == sizes[1]:
        order = order.reshape(sizes).T.ravel()
    else:
        raise _misfit("swap", "one qudit of two levels or more, or two equal qudits", sizes)
    return np.eye(size)[order]


def _cnot(size: int, sizes: Sizes) -> NDArray[Any]:
    if size != 4:
        raise _misfit("cnot", "4 essential states", sizes)
    return np.eye(4)[[0, 1, 3, 2]]


def _cz(size: int, sizes: Sizes) -> NDArray[Any]:
    if size != 4:
        raise _misfit("cz", "4 essential states", sizes)
    return np.diag([1, 1, 1, -1])


def _iswap(name: str, stay: float, size: int, sizes: Sizes) -> NDArray[Any]:
    if size != 4:
        raise _misfit(name, "4 essential states", sizes)
    gate = np.eye(4, dtype=complex)
    gate[1:3, 1:3] = stay * np.eye(2) + 1j * math.sqrt(1 - stay**2) * np.eye(2)[::-1]
    return gate


def _toffoli(size: int, sizes: Sizes) -> NDArray[Any]:
    if size != 8:
        raise _misfit("toffoli", "8 essential states", sizes)
    return np.eye(8)[[0, 1, 2, 3, 4, 5, 7, 6]]


def _hadamard(size: int, sizes: Sizes) -> NDArray[Any]:
    if size < 2 or size.bit_count() != 1:
        raise _misfit("hadamard", 'a power of two of essential states ("qft" serves any number)', sizes)
    factor = np.array([[1, 1], [1, -1]]) / math.sqrt(2)
    return np.asarray(functools.reduce(np.kron, [factor] * (size.bit_length() - 1)))


def _on_qubit(name: str, matrix: list[list[complex]], size: int, sizes: Sizes) -> NDArray[Any]:
    if size != 2:
        raise _misfit(name, "2 essential states", sizes)
    return np.array(matrix)


def _roots_of_unity(size: int) -> ComplexArray:
    return np.exp(2j * np.pi * np.arange(size) / size)


_GATES: dict[str, Callable[[int, Sizes], NDArray[Any]]] = {
    "identity": lambda size, _: np.eye(size),
    "swap": _swap,
    "cnot": _cnot,
    "cz": _cz,
    "iswap": functools.partial(_iswap, "iswap", 0.0),
    "sqrt_iswap": functools.partial(_iswap, "sqrt_iswap", math.sqrt(0.5)),
    "toffoli": _toffoli,
    "qft": lambda size, _: _roots_of_unity(size)[np.outer(range(size), range(size)) % size] / math.sqrt(size),
    "x": lambda size, _: np.roll(np.eye(size), 1, axis=0),
    "z": lambda size, _: np.diag(_roots_of_unity(size)),
    "hadamard": _hadamard,
    "y": functools.partial(_on_qubit, "y", [[0, -1j], [1j, 0]]),
    "s": functools.partial(_on_qubit, "s", [[1, 0], [0, 1j]]),
    "t": functools.partial(_on_qubit, "t", [[1, 0], [0, 1j**0.5]]),
    "sqrt_x": functools.partial(_on_qubit, "sqrt_x", [[0.5 + 0.5j, 0.5 - 0.5j], [0.5 - 0.5j, 0.5 + 0.5j]]),
}
GATE_NAMES = tuple(_GATES)
