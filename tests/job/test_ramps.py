"""The user's own Hermitian controls at baseband, and the ramps that they start from."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hpcqc
from hpcqc.job.starts.automatic import start_for
from hpcqc.job.starts.ramp import RampStart
from hpcqc.search.opening import takes_jacobians

MHZ = 2e-3 * np.pi
X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])


def spins(count):
    """Each state's bits, and the sum of all σx."""
    bits = np.arange(2**count)[:, None] >> np.arange(count) & 1
    return bits, 1.0 * (np.abs(bits[:, None] - bits).sum(axis=2) == 1)


def job_of(drift, controls, initial, final, duration, lower, upper):
    target = {"initial_state": initial, "final_state": final, "duration_ns": duration, "max_infidelity": 1e-3}
    pulse = {"min_amplitude_mhz": lower, "max_amplitude_mhz": upper}
    system = {"matrices": {"drift": drift, "controls": controls}}
    return hpcqc.Job.from_dict({"system": system, "target": target, "pulse": pulse})


def atoms():
    """Seven Rydberg atoms, of which every other one is to be excited."""
    excited, flips = spins(7)
    drift = np.diag(24 * MHZ * (excited[:, 1:] * excited[:, :-1]).sum(axis=1))
    states = np.eye(len(drift))
    return drift, [flips / 2, -np.diag(1.0 * excited.sum(axis=1))], states[0], states[0b1010101], 700, [0, -15], [5, 15]


def magnet():
    """An Ising chain, whose transverse field takes it from the paramagnet to the GHZ state."""
    bits, flips = spins(6)
    drift = np.diag(20 * MHZ * (bits[:, 1:] != bits[:, :-1]).sum(axis=1))
    ghz = np.isin(range(64), [0, 63]) / np.sqrt(2)
    return drift, [-flips], np.full(64, 1 / 8), ghz, 200, [0], [30]


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        (atoms, {}),
        (atoms, {"pulse.zero_ends": True}),
        (magnet, {}),
        (magnet, {"pulse.shape": "samples", "instrument.rate_ghz": 0.5}),
    ],
)
def test_a_state_is_prepared_from_a_ramp_by_real_pulses_of_the_right_sign(model, changes):
    drift, controls, initial, final, duration, lower, upper = model()
    job = job_of(*model()).updated(changes)
    assert hpcqc.evaluate(job)["infidelity"] < 0.5
    result = hpcqc.optimize(job)
    assert result.status == "met"
    assert result.iterations <= 20

    values = result.received(np.linspace(0, duration, 4001)) / MHZ
    assert not values.imag.any()
    assert (values.real.min(axis=1) >= lower).all()
    assert (values.real.max(axis=1) <= upper).all()

    def slope(time, state):
        driven = sum(p * (control @ state) for p, control in zip(result.received(time).real, controls, strict=True))
        return -1j * (drift @ state + driven)

    reached = solve_ivp(slope, (0, duration), initial + 0j, "DOP853", rtol=1e-7, atol=1e-8).y[:, -1]
    assert 1 - abs(final @ reached) ** 2 == pytest.approx(result.infidelity, abs=2e-5)


def test_a_transition_that_no_control_can_tune_away_keeps_its_carrier():
    def carriers(gap_mhz):
        job = job_of(gap_mhz * MHZ * Z / 2, [X, Z], 0, 1, 100, [-10, -20], [10, 20])
        return np.abs(job.problem.basis.carriers[0]) / MHZ

    assert carriers(50) == [0]
    assert carriers(500) == pytest.approx([500])


def test_a_real_control_gains_carriers_in_pairs_and_stays_real():
    job = job_of(50 * MHZ * Z / 2, [X, Z], 0, 1, 100, [-10, -20], [10, 20]).updated({"pulse.splines": 5})
    added = [carrier / MHZ for _, carrier in job.bases.missing_carriers(job.problem.basis)]
    assert sorted(added) == pytest.approx([-50, 50])
    paired = job.updated({"pulse.carriers_ghz": [[0, 0.05, -0.05], [0]]})
    assert abs(hpcqc.optimize(paired).pulse(np.linspace(0, 100, 101)).imag).max() < 1e-12


def test_a_q_that_a_mixer_turns_into_p_stays_free():
    job = job_of(0 * Z, [X], 0, 1, 100, [-10], [10])
    assert len(job.updated({"instrument.iq_phase_deg": 5}).problem.unknowns) == 2 * len(job.problem.unknowns)


def test_no_ramp_is_tried_where_no_control_tells_the_two_states_apart():
    assert not isinstance(start_for(job_of(0 * Z, [X], 0, 1, 100, [0], [10]).problem), RampStart)


@pytest.mark.parametrize(("count", "takes_steps"), [(8, True), (10, False)])
def test_newton_steps_are_skipped_where_they_would_see_few_of_the_levels(count, takes_steps):
    bits, flips = spins(count)
    job = job_of(np.diag(MHZ * bits[:, 0]), [flips], 0, 1, 100, [0], [10])
    assert takes_jacobians(job, job.problem, ranks=1) == takes_steps
