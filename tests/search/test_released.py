"""A program written against a release keeps working. data/released/ has pulses that releases stored.

Its job files name no model, so they are read with the upgrade step: the keys of the paper's model.
"""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import hpcqc
from helpers.support import AS_PAPER, JOBS, PAPER_MODEL, finish, hpcqc_command, qudit_job, start
from hpcqc.commands.cli.report import Exit

RELEASED = Path(__file__).parents[1] / "data/released"
STORED = sorted(RELEASED.glob("*/*/job.toml"))


def test_exit_codes():
    assert {code.name: code for code in Exit} == {"DONE": 0, "FAULT": 1, "BAD_INPUT": 2, "MISSED": 3, "STOPPED": 75}


@pytest.mark.parametrize("path", STORED, ids=lambda path: "-".join(path.parts[-3:-1]))
def test_a_stored_pulse_is_the_same_pulse_to_the_job_that_made_it(path):
    job, folder = hpcqc.Job.load(path, PAPER_MODEL), path.parent
    then, vector = json.loads((folder / "figures.json").read_text()), np.load(folder / "vector.npy")
    assert len(vector) != job.problem.basis.size
    stored = hpcqc.Result.load(folder / "result.h5").job
    basis = {"pulse.splines": stored.settings.pulse.splines, "pulse.carriers_ghz": stored.settings.pulse.carriers_ghz}
    for name in ("result.h5", "export.txt"):  # These state their basis.
        figures = hpcqc_command("evaluate", path, *AS_PAPER, "--coefficients", folder / name, "--json").figures()
        assert figures["infidelity"] == pytest.approx(then["infidelity"], abs=1e-8)
    for name in ("result.h5", "export.txt", "export.npz", "vector.npy"):
        assert np.array_equal(job.updated(basis | {"start.file": folder / name}).start(), vector)
    with pytest.raises(ValueError, match=r"use result\.job"):
        job.updated({"start.file": folder / "vector.npy"})
    grid = {"integrator.steps": then["steps"], "objective.guard_weights": stored.problem.guard_weights}
    value, gradient = hpcqc.Objective(job.updated(basis | grid)).value_and_gradient(vector)
    assert (value, gradient.shape) == (pytest.approx(then["objective"], rel=1e-8), vector.shape)


@pytest.mark.parametrize("path", STORED, ids=lambda path: "-".join(path.parts[-3:-1]))
def test_the_defaults_in_an_earlier_result_follow_a_change_and_its_goal_stays(path):
    changes = {"system.guard": 2, "system.frequency_ghz": 5.5, "system.self_kerr_ghz": 0.3, "target.duration_ns": 90}
    record = hpcqc.Result.load(path.with_name("result.h5")).saved
    assert record.requested(changes).differences(hpcqc.Job.load(path, PAPER_MODEL | changes)) == ([], [])
    assert record.requested({"system.t1_us": 5}).settings.target.max_infidelity == 1e-4


def test_a_stopped_campaign_has_the_replays_figures_in_its_json(monkeypatch):
    Path("campaign.toml").write_text(f'job = "{JOBS}/swap3.toml"')
    hpcqc_command("campaign", "campaign.toml", "-o", "out").succeeds()
    monkeypatch.setattr("hpcqc.runtime.mpi.overdue.GRACE_SECONDS", 0)
    stopped = hpcqc.optimize(hpcqc.Job.load(JOBS / "swap3.toml"), "out/swap3.h5", overwrite=True, walltime=0)
    assert (stopped.status, stopped.saved.score) == ("stopped", None)
    (case,) = hpcqc_command("show", "out", "--json").figures()["cases"]
    assert case["infidelity"] == pytest.approx(stopped.infidelity, rel=1e-9)


def test_a_stopped_run_has_them_though_it_had_no_time_for_a_replay():
    hasty = """
from hpcqc.runtime.mpi.overdue import Abandoned
from hpcqc.search.search import Search
def abandon(self):
    raise Abandoned
Search._leave = abandon
import hpcqc.__main__
"""
    command = ("-c", hasty, "optimize", JOBS / "swap3.toml", "--walltime", "0", "--json")
    figures = finish(start(*command, ranks=2)).figures(status=75)
    assert figures["infidelity"] == pytest.approx(hpcqc.Result.load("swap3.h5").infidelity, rel=1e-9)
    assert {"guard_population", "amplitude_mhz"} <= figures.keys()


@pytest.mark.parametrize("newton", [None, False])
def test_options_that_newton_steps_left_unused_are_mentioned(newton, caplog):
    pytest.importorskip("cyipopt")
    hpcqc.optimize(qudit_job({"optimizer.options.mu_init": 0.01, "optimizer.newton": newton}))
    assert ("optimizer.options" in caplog.text) == (newton is None)


def test_every_file_names_this_release():
    assert hpcqc.__version__ != "0.1.0"
    release = f"hpcqc {hpcqc.__version__}"
    assert hpcqc.__version__ in hpcqc_command("--version").stdout
    Path("campaign.toml").write_text(f'job = "{JOBS}/swap3.toml"')
    hpcqc_command("campaign", "campaign.toml", "-o", "out").succeeds()
    result = shutil.copy("out/swap3.h5", "x.h5")
    hpcqc.hessian(hpcqc.Result.load(result), output="study.h5", method="gauss-newton")
    for name in (result, "study.h5"):
        with h5py.File(name) as file:
            assert file["provenance"].attrs["hpcqc"] == hpcqc.__version__
    for form in ("csv", "coefficients", "npz"):
        hpcqc_command("export", result, "--format", form, "-o", form, "--rate-ghz", 1, "--force").succeeds()
    for form in ("png", "pdf", "svg"):
        hpcqc_command("plot", result, "-o", f"x.{form}").succeeds()
    assert np.load("npz")["hpcqc"] == json.loads(Path("out/campaign.json").read_text())["hpcqc"] == hpcqc.__version__
    assert Path("out/summary.csv").read_text().rstrip().endswith(hpcqc.__version__)
    for name in ("csv", "coefficients", "x.png", "x.pdf", "x.svg"):
        assert release.encode() in Path(name).read_bytes()
    assert release in hpcqc_command("submit", "--dry-run", "--", "show", result).stdout
