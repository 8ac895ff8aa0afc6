"""The dressed levels of a device against the steady flux through one of its circuits, for people to look at.

At each flux the circuit is solved anew, and joined to the others in the laboratory frame, with no term dropped. So the
levels depend neither on the job's frame nor on its guard levels, and they hold beyond the line's limits too.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hpcqc.model.device.device import Device
from hpcqc.model.device.qudit import Qudit
from hpcqc.runtime.units import GHZ, IndexArray, RealArray

_MOST_QUDITS = 5  # that are joined: a qubit, two couplers and the qubits beyond them
_MOST_STATES = 130  # Five qudits have 126 with up to four quanta, which counter-rotating terms join to those with two.
_LADDER_LEVELS = 5
_FLUXONIUM_LEVELS = 8  # Its couplings reach beyond the next level.


@dataclass(frozen=True, eq=False)
class FluxSpectrum:
    """The n levels that have one or two quanta, at G fluxes beyond one qudit's bias.

    A level is named after its state at the bias, and is followed from there. So it turns at an avoided crossing, as it
    would under a slow pulse, and goes straight through one that is narrower than the step between two fluxes.
    """

    fluxes: RealArray  # (G,) ascending
    states: IndexArray  # (n, qudits) each qudit's quanta in each level, at the bias
    energies_ghz: RealArray  # (G, n) above the ground state
    pairs: list[tuple[int, int]]  # of the qubits whose ZZ the flux tunes

    @classmethod
    def of(cls, device: Device, index: int, fluxes: RealArray) -> Self:
        """Solve for the levels of this qudit and of those that are nearest to it. The others are left out."""
        joined = _nearest_qudits(device, index)
        qudits = tuple(_resized(qudit, k in joined) for k, qudit in enumerate(device.qudits))
        nearby = replace(device, qudits=qudits, rotating_wave=False, guard_quanta=None)

        occupations = nearby.occupations()
        quanta = occupations.sum(axis=0)
        kept = np.argsort(quanta, kind="stable")[:_MOST_STATES]
        count = int(np.count_nonzero(quanta <= 2))
        energies = np.empty((len(fluxes), count))
        _, at_bias = _nearest_eigenstates(nearby, kept, np.eye(len(kept), count))
        for outwards in (np.flatnonzero(fluxes >= 0), np.flatnonzero(fluxes < 0)[::-1]):
            states = at_bias
            for point in outwards:
                energies[point], states = _nearest_eigenstates(nearby.with_flux(index, fluxes[point]), kept, states)

        qubits = [k for k in sorted(joined) if device.qudits[k].essential > 1]
        around = set(device.neighbours(index))
        pairs = [pair for pair in itertools.combinations(qubits, 2) if index in pair or around.issuperset(pair)]
        return cls(fluxes, occupations[:, kept[1:count]].T, (energies[:, 1:] - energies[:, :1]) / GHZ, pairs)

    def level_ghz(self, *excited: int) -> RealArray:
        """The energy (G,) of the level that has a quantum on each of these qudits."""
        wanted = np.bincount(excited, minlength=self.states.shape[1])
        return self.energies_ghz[:, (self.states == wanted).all(axis=1).argmax()]

    def zz_ghz(self, first: int, second: int) -> RealArray:
        """E_11 − E_10 − E_01 + E_00 (G,) of two qudits."""
        return self.level_ghz(first, second) - self.level_ghz(first) - self.level_ghz(second)


def _nearest_qudits(device: Device, index: int) -> list[int]:
    """This qudit, and those that the fewest couplings lead to."""
    found = [index]
    for reached in found:  # The list grows on the way, which makes the search breadth-first.
        partners = [m if k == reached else k for k, m in device.pairs if reached in (k, m)]
        found += [partner for partner in partners if partner not in found]
    return found[:_MOST_QUDITS]


def _resized(qudit: Qudit, is_joined: bool) -> Qudit:
    if not is_joined:
        return replace(qudit, levels=1, matrix_elements=())
    levels = _LADDER_LEVELS if qudit.ladder.rotating_levels else _FLUXONIUM_LEVELS
    goes_on = qudit.is_truncated and qudit.ladder.has(levels)
    return replace(qudit, levels=levels if goes_on else min(levels, qudit.levels))


def _nearest_eigenstates(device: Device, kept: IndexArray, like: NDArray[Any]) -> tuple[RealArray, NDArray[Any]]:
    """The energies (n,) and the eigenstates (kept, n) that are most like these states, each a different one."""
    from scipy.optimize import linear_sum_assignment
    from scipy.sparse import csr_array

    diagonal, (rows, columns, values) = device.drift()
    upper = csr_array((values, (rows, columns)), (device.levels, device.levels))
    energies, states = np.linalg.eigh(upper[kept][:, kept].toarray() + np.diag(diagonal[kept]), "U")
    _, nearest = linear_sum_assignment(np.abs(like.conj().T @ states) ** 2, maximize=True)
    return energies[nearest], states[:, nearest]
