"""The replay, against SciPy and QuTiP."""

import numpy as np
import pytest

import hpcqc
from helpers.support import distance, qudit_job
from hpcqc.kernels.replay.playback import Player
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import GHZ
from hpcqc.search.verification.replay import replay
from oracles import dense


@pytest.mark.parametrize(
    ("levels", "essential", "ladder", "strength"), [(5, 3, True, 1), (11, 9, False, 1), (4, 2, True, 30)]
)
def test_replay_equals_dop853(levels, essential, ladder, strength):
    job, matrices = dense.random_job(5, levels, essential, "plain", ladder, steps=100)
    problem = job.problem
    coefficients = strength * job.start()
    played = replay(problem, coefficients, Ranks.alone())
    states = dense.true_states(problem, matrices, coefficients, played.playback.times)
    assert played.infidelity == pytest.approx(dense.infidelity(problem, states[-1]), abs=1e-8)
    assert distance(played.playback.final.T, states[-1]) < 1e-5
    assert np.allclose(played.playback.populations, abs(states.transpose(2, 0, 1)) ** 2, atol=1e-5)

    fine = dense.true_states(problem, matrices, coefficients, np.linspace(0, problem.basis.duration, 5000))
    guard = (abs(fine[:, problem.system.is_guard]) ** 2).sum(axis=1)
    assert played.guard_population == pytest.approx(guard.max(), rel=5e-3)


def test_qutips_sesolve_agrees_with_the_printed_infidelity(swap3_path):
    qutip = pytest.importorskip("qutip")
    result = hpcqc.Result.load(swap3_path)
    a = qutip.destroy(5)
    times = np.linspace(0, 140, 40_001)
    drive = result.pulse(times)[0]
    hamiltonian = qutip.QobjEvo(
        [-GHZ * 0.22 / 2 * a.dag() ** 2 * a**2, [a, drive], [a.dag(), drive.conj()]], tlist=times
    )
    options = {"method": "dop853", "atol": 1e-12, "rtol": 1e-12, "nsteps": 10**6}
    final = qutip.sesolve(hamiltonian, qutip.qeye(5), [0, 140], options=options).final_state.full()
    assert 1 - abs(np.trace(final[[3, 1, 2, 0], :4])) ** 2 / 16 == pytest.approx(result.infidelity, abs=1e-7)


@pytest.mark.parametrize("guard", [0, 2])
@pytest.mark.parametrize("forbidden", [None, np.array([[0], [1], [1j]]) / 2**0.5], ids=["plain", "forbidden"])
def test_a_windows_propagator_gives_what_playing_its_states_does(guard, forbidden):
    transfer = {"target.gate": None, "target.initial_state": 0, "target.final_state": 1, "start.amplitude_mhz": 9}
    job = qudit_job(transfer | {"objective.forbidden": forbidden}, guard=guard)
    player = Player(job.problem, job.problem.signal.drive(job.start()), parts=40, steps_per_part=3)
    states = np.random.default_rng(0).normal(size=(3 + guard, 10)).view(complex)
    for window in (slice(0, 0), slice(0, 50), slice(50, player.intervals)):
        propagated = player.propagate(window).applied_to(states)
        expected = player.play(states, window)
        assert np.allclose(propagated.populations(), expected.populations(), rtol=0, atol=1e-12)
        assert np.allclose(propagated.guard_peaks(), expected.guard_peaks(), rtol=0, atol=1e-12)
    assert expected.guard_peaks().any() == (guard > 0 or forbidden is not None)
