"""The laboratory frame, a frame for each qudit, the dressed basis and free phases; and their derivatives."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import hpcqc
from helpers.support import JOBS, KERR, PAPER_MODEL, contents, distance, figures_of, hpcqc_command, qudit_job
from hpcqc.commands.exports.export import export
from hpcqc.model.pulse.splines import Pulse
from hpcqc.problem.targets.free_phases import best_phases
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.simulation.linearization import Linearization
from hpcqc.simulation.objective import DiscreteObjective
from oracles import laboratory

SLOW = {"system.frequency_ghz": 0.35, "system.self_kerr_ghz": -0.4, "pulse.max_amplitude_mhz": 40}
PAIR = {"system.frequency_ghz": [1.12, 1.0], "system.coupling_ghz": [[0, 1, 0.015]], "target.duration_ns": 70}
PAIR |= PAPER_MODEL | {"target.basis": "dressed"}
OBJECTIVES = {
    "laboratory": {"system.rotating_wave": False, "target.basis": "bare", "target.free_phases": False},
    "dressed": {"target.free_phases": False},
    "free phases": {"target.basis": "bare"},
    "ensemble": {"target.free_phases": False, "robust.frequency_khz": [900, 0], "robust.coupling_percent": 5},
    "all, plain": {"system.rotating_wave": False, "robust.amplitude_percent": [0, 5], "integrator.scheme": "plain"},
}


def test_a_slow_qudit_is_solved_in_the_laboratory_unless_the_job_states_the_approximation(tmp_path):
    job = qudit_job(SLOW, gate="qft", duration=30)
    assert laboratory.infidelity(hpcqc.optimize(job), rotating_wave=False) > 1e-4
    result = hpcqc.optimize(job.updated({"system.rotating_wave": None}), "x.h5")
    assert (result.status, result.job.settings.system.rotating_wave) == ("met", False)
    assert laboratory.infidelity(result, rotating_wave=False) == pytest.approx(result.infidelity, abs=1e-8)
    assert laboratory.infidelity(result, rotating_wave=False, more=6) <= 1e-4
    # The saved states, and the exported samples, are in the rotating frame all the same.
    overlap = np.vdot(result.job.problem.target.final.T, contents("x.h5")["states/final"])
    assert 1 - abs(overlap) ** 2 / 9 == pytest.approx(result.infidelity, abs=1e-5)
    assert export(result, "csv", tmp_path / "x.csv", Ranks())["infidelity"] <= 1e-4
    hpcqc_command("plot", "x.h5", "-o", "x.png").succeeds()


@pytest.mark.parametrize("name", ["laboratory", "dressed", "free phases"])
@pytest.mark.parametrize("rotating_wave", [True, False])
def test_a_pair_replays_to_its_printed_figure(name, rotating_wave):
    changes = PAIR | OBJECTIVES[name] | {"system.rotating_wave": rotating_wave, "system.more_levels": False}
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "dressed-cz.toml", changes | {"target.max_infidelity": 1e-3}))
    assert result.status == "met"
    assert laboratory.infidelity(result, rotating_wave=rotating_wave) == pytest.approx(result.infidelity, abs=1e-8)
    assert (result.phases is not None) == (name == "free phases")


@pytest.fixture(scope="module")
def evaluated(tmp_path_factory):
    """For each objective: a result, its figures on one rank, and those on three."""
    folder = tmp_path_factory.mktemp("objectives")
    results = []
    effort = {"system.more_levels": False, "optimizer.max_iterations": 4, "integrator.steps": 20_000}
    for name, changes in OBJECTIVES.items():
        job = hpcqc.Job.load(JOBS / "dressed-cz.toml", PAIR | changes | effort)
        results.append(hpcqc.optimize(job, folder / f"{name}.h5"))
    commands = [("evaluate", folder / f"{name}.h5") for name in OBJECTIVES]
    alone = figures_of([(*command, "--check-gradient") for command in commands], ranks=1)
    return dict(zip(OBJECTIVES, zip(results, alone, figures_of(commands, ranks=3), strict=True), strict=True))


@pytest.mark.xdist_group("objectives")
@pytest.mark.parametrize("name", OBJECTIVES)
def test_gradient_and_jacobian_agree_with_differences_on_any_rank_count(name, evaluated):
    result, alone, three = evaluated[name]
    assert alone["gradient_error"] < 1e-6
    for key in alone.keys() & {"objective", "gradient", "infidelity", "worst_infidelity", "phases"}:
        assert distance(three[key], alone[key]) < 1e-10

    unguarded = result.job.updated({"objective.guard_weights": [0] * 9}).problem
    objective = DiscreteObjective(unguarded, Ranks.alone())
    linearization = Linearization(objective, Ranks.alone())
    linearization.move_to(result.coefficients)
    slopes = -2 * linearization.preimage(linearization.residuals(result.coefficients)).T.ravel()

    def squares(step):
        return np.square(abs(objective.misfits(result.coefficients + step))).sum(axis=(1, 2)).mean() / 4

    steps = 1e-7 * np.random.default_rng(0).normal(size=(12, len(slopes)))
    assert distance(steps @ slopes, [(squares(step) - squares(-step)) / 2 for step in steps]) < 0.01


@given(seed=st.integers(0, 1000), sizes=st.lists(st.integers(1, 4), min_size=1, max_size=3))
def test_free_phases_are_found_again_under_any_global_phases(seed, sizes):
    generator = np.random.default_rng(seed)
    phases = [np.r_[0, generator.uniform(-3, 3, size - 1)] for size in sizes]
    product = np.exp(1j * sum(np.meshgrid(*phases, indexing="ij")))
    overlaps = [np.exp(1j * turn) * product * generator.uniform(0.5, 1, sizes) for turn in generator.normal(size=3)]
    assert np.allclose(np.concatenate(best_phases(overlaps)), np.concatenate(phases), atol=1e-9)


def test_custom_matrices_take_the_qudits_sizes():
    x = np.array([[0, 1], [1, 0]])
    z = np.diag([1.0, -1])
    identity = np.eye(2)
    drift = 0.3 * np.kron(z, identity) + 0.17 * np.kron(identity, z) + np.pi / 80 * np.kron(z, z)
    matrices = {"drift": drift, "symmetric": [np.kron(x, identity)], "essential": range(4)}
    tables = {
        "system": {"matrices": matrices, "essential": [2, 2]},
        "target": {"gate": "cz", "duration_ns": 20, "free_phases": True},
        "pulse": {"max_amplitude_mhz": 1},
        "start": {"amplitude_mhz": 0},
    }
    job = hpcqc.Job.from_dict(tables)
    result = hpcqc.optimize(job)
    assert (result.status, result.iterations) == ("met", 0)
    made = np.kron(*np.exp(1j * np.array(result.phases))) * [1, 1, 1, -1]
    assert abs(np.vdot(made, np.diag(expm(-20j * drift)))) == pytest.approx(4)
    with pytest.raises(InputError, match="does not multiply"):
        job.updated({"system.essential": [2, 3]})
    with pytest.raises(InputError, match="Remove rotating_wave"):
        job.updated({"system.rotating_wave": False})


def test_ambiguous_labels_are_refused():
    arguments = ("optimize", JOBS / "dressed-cz.toml", "--set=system.frequency_ghz=[5.001,5.0]")
    hpcqc_command(*arguments, ranks=2).is_refused("target.basis", "ambiguous", "55%")


# Off the qudits' own frequencies, and with no whole number of turns between the frames.
OWN_FRAMES = {
    "system": {"essential": 2, "frequency_ghz": [1.12, 1.0], "self_kerr_ghz": 0.3, "more_levels": False} | KERR,
    "system.coupling_ghz": [[0, 1, 0.015]],
    "system.rotation_ghz": [1.11, 1.017],
    "target": {"gate": "cnot", "duration_ns": 13, "basis": "bare"},
    "pulse": {"max_amplitude_mhz": 40, "splines": 6},
    "integrator.steps": 1500,
    "start.amplitude_mhz": 8,
    "optimizer.max_iterations": 0,
}


def in_own_frames(pulse):
    """The final states (9, 4) of OWN_FRAMES, under a coupling that turns."""
    lowering = np.diag([1, 2**0.5], 1)
    a = np.kron(lowering, np.eye(3))
    b = np.kron(np.eye(3), lowering)
    drift = 0.01 * a.T @ a - 0.017 * b.T @ b - 0.15 * (a.T @ a.T @ a @ a + b.T @ b.T @ b @ b)

    def slope(time, states):
        first, second = pulse([time])[:, 0]
        half = np.pi * (drift + 0.03 * np.exp(2j * np.pi * 0.093 * time) * a.T @ b) + first * a + second * b
        return (-1j * (half + half.conj().T) @ states.reshape(9, 4)).ravel()

    initial = np.eye(9, dtype=complex)[:, [0, 1, 3, 4]].ravel()
    return solve_ivp(slope, (0, 13), initial, "DOP853", rtol=1e-9, atol=1e-10).y[:, -1].reshape(9, 4)


def test_a_frame_for_each_qudit_holds_the_pulse_the_target_the_saved_states_and_the_export(tmp_path):
    job = hpcqc.Job.from_dict(OWN_FRAMES)
    final = in_own_frames(Pulse(job.problem.basis, job.start()))
    left, _, right = np.linalg.svd(final[[0, 1, 3, 4]])
    gate = left @ right  # so near that any wrong phase shows
    result = hpcqc.optimize(job.updated({"target.file": gate}), "x.h5")
    assert distance(contents("x.h5")["states/final"].T, final) < 1e-5
    assert result.infidelity == pytest.approx(1 - abs(np.vdot(gate, final[[0, 1, 3, 4]])) ** 2 / 16, abs=1e-7)
    export(result, "quandary", tmp_path / "quandary", Ranks(), force=True)
    real, imaginary = np.loadtxt(tmp_path / "quandary/gate.dat").reshape(2, 4, 4)
    assert distance((real + 1j * imaginary).T, gate) < 1e-9


@pytest.mark.parametrize(
    "changes",
    [
        {"target.basis": "dressed", "robust.frequency_khz": 900, "integrator.scheme": "plain"},
        {"system.t1_us": 5, "system.t2_us": 4, "objective.decoherence": "first-order"},
        {"system.t1_us": 0.1, "system.t2_us": 0.1, "objective.decoherence": "full"},
        {"noise": [{"on": "amplitude", "one_over_f": 5e-3, "low_hz": 1, "high_hz": 1e8}]},
        {"system.rotating_wave": False},
    ],
    ids=["dressed ensemble", "first order", "lindblad", "noise", "laboratory"],
)
def test_one_laboratory_drive_does_the_same_in_any_frames(changes):
    separate = hpcqc.Job.from_dict(OWN_FRAMES).updated(changes | {"target.frame": "lab"})
    common = separate.updated({"system.rotation_ghz": None})
    assert common.settings.system.rotation_ghz == [1.06, 1.06]
    # The default carriers follow the frames, so the same coefficients are the same drive.
    first, second = (
        np.append(*hpcqc.Objective(job).value_and_gradient(separate.start())) for job in (separate, common)
    )
    assert distance(first, second) < 1e-4


def test_samples_are_held_in_each_qudits_own_frame():
    job = hpcqc.Job.from_dict(OWN_FRAMES).updated({"instrument.rate_ghz": 1, "pulse.shape": "samples"})
    final = in_own_frames(Pulse(job.problem.basis, job.start()))
    result = hpcqc.optimize(job, "x.h5")
    assert distance(contents("x.h5")["states/final"].T, final) < 1e-5
    assert result.summary()["discrete_infidelity"] == pytest.approx(result.infidelity, abs=1e-5)
