"""The transmon that has a measured spectrum, and the transmons that a device's plain ladders stand for."""

import functools
from dataclasses import replace

import numpy as np

from hpcqc.model.device.circuits import CIRCUIT_LEVELS, DEFAULT_OFFSET_CHARGE, Circuit, Transmon, lowest_eigenstates
from hpcqc.model.device.device import Device
from hpcqc.model.device.ladders import Ladder, MeasuredLadder
from hpcqc.model.device.qudit import Qudit
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import RealArray

LEAST_RATIO = 20  # of E_J to E_C. Below it, even the 0-1 frequency moves with the offset charge.
MOST_RATIO = 1e5  # The charge basis grows with it, and a fit to a harmonic ladder would raise it without end.
_LEAST_ANHARMONICITY = 2e-3  # of the frequency. It is that of E_J/E_C = 30,000; a cavity's is smaller still.
_LEAST_ANHARMONICITY_GHZ = 1e-3  # A nuclear spin's is smaller still, though its frequency is low too.
_MOST_ITERATIONS = 30


def measured_ghz(ladder: Ladder) -> tuple[float, ...]:
    """The transitions that a plain ladder was given: those listed, or the two that a frequency and a Kerr term mean."""
    return tuple(ladder.listed_ghz(2))


def is_anharmonic(ladder: Ladder) -> bool:
    """Whether a plain ladder stands for a transmon, and not for a cavity, a spin or a model of two levels."""
    if isinstance(ladder, MeasuredLadder) and len(ladder.transitions_ghz) < 2:
        return False
    first, second = ladder.listed_ghz(2)[:2]
    return first > 0 and abs(first - second) >= max(_LEAST_ANHARMONICITY * first, _LEAST_ANHARMONICITY_GHZ)


@functools.lru_cache(maxsize=256)  # A job is resolved again for each change of its keys.
def fitted_transmon(measured: tuple[float, ...], offset_charge: float = DEFAULT_OFFSET_CHARGE) -> Transmon:
    """Fit E_J and E_C to two or more transitions in GHz, by least squares. An InputError says why no transmon fits."""
    frequency = measured[0]
    anharmonicity = measured[0] - measured[1]
    if not _LEAST_ANHARMONICITY * frequency <= anharmonicity < frequency:
        raise InputError(
            f"no transmon has this ladder: its 1-2 transition lies {_LEAST_ANHARMONICITY:.1%} or more below its 0-1, "
            f"and here they are {measured[1]:g} and {frequency:g} GHz"
        )
    transmon = _gauss_newton_fit(measured, offset_charge) if len(measured) < CIRCUIT_LEVELS else None
    if transmon is None:
        raise InputError("no transmon has this ladder: no E_J and E_C come near its transitions")
    return transmon


def _gauss_newton_fit(measured: tuple[float, ...], offset_charge: float) -> Transmon | None:
    """Step in ln E_J and ln E_C from their asymptotic values. Returns None unless that converges.

    Almost every job comes here, and importing scipy.optimize would take far longer than the fit.
    """
    anharmonicity = measured[0] - measured[1]
    logarithms = np.log([(measured[0] + anharmonicity) ** 2 / (8 * anharmonicity), anharmonicity])
    for _ in range(_MOST_ITERATIONS):
        ej, ec = np.exp(logarithms).tolist()
        if ej > MOST_RATIO * ec:
            return None
        transmon = Transmon(ej, ec, offset_charge, measured)
        transitions, slopes = _transitions(transmon, len(measured))
        step = np.linalg.lstsq(slopes, measured - transitions)[0]
        length = np.abs(step).max()
        if length < 1e-11:
            return transmon
        logarithms += step * min(1, 0.5 / length)
    return None


def _transitions(transmon: Transmon, count: int) -> tuple[RealArray, RealArray]:
    """The lowest transitions (count,), and their derivatives (count, 2) by ln E_J and ln E_C.

    By the Hellmann-Feynman theorem, an energy's derivatives are the means of H's two terms.
    """
    hamiltonian, _ = transmon.hamiltonian(count + 1)
    energies, states = lowest_eigenstates(hamiltonian, count + 1)
    charging = hamiltonian.diagonal() @ np.square(states)
    return np.diff(energies), np.diff(np.c_[energies - charging, charging], axis=0)


def passes_for_transmon(qudit: Qudit) -> bool:
    """Whether a qudit is a plain ladder, and neither a spin nor a cavity."""
    return not isinstance(qudit.ladder, Circuit) and qudit.levels > 2 and is_anharmonic(qudit.ladder)


def as_transmons(device: Device) -> Device:
    """Give each qudit that passes for a transmon its fitted circuit. An InputError says why one has none."""
    qudits = [_as_transmon(qudit) if passes_for_transmon(qudit) else qudit for qudit in device.qudits]
    return replace(device, qudits=tuple(qudits))


def _as_transmon(qudit: Qudit) -> Qudit:
    transmon = fitted_transmon(measured_ghz(qudit.ladder))
    ratio = transmon.ej_ghz / transmon.ec_ghz
    if ratio < LEAST_RATIO:
        raise InputError(f"no transmon has this ladder: it takes E_J/E_C = {ratio:.3g}, in the charge regime")
    if qudit.levels > transmon.rotating_levels:
        raise InputError(
            f"no transmon has this ladder: the one that fits it, with E_J/E_C = {ratio:.3g}, holds "
            f"{transmon.rotating_levels} levels in its well, and the model has {qudit.levels}"
        )
    return replace(qudit, ladder=transmon)
