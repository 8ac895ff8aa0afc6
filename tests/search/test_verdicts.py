"""Ways in which a wrong pulse could be called met, or a right one missed."""

import json
import math
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import qutip

import hpcqc
from helpers.support import JOBS, hpcqc_command, qudit_job
from hpcqc.commands.cli import report
from hpcqc.kernels.replay.runge_kutta import Integrator
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.search.verification.checks import Checks
from hpcqc.search.verification.score import Score

QUBIT = {"essential": 2, "gate": "x"}


def saved(job):
    return hpcqc.Result.load(hpcqc.optimize(job, "x.h5", overwrite=True).path)


def test_a_goal_that_the_user_gave_stays_though_it_is_the_default():
    saved(qudit_job({"target.max_infidelity": 1e-4}, **QUBIT))
    hpcqc_command("optimize", "x.h5", "--set", "system.t1_us=5", "-o", "y.h5").is_refused("below the floor")
    again = hpcqc_command("optimize", "x.h5", "--set", "system.t1_us=2000", "-o", "y.h5", "--json").figures()
    assert again["max_infidelity"] == 1e-4
    hpcqc_command("optimize", "y.h5", "--set", "system.t1_us=5", "-o", "z.h5").is_refused("below the floor")


@pytest.mark.parametrize(
    ("given", "changes"),
    [
        ({}, {"system.guard": 2}),
        ({}, {"system.essential": 4}),
        ({}, {"system.frequency_ghz": 5.3, "system.self_kerr_ghz": 0.3}),
        ({}, {"target.duration_ns": 200, "pulse.max_amplitude_mhz": 30}),
        ({}, {"system.t1_us": 20}),
        ({"system.t1_us": 20}, {"system.t1_us": 200}),
        ({"system.rotation_ghz": 4.8, "pulse.carriers_ghz": [0, -0.22]}, {"system.frequency_ghz": 4.81}),
        ({"integrator.steps": 900, "objective.guard_weights": [0, 0, 0, 1]}, {"system.self_kerr_ghz": 0.25}),
        ({"instrument.rate_ghz": 1, "target.duration_ns": 60.4}, {"instrument.rate_ghz": 5}),
        ({"system.essential": 2, "system.guard": None, "system.self_kerr_ghz": None}, {"system.self_kerr_ghz": 0.2}),
    ],
)
def test_a_change_to_a_result_gives_the_job_that_it_gives_to_the_users_own(given, changes):
    job = qudit_job(given | {"optimizer.max_iterations": 0})
    result, wanted = saved(job), job.updated(changes)
    assert result.request.updated(changes).differences(wanted) == ([], [])
    assert set(result.saved.continued(changes).differences(wanted)[0]) == {"start.file", "start.kind"}
    assert result.saved.continued(changes).settings.target == wanted.settings.target


def test_the_pulse_follows_its_transitions_to_another_device():
    first = saved(qudit_job({"pulse.splines": 12}))
    changes = ("--set=system.frequency_ghz=5.3", "--set=system.self_kerr_ghz=0.44", "--set=system.guard=2")
    hpcqc_command("optimize", "x.h5", *changes, "-o", "y.h5").succeeds()
    result = hpcqc.Result.load("y.h5")
    assert (result.job.settings.system.rotation_ghz, result.job.settings.pulse.carriers_ghz) == ([5.3], [[0, -0.44]])
    assert np.array_equal(result.request.start(), first.coefficients)


def test_evaluating_on_another_device_leaves_the_pulse_in_its_frame():
    result = saved(qudit_job(**QUBIT))
    assert hpcqc.assess(result, {"system.frequency_ghz": 4.81}).infidelity > 0.1


@pytest.mark.parametrize(
    "changes", [{}, {"system.t1_us": 1e5}, {"robust.frequency_khz": 1, "target.free_phases": True}]
)
@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("spoilt", [math.nan, math.inf])
def test_a_replay_that_is_not_finite_is_never_met(changes, spoilt, monkeypatch, caplog):
    states = Integrator.states
    monkeypatch.setattr(Integrator, "states", lambda self: states(self) * spoilt)
    result = hpcqc.optimize(qudit_job(changes | {"optimizer.max_iterations": 8}, **QUBIT), "x.h5")
    assert (result.status, hpcqc.Result.load("x.h5").status) == ("missed", "missed")
    assert math.isnan(result.infidelity)
    assert "no finite figure" in caplog.text


def test_no_figure_can_be_nan_or_infinite_in_a_score_that_meets_the_goal():
    goal, good = qudit_job().settings.target, Score(1e-6, 1e-3, 10.0, worst_infidelity=1e-6)
    assert good.meets(goal)
    figures = ["infidelity", "guard_population", "amplitude_mhz", "infidelity_more_levels", "worst_infidelity"]
    for name in [*figures, "worst_more_levels", "worst_state_infidelity", "coherent_infidelity"]:
        assert not any(replace(good, **{name: value}).meets(goal) for value in (math.nan, math.inf))


def test_json_has_null_for_what_is_not_finite(capsys):
    report.emit({"infidelity": math.nan, "cases": [{"loss": math.inf}]}, True, str)
    assert json.loads(capsys.readouterr().out) == {"infidelity": None, "cases": [{"loss": None}]}


def test_a_replay_goes_on_past_passes_that_overflow():
    """This filter rings to many times the samples, which are what the first passes' steps are chosen by."""
    response = np.array([[0, 0], [0.5, 1], [1.5, -0.93], [2, 0]])
    changes = {"instrument.rate_ghz": 1, "instrument.response": response, "pulse.shape": "samples"}
    job = qudit_job(changes | {"pulse.max_amplitude_mhz": 400, "system.guard": 0}, duration=400, **QUBIT)
    pulse = np.clip(np.resize([2.5, -2.5], job.problem.basis.size), *job.problem.bounds)
    assert 0.01 < Checks.of(job, pulse, Ranks()).played.infidelity <= 1


@pytest.mark.parametrize("states", [[[1, 1], [0, 1]], [[1, 0.8], [0, 0.6j]]])
def test_states_that_overlap_are_reset_and_judged_as_the_pairs_that_they_are(states):
    changes = {"target.initial_states": np.array(states), "target.final_states": [0, 0]}
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "reset.toml", changes), "x.h5")
    with h5py.File("x.h5") as file:
        left = 1 - file["states/density"][:, 0, 0].real
    assert result.status == "met"
    assert (result.infidelity, result.score.worst_state_infidelity) == pytest.approx(
        (left.mean(), left.max()), abs=1e-8
    )


@pytest.mark.parametrize("limits", [{"pulse.max_amplitude_mhz": 12}, {"pulse.max_amplitude_mhz": None}])
def test_a_converter_does_not_clip_a_pulse_to_the_box_of_its_coefficients(limits):
    result = hpcqc.optimize(qudit_job(limits | {"pulse.max_coefficient_mhz": 5}, duration=120))
    assert result.amplitude_mhz > 5.5
    held, rounded = (hpcqc.assess(result, {"instrument.rate_ghz": 32} | more) for more in ({}, {"instrument.bits": 14}))
    assert rounded.infidelity == pytest.approx(held.infidelity, abs=2e-6)


def test_assess_judges_a_reset_by_its_worst_state():
    result = hpcqc.Result.load(Path(__file__).parents[1] / "data/format-2/reset.h5")
    mean, worst = result.infidelity, result.score.worst_state_infidelity
    assert hpcqc.assess(result).status == result.status == "met"
    between = hpcqc.assess(result, {"target.max_infidelity": (mean + worst) / 2})
    assert between.status == "missed"
    assert all(drift.tolerance == 0 and drift.curve[0.0] == pytest.approx(worst) for drift in between.drifts)
    assert "holds" not in str(between)


KET = (qutip.basis(3, 0) + 1j * qutip.basis(3, 1)).unit()


def states_job(**target):
    return qudit_job({f"target.{key}": value for key, value in target.items()})


def test_a_bra_stands_for_its_ket():
    for job in (
        states_job(initial_state=KET.dag(), final_state=KET.dag()),
        states_job(initial_states=[KET.dag()], final_states=KET.dag()),
    ):
        assert np.allclose([job.problem.initial[:3], job.problem.target.final[:3]], KET.full())


@pytest.mark.parametrize("key", ["final_state", "final_states", "initial_states"])
@pytest.mark.parametrize(
    "density",
    [
        KET.proj(),
        qutip.maximally_mixed_dm(3).full(),
        [qutip.fock_dm(2, 1)],
        qutip.operator_to_vector(qutip.fock_dm(2, 1)),
    ],
    ids=["pure", "mixed", "listed", "vectorised"],
)
def test_a_density_matrix_is_refused(key, density):
    pair = {"initial_state": 0} if key == "final_state" else {"initial_states": [0, 1, 2], "final_states": [0, 1, 2]}
    density = density[0] if key == "final_state" and isinstance(density, list) else density
    with pytest.raises(InputError, match="is a density matrix"):
        states_job(**pair | {key: density})


def test_a_density_matrix_in_a_text_file_is_not_a_wrapped_row():
    np.savetxt("state.txt", np.diag([0.5, 0.5, 0]))
    with pytest.raises(InputError, match="is a density matrix"):
        qudit_job({"target.initial_state": 0, "target.final_state": "state.txt"}, essential=9)
    assert states_job(initial_states=qutip.qeye(3), final_states=[1, 0, 2]).problem.columns == 3


def test_a_state_on_a_guard_level_is_warned_of():
    assert any("guard levels" in note for note in states_job(initial_state=0, final_state=[0, 0, 0.6, 0.8]).notes)
    assert states_job(initial_state=0, final_state=[0, 0.6, 0.8, 0]).notes == ()


HOPELESS = {"target.initial_state": 0, "target.final_state": 3, "system.t1_us": 50, "pulse.max_amplitude_mhz": 30}


@pytest.mark.parametrize("method", ["auto", "ipopt", "tao", "lbfgsb"])
def test_a_hopeless_goal_of_an_open_system_is_missed(method):
    changes = HOPELESS | {"optimizer.method": method, "optimizer.max_iterations": 300, "system.self_kerr_ghz": 0.25}
    job = qudit_job(changes, essential=4, duration=10)
    result = hpcqc.optimize(job, "x.h5")
    assert (result.status, result.history["loss"].min() > -1e-6) == ("missed", True)

    with h5py.File(shutil.copy("x.h5", "y.h5"), "r+") as file:  # as an optimiser that had run away would leave it
        file["resume/iterate"][:] = 30
    resumed = hpcqc.optimize(job.updated({"optimizer.max_iterations": 320}), "y.h5", resume=True)
    assert (resumed.status, resumed.objective <= result.objective * 1.01) == ("missed", True)


def test_a_start_with_fewer_splines_than_the_jobs_default_is_refitted():
    robust = qudit_job({"robust.frequency_khz": 100, "robust.amplitude_percent": 1})
    plain = hpcqc.optimize(qudit_job())
    assert robust.updated({"start.file": plain}).problem.basis == robust.problem.basis != plain.pulse.basis
