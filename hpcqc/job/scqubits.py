"""The qubits and Hilbert spaces of scqubits as keys of [system]. That package is never imported here."""

import functools
import itertools
import math
import sys
from typing import Any

import numpy as np

from hpcqc.errors import InputError
from hpcqc.units import ComplexArray

_GHZ_PER_UNIT = {"GHz": 1.0, "MHz": 1e-3, "kHz": 1e-6, "Hz": 1e-9}
_MISMATCH = 1e-8


def system_keys(value: Any) -> dict[str, Any]:
    """Of one qubit, a list with some, or a HilbertSpace. Anything else has none."""
    parts = value if isinstance(value, list | tuple) else getattr(value, "subsystem_list", [value])
    if not any(map(_is_theirs, parts)):
        return {}
    circuits = [_circuit(part) if _is_theirs(part) else part for part in parts]
    if not getattr(value, "interaction_list", None):
        is_space = hasattr(value, "subsystem_list")
        return {"system.circuit": circuits, **dict.fromkeys(["system.coupling_ghz"] * is_space)}
    drives, couplings = _couplings(value)
    circuits = [one | {"drive": drive} if "flux" in one else one for one, drive in zip(circuits, drives, strict=True)]
    return {"system.circuit": circuits, "system.coupling_ghz": couplings}


def _is_theirs(value: Any) -> bool:
    return any(kind.__module__.startswith("scqubits.") for kind in type(value).__mro__)


def _in_ghz(energy: float) -> float:
    return float(energy) * _GHZ_PER_UNIT[sys.modules["scqubits"].get_units()]


def _circuit(part: Any) -> dict[str, Any]:
    kinds = {kind.__name__ for kind in type(part).__mro__}
    if "Oscillator" in kinds:
        kerr = _in_ghz(2 * getattr(part, "K", 0.0))
        return {"kind": "oscillator", "frequency_ghz": _in_ghz(part.E_osc), "self_kerr_ghz": kerr}
    if not kinds & {"Transmon", "Fluxonium"}:
        raise InputError(
            f"system.circuit: an scqubits {type(part).__name__} is no transmon, fluxonium or oscillator. "
            "Give its Hamiltonian and its drive as system.matrices."
        )
    energies = {"ej_ghz": _in_ghz(part.EJ), "ec_ghz": _in_ghz(part.EC)}
    if "Transmon" in kinds:
        return {"kind": "transmon", **energies, "offset_charge": math.remainder(part.ng, 1)}
    return {"kind": "fluxonium", **energies, "el_ghz": _in_ghz(part.EL), "flux": math.remainder(part.flux, 1)}


def _operators(part: Any) -> dict[str, ComplexArray]:
    """Those that it may be coupled through, between its own levels."""
    if hasattr(part, "E_osc"):
        lowering = part.annihilation_operator()
        return {"flux": lowering + lowering.T, "charge": 1j * (lowering.T - lowering)}
    names = {"charge": "n_operator"} | ({"flux": "phi_operator"} if hasattr(part, "EL") else {})
    return {drive: part.matrixelement_table(name, evals_count=part.truncated_dim) for drive, name in names.items()}


def _tensor(factors: list[Any]) -> ComplexArray:
    return np.asarray(functools.reduce(np.kron, factors), complex)


def _couplings(space: Any) -> tuple[tuple[str, ...], list[list[Any]]]:
    """What each part is coupled through, and coupling_ghz. Matched as matrices, however the terms were written."""
    interaction = space.interaction_hamiltonian().full().ravel()
    choices = [_operators(part) for part in space.subsystem_list]
    pairs = list(itertools.combinations(range(len(choices)), 2))
    for drives in itertools.product(*choices) if pairs else ():
        operators = [own[drive] for own, drive in zip(choices, drives, strict=True)]
        factors = ([one if k in pair else np.eye(len(one)) for k, one in enumerate(operators)] for pair in pairs)
        products = np.stack([_tensor(own).ravel() for own in factors])
        strengths = np.linalg.lstsq(products.T, interaction)[0].real
        if np.linalg.norm(strengths @ products - interaction) <= _MISMATCH * np.linalg.norm(interaction):
            units = [abs(one[0, 1]) for one in operators]
            listed = zip(pairs, strengths, strict=True)
            least = _MISMATCH * np.abs(strengths).max()
            return drives, [[k, m, _in_ghz(g * units[k] * units[m])] for (k, m), g in listed if abs(g) > least]
    raise InputError(
        "system.circuit: the HilbertSpace's interactions are not products of two of n, a fluxonium's φ, or a + a†, "
        "with one such operator for each part. Write them so, or give the Hamiltonian as system.matrices."
    )
