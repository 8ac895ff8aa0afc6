"""The files in data/ were written by the format that their folder names, and must open whole in every later release."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import contents, distance, hpcqc_command

import hpcqc
from hpcqc.cluster.ranks import Ranks
from hpcqc.output.plot import plot
from hpcqc.results.store.hessian_file import load_study
from hpcqc.studies.campaign import run_campaign
from hpcqc.studies.folder import Folder
from hpcqc.studies.shortest import shortest
from hpcqc.verification.replay import replay

DATA = Path(__file__).parent / "data/format-1"


@pytest.mark.parametrize("name", ["result", "checkpoint", "shortest"])
def test_a_result_opens_and_its_figures_still_hold(name):
    result = hpcqc.Result.load(DATA / f"{name}.h5")
    figures = hpcqc_command("evaluate", DATA / f"{name}.h5", "--json").figures()
    assert figures["objective"] == pytest.approx(result.objective, rel=1e-9)
    assert figures["infidelity"] == pytest.approx(result.infidelity, abs=1e-8)
    assert len(result.history["objective"]) == result.iterations
    assert bool(result.record.trials) == (name == "shortest")


def test_a_checkpoint_resumes():
    assert (
        hpcqc_command("optimize", shutil.copy(DATA / "checkpoint.h5", "."), "--resume", "--json").figures()["status"]
        == "met"
    )


def test_a_study_opens_and_an_unfinished_one_resumes():
    finished, result = load_study(DATA / "hessian.h5"), hpcqc.Result.load(DATA / "result.h5")
    resumed = hpcqc.hessian(result, output=shutil.copy(DATA / "hessian-unfinished.h5", "."), resume=True)
    assert distance(resumed.matrix, finished.matrix) < 1e-8
    plot(DATA / "hessian.h5", Path("figure.png"))


def test_a_campaign_folder_opens_and_counts_as_finished():
    rows = Folder(DATA / "campaign").rows()
    assert [row["status"] for row in rows] == ["met"]
    assert run_campaign(DATA / "campaign.toml", Path(shutil.copytree(DATA / "campaign", "out")), Ranks()).rows == rows


def test_the_layout_of_a_new_result(swap3_path):
    saved = contents(swap3_path)
    with h5py.File(swap3_path) as file:
        assert dict(file.attrs) == {"format": "hpcqc-result", "format_version": 2, "status": "met"}
        assert all("units" in file[name].attrs for name in saved)
        assert {"hpcqc", "numba", "ranks", "seed"} <= set(file["provenance"].attrs)
    assert {name for name in contents(DATA / "result.h5") if not name.startswith("inputs")} <= saved.keys()
    samples = hpcqc.Result.load(swap3_path).pulse(saved["pulse/time"])
    assert np.allclose(saved["pulse/p"] + 1j * saved["pulse/q"], samples, atol=1e-14)


def test_the_files_of_format_2_open_and_go_on():
    data = DATA.with_name("format-2")
    for name in ("result", "checkpoint", "shortest"):
        result = hpcqc.Result.load(data / f"{name}.h5")
        assert hpcqc.Objective(result.job).value(result.coefficients) == pytest.approx(result.objective, rel=1e-9)
        assert result.newton_steps
        assert result.phases
        assert result.worst_case
    assert hpcqc.Result.load(data / "shortest.h5").record.stage.added_levels == (2,)
    resumed = hpcqc.optimize(hpcqc.Job.load(data / "job.toml"), shutil.copy(data / "checkpoint.h5", "."), resume=True)
    assert resumed.status == "met"
    for name, method in (("hessian", "differences"), ("gauss-newton", "gauss-newton")):
        again = hpcqc.hessian(hpcqc.Result.load(data / "result.h5"), method=method)
        assert distance(load_study(data / f"{name}.h5").matrix, again.matrix) < 1e-4
    assert [row["status"] for row in Folder(data / "campaign").rows()] == ["met"]


@pytest.mark.parametrize("name", ["instrument", "reset"])
def test_samples_and_open_systems_of_format_2_open(name):
    result = hpcqc.Result.load(DATA.with_name("format-2") / f"{name}.h5")
    assert hpcqc.Objective(result.job).value(result.coefficients) == pytest.approx(result.objective, rel=1e-9)
    assert replay(result.job.posed, result.coefficients, Ranks()).infidelity == pytest.approx(
        result.infidelity, abs=1e-8
    )
    assert (result.status, result.samples is None) == ("met", name == "reset")


def test_a_shortest_run_of_format_1_counts_as_the_same_request():
    earlier = hpcqc.Result.load(shutil.copy(DATA / "shortest.h5", "."))
    job = hpcqc.Job.restore(earlier.record.origin, earlier.record.request.inputs, "job")
    assert shortest(job, Path("shortest.h5"), Ranks(), resume=True).record.trials == earlier.record.trials
