"""The targets and forbidden states, solved, and then judged by SciPy's propagator."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, polar
from scipy.stats import unitary_group

import hpcqc
from helpers.support import JOBS, PAPER_MODEL, contents, hpcqc_command, qudit_job
from hpcqc.runtime.errors import InputError
from oracles import laboratory

PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def propagators(result, more=3, count=6000):
    """(times, N, N) of one qudit, with more levels, by the midpoint rule."""
    a = np.diag(np.arange(1, result.job.problem.system.levels + more) ** 0.5, 1)
    drift, step = -np.pi * 0.22 * a.T @ a.T @ a @ a, result.pulse.basis.duration / count
    drive = result.received((np.arange(count) + 0.5) * step)[0][:, None, None]
    values, vectors = np.linalg.eigh(drift + drive * a + drive.conj() * a.T)
    steps = vectors * np.exp(-1j * step * values)[:, None] @ vectors.conj().swapaxes(1, 2)
    return np.array(list(itertools.accumulate(steps, lambda before, one: one @ before)))


def test_a_fixed_phase_is_the_gates_own():
    gate = np.exp(0.3j) * np.eye(3)[[2, 1, 0]]
    result = hpcqc.optimize(qudit_job({"target.gate": gate, "target.phase": "fixed"}, duration=100))
    true = 2 - 2 * np.vdot(gate, propagators(result)[-1, :3, :3]).real / 3
    assert (result.status, result.newton_steps > 0, true <= 1e-4) == ("met", True, True)
    assert result.infidelity_more_levels == pytest.approx(true, abs=3e-6)
    turned = hpcqc.assess(result, {"target.gate": -gate})
    assert (turned.status, turned.infidelity) == ("missed", pytest.approx(4, abs=1e-3))


def test_with_each_phase_free_only_the_populations_count():
    result = hpcqc.optimize(qudit_job({"target.phase": "each"}, gate="x"))
    final = propagators(result)[-1, [1, 2, 0], [0, 1, 2]]
    assert (result.status, result.newton_steps > 0, (1 - abs(final) ** 2).max() <= 1e-4) == ("met", True, True)
    assert result.infidelity_more_levels == pytest.approx((1 - abs(final) ** 2).max(), abs=3e-6)
    assert abs(final.mean()) < 0.99


@pytest.mark.parametrize("size", [3, 4])
def test_an_observable_reaches_its_largest_eigenvalue_though_all_are_negative(size):
    vectors = np.eye(size, dtype=complex)
    vectors[:3, :3] = unitary_group.rvs(3, random_state=1)
    observable = vectors * [-2, -2.5, -7, -4][:size] @ vectors.conj().T
    np.save("o.npy", observable)
    result = hpcqc.optimize(qudit_job({"target.initial_state": 0, "target.observable": "o.npy"}), "x.h5")
    state = propagators(result, more=0)[-1, :size, 0]
    expectation = np.vdot(state, observable @ state).real - 7 * (1 - np.vdot(state, state).real)
    assert (result.status, result.newton_steps > 0) == ("met", True)
    assert result.infidelity == pytest.approx((-2 - expectation) / 5, abs=3e-6)
    assert hpcqc_command("show", "x.h5", "--json").figures()["expectation"] == pytest.approx(expectation, abs=2e-5)


def test_an_observable_out_of_reach_gets_the_best_that_the_limit_allows():
    spin = {"system.guard": 0, "pulse.max_amplitude_mhz": None, "pulse.max_modulus_mhz": 10}
    target = {"target.initial_state": 0, "target.observable": -PAULIS[2], "optimizer.max_iterations": 100}
    result = hpcqc.optimize(qudit_job(spin | target, essential=2, duration=12.5))
    assert (result.status, result.summary()["expectation"]) == ("missed", pytest.approx(0, abs=0.01))


def weyl_margin(gate):
    """How far inside the perfect entanglers a unitary is, by the three planes of Zhang et al., in radians."""
    flip = np.kron(PAULIS[1], PAULIS[1])
    special = gate / np.linalg.det(gate) ** 0.25
    angles = np.angle(np.linalg.eigvals(special @ flip @ special.T @ flip))
    raw = np.array([angles[0] + angles[1], angles[0] + angles[2], angles[1] + angles[2]]) / 2
    first, second, third = np.sort(abs((raw + np.pi / 2) % np.pi - np.pi / 2))[::-1]
    return min(first + second - np.pi / 2, np.pi / 2 - second - third)


@given(seed=st.integers(0, 10**6), size=st.floats(0.01, 1.5))
def test_the_reported_gate_is_the_nearest_perfect_entangler(seed, size):
    generator = np.random.default_rng(seed)
    first, last = (np.kron(*unitary_group.rvs(2, 2, random_state=generator)) for _ in range(2))
    angles = size * generator.uniform(-1, 1, 3) * generator.integers(0, 2, 3) + np.pi / 4 * generator.integers(0, 2)
    gate = first @ expm(1j * sum(c * np.kron(one, one) for c, one in zip(angles, PAULIS, strict=True))) @ last
    target = qudit_job(essential=4, guard=0, gate="perfect_entangler").problem.target
    figures, fidelity = target.choices(gate), target.match(gate[None]).fidelities[0]
    nearest, (c1, c2, c3) = np.array(figures["gate"]) @ [1, 1j], figures["weyl_coordinates"]
    assert weyl_margin(nearest) > -1e-7
    assert min(c1 + c2 - 0.5, 0.5 - c1 + c2, 0.5 - c2 - c3) == pytest.approx(weyl_margin(nearest) / np.pi, abs=1e-7)
    assert abs(np.vdot(nearest, gate) / 4) ** 2 == pytest.approx(fidelity, abs=1e-9)
    assert fidelity == pytest.approx(np.cos(min(weyl_margin(gate), 0) / 4) ** 4, abs=1e-9)


def test_a_perfect_entangler_is_met_where_a_cnot_is_not():
    changes = {"target.duration_ns": 55, "optimizer.max_iterations": 300}
    job = hpcqc.Job.load(JOBS / "exchange-cnot.toml", PAPER_MODEL | changes)
    assert hpcqc.optimize(job).infidelity > 1e-3
    result = hpcqc.optimize(job.updated({"target.gate": "perfect_entangler", "optimizer.max_iterations": 4000}))
    gate = np.array(result.summary()["gate"]) @ [1, 1j]
    assert result.status == "met"
    assert laboratory.infidelities(result, gate, more=3)[0] <= 1e-4
    assert weyl_margin(gate) > -1e-9


def test_with_time_to_spare_the_pulses_own_gate_is_a_perfect_entangler():
    changes = {"target.gate": "perfect_entangler", "target.duration_ns": 80}
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "exchange-cnot.toml", changes), "x.h5")
    assert weyl_margin(polar(contents("x.h5")["states/final"][:, result.job.problem.system.essential].T)[0]) > 0


@pytest.mark.parametrize("forbidden", [[1], np.array([[0], [1], [0], [1j]]) / 2**0.5], ids=["level", "superposition"])
@pytest.mark.parametrize("lossy", [{}, {"system.t1_us": 1e5, "objective.decoherence": "full"}], ids=["closed", "open"])
def test_a_transfer_avoids_forbidden_states_and_its_guard_population_counts_them(forbidden, lossy):
    transfer = {"target.initial_state": 0, "target.final_state": 2, "target.max_infidelity": 1e-3}
    job = qudit_job(transfer | {"pulse.max_amplitude_mhz": 60, "system.more_levels": False}, essential=4, duration=100)
    state = np.append(np.eye(4)[1] if isinstance(forbidden, list) else forbidden, 0)

    def populations(result):
        states = propagators(result, more=0)[:, :, 0]
        return abs(states @ state.conj()) ** 2 + abs(states[:, 4]) ** 2

    result = hpcqc.optimize(job.updated(lossy | {"objective.forbidden": forbidden}))
    assert result.status == "met"
    assert result.guard_population == pytest.approx(populations(result).max(), rel=0.02)
    assert populations(result).mean() < 0.3 * populations(hpcqc.optimize(job)).mean()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"target.phase": "fixed", "target.free_phases": True}, "does not go with free_phases"),
        ({"target.gate": "perfect_entangler"}, "needs 4 essential states"),
        ({"target.initial_state": 0, "target.observable": np.eye(3)}, "only one eigenvalue"),
        ({"target.initial_state": 0, "target.observable": np.eye(3, k=1)}, "not Hermitian"),
        ({"target.initial_state": 0, "target.observable": np.eye(2)}, "needs 3 × 3 or 4 × 4"),
        ({"target.observable": np.diag([0, 1, 2])}, "incomplete"),
        ({"target.phase": "each", "target.initial_states": np.tri(3), "target.final_states": [0, 1, 2]}, "orthogonal"),
        ({"objective.forbidden": [4]}, "from 0 to 3"),
    ],
)
def test_a_bad_target_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        qudit_job(changes)


TRANSFER = {"target.initial_state": 0, "target.final_state": 2}
NEW_PARTS = {
    "fixed": {"target.phase": "fixed"},
    "each": {"target.phase": "each"},
    "observable": {"target.initial_state": 0, "target.observable": np.diag([0.0, 1, 3, -1])},
    "entangler": {"system.essential": 4, "target.gate": "perfect_entangler"},
    "forbidden": TRANSFER | {"objective.forbidden": [1]},
    "noise": {"noise": [{"operator": np.diag([0, 1e-5, 2e-5, 3e-5]), "spectrum": [[0, 1e-7], [1e7, 1e-7]]}]},
}


@pytest.mark.parametrize("name", NEW_PARTS)
def test_a_part_works_with_an_ensemble_an_instrument_more_levels_and_every_command(name):
    rest = {"robust.amplitude_percent": 0.1, "instrument.rate_ghz": 4, "target.max_infidelity": 1e-3}
    job = qudit_job(NEW_PARTS[name] | rest | {"pulse.splines": 12, "pulse.max_amplitude_mhz": 30})
    job = type(job)(**vars(job) | {"additions": job.additions._replace(levels=(1,))})
    assert hpcqc.optimize(job.updated({"optimizer.max_iterations": 0}), "short.h5").status == "missed"
    assert hpcqc.optimize(job, "short.h5", resume=True).status == "met"
    result = hpcqc.optimize(job, "x.h5")
    saved = hpcqc.Result.load("x.h5")
    assert (result.status, saved.job.settings.system.guard, saved.summary()) == ("met", [2], result.summary())
    assert hpcqc.Objective(saved.job).value(saved.coefficients) == pytest.approx(result.objective, rel=1e-8)
    assert hpcqc.assess(saved).status == "met"
    assert hpcqc.hessian(saved, method="gauss-newton").eigenvalues[0] > 0
    table = hpcqc.hessian(saved, epsilons=[1e-5]).summary()
    assert table["antisymmetric_norm"] < 1e-4 * table["symmetric_norm"]
    hpcqc_command("plot", "x.h5", "-o", "x.png").succeeds()
    assert Path("x.png").stat().st_size > 10_000
