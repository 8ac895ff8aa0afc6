"""Python does what the command line does, and what it returns shows itself."""

import base64
import io
import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import hpcqc
from helpers.support import JOBS, hpcqc_command, qudit_job, script
from hpcqc.commands.cli.commands import commands

QUBIT = {"target.gate": "x", "pulse.max_amplitude_mhz": 20}


def qubit_job(changes=None):
    return qudit_job(QUBIT | (changes or {}), essential=2, duration=30)


def test_evaluate_check_and_export_give_what_the_commands_print(swap3_path):
    result = hpcqc.load(swap3_path)
    assert hpcqc.evaluate(result) == hpcqc_command("evaluate", swap3_path, "--json").figures()
    assert hpcqc.evaluate(result.job, 0 * result.coefficients)["infidelity"] > 0.5
    printed = hpcqc_command("check", JOBS / "swap31.toml", "--ranks=8", "--json").figures()
    assert json.loads(json.dumps(hpcqc.check(hpcqc.example("swap31"), ranks=8))) == printed
    assert hpcqc.export(result, "CSV", "python.csv")["files"] == ["python.csv"]
    hpcqc_command("export", swap3_path, "--format=csv", "-o", "command.csv").succeeds()
    assert Path("python.csv").read_text() == Path("command.csv").read_text()
    assert f"{result}\n" == hpcqc_command("show", swap3_path).stdout


def test_a_campaign_from_a_job_is_that_from_a_file():
    Path("job.toml").write_text(qubit_job().to_toml())
    Path("sweep.toml").write_text('job = "job.toml"\n[[case]]\nname = "a"\n[grid]\ntarget.duration_ns = [30, 40]\n')
    grid = {"target.duration_ns": np.array([30, 40])}
    from_job = hpcqc.campaign(hpcqc.Job.load("job.toml"), "from_job", cases=[{"name": "a"}], grid=grid)
    from_file = hpcqc.campaign("sweep.toml", "from_file")
    assert list(from_job) == list(from_file) == ["a-duration_ns=30", "a-duration_ns=40"]
    assert all(np.array_equal(from_job[name].coefficients, from_file[name].coefficients) for name in from_job)
    assert from_job.summary() == hpcqc_command("show", "from_job", "--json").figures()
    assert repr(hpcqc.load("from_job")).endswith("2 met")
    assert hpcqc.plot(from_job).axes
    assert not from_job.outcome.stopped
    sizes = hpcqc.check("sweep.toml", overrides={"pulse.splines": 17})
    assert [case["splines"] for case in sizes["cases"]] == [17, 17]
    printed = hpcqc_command("check", "sweep.toml", "--set=pulse.splines=17", "--json").figures()
    assert json.loads(json.dumps(sizes)) == printed


def test_bare_coefficients_must_have_the_jobs_own_size():
    job = qubit_job()
    finer = job.updated({"pulse.splines": 2 * job.problem.basis.splines - 2, "optimizer.max_iterations": 1})
    result = hpcqc.optimize(finer, "finer.h5")
    with pytest.raises(ValueError, match=r"use result\.job .* or give the result itself"):
        hpcqc.Objective(job).value(result.coefficients)
    with pytest.raises(ValueError, match=r"use result\.job .* or give the result itself"):
        hpcqc.evaluate(job, result.coefficients)
    assert hpcqc.Objective(result).value(result.coefficients) == result.objective
    assert hpcqc.evaluate(result.job, result.coefficients) == hpcqc.evaluate(result)
    assert hpcqc.evaluate(result.job, "finer.h5") == hpcqc.evaluate(result)


ON_RANKS = """
import json, sys, hpcqc
from hpcqc.runtime.mpi.ranks import Ranks
job = hpcqc.Job.restore(sys.argv[1], {}, "x")
folder, result = hpcqc.campaign(job, "out", grid={"start.seed": range(3)}), hpcqc.shortest(job)
findings = [row["status"] for row in folder.rows()], result.status, result.summary()["duration_ns"]
if len(set(map(str, Ranks().allgather(findings)))) == 1 and Ranks().is_root:
    print(json.dumps(findings))
"""


def test_every_rank_gets_a_campaign_and_a_shortest_pulse_that_needs_no_file(tmp_path):
    job = qubit_job({"optimizer.max_iterations": 15, "system.guard": 0, "target.max_infidelity": 1e-3})
    statuses, status, duration = script(ON_RANKS, job.to_toml(), ranks=2).figures()
    assert (statuses, status) == (["met"] * 3, "met")
    assert 8.5 < duration < 16  # With |p| and |q| under 20 MHz, a π pulse takes 8.8 ns at least.
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_a_result_shows_its_pulse_and_its_figures_in_a_notebook(swap3_path):
    result = hpcqc.load(swap3_path)
    html = result._repr_html_()
    picture = imread(io.BytesIO(base64.b64decode(re.search(r"base64,([^\"]*)", html)[1])))
    assert picture.std() > 0.05
    assert f"{result.infidelity:.6e}" in html
    assert hpcqc.plot(result, "result.pdf")._repr_png_().startswith(b"\x89PNG")
    assert Path("result.pdf").read_bytes().startswith(b"%PDF")
    assert "largest gap" in repr(hpcqc.hessian(result, method="gauss-newton"))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda result: hpcqc.export(result, "wav", "x.wav"), "Choose from csv"),
        (lambda result: hpcqc.plot(result, "x.jpg"), ".png"),
        (lambda result: hpcqc.evaluate(result, [1, 2]), "coefficients"),
        (lambda result: hpcqc.check(result.job, ranks=0), "1 or more"),
        (lambda result: hpcqc.campaign("sweep.toml", "out", grid={}), "pass a Job"),
        (lambda result: hpcqc.campaign(result.job, "out", grid={"start.file": [result]}), "cannot be varied"),
        (lambda result: hpcqc.campaign(result.job, "out", grid={"start.sede": [1]}), "seed"),
        (lambda result: hpcqc.example("swap2"), "swap3"),
        (lambda result: hpcqc.load("."), "campaign"),
        (lambda result: hpcqc.load("swaps"), "still in the queue"),
    ],
)
def test_bad_input_names_its_fix_and_writes_nothing(swap3_path, tmp_path, call, words):
    with pytest.raises(ValueError, match=words):
        call(hpcqc.load(swap3_path))
    assert not list(tmp_path.iterdir())


def test_functions_take_the_path_of_a_job():
    job = qudit_job({"optimizer.max_iterations": 5}, essential=2, guard=0, gate="x")
    Path("job.toml").write_text(job.request_toml())
    assert np.array_equal(hpcqc.optimize("job.toml").coefficients, hpcqc.optimize(job).coefficients)
    assert hpcqc.evaluate(Path("job.toml"))["infidelity"] == hpcqc.evaluate(job)["infidelity"]
    assert hpcqc.check("job.toml")["steps"] == job.problem.steps
    assert hpcqc.shortest("job.toml").pulse.basis.duration < job.problem.basis.duration


@pytest.mark.parametrize("name", ["optimize", "check", "evaluate", "shortest"])
def test_tables_in_place_of_a_job_are_told_how_to_get_one(name):
    with pytest.raises(TypeError, match=f"{name} takes a Job.*from_dict"):
        getattr(hpcqc, name)({"system.essential": 2})


@pytest.mark.parametrize("name", ["assess", "hessian", "experiments"])
def test_a_path_in_place_of_a_result_is_told_how_to_get_one(name):
    with pytest.raises(TypeError, match=f"{name} takes a .*load"):
        getattr(hpcqc, name)("swap3.h5")


def test_assess_counts_its_parameters(swap3_path):
    calls = []
    drifts = hpcqc.assess(hpcqc.load(swap3_path), progress=lambda *counts: calls.append(counts)).drifts
    assert calls == [(done + 1, len(drifts)) for done in range(len(drifts))] != []


@pytest.mark.parametrize(("third", "label"), [(4.335, "note"), (4.2, "warning")])
def test_only_a_poor_fit_of_a_transmon_is_a_warning(third, label):
    system = f"system={{essential=3, circuit='transmon', transitions_ghz=[4.8, 4.58, {third}]}}"
    Path("job.toml").write_text(f"{system}\ntarget={{gate='x', duration_ns=50}}\npulse={{max_amplitude_mhz=9}}")
    assert f"{label}: system.circuit: fitted" in hpcqc_command("check", "job.toml").succeeds().stderr


def test_check_is_short_for_every_shipped_job_and_can_print_the_whole(capsys):
    jobs = [path for path in sorted(JOBS.glob("*.toml")) if "campaign" not in path.name]
    for path in jobs:
        commands(["check", str(path)], standalone_mode=False)
        lines = capsys.readouterr().out.splitlines()
        assert lines[0].split() == ["job", path.stem, "is", "valid"]
        assert len(lines) <= 20
        assert max(map(len, lines)) <= 120
    commands(["check", str(JOBS / "chain-cnot.toml"), "--toml"], standalone_mode=False)
    assert tomllib.loads(capsys.readouterr().out) == hpcqc.example("chain-cnot").settings.tables()


def test_a_campaigns_legend_names_every_series_even_one_that_always_missed():
    job = qudit_job({"optimizer.max_iterations": 10}, essential=2, gate="x")
    folder = hpcqc.campaign(job, "sweep", grid={"target.duration_ns": [2, 60], "target.gate": ["x", "y"]})
    assert [row["status"] for row in folder.rows()] == ["missed", "missed", "met", "met"]
    legends = [[text.get_text() for text in axes.get_legend().get_texts()] for axes in hpcqc.plot(folder).axes[:2]]
    assert legends == [["gate x", "gate y"], ["duration_ns 2", "duration_ns 60"]]


@pytest.mark.parametrize("name", ["swap3", "exchange-cnot"])
def test_a_table_of_several_lines_says_that_their_phases_have_to_be_reset(name):
    result = hpcqc.optimize(hpcqc.example(name))
    hpcqc.export(result, "csv", "pulse.csv")
    assert ("phases reset" in Path("pulse.csv").read_text()) == (result.pulse.basis.controls > 1)
