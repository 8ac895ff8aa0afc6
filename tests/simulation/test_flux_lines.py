"""Flux lines with their own rates, settling and crosstalk, against the closed forms of wires.py and against flux.py."""

import logging
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import hpcqc
from benchmarks.oracles import flux
from helpers.derivatives import gradient_error, newton_direction_error
from helpers.support import distance, figures_of, hpcqc_command
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.search.verification.replay import replay
from hpcqc.simulation.objective import DiscreteObjective
from oracles import wires

TUNABLE = {"kind": "transmon", "ej_ghz": 20, "ec_ghz": 0.25, "asymmetry": 0.3, "offset_charge": 0.25}
ONE = {"essential": 2, "circuit": TUNABLE | {"flux": 0.1}}
FLUX = {"kind": "flux", "on": 0, "max_flux": 0.03, "rate_ghz": 2.4, "bandwidth_ghz": 0.5}
DRIVE = {"on": 0, "max_amplitude_mhz": 40, "rate_ghz": 1}
SETTLING = {"settling_amplitudes": [0.06, -0.02, 0.01], "settling_ns": [2.5, 40, 30_000]}
EXPONENTIALS = list(zip(*SETTLING.values(), strict=True))
ECHOES = [1, 0.04, *[0] * 70, -0.02]  # which outlast the gate
TIMES = np.r_[0:8:0.01, 8:400:0.25]
LONG_STEP = np.c_[TIMES, wires.settled(np.ones(1000), 2.4, 0.5, 1.5, [(0.05, 30)])(TIMES)]


def job_of(lines, system=ONE, duration=20, **tables):
    target = {"gate": "hadamard", "duration_ns": duration}
    return hpcqc.Job.from_dict({"system": system, "target": target, "line": lines} | tables)


def some_pulse(job):
    sizes = job.problem.basis.per_coefficient(job.problem.drive_sizes)
    return job.problem.unknowns.allowed(sizes * np.random.default_rng(0).uniform(0, 0.5, len(sizes)))


@pytest.mark.parametrize(
    ("keys", "model", "tolerance"),
    [
        (SETTLING | {"delay_ns": 0.3}, {"delay": 0.3, "exponentials": EXPONENTIALS}, 1e-6),
        (SETTLING | {"bandwidth_ghz": None}, {"bandwidth_ghz": None, "exponentials": EXPONENTIALS}, 1e-6),
        (SETTLING | {"settling_taps": ECHOES}, {"taps": ECHOES, "exponentials": EXPONENTIALS}, 1e-6),
        ({"response": np.c_[ECHOES], "columns": ["tap"]}, {"taps": ECHOES}, 1e-6),
        (
            {"bandwidth_ghz": None, "response": LONG_STEP, "columns": ["time_ns", "step"]},
            {"delay": 1.5, "exponentials": [(0.05, 30)]},
            2e-5,
        ),
    ],
)
def test_a_flux_settles_as_its_closed_form_does_within_the_gate_and_after_it(keys, model, tolerance):
    job = job_of([FLUX | keys, DRIVE])
    signal, coefficients = job.problem.signal, some_pulse(job)
    fluxes, drives = signal.line_samples(coefficients)
    assert (len(fluxes), len(drives)) == (48, 20)
    assert np.count_nonzero(fluxes) >= 36
    expected = wires.settled(fluxes.real, 2.4, **{"bandwidth_ghz": 0.5} | model)
    times = np.random.default_rng(1).uniform(0, 20, 300)
    received = signal.received(coefficients)(times)
    assert abs(received[0] - expected(times)).max() < tolerance * abs(fluxes).max()
    assert np.array_equal(received[1], wires.held(drives, 1)(times))
    later, left = signal.leftover(coefficients)
    assert abs(left[0] - expected(later)).max() < tolerance * abs(fluxes).max() < 0.01 * abs(left[0]).max()


def test_a_long_tail_makes_no_large_table():
    plain, slow = (job_of([FLUX | keys], duration=500).problem for keys in ({}, SETTLING))
    assert slow.signal.origin.instrument.shared.playable == plain.signal.origin.instrument.shared.playable
    assert slow.signal.table_bytes(100_000) < 5 * plain.signal.table_bytes(100_000)


@pytest.mark.parametrize("drive_rate", [1, None])
def test_the_sweeps_their_derivatives_and_the_replay_follow_each_lines_own_way(drive_rate):
    line = FLUX | SETTLING | {"settling_taps": [1, 0.1], "delay_ns": -0.2}
    tables = {"objective": {"guard_weights": [0, 0, 0]}, "integrator": {"steps": 400}}
    job = job_of([line, DRIVE | {"rate_ghz": drive_rate}], ONE | {"guard": 1}, duration=10, **tables)
    pulse = some_pulse(job)
    job = job.updated({"start.file": pulse})
    assert gradient_error(job) < 1e-6

    problem = job.problem
    played = replay(problem, pulse, Ranks())
    assert DiscreteObjective(problem, Ranks()).terms(pulse).nominal == pytest.approx(played.infidelity, abs=2e-5)
    # Near a perfect pulse, Newton's rows give the gradient. So the target is made what this pulse reaches.
    final = problem.measurement.at_end(np.eye(problem.system.levels)).conj().T @ played.final
    objective = DiscreteObjective(replace(problem, target=replace(problem.target, final=final)), Ranks())
    moved = pulse * np.random.default_rng(0).normal(1, 0.01, len(pulse))
    assert newton_direction_error(objective, moved) < 0.01


def test_ranks_that_share_the_time_give_the_same_gradient():
    """A late window depends on the samples of all the earlier ones."""
    job = job_of([FLUX | SETTLING, DRIVE | {"rate_ghz": None}], integrator={"steps": 600})
    Path("job.toml").write_text(job.to_toml())
    pulse = some_pulse(job)
    np.savetxt("pulse.txt", pulse)
    (figures,) = figures_of([["evaluate", "job.toml", "--coefficients", "pulse.txt"]], 3, ["1,3,1"])
    assert figures["layout"]["windows"] == 3
    assert distance(figures["gradient"], hpcqc.evaluate(job, pulse)["gradient"]) < 1e-9


def test_a_touchstone_file_serves_the_drives_beside_a_flux_line_with_its_own_filter():
    pytest.importorskip("skrf")
    ghz = np.linspace(5, 7, 401)
    s21 = 1 + 0.05 * np.exp(-2j * np.pi * ghz * 1.3)
    zeros = np.zeros((len(ghz), 2))
    np.savetxt("line.s2p", np.c_[ghz, zeros, s21.real, s21.imag, zeros, zeros], header="GHz S RI R 50")
    shared = job_of([FLUX, DRIVE], instrument={"response": "line.s2p"})
    own = job_of([FLUX, DRIVE | {"response": "line.s2p"}])
    plain = job_of([FLUX, DRIVE])
    times = np.linspace(5, 15, 50)
    first, second, third = (job.problem.signal.received(some_pulse(plain))(times) for job in (shared, own, plain))
    assert np.array_equal(first, second)
    assert np.array_equal(first[0], third[0])
    assert distance(first[1], third[1]) > 1e-3
    with pytest.raises(InputError, match="Give that line a bandwidth_ghz"):
        job_of([FLUX | {"bandwidth_ghz": None}, DRIVE], instrument={"response": "line.s2p"})


def test_a_cz_makes_up_for_settling_and_crosstalk_and_reports_what_it_leaves(caplog):
    circuits = [TUNABLE | {"flux": 0.04}, TUNABLE | {"ej_ghz": 17.3, "flux": 0.15}]
    system = {"essential": [2, 2], "circuit": circuits, "coupling_ghz": [[0, 1, 0.03]]}
    lines = [FLUX | SETTLING | {"max_flux": 0.2, "volts_per_flux": -3.0}, {"kind": "flux", "on": 1, "max_flux": 0}]
    target = {"gate": "cz", "free_phases": True, "duration_ns": 20}
    job = job_of(lines, system, target=target, instrument={"crosstalk": [[1, 0.3], [-0.04, 1]]})
    assert job.device.has_moving_basis
    with caplog.at_level(logging.WARNING):
        result = hpcqc.optimize(job)
    assert result.status == "met"
    assert "still settling" in caplog.text
    (path,) = hpcqc.export(result, "csv", "cz.csv")["files"]
    rows = [row for row in Path(path).read_text().splitlines() if not row.startswith("#")]
    table = np.genfromtxt(rows, delimiter=",", names=True)
    assert table.dtype.names == ("time_ns", "volts0", "flux1")
    assert not table["flux1"].any()

    chip = flux.Chip(system, [8, 6])
    times = np.linspace(0, 20, 2001)
    arriving = wires.settled(table["volts0"] / -3.0, 2.4, 0.5, exponentials=EXPONENTIALS)
    own = CubicSpline(times, arriving(times))
    gate = chip.gate(20, {0: own, 1: lambda time: -0.04 * own(time)}, tolerance=1e-9)
    infidelity = flux.infidelity(gate, flux.best_phases(gate, np.diag([1, 1, 1, -1])))
    assert infidelity == pytest.approx(result.infidelity, abs=1e-5)
    assert hpcqc.evaluate(job.updated({"instrument.crosstalk": None}), result.coefficients)["infidelity"] > 1e-2

    later = 20 + np.geomspace(1e-3, 6e5, 3000)
    left = arriving(later)
    heights = np.linspace(left.min(), left.max(), 5)
    shifts = [flux.Chip(system, [4, 4], [f, -0.04 * f]).dressed_ghz for f in (0.0, *heights)]
    by_level = CubicSpline(heights, np.subtract(shifts[1:], shifts[0]))(left)
    phases = 2 * np.pi * np.trapezoid(by_level[:, 1:3] - by_level[:, :1], later, axis=0)
    assert result.summary()["leftover_flux"] == pytest.approx(abs(left).max(), rel=1e-3)
    assert result.summary()["leftover_phase_rad"] == pytest.approx(abs(phases).max(), rel=0.02)


@pytest.mark.parametrize("drive_rate", [1, None])
def test_a_result_keeps_each_lines_samples_and_its_export_reads_back(drive_rate):
    line = FLUX | {"bits": 12, "response": np.c_[[1, 0.05]], "columns": ["tap"]}
    job = job_of([line, DRIVE | {"rate_ghz": drive_rate}])
    hpcqc.optimize(job, "gate.h5")
    result = hpcqc.Result.load("gate.h5")
    assert result.status == "met"
    assert result.summary()["line_rates_ghz"] == [2.4, drive_rate]
    fluxes, drives = result.samples
    codes = fluxes.real / 0.03 * 2047
    assert abs(codes - codes.round()).max() < 1e-9 < abs(codes).max()
    with h5py.File("gate.h5") as file:
        assert np.array_equal(file["samples/p0"], fluxes.real)
        assert ("samples/q1" in file) == (drives is not None) == bool(drive_rate)

    figures = hpcqc.export(result, "csv", "gate.csv")
    assert figures["status"] == "met"
    assert figures["line_rates_ghz"][0] == 2.4
    again = hpcqc.evaluate(job.updated({"start.file": "gate.csv"}))
    assert again["infidelity"] == pytest.approx(result.infidelity, abs=2e-5)
    changed = hpcqc.assess(result, {"line.0.settling_amplitudes": 0.5, "line.0.settling_ns": 100})
    assert changed.summary()["infidelity"] != pytest.approx(result.infidelity, rel=0.01)


def test_the_duration_suits_every_line():
    job = job_of([FLUX | {"granularity": 16}, DRIVE | {"granularity": 4}], duration=33)
    assert job.settings.target.duration_ns == pytest.approx(40)
    assert "end together every 20 ns" in job.notes[0]
    Path("job.toml").write_text(job.to_toml())
    assert (
        "rate_ghz = 2.4; granularity = 16; bandwidth_ghz = 0.5" in hpcqc_command("check", "job.toml").succeeds().stdout
    )


@pytest.mark.parametrize(
    ("keys", "is_moving"),
    [({}, True), ({"bandwidth_ghz": None}, False), ({"bandwidth_ghz": None, "response": np.c_[ECHOES]}, False)],
)
def test_only_a_filtered_staircase_is_swept_in_the_moving_basis(keys, is_moving):
    assert job_of([FLUX | keys | {"columns": ["tap"]}]).device.has_moving_basis == is_moving


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ([FLUX | {"shape": "samples"}, DRIVE | {"shape": "samples"}], 'line.1.rate_ghz: shape = "samples" needs one'),
        ([FLUX | {"rate_ghz": 2.41}, DRIVE], "end together every 100 ns"),
        ([FLUX | SETTLING | {"rate_ghz": None, "bandwidth_ghz": None}], "line 0 has no sample rate"),
        ([FLUX | {"settling_ns": 10}], "as many settling_amplitudes"),
        ([FLUX | {"settling_ns": 10, "settling_amplitudes": 3}], "looks like percent"),
        ([FLUX | {"settling_ns": 2e-6, "settling_amplitudes": 0.1}], "in seconds, write 2000"),
        ([FLUX | {"settling_taps": [1, -1]}], "add up to 0"),
        ([FLUX | {"settling_taps": [0] * 60 + [1]}], "leaves no room"),
        ([FLUX | {"response": LONG_STEP, "columns": ["time_ns", "step"]}], "exclude each other"),
        ([FLUX | {"offset_volts": 0.1}], "need volts_per_flux"),
        ([FLUX | {"volts_per_flux": 2100}], "in mV, write 2.1"),
        ([DRIVE | SETTLING], "only for a flux line"),
        ([FLUX, DRIVE | {"rate_ghz": 0.01, "bits": 8}], "target.duration_ns: the lines play"),
    ],
)
def test_bad_wiring_is_refused(lines, words):
    with pytest.raises(InputError, match=words):
        job_of(lines)
