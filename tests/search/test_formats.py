"""The files in data/ were written by the format that their folder names, and must open whole in every later release."""

import json
import shlex
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import hpcqc
from helpers.support import PAPER_MODEL, contents, distance, hpcqc_command
from hpcqc.commands.plots.plot import plot
from hpcqc.job.schema.tables import parse_overrides
from hpcqc.runtime.errors import InputError
from hpcqc.search.results.store.hessian_file import load_study
from hpcqc.search.results.store.result_file import load_summary
from hpcqc.studies.campaign.folder import Folder

DATA = Path(__file__).parents[1] / "data"
FORMATS = [DATA / f"format-{version}" for version in (1, 2, 3)]
STUDIES = ("hessian", "hessian-unfinished", "gauss-newton")
RESULTS = [path for path in sorted(DATA.glob("format-*/*.h5")) if path.stem not in (*STUDIES, "function")]
LAST_OF_FORMAT_2 = DATA / "format-2-afd3a5c"
# What the changelog says to add to each of those jobs.
UPGRADES = {
    "coupled": PAPER_MODEL,
    "settled": PAPER_MODEL | {"target.settle": True},
    "transmon": {"system.circuit.offset_charge": 0.25, "system.rotating_wave": True},
    "mixed": {"system.circuit": [{"offset_charge": 0.25}, "oscillator"], "system.rotating_wave": True},
}


def named(path):
    return f"{path.parent.name}-{path.stem}"


def upgrade(folder):
    return {} if folder == FORMATS[-1] else PAPER_MODEL


@pytest.mark.parametrize("path", RESULTS, ids=named)
def test_a_result_opens_with_its_figures_and_they_still_hold(path):
    stored, result = load_summary(path), hpcqc.Result.load(path)
    shown = result.summary()
    figures = {key: value for key, value in stored.items() if isinstance(value, float)}
    assert {key: shown[key] for key in figures} == pytest.approx(figures, rel=1e-14)
    assert len(result.history["objective"]) == stored["iterations"]
    assert bool(result.record.trials) == (path.stem == "shortest")
    assert hpcqc.Objective(result.job).value(result.coefficients) == pytest.approx(result.objective, rel=1e-9)
    assert hpcqc.evaluate(result)["infidelity"] == pytest.approx(result.infidelity, abs=1e-8)


def test_a_result_of_a_function_opens_without_it_and_knows_it_again():
    def unflipped(final):
        slope = np.zeros_like(final)
        slope[1] = -2 * final[1]
        return 1 - abs(final[1, 0]) ** 2, slope

    path = DATA / "format-3-parts/function.h5"
    stored = hpcqc.Result.load(path)
    assert stored.status == "met"
    again = hpcqc.evaluate(hpcqc.Result.load(path, function=unflipped))
    assert again["infidelity"] == pytest.approx(stored.infidelity, abs=1e-8)


@pytest.mark.parametrize("folder", FORMATS, ids=named)
def test_a_checkpoint_resumes_by_itself_and_from_its_job(folder):
    copy = shutil.copy(folder / "checkpoint.h5", "alone.h5")
    alone = hpcqc_command("optimize", copy, "--resume", "--set", "optimizer.max_iterations=1000", "--json")
    assert alone.figures()["status"] == "met"
    job = hpcqc.Job.load(folder / "job.toml", upgrade(folder))
    assert hpcqc.optimize(job, shutil.copy(folder / "checkpoint.h5", "."), resume=True).status == "met"


@pytest.mark.parametrize("name", UPGRADES)
def test_an_earlier_result_keeps_its_model_through_a_change(name):
    record, change = hpcqc.Result.load(LAST_OF_FORMAT_2 / f"{name}.h5").saved, {"target.duration_ns": 55}
    upgraded = hpcqc.Job.load(LAST_OF_FORMAT_2 / f"{name}.toml", UPGRADES[name] | change)
    assert record.requested(change).differences(upgraded) == ([], [])


@pytest.mark.parametrize("name", [*UPGRADES, "fluxoniums"])
def test_an_earlier_job_is_told_how_to_go_on_with_its_result(name):
    path, output = LAST_OF_FORMAT_2 / f"{name}.toml", Path(shutil.copy(LAST_OF_FORMAT_2 / f"{name}.h5", "."))
    before = output.read_bytes()
    with pytest.raises(InputError, match="To go on with its model") as refusal:
        hpcqc.optimize(path, output, resume=True)
    words = shlex.split(str(refusal.value).partition("add ")[2].partition(", or write")[0])
    assert hpcqc.optimize(hpcqc.Job.load(path, parse_overrides(words[1::2])), output, resume=True).status == "met"
    assert output.read_bytes() == before


def test_an_unfinished_study_resumes():
    folder = FORMATS[0]
    output = shutil.copy(folder / "hessian-unfinished.h5", ".")
    resumed = hpcqc.hessian(hpcqc.Result.load(folder / "result.h5"), output=output, resume=True)
    assert distance(resumed.matrix, load_study(folder / "hessian.h5").matrix) < 1e-8
    plot(folder / "hessian.h5", Path("figure.png"))


@pytest.mark.parametrize("folder", FORMATS[1:], ids=named)
@pytest.mark.parametrize(("name", "method"), [("hessian", "differences"), ("gauss-newton", "gauss-newton")])
def test_a_study_opens_and_is_that_of_its_result(folder, name, method):
    again = hpcqc.hessian(hpcqc.Result.load(folder / "result.h5"), method=method)
    assert distance(load_study(folder / f"{name}.h5").matrix, again.matrix) < 1e-4


@pytest.mark.parametrize("folder", FORMATS, ids=named)
def test_a_campaign_folder_opens_and_goes_on_without_solving_again(folder):
    rows, output = Folder(folder / "campaign").rows(), Path(shutil.copytree(folder / "campaign", "out"))
    assert [row["status"] for row in rows] == ["met"]
    assert hpcqc.campaign(folder / "campaign.toml", output, overrides=upgrade(folder)).rows() == rows
    assert (output / "seed=1.h5").read_bytes() == (folder / "campaign/seed=1.h5").read_bytes()


@pytest.mark.parametrize("folder", FORMATS, ids=named)
def test_a_shortest_run_counts_as_the_same_request(folder):
    earlier = hpcqc.Result.load(shutil.copy(folder / "shortest.h5", "."))
    job = hpcqc.Job.restore(earlier.record.origin, earlier.record.request.inputs, "job")
    assert hpcqc.shortest(job, "shortest.h5", resume=True).record.trials == earlier.record.trials


@pytest.mark.parametrize("rows", [None, 3])
def test_the_rows_of_a_layout_are_read_from_beside_it_in_an_earlier_file(rows):
    path = Path(shutil.copy(FORMATS[2] / "result.h5", "."))
    with h5py.File(path, "r+") as file:
        assert "rows" not in file["summary"].attrs["layout"]
        del file["summary"].attrs["layout_rows"]
        if rows:
            file["summary"].attrs["layout_rows"] = rows
    assert hpcqc.Result.load(path).saved.layout.rows == load_summary(path)["layout"]["rows"] == (rows or 1)


def test_the_layout_of_a_new_result(swap3_path):
    saved = contents(swap3_path)
    with h5py.File(swap3_path) as file:
        assert dict(file.attrs) == {"format": "hpcqc-result", "format_version": 3, "status": "met"}
        assert all("units" in file[name].attrs for name in saved)
        assert {"hpcqc", "numba", "ranks", "seed"} <= set(file["provenance"].attrs)
        assert "layout_rows" not in file["summary"].attrs
        assert json.loads(file["summary"].attrs["layout"])["rows"] == 1
    assert {name for name in contents(FORMATS[0] / "result.h5") if not name.startswith("inputs")} <= saved.keys()
    samples = hpcqc.Result.load(swap3_path).pulse(saved["pulse/time"])
    assert np.allclose(saved["pulse/p"] + 1j * saved["pulse/q"], samples, atol=1e-14)
