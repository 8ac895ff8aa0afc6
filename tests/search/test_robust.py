"""A goal that is met holds over the box of devices, and `assess` tells the truth about any pulse."""

import itertools
import shutil
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest

import hpcqc
from helpers.support import JOBS, PAPER_MODEL, distance, hpcqc_command, qudit_job
from hpcqc.commands.exports.export import export
from hpcqc.model.device.parameters import first_corners
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import MHZ
from hpcqc.search.verification.checks import Checks
from hpcqc.studies.campaign.run import run_campaign
from hpcqc.studies.shortest.bisection import shortest
from oracles import circuits, laboratory

QUBIT = {"system.essential": 2, "target.gate": "x", "target.duration_ns": 40, "pulse.max_amplitude_mhz": 30}
BOTH = {"robust.frequency_khz": 100, "robust.amplitude_percent": 1}
SHORT_CZ = {"system.frequency_ghz": [2.12, 2.0], "system.coupling_ghz": [[0, 1, 0.015]], "target.duration_ns": 70}
SHORT_CZ |= PAPER_MODEL | {"target.basis": "dressed"}
GATES = {
    "qubit": QUBIT | {"robust.frequency_khz": 1000, "robust.amplitude_percent": 2},
    "swap6": {},
    "swap3 in two ranges": BOTH | {"system.essential": 4, "target.duration_ns": 300},
    "three ranges": BOTH | {"system.essential": 3, "target.duration_ns": 200, "robust.self_kerr_khz": 100},
}


def robust_job(changes):
    return hpcqc.Job.load(JOBS / "robust-swap6.toml", changes)


def grid_over(result, points=9):
    ranges = {key: size for key, size in result.job.settings.tables()["robust"].items() if key != "members"}
    axes = [np.linspace(-size, size, points) for size in ranges.values()]
    return [dict(zip(ranges, values, strict=True)) for values in itertools.product(*axes)]


@pytest.mark.parametrize("name", GATES)
def test_a_robust_gate_holds_on_a_grid_over_its_box(name):
    result = hpcqc.optimize(robust_job(GATES[name]))
    at_worst, *grid = laboratory.infidelity(result, offsets=[result.worst_case, *grid_over(result)])
    assert result.status == "met"
    assert max(grid) <= result.job.settings.target.max_infidelity
    assert result.worst_infidelity >= 0.95 * max(grid)
    assert result.worst_infidelity == pytest.approx(at_worst, abs=1e-8)
    (higher,) = laboratory.infidelity(result, offsets=[result.worst_case], more=3)
    assert result.summary()["worst_more_levels"] == pytest.approx(higher, rel=0.02)


def test_the_worst_device_is_found_inside_the_box():
    """A pulse that suits the corners alone, and a box far wider than it was made for."""
    job = robust_job(QUBIT | {"robust.frequency_khz": 8000, "robust.members": [[1], [-1]], "pulse.splines": 14})
    result = hpcqc.optimize(job.updated({"optimizer.max_iterations": 12, "target.max_infidelity": 1e-9}))
    grid = laboratory.infidelity(result, offsets=grid_over(result, 33))
    assert 0 < grid.argmax() < 32
    assert result.worst_infidelity == pytest.approx(grid.max(), rel=0.05)


def test_many_ranges_take_few_members():
    assert [len(first_corners(count)) for count in (0, 1, 2, 3, 7, 20)] == [0, 2, 4, 4, 8, 32]
    corners = np.array(first_corners(20))
    assert np.array_equal(corners.T @ corners, 32 * np.eye(20))
    ranges = {f"robust.{key}": 0.1 for key in ("amplitude_percent", "coupling_percent")}
    ranges |= {"robust.frequency_khz": 50, "robust.self_kerr_khz": 50, "target.max_infidelity": 1e-3}
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "two-qubit-cnot.toml", PAPER_MODEL | ranges))
    assert (result.status, len(result.job.problem.box_of_devices)) == ("met", 7)
    assert len(result.job.problem.members) < 20
    keys = {"frequency_khz": 50, "self_kerr_khz": 50, "amplitude_percent": 0.1}
    signs = itertools.product((-1, 1), repeat=6)
    corners = [
        {key: size * np.array(row[2 * k : 2 * k + 2]) for k, (key, size) in enumerate(keys.items())} for row in signs
    ]
    worst = max(laboratory.infidelity(result, offsets=corners, coupling=scale).max() for scale in (0.999, 1.001))
    assert 0.95 * worst <= result.worst_infidelity <= 1e-3


def test_terms_do_what_the_named_ranges_do():
    named = qudit_job({"robust.frequency_khz": 300, "pulse.splines": 9, "integrator.steps": 500})
    np.savez("errors.npz", shift=0.3 * MHZ * np.diag(np.arange(4)))
    given = named.updated({"robust.frequency_khz": None, "robust.terms": "errors.npz"})
    values = [hpcqc.Objective(job).value_and_gradient(named.start()) for job in (named, given)]
    assert max(map(distance, *values)) < 1e-11


def test_ipopt_resume_and_both_hessians_work_on_an_ensemble():
    pytest.importorskip("cyipopt")
    job = robust_job(QUBIT | {"optimizer.method": "ipopt", "robust.frequency_khz": 1000, "pulse.splines": 8})
    assert hpcqc.optimize(job.updated({"optimizer.max_iterations": 5}), "x.h5").status == "missed"
    figures = hpcqc_command("optimize", "x.h5", "--resume", "--set=optimizer.max_iterations=900", "--json", ranks=2)
    result = hpcqc.Result.load("x.h5")
    assert result.summary() == figures.figures()
    assert laboratory.infidelity(result, offsets=grid_over(result)).max() <= 1e-4
    whole, quick = (hpcqc.hessian(result, method=method).eigenvalues for method in ("differences", "gauss-newton"))
    assert quick[:3] == pytest.approx(whole[:3], rel=0.03)


def test_free_phases_are_shared_by_the_box_and_an_export_keeps_it():
    job = robust_job(QUBIT | {"target.gate": "hadamard", "target.free_phases": True, "robust.frequency_khz": 1500})
    result = hpcqc.optimize(job)
    assert laboratory.infidelity(result, offsets=grid_over(result)).max() <= 1e-4
    assert result.record.terms.nominal == pytest.approx(result.infidelity, abs=1e-5)
    assert result.job.problem.steps < 20 * job.problem.steps
    held = export(result, "csv", Path("x.csv"), Ranks())
    assert held["infidelity"] <= held["worst_infidelity"] <= 1e-4


def test_campaigns_and_shortest_keep_the_box():
    Path("sweep.toml").write_text(f'job = "{JOBS}/robust-swap6.toml"\ngrid.robust.frequency_khz = [0, 500]')
    plain, robust = run_campaign(Path("sweep.toml"), Path("out"), Ranks(), QUBIT).rows
    assert ("worst_infidelity" in plain, robust["worst_infidelity"] <= 1e-4) == (False, True)
    job = robust_job(QUBIT | {"robust.frequency_khz": 1000, "optimizer.max_iterations": 25, "system.guard": 0})
    result = shortest(job, Path("x.h5"), Ranks())
    assert result.pulse.basis.duration < 40
    assert laboratory.infidelity(result, offsets=grid_over(result)).max() <= 1e-4


def test_a_range_that_cannot_be_met_ends_with_the_range_that_holds():
    """Three splines cannot undo an error of the amplitude, which then costs sin²(π/2·error)."""
    changes = QUBIT | {"system.guard": 0, "robust.frequency_khz": 0, "robust.amplitude_percent": 2, "pulse.splines": 3}
    changes |= {"pulse.max_amplitude_mhz": 7, "optimizer.max_iterations": 60}
    settings = (f"--set={key}={value}" for key, value in changes.items())
    outcome = hpcqc_command("optimize", JOBS / "robust-swap6.toml", "--json", *settings)
    figures = outcome.figures(3)
    assert figures["worst_infidelity"] == pytest.approx(np.sin(np.pi / 2 * 0.02) ** 2, rel=0.1)
    assert 0.2 < figures["held_share"] <= 0.01 / (np.pi / 2 * 0.02)
    assert f"holds over {figures['held_share']:.0%} of each range: amplitude_percent = " in outcome.stderr
    assert outcome.stderr.index("--set pulse.splines=") < outcome.stderr.index("--set robust.amplitude_percent=")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"robust.frequency_khz": -100}, "robust.frequency_khz: -100 is negative"),
        ({"robust.frequency_khz": 1e5}, "wrong unit. If that is in Hz, write 100"),
        ({"robust.self_kerr_khz": 1e-5}, "wrong unit. If that is in GHz, write 10"),
        ({"robust.amplitude_percent": 101}, "at most 50"),
        ({"robust.amplitude_percent": [1, 2]}, "2 values for 1 lines"),
        ({"robust.coupling_percent": 1}, "no coupled pairs"),
        ({"robust.terms": np.eye(3)}, "Give (K, 4, 4)"),
        ({"robust.terms": np.eye(4, k=1)}, "term 0 is not Hermitian"),
        ({"robust.frequency_khz": 1, "robust.members": [[1, 1]]}, "each needs 1 numbers"),
    ],
)
def test_a_bad_range_is_refused(changes, message):
    with pytest.raises(InputError) as refusal:
        qudit_job(changes)
    assert message in str(refusal.value)


@pytest.mark.parametrize(("name", "changes"), [("swap3", {}), ("dressed-cz", SHORT_CZ)])
def test_assess_agrees_with_the_laboratory(name, changes):
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / f"{name}.toml", changes), "x.h5")
    figures, goal = (
        hpcqc_command("assess", "x.h5", "--json", ranks=2).figures(),
        result.job.settings.target.max_infidelity,
    )
    for key, options in {"": {}, "_more_levels": {"more": 4}, "_without_rwa": {"rotating_wave": False}}.items():
        assert figures[f"infidelity{key}"] == pytest.approx(laboratory.infidelity(result, **options), rel=0.01)
    for drift in figures["drifts"]:
        offsets = [sign * drift[key] for key in ("offset", "tolerance") for sign in (1, -1)]
        if drift["key"] == "coupling_percent":
            found = np.array([laboratory.infidelity(result, coupling=1 + offset / 100) for offset in offsets])
        else:
            unit = np.eye(result.pulse.basis.controls)[drift["number"]]
            found = laboratory.infidelity(result, offsets=[{drift["key"]: offset * unit} for offset in offsets])
        assert [drift["infidelity"], goal] == pytest.approx(found.reshape(2, 2).max(axis=1), rel=0.01)
        assert np.ravel(figures["tolerances"][drift["key"]])[drift["number"]] == drift["tolerance"]


def test_assess_draws_a_result_of_format_1_and_takes_overrides(swap3_path):
    old = shutil.copy(Path(__file__).parents[1] / "data/format-1/result.h5", ".")
    assert "amplitude_percent ±1" in hpcqc_command("assess", old, "-o", "drift.png").succeeds().stdout
    assert (matplotlib.image.imread("drift.png")[..., :3] < 0.9).mean() > 0.01
    hpcqc_command("assess", old, "-o", "drift.gif").is_refused("format is unknown")
    result = hpcqc.Result.load(swap3_path)
    boxed = hpcqc.assess(result, {"robust.frequency_khz": 20})
    assert boxed.score.worst_infidelity == pytest.approx(boxed.drifts[0].infidelity, rel=1e-6)
    assert hpcqc.assess(result, {"target.max_infidelity": 1e-9}).tolerances["frequency_khz"] == 0
    fresh = hpcqc.optimize(hpcqc.Job.load(JOBS / "swap3.toml"))
    detuned = hpcqc.assess(fresh, {"system.frequency_ghz": 4.8001, "robust.amplitude_percent": 1})
    assert detuned.infidelity == pytest.approx(
        laboratory.infidelity(fresh, offsets=[{"frequency_khz": 100}])[0], rel=1e-4
    )
    with pytest.raises(InputError, match="changes the pulse"):
        hpcqc.assess(result, {"pulse.splines": 30})


@pytest.mark.parametrize("parameter", ["frequency", "amplitude", "term", "charge"])
def test_a_ripple_between_the_first_devices_is_found(parameter):
    """Each pulse is perfect at 0, ±½ and ±1 of its range, where the states have made whole turns, and bad between."""
    qubit = {
        "system.more_levels": False,
        "system.guard": 0,
        "pulse.splines": 5,
        "pulse.carriers_ghz": [0.0],
        "pulse.max_amplitude_mhz": 200,
    }
    transmon = {"kind": "transmon", "ej_ghz": 2.0, "ec_ghz": 0.3, "offset_charge": 0.25}
    split = [np.diff(circuits.solved(transmon | {"offset_charge": charge}, 2)[0])[0] for charge in (0.25, 0.26)]
    changes, duration, drive = {
        "frequency": ({"robust.frequency_khz": 20_000}, 100, 0),
        "amplitude": ({"robust.amplitude_percent": 10}, 100, 2 * np.pi * 0.1),
        "term": ({"robust.terms": 2 * np.pi * 0.01 * np.array([[[0, 1], [1, 0]]])}, 100, 0),
        "charge": ({"system.circuit": transmon, "robust.offset_charge": 1e-5}, 2e3 / abs(split[1] - split[0]), 0),
    }[parameter]
    job = qudit_job(qubit | changes, essential=2, gate="identity", duration=duration)
    score = Checks.of(job, np.repeat([drive, 0.0], 5), Ranks()).verdict(is_stuck=False)
    assert score.infidelity < 1e-8
    assert score.worst_infidelity > 0.5
