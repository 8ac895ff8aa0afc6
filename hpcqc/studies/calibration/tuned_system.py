"""The Hamiltonian of transmons under flux, precise enough for experiments that repeat a pulse a hundred times.

A search gives each flux line one matrix in the moving basis, and mends the rest by a replay in the laboratory frame.
A fit simulates far too much for such replays. So here H is a polynomial in each line's u = √(E_J(Φ₀ + f)/E_J(Φ₀)) − 1,

    H(f) = H(0) + Σ_m S_m·Π_l u_l^(m_l),

with the products of two lines, and a drive on such a transmon grows as √(1 + u).
"""

import functools
import itertools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from hpcqc.model.device import moving_basis
from hpcqc.model.device.device import Device
from hpcqc.model.device.squid import Squid
from hpcqc.model.operators.curves import Amplified, Curve
from hpcqc.model.operators.system import System
from hpcqc.model.operators.triplets import Triplets
from hpcqc.runtime.units import IndexArray, RealArray

_DEGREE = 4  # in one line's u
_JOINT_DEGREE = 2  # in each u of a product of two


class _TunedLine(NamedTuple):
    control: int
    squid: Squid
    gain: float  # from the line's p to the flux


@dataclass(frozen=True, eq=False)
class TunedSystem(System):
    """It is played with the C lines' values. Its matrices are theirs, then the M S_m, then those of `tuned_drives`."""

    lines: tuple[_TunedLine, ...] = field(kw_only=True)  # (L,)
    exponents: IndexArray = field(kw_only=True)  # (M, L)
    tuned_drives: tuple[tuple[int, int], ...] = field(kw_only=True)  # a drive's control, and the place in `lines`

    def through_curves(self, values: NDArray[Any]) -> NDArray[Any]:
        u = [line.squid.root_ratio(line.gain * values[..., line.control].real) - 1 for line in self.lines]
        drives = [values[..., control] * (np.sqrt(1 + u[place]) - 1) for control, place in self.tuned_drives]
        return np.concatenate([values, np.stack(_monomials(u, self.exponents) + drives, axis=-1)], axis=-1)


def tuned_system(system: System, device: Device | None) -> System:
    """Return the device's system with the polynomial in place of its curves, if it has any in a moving basis."""
    if device is None or not device.has_moving_basis or not system.curves:
        return system
    controls = tuple(system.curves)
    tuned = [device.lines[control].qudits[0] for control in controls]
    lines = [
        _TunedLine(control, _squid(device, index), _gain(system.curves[control]))
        for control, index in zip(controls, tuned, strict=True)
    ]
    exponents, terms = _expansion(device, tuple(tuned))

    symmetric = [system.matrix(values) for values in system.elements.symmetric]
    antisymmetric = [system.matrix(values) for values in system.elements.antisymmetric]
    for control in controls:
        symmetric[control] = Triplets.none()
    symmetric += terms
    antisymmetric += [Triplets.none()] * len(terms)

    tuned_drives = []
    for place, index in enumerate(tuned):
        level = device.occupation(index)
        for control in device.lines_on(index):
            if system.has_q[control]:
                tuned_drives.append((control, place))
                for matrices in (symmetric, antisymmetric):
                    matrix = matrices[control]
                    matrices.append(matrix.where(level[matrix.rows] != level[matrix.columns]))

    coupling = system.matrix(system.elements.coupling)
    whole = System.assemble(system.energies, coupling, symmetric, antisymmetric, system.essential)
    parts = whole.energies, whole.places, whole.elements, whole.essential
    return TunedSystem(*parts, lines=tuple(lines), exponents=exponents, tuned_drives=tuple(tuned_drives))


def _gain(curve: Curve) -> float:
    """Return the product of all that multiplies a line's p before its curve: its weight, and its gain's offsets."""
    return curve.gain * _gain(curve.curve) if isinstance(curve, Amplified) else 1.0


def _monomials(u: list[RealArray], exponents: IndexArray) -> list[RealArray]:
    """Return Π_l u_l^(m_l) for each row m of the exponents (M, L)."""
    powers = [list(itertools.accumulate([values] * _DEGREE, np.multiply)) for values in u]
    monomials = []
    for row in exponents.tolist():
        factors = [of_line[exponent - 1] for of_line, exponent in zip(powers, row, strict=True) if exponent]
        monomials.append(functools.reduce(np.multiply, factors))
    return monomials


@functools.lru_cache(maxsize=8)  # Finite differences come back to the same circuits.
def _expansion(device: Device, tuned: tuple[int, ...]) -> tuple[IndexArray, list[Triplets]]:
    """Return the exponents (M, L) and the upper triangles of the S_m, by a fit to H over the lines' reaches."""
    axes = np.eye(len(tuned), dtype=np.intp)
    exponents = []
    points = []  # of fluxes (L,)
    for axis, index in zip(axes, tuned, strict=True):
        exponents += [degree * axis for degree in range(1, _DEGREE + 1)]
        points += [flux * axis for flux in _nodes(device, index, _DEGREE)]
    for (first, k), (second, m) in itertools.combinations(zip(axes, tuned, strict=True), 2):
        degrees = itertools.product(range(1, _JOINT_DEGREE + 1), repeat=2)
        exponents += [i * first + j * second for i, j in degrees]
        fluxes = itertools.product(_nodes(device, k, _JOINT_DEGREE), _nodes(device, m, _JOINT_DEGREE))
        points += [f * first + g * second for f, g in fluxes]

    u = [
        _squid(device, index).root_ratio(fluxes) - 1 for index, fluxes in zip(tuned, np.transpose(points), strict=True)
    ]
    monomials = np.transpose(_monomials(u, np.array(exponents)))
    sizes = np.abs(monomials).max(axis=0)
    weights = np.linalg.pinv(monomials / sizes) / sizes[:, None]  # (M, points)

    def hamiltonian(fluxes: RealArray) -> Triplets:
        moved = device
        for index, flux in zip(tuned, fluxes.tolist(), strict=True):
            moved = moved.with_flux(index, flux) if flux else moved
        energies, entries = moving_basis.drift(moved)
        return Triplets.joined([Triplets.diagonal(energies), entries])

    at_rest = hamiltonian(np.zeros(len(tuned))).scaled(-1.0)
    changes = [Triplets.joined([hamiltonian(fluxes), at_rest]) for fluxes in points]
    terms = [
        Triplets.joined([change.scaled(weight) for change, weight in zip(changes, row, strict=True)]) for row in weights
    ]
    return np.array(exponents), terms


def _nodes(device: Device, index: int, degree: int) -> RealArray:
    """Return fluxes that span the qudit's E_J. There is one to spare, since one may fall on the bias itself."""
    highest, lowest = _squid(device, index).turning_points(*device.squid_lines[index].reach)
    return np.asarray(highest + (lowest - highest) * (1 + chebyshev.chebpts1(degree + 1)) / 2)


def _squid(device: Device, index: int) -> Squid:
    squid = device.qudits[index].squid
    assert squid is not None
    return squid
