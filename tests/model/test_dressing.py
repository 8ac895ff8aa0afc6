"""The dressed states of large systems, which are found by iteration, against those of the dense solution."""

import numpy as np
import pytest

from hpcqc import Job
from hpcqc.model.operators import dressing
from hpcqc.model.operators.dressing import dressed_states
from hpcqc.model.operators.system import System
from hpcqc.model.operators.triplets import Triplets
from hpcqc.runtime.errors import InputError


def chain(frequencies, coupling, guard, rotating_wave):
    count = len(frequencies)
    system = {
        "essential": [2] * count,
        "guard": guard,
        "circuit": "oscillator",
        "frequency_ghz": frequencies,
        "self_kerr_ghz": 0.29,
        "coupling_ghz": [[k, k + 1, coupling] for k in range(count - 1)],
        "rotating_wave": rotating_wave,
    }
    target = {"initial_state": 0, "final_state": 1, "basis": "bare", "duration_ns": 100}
    return Job.from_dict({"system": system, "target": target, "pulse": {"max_amplitude_mhz": 20}}).problem.system


def ladder(energies, couplings):
    below = np.arange(len(couplings))
    none = [Triplets.none()]
    return System.assemble(energies, Triplets(below, below + 1, couplings), none, none, np.arange(2))


def both_ways(system, labels, monkeypatch):
    """By iteration and by the dense solution: the states, or the refusal."""
    found = []
    monkeypatch.setattr(dressing, "_DENSE_LEVELS_PER_LABEL", 0)
    for most_dense in (1, system.levels):
        monkeypatch.setattr(dressing, "_DENSE_LEVELS", most_dense)
        try:
            found.append(dressed_states(system, labels))
        except InputError as error:
            found.append(str(error))
    return found


@pytest.mark.parametrize("rotating_wave", [True, False])
@pytest.mark.parametrize(
    "frequencies",
    [
        [5.1, 5.27, 5.16, 5.34, 5.21],
        [5.0, 5.1, 5.2, 5.3, 5.4],  # Evenly spaced, so many bare levels are degenerate.
        [5.1, 5.27, 5.101, 5.31, 5.1025],  # Next neighbours are within a few times their effective coupling.
    ],
)
def test_iteration_finds_the_dense_states(frequencies, rotating_wave, monkeypatch):
    system = chain(frequencies, 0.005, 1, rotating_wave)
    iterated, dense = both_ways(system, system.essential, monkeypatch)
    np.testing.assert_allclose(iterated, dense, atol=1e-6)
    np.testing.assert_allclose(iterated.conj().T @ iterated, np.eye(len(system.essential)), atol=1e-13)


@pytest.mark.parametrize("phase", [1, np.exp(0.7j)])
def test_a_level_midway_between_its_neighbours(phase, monkeypatch):
    system = ladder(np.arange(41.0), np.full(40, 0.25 * phase))
    iterated, dense = both_ways(system, np.array([0, 20, 21]), monkeypatch)
    np.testing.assert_allclose(iterated, dense, atol=1e-9)


def test_twins_far_apart_are_ambiguous_both_ways(monkeypatch):
    system = chain([5.1, 5.27, 5.4, 5.27, 5.1], 0.005, 1, rotating_wave=False)
    for refusal in both_ways(system, system.essential[1:2], monkeypatch):
        assert "ambiguous" in refusal
        assert 'basis = "bare"' in refusal


def test_a_level_that_is_spread_over_a_band_is_refused(monkeypatch):
    monkeypatch.setattr(dressing, "_MOST_VECTORS", 40)
    with pytest.raises(InputError, match=r'ambiguous: level 300 .* basis = "bare"'):
        dressed_states(ladder(np.zeros(700), np.ones(699)), np.array([300]))


def test_two_labels_among_65536_levels_in_the_laboratory():
    system = chain([5.1, 5.27, 5.16, 5.34, 5.105, 5.275, 5.165, 5.345], 0.005, 2, rotating_wave=False)
    labels = system.essential[[90, 255]]
    states = dressed_states(system, labels)
    rows, columns, values = system.matrix(system.elements.coupling).hermitian()
    images = system.energies[:, None] * states
    np.add.at(images, rows, values[:, None] * states[columns])
    energies = np.sum(states.conj() * images, axis=0)
    assert np.linalg.norm(images - energies * states) < 1e-10
    assert (states[labels, [0, 1]].real > 0.95).all()
