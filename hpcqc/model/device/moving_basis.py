"""The rotating frame of a device whose transmons are tuned by flux.

A flux pulse is slow beside a transmon's frequency, so each transmon follows its own eigenstates at the present flux.
Among those, H keeps the number of quanta, and needs far fewer levels and time steps than among the states at rest:

    H(f) ≈ H(0) + Σ_lines g(f)·S.

H(f) has the couplings' counter-rotating terms to second order, since near 100 MHz they move the levels by a megahertz.
g is the shift of the transmon's 0-1 frequency. S is fitted over the line's reach, and so includes how the
anharmonicity and the couplings change along with g. The checks make up the rest, by a replay in the laboratory frame.
"""

from dataclasses import replace

import numpy as np
from numpy.polynomial import Polynomial, chebyshev, polynomial

from hpcqc.model.device.device import Device
from hpcqc.model.device.lines import FluxLine
from hpcqc.model.device.squid import SquidCurve
from hpcqc.model.operators.triplets import Triplets
from hpcqc.runtime.units import RealArray

_NODES = 4  # the fluxes at which H is built for the fit
_POWERS = [1, 2, 3]  # of the curve's polynomial


def drift(device: Device) -> tuple[RealArray, Triplets]:
    """H at rest: its diagonal (N,), and its entries above that, of which some may stand twice."""
    energies, coupling = device.drift()
    second_order = _second_order(device)
    shifts = second_order.where(second_order.rows == second_order.columns)
    energies = energies + np.bincount(shifts.rows, shifts.values, device.levels)
    return energies, Triplets.joined([coupling, second_order.where(second_order.rows < second_order.columns)])


def flux_term(device: Device, line: FluxLine) -> tuple[Triplets, SquidCurve]:
    """The upper triangle of the line's S, and its curve g."""
    (index,) = line.qudits
    qudit = device.qudits[index]
    assert qudit.squid is not None
    highest, lowest = qudit.squid.turning_points(*line.reach)
    fluxes = (highest + lowest) / 2 + (lowest - highest) / 2 * chebyshev.chebpts1(_NODES)
    tuned = [device.with_flux(index, flux) for flux in fluxes.tolist()]

    shifts = np.array([other.qudits[index].transitions[0] for other in tuned]) - qudit.transitions[0]
    fit = polynomial.polyfit(qudit.squid.root_ratio(fluxes) - 1, shifts, _POWERS)
    curve, factor = SquidCurve(qudit.squid, Polynomial(fit)).normalized(*line.reach)

    # By least squares, S = Σ g·(H(f) − H(0))/Σ g².
    weights = factor * shifts / (shifts @ shifts)
    terms = []
    for other, weight in zip([device, *tuned], [-weights.sum(), *weights], strict=True):
        energies, entries = drift(other)
        terms += [Triplets.diagonal(weight * energies), entries.scaled(weight)]
    return Triplets.joined(terms), curve


def _second_order(device: Device) -> Triplets:
    """Both triangles of ½ Σ_m V_jm·V_mk·[1/(E_j − E_m) + 1/(E_k − E_m)], where V = Σ J·(a_k·a_l + a_k†·a_l†).

    Only entries between states of equally many quanta are kept. The states m reach one level above a cut-off ladder.
    """
    from scipy.sparse import coo_array

    qudits = tuple(replace(qudit, levels=qudit.levels + qudit.is_truncated) for qudit in device.qudits)
    larger = replace(device, qudits=qudits, guard_quanta=None)
    energies = larger.uncoupled_energies() - larger.frame_energies(is_laboratory=True)
    pair_terms = [
        larger.product({k: qudits[k].lowering, m: qudits[m].lowering}).scaled(rate) for k, m, rate in device.exchange
    ]
    rows, columns, values = Triplets.joined(pair_terms).hermitian()

    numbers = np.full(larger.levels, -1)
    numbers[np.ravel_multi_index(tuple(device.occupations()), larger.sizes)] = np.arange(device.levels)
    gaps = energies[rows] - energies[columns]
    shape = device.levels, larger.levels
    is_kept = numbers[rows] >= 0
    places = numbers[rows[is_kept]], columns[is_kept]
    coupling = coo_array((values[is_kept], places), shape)
    admixture = coo_array(((values / gaps)[is_kept], places), shape)
    half = admixture @ coupling.T / 2
    whole = (half + half.T).tocoo()

    quanta = device.occupations().sum(axis=0)
    entries = Triplets(whole.row.astype(np.intp), whole.col.astype(np.intp), whole.data)
    return entries.where(quanta[entries.rows] == quanta[entries.columns])
