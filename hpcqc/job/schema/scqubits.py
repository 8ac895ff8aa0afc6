"""The qubits and Hilbert spaces of scqubits as keys of [system]. That package is never imported here."""

import functools
import math
import sys
from typing import Any

import numpy as np

from hpcqc.job.schema.scqubits_terms import Interactions, interactions_of, mean_square, traceless
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import ComplexArray, RealArray

_GHZ_PER_UNIT = {"GHz": 1.0, "MHz": 1e-3, "kHz": 1e-6, "Hz": 1e-9}
_MISMATCH = 1e-6  # of the interactions' root mean square
_ROUND_OFF = 1e-12  # likewise


def system_keys(value: Any) -> dict[str, Any]:
    """Of one qubit, a list with some, or a HilbertSpace. Anything else has none."""
    parts = value if isinstance(value, list | tuple) else getattr(value, "subsystem_list", [value])
    if not any(map(_is_theirs, parts)):
        return {}
    circuits = [_circuit(part) if _is_theirs(part) else part for part in parts]
    if getattr(value, "interaction_list", None):
        return _coupled(value)
    if hasattr(value, "subsystem_list"):
        return {"system.circuit": circuits, "system.coupling_ghz": None}
    return {"system.circuit": circuits}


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


def _coupled(space: Any) -> dict[str, Any]:
    """From H = Σ H_k + Σ c_k·O_k + Σ g_km·O_k·O_m, where O is n, φ or a + a†.

    Our couplings multiply operators D = O − s, such as n − n_g. That leaves each part a linear term, (c + g·s)·O. In
    its quadratic energy, O²/2χ, such a term moves the origin to s = s₀ − χ·(c + g·s), and so changes only its bias.
    """
    parts, interactions = space.subsystem_list, interactions_of(space)
    drives = [_drive(k, _operators(part), interactions) for k, part in enumerate(parts)]
    operators = [_operators(part)[drive] for part, drive in zip(parts, drives, strict=True)]
    linear, strengths = _strengths(operators, interactions)
    compliances = np.array(list(map(_compliance, parts, drives)))
    unmoved = np.array([getattr(part, "ng", 0.0) for part in parts])
    origins = np.linalg.solve(np.eye(len(parts)) + compliances[:, None] * strengths, unmoved - compliances * linear)
    origins = origins.round(12)  # Round-off would take a part off its sweet spot.
    moved = list(map(_moved, parts, drives, origins.tolist()))

    circuits = list(map(_circuit, moved))
    for circuit, drive in zip(circuits, drives, strict=True):
        if circuit["kind"] == "fluxonium":
            circuit["drive"] = drive
    units = [abs(_operators(part)[drive][0, 1]) for part, drive in zip(moved, drives, strict=True)]
    pairs = np.argwhere(np.triu(strengths)).tolist()
    couplings = [[k, m, _in_ghz(strengths[k, m] * units[k] * units[m])] for k, m in pairs]
    return {"system.circuit": circuits, "system.coupling_ghz": couplings or None}


def _drive(k: int, choices: dict[str, ComplexArray], interactions: Interactions) -> str:
    """The operator of part k that accounts for most of its interactions; or the first, if it has none."""

    def share(name: str) -> float:
        operator = traceless(choices[name])
        total = 0.0
        for parts, block in interactions.blocks.items():
            if k in parts:
                row = 2 * parts.index(k)
                total += mean_square(np.tensordot(operator.conj(), block, ((0, 1), (row, row + 1))))
        return max(total / mean_square(operator), _ROUND_OFF**2 * interactions.size)

    return max(choices, key=share)


def _strengths(operators: list[ComplexArray], interactions: Interactions) -> tuple[RealArray, RealArray]:
    """c (K,), and the symmetric g (K, K). They are matched as matrices, however the terms were written."""
    mismatch = interactions.rest
    fitted = np.zeros((len(operators),) * 2)  # The single parts are on the diagonal.
    for parts, block in interactions.blocks.items():
        product = traceless(functools.reduce(np.multiply.outer, (operators[k] for k in parts)))
        strength = np.vdot(product, block).real / np.vdot(product, product).real
        if mean_square(strength * product) > _ROUND_OFF**2 * interactions.size:
            fitted[parts[0], parts[-1]] = fitted[parts[-1], parts[0]] = strength
        mismatch += mean_square(block - strength * product)
    if mismatch > _MISMATCH**2 * interactions.size:
        raise InputError(
            "system.circuit: the HilbertSpace's interactions are not products of two of n, a fluxonium's φ, or a + a†, "
            "with one such operator for each part. Write them so, or give the Hamiltonian as system.matrices."
        )
    strengths = fitted - np.diag(fitted.diagonal())
    means = np.array([operator.diagonal().mean().real for operator in operators])
    return fitted.diagonal() - strengths @ means, strengths


def _compliance(part: Any, drive: str) -> float:
    if hasattr(part, "E_osc"):
        return float(2 / part.E_osc)
    return float(1 / part.EL if drive == "flux" else 1 / (8 * part.EC))


def _moved(part: Any, drive: str, origin: float) -> Any:
    """The part whose own operator is the given one's O − origin."""
    scqubits = sys.modules["scqubits"]
    if hasattr(part, "E_osc"):  # Its Kerr term is taken to the leading order in the displacement, origin/2.
        kerr = getattr(part, "K", 0.0)
        return scqubits.KerrOscillator(E_osc=part.E_osc - kerr * origin**2, K=kerr, truncated_dim=2)
    if hasattr(part, "EL"):  # The inductor makes an offset charge a matter of gauge.
        flux = part.flux + origin / (2 * math.pi) if drive == "flux" else part.flux
        return scqubits.Fluxonium(part.EJ, part.EC, part.EL, flux, part.cutoff, truncated_dim=2)
    return scqubits.Transmon(part.EJ, part.EC, origin, part.ncut, truncated_dim=2)
