"""Against Juqbox.jl's test values and a dense implementation's. HPCQC_REFERENCE names their folder."""

import json
import os
from pathlib import Path

import pytest

from helpers.support import BUSY, ROOT, distance, hpcqc_command

RANK_COUNTS = {
    "juqbox-swap02": (1, 2, 3, 7),
    "cnot-random": (1, 2, 3, 7),
    "swap5-fitted-to-grid": (1, 2, 3, 7),
    "juqbox-two-qubit-cnot": (1, 3),
    "juqbox-flux": (1, 3),
}


@pytest.fixture(params=RANK_COUNTS)
def reference(request):
    folder = Path(os.environ.get("HPCQC_REFERENCE", ROOT.parent / "shared/reference")) / request.param
    if not folder.is_dir():
        pytest.skip(f"the reference data, which is not part of this project, is not in {folder}")
    return folder


def test_reference_holds_on_every_rank_count(reference):
    expected = json.loads((reference / "expected.json").read_text())
    arguments = ("evaluate", reference / "job.toml", "--coefficients", reference / "coefficients.txt", "--json")
    outcomes = [hpcqc_command(*arguments, ranks=ranks, env=BUSY[ranks]) for ranks in RANK_COUNTS[reference.name]]
    for outcome in outcomes:
        figures = outcome.figures()
        for key, value in expected.items():
            if key in ("objective", "gradient"):
                assert distance(figures[key], value) < 1e-9
                assert distance(figures[key], outcomes[0].figures()[key]) < 1e-12
            else:
                assert figures[key] == pytest.approx(value, abs=1e-8)
                assert figures[key] == pytest.approx(outcomes[0].figures()[key], abs=1e-12)
        disagrees = expected["infidelity"] > 2 * expected["discrete_infidelity"]
        assert ("Raise integrator.steps" in outcome.stderr) == disagrees


def test_reference_holds_with_time_split(reference):
    arguments = ("evaluate", reference / "job.toml", "--coefficients", reference / "coefficients.txt", "--json")
    figures = hpcqc_command(*arguments, ranks=5, env={"HPCQC_LAYOUT": "1,5,1"}).figures()
    assert figures["layout"]["windows"] == 5
    for key, value in json.loads((reference / "expected.json").read_text()).items():
        if key in ("objective", "gradient"):
            assert distance(figures[key], value) < 1e-9
        else:
            assert figures[key] == pytest.approx(value, abs=1e-8)
