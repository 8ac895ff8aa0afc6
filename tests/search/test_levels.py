"""A goal that is met holds with more levels."""

import logging
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcqc
from benchmarks.oracles import datasheet
from helpers.support import JOBS, KERR, PAPER_MODEL, hpcqc_command, qudit_job
from hpcqc.runtime.errors import InputError
from oracles import laboratory

CAVITY = {
    "system": {"essential": [2, 2], "frequency_ghz": [5.2, 6.5], "self_kerr_ghz": [0.25, 1e-5]}
    | {"cross_kerr_ghz": [[0, 1, 0.006]]}
    | KERR,
    "target": {"initial_state": 0, "final_state": 1, "duration_ns": 250, "max_infidelity": 1e-3},
    "pulse": {"max_amplitude_mhz": [15, 8]},
}


@pytest.fixture(scope="module")
def mirrored_path(tmp_path_factory):
    """A photon in a cavity, made by leaning on the third of its three levels."""
    path = tmp_path_factory.mktemp("mirror") / "mirror.h5"
    assert hpcqc.optimize(hpcqc.Job.from_dict(CAVITY).updated({"system.more_levels": False}), path).status == "met"
    return path


@pytest.mark.parametrize("name", ["swap3", "qft8", "measured-qudit"])
def test_a_shipped_job_holds_on_oscillators_with_six_more_levels(name):
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / f"{name}.toml", PAPER_MODEL))
    true = laboratory.infidelity(result, more=6)
    assert result.status == "met"
    assert true <= result.job.settings.target.max_infidelity
    assert result.infidelity_more_levels == pytest.approx(true, rel=0.05)


@pytest.mark.parametrize(
    ("name", "initial", "final"),
    [
        ("state-transfer", np.eye(5)[:, :1], np.array([[1, 0, 0, 0, 1j]]).T / 2**0.5),
        ("two-qubit-cnot", None, np.eye(4)[[0, 1, 3, 2]]),
        ("dressed-cz", None, np.diag([1, 1, 1, -1])),
    ],
)
def test_a_shipped_job_holds_on_transmons_with_more_levels_at_both_ends_of_the_offset_charge(name, initial, final):
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / f"{name}.toml"))
    charges = np.outer([0, 0.5], np.ones(len(result.job.device.qudits)))
    assert result.status == "met"
    assert datasheet.infidelities(result, final, charges, initial=initial).max() <= 1e-4


def test_a_cavity_gets_the_levels_that_it_needs(caplog):
    with caplog.at_level(logging.WARNING):
        result = hpcqc.optimize(job := hpcqc.Job.from_dict(CAVITY), "x.h5")
    assert result.status == "met"
    assert result.job.settings.system.guard[0] == 1 < result.job.settings.system.guard[1]
    assert re.search(r"the search added guard levels: \d+ to qudit 1", caplog.text)
    assert laboratory.infidelity(result, more=6) <= 1e-3
    assert hpcqc.Result.load("x.h5").summary() == result.summary()
    assert hpcqc.Objective(result.job).value(result.coefficients) == result.objective
    tighter = hpcqc.optimize(job.updated({"target.max_infidelity": result.infidelity / 2}), "x.h5", resume=True)
    assert (tighter.status, tighter.iterations > result.iterations) == ("met", True)


@settings(max_examples=12)
@given(
    seed=st.integers(0, 100),
    kerr=st.floats(0.03, 0.3),
    limit=st.floats(30, 120),
    coupling=st.sampled_from([{}, {"coupling_ghz": [[0, 1, 0.02]]}, {"cross_kerr_ghz": [[0, 1, 0.05]]}]),
)
def test_met_always_holds_with_more_levels(seed, kerr, limit, coupling):
    count = 2 if coupling else 1
    system = {"essential": [2] * count, "frequency_ghz": [5.0, 5.2][:count], "self_kerr_ghz": kerr, **coupling} | KERR
    target = {"gate": "qft", "duration_ns": 20 * count**1.5, "max_infidelity": 2e-3, "basis": "bare"}
    tables = {"system": system, "target": target, "pulse": {"max_amplitude_mhz": limit}, "start": {"seed": seed}}
    result = hpcqc.optimize(hpcqc.Job.from_dict(tables).updated({"optimizer.max_iterations": 50}))
    true = laboratory.infidelity(result, more=5)
    assert result.status == "missed" or true <= 2e-3
    assert result.infidelity_more_levels == pytest.approx(true, rel=0.1, abs=2e-5)


@pytest.mark.parametrize("guard", [0, 1])
def test_a_result_keeps_the_frame_that_it_was_solved_in_when_levels_are_added(guard):
    """The drive is small beside the counter-rotating frequency for the job's own levels, but not for the added ones."""
    changes = {"system.circuit": None, "system.rotating_wave": None, "pulse.max_amplitude_mhz": 120}
    job = qudit_job(changes | {"target.max_infidelity": 1e-3}, essential=2, guard=guard, gate="x", duration=5)
    result = hpcqc.optimize(job, "x.h5")
    saved = hpcqc.Result.load("x.h5").job
    assert (result.status, saved.settings.system.guard[0] > 1) == ("met", True)
    assert job.device.rotating_wave
    assert saved.device.rotating_wave
    assert hpcqc.Objective(saved).value(result.coefficients) == pytest.approx(result.objective, rel=1e-9)


def test_the_levels_given_are_exact_if_the_job_says_so(mirrored_path):
    result = hpcqc.Result.load(mirrored_path)
    assert (result.job.problem.system.levels, result.infidelity_more_levels) == (9, None)
    assert "infidelity_more_levels" not in hpcqc.optimize(qudit_job(guard=0)).summary()


def test_evaluate_shows_the_mirror_and_takes_other_guard_levels(mirrored_path):
    true = laboratory.infidelity(hpcqc.Result.load(mirrored_path), more=12)
    figures = hpcqc_command("evaluate", mirrored_path, "--set=system.more_levels=true", "--json", ranks=2).figures()
    assert figures["infidelity"] <= 1e-3 < 0.05 < figures["infidelity_more_levels"] == pytest.approx(true, rel=0.02)
    outcome = hpcqc_command("evaluate", mirrored_path, "--set=system.guard=13", "--json")
    assert (outcome.figures()["infidelity"], outcome.stderr) == (pytest.approx(true, rel=1e-5), "")


def test_a_result_that_was_saved_unchecked_is_overturned_and_resumed(mirrored_path):
    """As format 1 saved them."""
    with h5py.File(shutil.copy(mirrored_path, "old.h5"), "r+") as file:
        for name in ("job", "resume/request"):
            file[name][()] = file[name].asstr()[()].replace("more_levels = false\n", "")
    outcome = hpcqc_command("show", "old.h5", "--json")
    assert (outcome.figures()["status"], outcome.figures()["infidelity_more_levels"] > 0.05) == ("missed", True)
    assert "does not hold with more levels" in outcome.stderr
    Path("out").mkdir()
    shutil.copy("old.h5", "out/cavity.h5")
    assert hpcqc_command("optimize", "old.h5", "--resume", "--json").figures()["infidelity_more_levels"] <= 1e-3
    Path("cavity.toml").write_text(tomli_w.dumps(CAVITY))
    Path("sweep.toml").write_text('job = "cavity.toml"')
    (case,) = hpcqc_command("campaign", "sweep.toml", "-o", "out", "--json").figures()["cases"]
    assert case["infidelity_more_levels"] <= 1e-3


def test_what_the_job_gives_level_by_level_is_carried_to_more_levels():
    np.save("state.npy", [0, 1, 0])
    changes = {
        "target.initial_state": [1, 0, 0],
        "target.final_state": "state.npy",
        "objective.guard_weights": [0, 0, 0.5],
        "system.transitions_ghz": [5.0, 4.9],
        "robust.terms": [np.diag([0, 1e-3, 2e-3])],
        "pulse.max_amplitude_mhz": 100,
    }
    job = qudit_job(changes, essential=2, duration=10)
    result = hpcqc.optimize(job, "x.h5")
    Path("state.npy").unlink()
    saved = hpcqc.Result.load("x.h5")
    assert result.status == "met"
    assert saved.job.problem.system.levels > 3 == saved.record.request.problem.system.levels
    assert saved.job.settings.system.transitions_ghz[0][:4] == pytest.approx([5.0, 4.9, 4.8, 4.7])
    assert laboratory.infidelity(saved, more=6) <= 1e-4
    assert hpcqc.optimize(job, "x.h5", resume=True).summary() == result.summary()


def test_extrapolated_transitions_and_filled_custom_levels_are_mentioned(caplog):
    with caplog.at_level(logging.WARNING):
        hpcqc.optimize(custom := hpcqc.Job.load(JOBS / "custom-system.toml"))
        assert caplog.text == ""
        hpcqc.optimize(custom.updated({"system.more_levels": True}))
        hpcqc.optimize(qudit_job({"system.transitions_ghz": [4.8, 4.58]}, essential=2))
    assert "custom matrices cannot be extended" in caplog.text
    assert "were extrapolated" in caplog.text


def test_a_model_that_would_outgrow_the_limits_is_refused_or_not_called_met(monkeypatch):
    monkeypatch.setattr("hpcqc.model.device.device.MAX_LEVELS", 5)
    with pytest.raises(InputError, match=r"outgrow the limit of .* levels.*more_levels = false"):
        hpcqc.optimize(qudit_job())
    monkeypatch.setattr("hpcqc.model.device.device.MAX_LEVELS", 15)
    result = hpcqc.optimize(hpcqc.Job.from_dict(CAVITY).updated({"optimizer.max_iterations": 60}))
    assert (result.status, result.summary()["levels_converged"]) == ("missed", False)
