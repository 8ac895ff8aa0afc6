"""The named gates and states, and gates on some of the qudits or on some of a qudit's levels."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import ComplexArray

Sizes = tuple[int, ...]


class _WrongSizeError(Exception):
    """A gate does not fit its qudits. The message says what it needs."""


def named_gate(name: str, sizes: Sizes, on: Sequence[int] | None = None, angle: float | None = None) -> ComplexArray:
    """The gate (E, E) on qudits with these numbers of essential levels, whose product is E.

    `on` has the qudits' numbers, for the message if the gate does not fit them. A rotation needs its `angle`, in rad.
    """
    try:
        if angle is not None:
            return _on_qubit(_rotation(name, angle), sizes)
        return _GATES[name](sizes).astype(complex)
    except _WrongSizeError as needs:
        holder = f"on = {list(on)}" if on else "the system"
        fixes = ["Name other qudits" if on else "Change system.essential"]
        if not on and len(sizes) > 1:
            fixes.append("name its qudits in target.on")
        if len(sizes) == 1 and sizes[0] > 2 and (angle is not None or fits_a_qubit(name)):
            fixes.append("give the two levels that it acts on, as in levels = [0, 1]")
        levels = " × ".join(map(str, sizes))
        raise InputError(
            f'"{name}" needs {needs}, and {holder} has {levels} essential levels. {", ".join(fixes)}, '
            "or choose another gate."
        ) from None


def fits_a_qubit(name: str) -> bool:
    """Whether the gate of this name can act on two levels."""
    if name in ROTATION_NAMES:
        return True
    try:
        _GATES[name]((2,))
    except _WrongSizeError:
        return False
    return True


def on_levels(gate: ComplexArray, levels: Sequence[int], size: int) -> ComplexArray:
    """A one-qubit gate (2, 2) on two levels of a qudit of this size, with the identity on its other levels.

    The first of the levels plays the qubit's |0⟩.
    """
    whole = np.eye(size, dtype=complex)
    whole[np.ix_(levels, levels)] = gate
    return whole


def side_by_side(gates: Sequence[tuple[ComplexArray, Sequence[int]]], sizes: Sizes) -> ComplexArray:
    """The product (E, E) of each gate on its own qudits, with the identity on the rest.

    The first of a gate's qudits is its leftmost factor.
    """
    acted_on = [qudit for _, qudits in gates for qudit in qudits]
    idle = [qudit for qudit in range(len(sizes)) if qudit not in acted_on]
    identity = np.eye(math.prod(sizes[qudit] for qudit in idle), dtype=complex)
    product = functools.reduce(np.kron, [*(gate for gate, _ in gates), identity])
    states_in_product = np.arange(len(product)).reshape(sizes).transpose(acted_on + idle).ravel()
    places = states_in_product.argsort()
    return np.asarray(product[np.ix_(places, places)])


def ghz_state(sizes: Sizes) -> ComplexArray:
    """The amplitudes (E,) of the even sum of |jj…j⟩, over the levels j that every qudit has."""
    if len(sizes) < 2 or min(sizes) < 2:
        raise InputError(
            f'"ghz" needs two qudits or more, of two essential levels or more, and system.essential is {list(sizes)}. '
            "Change that, or give the state's amplitudes."
        )
    state = np.zeros(sizes, complex)
    state[(np.arange(min(sizes)),) * len(sizes)] = 1 / math.sqrt(min(sizes))
    return state.ravel()


def _require_states(count: int, sizes: Sizes) -> None:
    if math.prod(sizes) != count:
        raise _WrongSizeError(f"{count} essential states")


def _swap(sizes: Sizes) -> NDArray[Any]:
    order = np.arange(math.prod(sizes))
    if len(sizes) == 1 and len(order) >= 2:
        order[[0, -1]] = order[[-1, 0]]
    elif len(sizes) == 2 and sizes[0] == sizes[1]:
        order = order.reshape(sizes).T.ravel()
    else:
        raise _WrongSizeError("one qudit of two levels or more, or two equal qudits")
    return np.eye(len(order))[order]


def _cnot(sizes: Sizes) -> NDArray[Any]:
    _require_states(4, sizes)
    return np.eye(4)[[0, 1, 3, 2]]


def _cz(sizes: Sizes) -> NDArray[Any]:
    _require_states(4, sizes)
    return np.diag([1, 1, 1, -1])


def _iswap(staying: float, sizes: Sizes) -> NDArray[Any]:
    """An exchange that leaves |01⟩ and |10⟩ with the amplitude `staying`."""
    _require_states(4, sizes)
    gate = np.eye(4, dtype=complex)
    gate[1:3, 1:3] = staying * np.eye(2) + 1j * math.sqrt(1 - staying**2) * np.eye(2)[::-1]
    return gate


def _toffoli(sizes: Sizes) -> NDArray[Any]:
    _require_states(8, sizes)
    return np.eye(8)[[0, 1, 2, 3, 4, 5, 7, 6]]


def _hadamard(sizes: Sizes) -> NDArray[Any]:
    size = math.prod(sizes)
    if size < 2 or size.bit_count() != 1:
        raise _WrongSizeError('a power of two of essential states ("qft" serves any number)')
    factor = np.array([[1, 1], [1, -1]]) / math.sqrt(2)
    return np.asarray(functools.reduce(np.kron, [factor] * (size.bit_length() - 1)))


def _fourier(sizes: Sizes) -> NDArray[Any]:
    size = math.prod(sizes)
    powers = np.outer(range(size), range(size)) % size
    return np.asarray(_roots_of_unity(size)[powers] / math.sqrt(size))


def _on_qubit(matrix: list[list[complex]] | ComplexArray, sizes: Sizes) -> ComplexArray:
    _require_states(2, sizes)
    return np.array(matrix, complex)


def _rotation(name: str, angle: float) -> ComplexArray:
    """exp(−i·angle·σ/2), where σz = |0⟩⟨0| − |1⟩⟨1|."""
    return np.asarray(math.cos(angle / 2) * np.eye(2) - 1j * math.sin(angle / 2) * np.array(_PAULIS[name]))


def _roots_of_unity(size: int) -> ComplexArray:
    return np.exp(2j * np.pi * np.arange(size) / size)


_PAULIS: dict[str, list[list[complex]]] = {"rx": [[0, 1], [1, 0]], "ry": [[0, -1j], [1j, 0]], "rz": [[1, 0], [0, -1]]}
_GATES: dict[str, Callable[[Sizes], NDArray[Any]]] = {
    "identity": lambda sizes: np.eye(math.prod(sizes)),
    "swap": _swap,
    "cnot": _cnot,
    "cz": _cz,
    "iswap": functools.partial(_iswap, 0.0),
    "sqrt_iswap": functools.partial(_iswap, math.sqrt(0.5)),
    "toffoli": _toffoli,
    "qft": _fourier,
    "x": lambda sizes: np.roll(np.eye(math.prod(sizes)), 1, axis=0),
    "z": lambda sizes: np.diag(_roots_of_unity(math.prod(sizes))),
    "hadamard": _hadamard,
    "y": functools.partial(_on_qubit, _PAULIS["ry"]),
    "s": functools.partial(_on_qubit, [[1, 0], [0, 1j]]),
    "t": functools.partial(_on_qubit, [[1, 0], [0, 1j**0.5]]),
    "sqrt_x": functools.partial(_on_qubit, [[0.5 + 0.5j, 0.5 - 0.5j], [0.5 - 0.5j, 0.5 + 0.5j]]),
}
GATE_NAMES = tuple(_GATES)
ROTATION_NAMES = tuple(_PAULIS)
