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
# Both are fractions of the interactions' root mean square.
_MISMATCH = 1e-6  # what our couplings may leave unexplained
_ROUND_OFF = 1e-12  # a term that counts as zero


def system_keys(value: Any) -> dict[str, Any]:
    """Return the keys that stand for a qubit, a list with some, or a HilbertSpace. Any other value gives none."""
    is_space = hasattr(value, "subsystem_list")
    if is_space:
        parts = value.subsystem_list
    elif isinstance(value, list | tuple):
        parts = value
    else:
        parts = [value]
    if not any(_is_from_scqubits(part) for part in parts):
        return {}
    circuits = [_circuit(part) if _is_from_scqubits(part) else part for part in parts]
    if not is_space:
        return {"system.circuit": circuits}
    if value.interaction_list:
        return _coupled_keys(value)
    return {"system.circuit": circuits, "system.coupling_ghz": None}


def _is_from_scqubits(value: Any) -> bool:
    return any(base.__module__.startswith("scqubits.") for base in type(value).__mro__)


def _is_a(part: Any, class_name: str) -> bool:
    """Whether the part is of the scqubits class of this name, or of a subclass."""
    return any(base.__name__ == class_name for base in type(part).__mro__)


def _in_ghz(energy: float) -> float:
    return float(energy) * _GHZ_PER_UNIT[sys.modules["scqubits"].get_units()]


def _circuit(part: Any) -> dict[str, Any]:
    """Return the entry of `system.circuit` for one part."""
    if _is_a(part, "Oscillator"):
        kerr = getattr(part, "K", 0.0)
        return {"kind": "oscillator", "frequency_ghz": _in_ghz(part.E_osc), "self_kerr_ghz": _in_ghz(2 * kerr)}
    if _is_a(part, "Transmon"):
        return {
            "kind": "transmon",
            "ej_ghz": _in_ghz(part.EJ),
            "ec_ghz": _in_ghz(part.EC),
            "offset_charge": math.remainder(part.ng, 1),
        } | _squid(part)
    if _is_a(part, "Fluxonium"):
        return {
            "kind": "fluxonium",
            "ej_ghz": _in_ghz(part.EJ),
            "ec_ghz": _in_ghz(part.EC),
            "el_ghz": _in_ghz(part.EL),
            "flux": math.remainder(part.flux, 1),
        }
    raise InputError(
        f"system.circuit: an scqubits {type(part).__name__} is no transmon, fluxonium or oscillator. "
        "Give its Hamiltonian and its drive as system.matrices."
    )


def _squid(transmon: Any) -> dict[str, float]:
    """Return the keys of a transmon's SQUID, in which `ej_ghz` is both junctions' sum. A fixed transmon has none."""
    if not _is_a(transmon, "TunableTransmon") or abs(transmon.d) == 1:  # Then one junction is all there is.
        return {}
    flux = math.remainder(transmon.flux, 1)
    return {"ej_ghz": _in_ghz(transmon.EJmax), "asymmetry": abs(float(transmon.d)), "flux": flux}


def _operators(part: Any) -> dict[str, ComplexArray]:
    """Return the operators that a part may be coupled through, in its eigenbasis, by the name of the drive."""
    if _is_a(part, "Oscillator"):
        lowering = part.annihilation_operator()
        return {"flux": lowering + lowering.T, "charge": 1j * (lowering.T - lowering)}
    operators = {"charge": part.matrixelement_table("n_operator", evals_count=part.truncated_dim)}
    if _is_a(part, "Fluxonium"):
        operators["flux"] = part.matrixelement_table("phi_operator", evals_count=part.truncated_dim)
    return operators


def _coupled_keys(space: Any) -> dict[str, Any]:
    """Return the circuits and couplings of H = Σ H_k + Σ c_k·O_k + Σ g_km·O_k·O_m, where O is n, φ or a + a†.

    Our couplings multiply operators D = O − s, such as n − n_g. That leaves each part a linear term, (c + g·s)·O. In
    its quadratic energy, O²/2χ, such a term moves the origin to s = s₀ − χ·(c + g·s), and so changes only its bias.
    """
    parts = space.subsystem_list
    interactions = interactions_of(space)
    drives = []
    operators = []
    for k, part in enumerate(parts):
        choices = _operators(part)
        drive = _coupled_through(k, choices, interactions)
        drives.append(drive)
        operators.append(choices[drive])
    linear, strengths = _strengths(operators, interactions)

    compliances = np.array([_compliance(part, drive) for part, drive in zip(parts, drives, strict=True)])
    bare_origins = np.array([getattr(part, "ng", 0.0) for part in parts])
    matrix = np.eye(len(parts)) + compliances[:, None] * strengths
    origins = np.linalg.solve(matrix, bare_origins - compliances * linear)
    origins = origins.round(12)  # Round-off would take a part off its sweet spot.

    circuits = []
    elements = []  # |⟨0|O|1⟩|, in units of which a job states its couplings
    for part, drive, origin in zip(parts, drives, origins.tolist(), strict=True):
        shifted = _shifted(part, drive, origin)
        circuit = _circuit(shifted)
        if circuit["kind"] == "fluxonium":
            circuit["drive"] = drive
        circuits.append(circuit)
        elements.append(abs(_operators(shifted)[drive][0, 1]))
    pairs = np.argwhere(np.triu(strengths)).tolist()
    couplings = [[k, m, _in_ghz(strengths[k, m] * elements[k] * elements[m])] for k, m in pairs]
    return {"system.circuit": circuits, "system.coupling_ghz": couplings or None}


def _coupled_through(k: int, choices: dict[str, ComplexArray], interactions: Interactions) -> str:
    """Return the name of the operator that accounts for most of part k's interactions, or the first if it has none."""

    def weight(name: str) -> float:
        operator = traceless(choices[name])
        total = 0.0
        for parts, block in interactions.blocks.items():
            if k in parts:
                axis = 2 * parts.index(k)
                projection = np.tensordot(operator.conj(), block, ((0, 1), (axis, axis + 1)))
                total += mean_square(projection)
        return max(total / mean_square(operator), _ROUND_OFF**2 * interactions.size)

    return max(choices, key=weight)


def _strengths(operators: list[ComplexArray], interactions: Interactions) -> tuple[RealArray, RealArray]:
    """Return c (K,) and the symmetric g (K, K). They are fitted to the matrices, however the terms were written."""
    count = len(operators)
    mismatch = interactions.rest
    fitted = np.zeros((count, count))  # The terms on a single part are on the diagonal.
    for parts, block in interactions.blocks.items():
        product = traceless(functools.reduce(np.multiply.outer, [operators[k] for k in parts]))
        strength = np.vdot(product, block).real / np.vdot(product, product).real
        if mean_square(strength * product) > _ROUND_OFF**2 * interactions.size:
            fitted[parts[0], parts[-1]] = strength
            fitted[parts[-1], parts[0]] = strength
        mismatch += mean_square(block - strength * product)
    if mismatch > _MISMATCH**2 * interactions.size:
        raise InputError(
            "system.circuit: the HilbertSpace's interactions are not products of two of n, a fluxonium's φ, or a + a†, "
            "with one such operator for each part. Write them so, or give the Hamiltonian as system.matrices."
        )
    strengths = fitted - np.diag(fitted.diagonal())
    # The fit was to traceless operators, so each pair has left a linear term on both of its parts.
    means = np.array([operator.diagonal().mean().real for operator in operators])
    return fitted.diagonal() - strengths @ means, strengths


def _compliance(part: Any, drive: str) -> float:
    """Return χ in the part's quadratic energy O²/2χ, for the drive's operator O."""
    if _is_a(part, "Oscillator"):
        return float(2 / part.E_osc)
    if drive == "flux":
        return float(1 / part.EL)
    return float(1 / (8 * part.EC))


def _shifted(part: Any, drive: str, origin: float) -> Any:
    """Return the two-level part whose operator is the given part's O − origin."""
    scqubits = sys.modules["scqubits"]
    if _is_a(part, "Oscillator"):  # Its Kerr term is taken to the leading order in the displacement, origin/2.
        kerr = getattr(part, "K", 0.0)
        return scqubits.KerrOscillator(E_osc=part.E_osc - kerr * origin**2, K=kerr, truncated_dim=2)
    if _is_a(part, "Fluxonium"):
        flux = part.flux
        if drive == "flux":  # The inductor makes an offset charge a matter of gauge, so only a flux counts.
            flux = flux + origin / (2 * math.pi)
        return scqubits.Fluxonium(part.EJ, part.EC, part.EL, flux, part.cutoff, truncated_dim=2)
    if _is_a(part, "TunableTransmon"):
        return scqubits.TunableTransmon(part.EJmax, part.EC, part.d, part.flux, origin, part.ncut, truncated_dim=2)
    return scqubits.Transmon(part.EJ, part.EC, origin, part.ncut, truncated_dim=2)
