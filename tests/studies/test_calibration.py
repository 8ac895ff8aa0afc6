"""Closing the loop with a device that only independent code knows."""

import itertools
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import hpcqc
from benchmarks.oracles.hidden import HiddenDevice, misreading, transmon_ladder
from benchmarks.studies.calibration import RANGES, hidden_swap3, swap
from helpers.measurements import QUBIT, hidden_qubit, own_counts, write_waveform
from helpers.support import JOBS, figures_of, hpcqc_command, qudit_job
from hpcqc.commands.exports.export import export
from hpcqc.commands.plots.plot import plot
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.studies.calibration.calibrate import fit_device
from hpcqc.studies.calibration.counts import read_measurements

pytestmark = pytest.mark.xdist_group("calibration")


@pytest.fixture(scope="module")
def swap3(tmp_path_factory, compiled):
    """The result, with its plan in the folder beside it."""
    folder = tmp_path_factory.mktemp("calibration")
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "swap3.toml", RANGES), folder / "swap3.h5")
    hpcqc.experiments(result, folder / "plan")
    return result


@pytest.fixture(scope="module")
def qubit(tmp_path_factory, compiled):
    folder = tmp_path_factory.mktemp("qubit")
    result = hpcqc.optimize(qudit_job(QUBIT, essential=2, guard=2, gate="x", duration=30.0), folder / "x.h5")
    hpcqc.experiments(result, folder / "plan")
    return result


def measured(result, device, seed=0):
    """Play the result's plan on the device, and return the path of the counts."""
    if not Path("plan").exists():
        shutil.copytree(result.path.with_name("plan"), "plan")
    device.measure(Path("plan/plan.csv"), Path("plan/counts.csv"), seed)
    return Path("plan/counts.csv")


def on_device(result, device, gate):
    export(result, "csv", Path("pulse.csv"), Ranks.alone(), overwrite=True)
    return device.infidelity(Path("pulse.csv"), gate)


def assert_finds(fit, truth):
    assert fit.doubts == ()
    assert np.all(np.abs(fit.values - truth) <= 4 * fit.errors)


def test_one_calibration_takes_the_swap_to_its_goal_on_a_hidden_device_that_is_misread(swap3):
    device = hidden_swap3(confusion=misreading(4, 0.03))
    np.savetxt("confusion.csv", device.confusion, delimiter=",")
    new = hpcqc.calibrate(swap3, measured(swap3, device), "new.h5", overrides={"calibrate.readout": "confusion.csv"})
    assert len(new.fit.counts) <= 100
    assert set(new.fit.counts.sum(axis=1)) == {2000}
    assert_finds(new.fit, [300, 400, -7])
    assert new.status == "met"
    assert on_device(swap3, device, swap(4)) > 1e-2
    assert on_device(new, device, swap(4)) < 2e-4
    assert new.job.settings.robust.frequency_khz == pytest.approx([3 * new.fit.errors[0]])
    shutil.rmtree("plan")
    assert hpcqc.Result.load("new.h5").summary() == new.summary()


def test_each_transition_of_a_circuit_is_found_on_its_own():
    changes = {"system.essential": 3, "target.duration_ns": 90, "pulse.max_amplitude_mhz": 12}
    ranges = {"transitions_khz": 800, "frequency_khz": 200, "amplitude_percent": 10}
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "transmon-swap10.toml", changes | {"calibrate": ranges}))
    transitions, elements = transmon_ladder(32.191, 0.099, 0.25, levels=7)
    device = HiddenDevice([transitions + np.array([-450, 920, 300, 0, 0, 0]) / 1e6], [elements], [1.07], read=3)
    hpcqc.experiments(result, "plan")
    device.measure(Path("plan/plan.csv"), Path("plan/counts.csv"), 0)
    new = hpcqc.calibrate(result, "plan/counts.csv")
    assert list(new.summary()["fit"])[:2] == ["amplitude_percent", "transitions_khz"]
    assert_finds(new.fit, [7, -450, 920, 300])
    assert new.status == "met"
    assert on_device(new, device, swap(3)) < 2e-4


def test_the_error_bars_are_as_wide_as_the_errors_and_no_fit_is_aliased(qubit):
    pulls = []
    for seed in range(4):
        truth = np.random.default_rng(seed).uniform(-0.95, 0.95, 2) * [2000, 15]
        fit = fit_device(qubit.request, (), measured(qubit, hidden_qubit(*truth), seed), Ranks.alone())
        assert_finds(fit, truth)
        pulls += list((fit.values - truth) / fit.errors)
    # The 1% and 99% points of the root mean square of 8 normal numbers.
    assert 0.454 < np.sqrt(np.mean(np.square(pulls))) < 1.585


def test_a_term_that_the_model_lacks_is_unexplained_and_nothing_is_met(qubit):
    new = hpcqc.calibrate(qubit, measured(qubit, hidden_qubit(second_tone=1.1)), "new.h5")
    assert new.fit.chi2_per_degree > 3
    assert ["does not explain" in doubt for doubt in new.fit.doubts] == [True]
    assert new.infidelity < new.job.settings.target.max_infidelity
    assert new.status == hpcqc.Result.load("new.h5").status == hpcqc.assess(new).status == "missed"
    again = hpcqc_command("optimize", "new.h5", "--set", "target.max_infidelity=1e-3", "-o", "looser.h5").succeeds(3)
    assert "does not explain" in again.stderr


@pytest.mark.parametrize(
    ("device", "words"),
    [
        (hidden_qubit(sign=-1), "other sign of q"),
        (hidden_qubit(khz=2030), "frequency_khz is at the edge"),
    ],
)
def test_the_first_doubt_names_the_cause(qubit, device, words):
    new = hpcqc.calibrate(qubit, measured(qubit, device))
    assert new.status == "missed"
    assert words in new.fit.doubts[0]


def test_the_sign_of_q_is_blamed_only_if_the_other_explains_the_counts(qubit):
    other_kerr = HiddenDevice.kerr(4.8007, 0.23, 0.94, levels=6, read=2)
    misread = hidden_qubit(sign=-1, confusion=misreading(2, 0.05))
    kerr_doubts = hpcqc.calibrate(qubit, measured(qubit, other_kerr)).fit.doubts
    readout_doubts = hpcqc.calibrate(qubit, measured(qubit, misread)).fit.doubts
    for doubts in (kerr_doubts, readout_doubts):
        assert "does not explain the counts" in " ".join(doubts)
        assert "negate q" not in " ".join(doubts)
    assert "The other sign of q fits better" in readout_doubts[-1]


@pytest.mark.parametrize(("exact", "error"), [("amplitude_percent", 0.7), ("frequency_khz", 250)])
def test_a_frequency_or_gain_without_a_range_has_to_be_borne_out(qubit, exact, error):
    """Each error is just enough to lose the goal."""

    def device_off_by(offset):
        offsets = {"frequency_khz": 700, "amplitude_percent": -6} | {exact: offset}
        return hidden_qubit(offsets["frequency_khz"], offsets["amplitude_percent"])

    changes = {f"calibrate.{exact}": 0}
    hpcqc.experiments(qubit, "plan", overrides=changes)
    right = hpcqc.calibrate(qubit, measured(qubit, device_off_by(0)), overrides=changes)
    wrong = hpcqc.calibrate(qubit, measured(qubit, device_off_by(error)), overrides=changes)
    assert on_device(right, device_off_by(error), swap(2)) > 1e-4
    assert (right.status, wrong.status) == ("met", "missed")
    assert wrong.fit.doubts[0].startswith(f"The job takes {exact} as exact")
    assert float(wrong.fit.doubts[0].split("about ")[1].split(". ")[0]) == pytest.approx(error, rel=0.3)


@pytest.mark.parametrize("rows", [29, 30, 31, 32])
def test_each_row_of_an_experiment_is_played_however_long_the_gate_is(qubit, rows):
    write_waveform("w.csv", [np.full(rows, 10.0)], 1.0)
    Path("counts.csv").write_text("waveform,repeats,shots,n0,n1\nw.csv,1,10,4,6\n")
    assert read_measurements(Path("counts.csv"), qubit.job).durations_ns == pytest.approx([rows])


def test_what_the_counts_leave_open_is_said(qubit):
    write_waveform("rabi.csv", [np.full(10, 2.0)], 1.0)
    new = hpcqc.calibrate(qubit, own_counts(hidden_qubit(0), [("rabi.csv", k) for k in range(1, 7)]))
    assert new.status == "missed"
    assert any("do not determine frequency_khz" in doubt for doubt in new.fit.doubts)


def test_a_fringe_that_cannot_be_told_from_the_next_is_said(qubit):
    for name, phase in (("x.csv", 1), ("y.csv", 1j)):
        write_waveform(name, [np.r_[np.full(5, 12.5), np.zeros(495), np.full(5, 12.5 * phase)]], 2.0)
    counts = own_counts(hidden_qubit(percent=0), [("x.csv", 1), ("y.csv", 1)] * 3)
    new = hpcqc.calibrate(qubit, counts, overrides={"calibrate.amplitude_percent": 0})
    assert new.status == "missed"
    assert ["fit as well at" in doubt for doubt in new.fit.doubts] == [True]


def test_the_users_own_rabi_and_ramsey_experiments_serve_and_a_second_calibration_adds_up(qubit):
    device = hidden_qubit()
    rows = [("rabi.csv", repeats) for repeats in (1, 2, 3, 5, 9, 17, 33)]
    write_waveform("rabi.csv", [np.full(8, 10.0)], 1.0)
    for wait, phase in itertools.product((20, 70, 250, 900), (1, 1j)):
        name = f"ramsey {wait} {phase}.csv"
        rows.append((name, 1))
        write_waveform(name, [np.r_[np.full(5, 12.5), np.zeros(wait), np.full(5, 12.5 * phase)]], 2.0)
    own_counts(device, rows)
    np.savetxt("rabi.csv", [(k / 1000, 0.01, 0) for k in range(8)], header="t (us)  amp (GHz)  phase (deg)")
    first = hpcqc.calibrate(qubit, "counts.csv", overrides={"robust.frequency_khz": 20})
    assert_finds(first.fit, [700, -6])
    second = hpcqc.calibrate(first, "counts.csv")
    assert np.all(np.abs(second.fit.values) < 0.05 * second.fit.errors)
    assert second.job.settings.offsets.amplitude_percent == pytest.approx([first.fit.values[1]], abs=0.01)
    assert second.job.settings.robust.frequency_khz == pytest.approx([20 + 3 * second.fit.errors[0]])
    assert on_device(second, device, swap(2)) < 1e-4


def test_a_plan_keeps_the_limits_the_instrument_and_the_lifetimes(qubit):
    instrument = {"rate_ghz": 2.4, "granularity": 8, "bits": 8, "bandwidth_ghz": 0.4}
    changes = {"instrument": instrument, "pulse.max_modulus_mhz": 20, "system.t1_us": 1.5, "system.t2_us": 1.5}
    changes |= {"target.max_infidelity": "auto", "system.guard": 1}
    plan = hpcqc.experiments(qubit, "plan", overrides=changes)
    assert plan.durations_ns.max() <= 1500
    for name in plan.waveforms:
        times, p, q = np.loadtxt(Path("plan", name), delimiter=",", comments=("#", "time")).T
        assert np.diff(times) == pytest.approx(1 / 2.4)
        assert len(times) % 8 == 0
        assert 1 < np.hypot(p, q).max() <= 20
        assert np.r_[p, q] * 127 / 20 == pytest.approx(np.rint(np.r_[p, q] * 127 / 20))
        assert not np.hypot(p, q)[[0, 1, 2, 3, -4, -3, -2, -1]].any()


def test_terms_are_fitted_on_custom_matrices():
    lowering = np.diag(np.sqrt([1, 2]), 1)
    number = 2 * np.pi * np.diag([0, 1, 2])
    matrices = {"drift": np.diag([0, 0, -2 * np.pi * 0.22]), "essential": [0, 1]}
    matrices |= {"symmetric": [lowering + lowering.T], "antisymmetric": [lowering - lowering.T]}
    tables = {"system.matrices": matrices, "target": {"gate": "x", "duration_ns": 30}, "pulse.max_amplitude_mhz": 25}
    result = hpcqc.optimize(
        hpcqc.Job.from_dict(tables | {"calibrate": {"terms": [number / 500], "amplitude_percent": 9}})
    )
    plan = hpcqc.experiments(result)
    for name, waveform in plan.waveforms.items():
        write_waveform(name, waveform.values * 500 / np.pi, waveform.period)
    device = hidden_qubit(levels=3)
    random = np.random.default_rng(0)
    counts = [random.multinomial(n, device.probabilities(Path(name), k)) for name, k, n in plan.experiments]
    new = hpcqc.calibrate(result, plan.with_counts(counts), "new.h5")
    assert_finds(new.fit, [-6, 0.35])
    write_waveform("gate.csv", new.pulse((np.arange(960) + 0.5) / 32) * 500 / np.pi, 1 / 32)
    assert device.infidelity(Path("gate.csv"), swap(2)) < 1e-4
    assert hpcqc.Result.load("new.h5").status == "met"


def test_offsets_are_the_device_that_they_state_with_more_levels_too(qubit):
    offsets = {"offsets": {"frequency_khz": 700, "self_kerr_khz": -9000, "transitions_khz": 100}}
    stated = {"system.frequency_ghz": 4.8008, "system.self_kerr_ghz": 0.211}
    moved, same = (hpcqc.assess(qubit, changes) for changes in (offsets, stated))
    assert same.infidelity > 1e-4
    # They differ by the 100 kHz of the transitions between the guard levels.
    assert moved.infidelity == pytest.approx(same.infidelity, rel=1e-2)
    assert moved.infidelity_more_levels == pytest.approx(same.infidelity_more_levels, rel=1e-2)


def test_three_ranks_plan_and_fit_as_one_does(qubit):
    counts = measured(qubit, hidden_qubit())
    commands = [["experiments", qubit.path, "-o", "three"], ["calibrate", qubit.path, counts, "-o", "new.h5"]]
    planned, figures = figures_of(commands, ranks=3)
    assert len(planned["files"]) == 1 + planned["waveforms"]
    for path in map(Path, planned["files"]):
        assert path.read_bytes() == Path("plan", path.name).read_bytes()
    assert figures["fit"] == fit_device(qubit.request, (), counts, Ranks.alone()).figures()
    assert abs(figures["fit"]["frequency_khz"]["value"] - 700) < 4 * figures["fit"]["frequency_khz"]["error"]
    with h5py.File("new.h5") as file:  # A release without this table refuses the file.
        assert "[offsets]" in file["job"].asstr()[()]
    plot(Path("new.h5"), Path("new.svg"))
    assert "probability on the fitted device" in Path("new.svg").read_text()


def test_a_fault_in_one_ranks_waveform_ends_all_with_one_message(qubit):
    write_waveform("short.csv", [np.full(8, 10.0)], 1.0)
    write_waveform("long.csv", [np.full(8, 10.0)], 1.0)
    Path("counts.csv").write_text("waveform,repeats,shots,n0,n1\nshort.csv,1,9,4,5\nlong.csv,900000,9,4,5\n")
    changes = "--set", "instrument.rate_ghz=1", "--set", "instrument.bandwidth_ghz=0.5"
    outcome = hpcqc_command("calibrate", qubit.path, "counts.csv", *changes, ranks=3).succeeds(2)
    assert outcome.stderr.count("error: long.csv") == 1
    assert not list(Path().glob("*.h5"))


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("absent.csv,1,10,4,6", "line 3: absent.csv: there is no such waveform"),
        ("w.csv,1,10,4,5", "line 3: its 2 counts add up to 9, and shots is 10"),
        ("w.csv,1,10,4,3,3", "line 3 has 6 cells under 5 names"),
        ("w.csv,1,10,10", "line 3: n1 has no number"),
        ("w.csv,1,10,0.4,0.6", "line 3: n0 is `0.4`"),
        ("w.csv,0,10,4,6", "line 3: repeats is `0`"),
        ("brief.csv,1,10,4,6", "line 3: brief.csv: has only one row"),
        ("elsewhere.csv,1,10,4,6", "line 3: elsewhere.csv: is in the frame at 5.1 GHz"),
    ],
)
def test_a_bad_row_is_named(qubit, row, words):
    write_waveform("w.csv", [np.full(8, 10.0)], 1.0)
    write_waveform("brief.csv", [np.full(1, 10.0)], 1.0)
    write_waveform("elsewhere.csv", [np.full(8, 10.0)], 1.0, "5.1")
    Path("counts.csv").write_text(f"waveform,repeats,shots,n0,n1\nw.csv,1,10,4,6\n{row}\n")
    with pytest.raises(ValueError, match=f"counts.csv: {words}"):
        hpcqc.calibrate(qubit, "counts.csv", "new.h5")
    assert not Path("new.h5").exists()


def test_other_slips_are_refused_and_lose_nothing(qubit, swap3):
    counts = measured(qubit, hidden_qubit())
    kept = counts.read_bytes()
    no_ranges = {key: None for key in QUBIT if key.startswith("calibrate.")}
    for words, work in {
        "has counts of 2 states, but the job has 4 or 5": lambda: hpcqc.calibrate(swap3, counts),
        "has 3 columns": lambda: hpcqc.calibrate(qubit, counts, overrides={"calibrate.readout": misreading(3, 0.1)}),
        "a plan without counts": lambda: hpcqc.calibrate(qubit, "plan/plan.csv"),
        "is an input itself": lambda: hpcqc.calibrate(qubit, counts, counts, overwrite=True),
        "holds counts": lambda: hpcqc.experiments(qubit, "plan", overwrite=True),
        "exists already": lambda: hpcqc.experiments(qubit, qubit.path.with_name("plan")),
        "calls nothing uncertain": lambda: hpcqc.experiments(qubit, "other", overrides=no_ranges),
        "--shots": lambda: hpcqc.experiments(qubit, shots=0),
        "only `hpcqc calibrate` writes": lambda: qubit.job.updated({"offsets.fit": "new.h5"}),
    }.items():
        with pytest.raises(ValueError, match=words):
            work()
    assert counts.read_bytes() == kept
    assert not Path("other").exists()
