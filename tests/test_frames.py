"""The laboratory frame, the dressed basis and free phases; and the derivatives of every objective that they make."""

import laboratory
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from support import JOBS, contents, distance, figures_of, hpcqc_command, qudit_job

import hpcqc
from hpcqc.cluster.ranks import Ranks
from hpcqc.errors import InputError
from hpcqc.objective.discrete import DiscreteObjective
from hpcqc.objective.linearization import Linearization
from hpcqc.output.export import export
from hpcqc.targets.free_phases import best_phases

SLOW = {"system.frequency_ghz": 0.35, "system.self_kerr_ghz": -0.4, "pulse.max_amplitude_mhz": 40}
PAIR = {"system.frequency_ghz": [1.12, 1.0], "system.coupling_ghz": [[0, 1, 0.015]], "target.duration_ns": 70}
OBJECTIVES = {
    "laboratory": {"system.rotating_wave": False, "target.basis": "bare", "target.free_phases": False},
    "dressed": {"target.free_phases": False},
    "free phases": {"target.basis": "bare"},
    "ensemble": {"target.free_phases": False, "robust.frequency_khz": [900, 0], "robust.coupling_percent": 5},
    "all, plain": {"system.rotating_wave": False, "robust.amplitude_percent": [0, 5], "integrator.scheme": "plain"},
}


def test_a_slow_qudit_misses_its_goal_in_the_laboratory_unless_it_is_solved_there(tmp_path):
    job = qudit_job(SLOW, gate="qft", duration=30)
    assert "rotating_wave = false" in job.notes[0]
    assert laboratory.infidelity(hpcqc.optimize(job), rotating_wave=False) > 1e-4
    result = hpcqc.optimize(job.updated({"system.rotating_wave": False}), "x.h5")
    assert result.status == "met"
    assert laboratory.infidelity(result, rotating_wave=False) == pytest.approx(result.infidelity, abs=1e-8)
    assert laboratory.infidelity(result, rotating_wave=False, more=6) <= 1e-4
    # The saved states, and the exported samples, are in the rotating frame all the same.
    overlap = np.vdot(result.job.problem.readout.target.T, contents("x.h5")["states/final"])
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
    folder, results = tmp_path_factory.mktemp("objectives"), []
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
    result, one, three = evaluated[name]
    assert one["gradient_error"] < 1e-6
    for key in one.keys() & {"objective", "gradient", "infidelity", "worst_infidelity", "phases"}:
        assert distance(three[key], one[key]) < 1e-10

    unguarded = result.job.updated({"objective.guard_weights": [0] * 9}).posed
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
    x, z, one = np.array([[0, 1], [1, 0]]), np.diag([1.0, -1]), np.eye(2)
    drift = 0.3 * np.kron(z, one) + 0.17 * np.kron(one, z) + np.pi / 80 * np.kron(z, z)
    matrices = {"drift": drift, "symmetric": [np.kron(x, one)], "essential": range(4)}
    tables = {
        "system": {"matrices": matrices, "essential": [2, 2]},
        "target": {"gate": "cz", "duration_ns": 20, "free_phases": True},
        "pulse": {"max_amplitude_mhz": 1},
        "start": {"amplitude_mhz": 0},
    }
    result = hpcqc.optimize(job := hpcqc.Job.from_dict(tables))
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
