"""What the fit's model predicts for an experiment, against a device that only independent code knows."""

from itertools import permutations
from pathlib import Path

import numpy as np
import pytest

from benchmarks.oracles.hidden import HiddenDevice
from helpers.measurements import QUBIT, hidden_qubit, own_counts, write_waveform
from helpers.support import qudit_job
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.studies.calibration.counts import read_measurements
from hpcqc.studies.calibration.model import readout_matrix, solved_problem
from hpcqc.studies.calibration.simulator import Simulator
from oracles import wires


def predicted(job, offsets):
    """Return the probabilities (X, M) of the experiments in counts.csv, at these shares of the job's ranges."""
    model = solved_problem(job, ())
    measured = read_measurements(Path("counts.csv"), job)
    readout = readout_matrix(model, model, None, measured.counts.shape[1])
    simulator = Simulator(job, model, readout, measured, Ranks.alone())
    return simulator.probabilities(np.array([offsets]), np.ones(len(measured.counts), bool))[0]


@pytest.mark.parametrize("rotations", [[4.9, 4.9], [4.8, 4.9713]])
def test_coupled_qudits_are_simulated_in_one_frame_or_in_two(rotations):
    system = {"essential": 2, "frequency_ghz": [4.8, 4.97], "self_kerr_ghz": 0.25, "coupling_ghz": [[0, 1, 0.004]]}
    ranges = {"frequency_khz": [0, 1000], "amplitude_percent": [10, 0], "coupling_percent": 10}
    job = qudit_job({"system": system | {"rotation_ghz": rotations}, "calibrate": ranges}, essential=2)
    tones = np.outer(np.subtract([4.8, 4.97], rotations), np.arange(60) / 4)
    write_waveform("w.csv", [[12], [9j]] * np.exp(2j * np.pi * tones), 0.25, ", ".join(map(str, rotations)))
    ladders = [np.array([4.8, 4.55]), np.array([4.9705, 4.7205])]
    device = HiddenDevice(ladders, [np.sqrt([1, 2])] * 2, [0.95, 1], read=3, coupling_ghz=0.0042)
    own_counts(device, [("w.csv", k) for k in (1, 2, 7)])
    expected = [device.probabilities(Path("w.csv"), k) for k in (1, 2, 7)]
    assert predicted(job, [0.5, -0.5, 0.5]) == pytest.approx(np.array(expected), abs=2e-4)


def test_dressed_states_are_prepared_and_read():
    system = {"essential": 2, "frequency_ghz": [4.8, 4.9], "self_kerr_ghz": 0.25, "coupling_ghz": [[0, 1, 0.01]]}
    job = qudit_job({"system": system, "target.basis": "dressed", "calibrate.frequency_khz": [1, 0]}, essential=2)
    write_waveform(
        "w.csv", [[12], [9j]] * np.exp(2j * np.pi * np.outer([-0.05, 0.05], np.arange(60) / 4)), 0.25, "4.85"
    )
    device = HiddenDevice([np.array([f, f - 0.25]) for f in (4.8, 4.9)], [np.sqrt([1, 2])] * 2, [1, 1], 3, 0.01)
    own_counts(device, [("w.csv", 2)])
    first, second = (np.kron(*pair) for pair in permutations([np.diag(np.sqrt([1, 2]), 1), np.eye(3)]))
    bare = np.add.outer([0, 4.8, 9.35], [0, 4.9, 9.55]).ravel()
    states = np.linalg.eigh(np.diag(bare) + 0.01 * (first.T @ second + second.T @ first))[1]
    final = np.linalg.matrix_power(device.propagator(Path("w.csv")), 2)[:, 0]
    dressed = states[:, np.abs(states).argmax(axis=1)]
    assert predicted(job, [0])[0] == pytest.approx(np.abs(final @ dressed) ** 2, abs=2e-4)


def test_the_laboratory_frame_adds_only_the_counter_rotating_terms():
    job = qudit_job(QUBIT | {"system.rotating_wave": False}, essential=2)
    write_waveform("w.csv", [np.linspace(8, 5j, 9)], 0.77)  # no whole number of the carrier's periods
    device = hidden_qubit(1000, 3, levels=3)
    own_counts(device, [("w.csv", k) for k in (1, 4)])
    expected = [device.probabilities(Path("w.csv"), k) for k in (1, 4)]
    # Each edge of the pulse is a kick of about its amplitude over the qubit's frequency.
    assert predicted(job, [0.5, 0.2]) == pytest.approx(np.array(expected), abs=2 * 8 / 4800)


def test_decay_and_dephasing_are_simulated():
    job = qudit_job(QUBIT | {"system.t1_us": 0.4, "system.t2_us": 0.4}, essential=3)
    write_waveform("w.csv", [10 + 8 * np.exp(-2j * np.pi * 0.22 * np.arange(200) / 4)], 0.25)
    device = hidden_qubit(1000, 3, levels=4, read=4, t1_us=0.4, dephasing_us=0.8)
    own_counts(device, [("w.csv", k) for k in (1, 3, 30)])
    expected = [device.probabilities(Path("w.csv"), k) for k in (1, 3, 30)]
    assert predicted(job, [0.5, 0.2]) == pytest.approx(np.array(expected), abs=2e-4)


def test_a_filters_tails_reach_into_the_next_repeat_and_past_the_last():
    job = qudit_job(QUBIT | {"instrument.rate_ghz": 2, "instrument.bandwidth_ghz": 0.2}, essential=2)
    values = np.linspace(20, 10j, 6)
    device = hidden_qubit(1000, 3, levels=3, bandwidth_ghz=0.2)
    write_waveform("w.csv", [values], 0.5)
    write_waveform("whole.csv", [np.pad(np.tile(values, 4), 10)], 0.5)
    own_counts(device, [("w.csv", 4)])
    assert predicted(job, [0.5, 0.2])[0] == pytest.approx(device.probabilities(Path("whole.csv"), 1), abs=1e-4)


def test_experiments_go_through_the_jobs_mixers_delays_and_crosstalk():
    ghz = [4.8, 4.83]
    leaks = [[1, 0.1], [0.2, 1]]
    system = {"essential": 2, "frequency_ghz": ghz, "self_kerr_ghz": 0.25}
    lines = {"rate_ghz": 4, "crosstalk": leaks, "iq_gain": [1.2, 1], "delay_ns": [0, 0.5], "full_scale_mhz": 80}
    job = qudit_job({"system": system, "instrument": lines, "calibrate.frequency_khz": [1, 0]}, essential=2)
    values = np.array([np.linspace(8, 12j, 30), np.linspace(-10j, 5, 30)])
    times = (np.arange(92 * 8) + 0.5) / 32
    mixed = [
        wires.mixer(wires.held(np.tile(samples, 3), 4, delay), frequency, gain)
        for samples, delay, frequency, gain in zip(values, lines["delay_ns"], ghz, lines["iq_gain"], strict=True)
    ]
    received = wires.leaking(mixed, leaks)(times) * np.exp(-2j * np.pi * np.outer(ghz, times))
    write_waveform("w.csv", values, 0.25, "4.8, 4.83")
    write_waveform("whole.csv", received, 1 / 32, "4.8, 4.83")
    device = HiddenDevice([np.array([f, f - 0.25]) for f in ghz], [np.sqrt([1, 2])] * 2, [1, 1], read=3)
    own_counts(device, [("w.csv", 3)])
    assert predicted(job, [0])[0] == pytest.approx(device.probabilities(Path("whole.csv"), 1), abs=2e-4)
