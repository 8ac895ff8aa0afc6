"""Devices whose flux is off: ranges, offsets, assessments and calibrations, against the laboratory frame."""

from pathlib import Path

import numpy as np
import pytest

import hpcqc
from benchmarks.oracles import flux
from benchmarks.oracles.hidden import HiddenChip
from helpers.flux import SQUID, bump, flux_job, pulse_of
from hpcqc.commands.exports import writers
from hpcqc.commands.exports.export import export
from hpcqc.kernels.replay.drives import HeldDrive
from hpcqc.model.device.hamiltonian import system_of
from hpcqc.model.pulse.splines import Recording
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.studies.calibration import model
from hpcqc.studies.calibration.experiment import Experiment, ExperimentList
from hpcqc.studies.calibration.simulator import Simulator
from hpcqc.studies.calibration.tuned_system import tuned_system

FIXED = {"kind": "transmon", "ej_ghz": 15.5, "ec_ghz": 0.25, "offset_charge": 0.25}
QUBIT = {"essential": 2, "circuit": SQUID}
PAIR = {"essential": [2, 2], "circuit": [FIXED, SQUID], "coupling_ghz": [[0, 1, 0.03]]}
CZ = np.diag([1, 1, 1, -1])
Z = np.diag([1, -1])
INSTRUMENT = {"rate_ghz": 2, "bandwidth_ghz": 0.6}


def test_a_czs_worst_case_and_tolerances_are_the_oracles_and_name_its_second_qudit():
    changes = {"line.0.splines": None, "target.free_phases": True, "target.duration_ns": 22}
    result = hpcqc.optimize(flux_job(PAIR, changes, tunable=1))
    assessment = hpcqc.assess(result, {"robust.flux": 2e-4, "robust.members": None})
    (played,) = flux.smooth_lines(result, 2001)
    wanted = np.exp(1j * np.add.outer(*result.phases)).reshape(4, 1) * CZ

    def infidelity(bias=0.0, gain=1.0, coupling=1.0):
        chip = flux.Chip(PAIR | {"coupling_ghz": [[0, 1, 0.03 * coupling]]}, [4, 8], offsets=[0, bias])
        gate = chip.gate(22, {1: lambda t: gain * played(t)}, tolerance=1e-8)
        return flux.infidelity(chip.in_frames(gate, 22, result.job.settings.system.rotation_ghz), wanted)

    figures = assessment.summary()
    ends = {bias: infidelity(bias) for bias in (-2e-4, 2e-4)}
    worst = max(ends, key=ends.get)
    assert figures["worst_case"] == {"flux": [0, worst]}
    assert figures["worst_infidelity"] == pytest.approx(ends[worst], rel=0.005)
    rows = {(drift.key, drift.number): drift for drift in assessment.drifts}
    assert ("flux", 0) not in rows
    assert "flux[1] ±0.0002" in repr(assessment)
    assert rows["flux", 1].infidelity == pytest.approx(ends[worst], rel=0.005)
    assert rows["coupling_percent", 0].curve[1.0] == pytest.approx(infidelity(coupling=1.01), rel=0.02)

    fixed, bias = figures["tolerances"]["flux"]
    assert fixed is None
    at_edge = rows["flux", 1].curve
    assert infidelity(max(bias, -bias, key=at_edge.get)) == pytest.approx(1e-4, rel=0.02)
    assert rows["amplitude_percent", 0].curve[1.0] == pytest.approx(infidelity(gain=1.01), rel=0.005)


def test_a_staircase_of_flux_is_assessed_in_the_laboratory_frame():
    result = hpcqc.optimize(flux_job(QUBIT))
    steps = result.pulse((np.arange(24) + 0.5) / 2)[0].real
    chip = flux.Chip(QUBIT, [9])
    gate = chip.gate(12, {0: lambda t: steps[min(int(2 * t), 23)]})
    true = flux.infidelity(chip.in_frames(gate, 12, result.job.settings.system.rotation_ghz), Z)
    assessment = hpcqc.assess(result, {"instrument.rate_ghz": 2})
    assert not assessment.job.device.rotating_wave
    assert assessment.infidelity_more_levels == pytest.approx(true, rel=0.01)
    assert not result.saved.varied({"instrument.rate_ghz": 2}).device.rotating_wave


@pytest.mark.parametrize("frame", [{}, {"system.rotating_wave": False}], ids=["moving", "laboratory"])
def test_an_offset_of_the_flux_moves_the_bias(frame):
    changes = frame | {"system.rotation_ghz": 6.0}
    offset = flux_job(QUBIT, changes | {"offsets.flux": 0.01})
    moved = flux_job(QUBIT | {"circuit": SQUID | {"flux": 0.01}}, changes)
    coefficients = pulse_of(offset, lambda share: 0.15 * bump(share))
    nominal, *both = (
        hpcqc.evaluate(job, coefficients)["infidelity"] for job in (flux_job(QUBIT, changes), offset, moved)
    )
    assert both[0] == pytest.approx(both[1], rel=1e-6)
    assert abs(both[0] - nominal) > 0.05


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"robust.flux": [1e-3, 1e-3]}, "robust.flux: qudit 0 has no loop"),
        ({"robust.flux": 0.31}, "robust.flux: qudit 1: .* half a flux quantum"),
        ({"offsets.flux": [0, -0.31]}, "offsets.flux: qudit 1: .* half a flux quantum"),
    ],
)
def test_a_bias_that_the_model_cannot_take_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        flux_job(PAIR, changes, tunable=1)


@pytest.mark.parametrize("rotations", [[5.3, 6.05], None], ids=["two frames", "one frame"])
def test_forty_repeats_of_a_flux_at_the_crossing_between_drives_are_simulated_as_in_the_laboratory(rotations):
    lines = [{"kind": "flux", "on": 1, "max_flux": 0.2}, *({"on": k, "max_amplitude_mhz": 0} for k in (0, 1))]
    ranges = {"flux": 2e-3, "amplitude_percent": [2, 0, 0], "coupling_percent": 10, "probe_amplitude_mhz": 20}
    changes = {"line": lines, "instrument": INSTRUMENT, "calibrate": ranges, "system.rotation_ghz": rotations}
    job = model.with_probe_drives(flux_job(PAIR, changes, tunable=1))
    solved = model.solved_problem(job, ())
    fitted = model.with_spare_level(solved)

    # The second has one drive alone, whose repeats are alike in any frames. It plays on while the flux moves.
    times = np.arange(24) / 2
    detunings = np.subtract([5.31, 6.06], job.settings.system.rotation_ghz)
    tones = 0.11 * bump(times / 12) * np.exp(2j * np.pi * np.outer(detunings, times))
    both = np.zeros((3, 56), complex)
    both[1:, 3:27] = tones
    both[0, 28:52] = 0.19 * np.minimum(2 * bump(times / 12), 1)
    one = np.zeros((3, 40), complex)
    one[2, 3:27] = tones[1]
    one[0, 12:36] = -0.1 * bump(times / 12)
    waveforms = {"both.csv": Recording(both, 0.5, True), "one.csv": Recording(one, 0.5, True)}
    for name, waveform in waveforms.items():
        Path(name).write_bytes(writers.csv(job, HeldDrive(waveform.values, 0.5, waveform.duration), []))
    experiments = Experiment("both.csv", 3 if rotations else 40, 1), Experiment("one.csv", 40, 1)
    readout = model.readout_matrix(solved, fitted, None, None)
    simulator = Simulator(job, fitted, readout, ExperimentList(experiments, waveforms), Ranks.alone())
    predicted = simulator.probabilities(np.array([[0.5, 0.5, -0.5]]), np.ones(2, bool))[0]

    system = PAIR | {"coupling_ghz": [[0, 1, 0.0285]]}
    chip = HiddenChip(system, [4, 8], [0, 1e-3], [(1, 1.01), (0, 1), (1, 1)], INSTRUMENT["bandwidth_ghz"])
    true = [chip.probabilities(Path(name), repeats) for name, repeats, _ in experiments]
    assert predicted == pytest.approx(np.array(true), abs=0.01)  # which 2,000 shots just resolve


def test_the_fitted_model_has_the_levels_of_two_transmons_that_move_at_once():
    system = PAIR | {"circuit": [SQUID | {"ej_ghz": 17, "flux": 0.1}, SQUID], "coupling_ghz": [[0, 1, 0.06]]}
    job = flux_job(system, {"line": [{"kind": "flux", "on": k, "max_flux": 0.2} for k in (0, 1)]})
    device = job.device.with_levels([1, 1])
    tuned = tuned_system(system_of(device), device)
    fluxes = [0.17, -0.19]
    elements = tuned.frozen(np.array(fluxes), np.zeros(tuned.controls))
    hamiltonian = tuned.dense(tuned.energies - device.frame_energies(is_laboratory=True), elements[tuned.element_ids])
    chip = flux.Chip(system, [8, 8], offsets=fluxes)
    true = np.linalg.eigvalsh(np.diag(chip.energies) + chip.coupling.toarray())
    assert np.diff(np.linalg.eigvalsh(hamiltonian)[:6]) == pytest.approx(np.diff(true[:6]), abs=2 * np.pi * 2e-5)


def test_one_calibration_finds_the_bias_at_a_sweet_spot_and_the_gain():
    lines = [{"kind": "flux", "max_flux": 0.1}, {"max_amplitude_mhz": 0}]
    ranges = {"flux": 3e-3, "amplitude_percent": [3, 0]}
    result = hpcqc.optimize(flux_job(QUBIT, {"line": lines, "instrument": INSTRUMENT, "calibrate": ranges}))
    with pytest.raises(InputError, match=r"no experiment could leave the ground state.*probe_amplitude_mhz"):
        hpcqc.experiments(result)
    probing = {"calibrate.probe_amplitude_mhz": 30}
    plan = hpcqc.experiments(result, "plan", overrides=probing)
    fluxes = np.hstack([waveform.values[0] for waveform in plan.waveforms.values()])
    assert 0.05 < np.abs(fluxes).max() <= 0.1

    chip = HiddenChip(QUBIT, [8], [-2e-3], [(0, 0.985), (0, 1)], INSTRUMENT["bandwidth_ghz"])
    chip.measure(Path("plan/plan.csv"), Path("plan/counts.csv"), seed=0)
    new = hpcqc.calibrate(result, "plan/counts.csv", overrides=probing)
    assert new.fit.doubts == ()
    assert np.all(np.abs(new.fit.values - [-2e-3, -1.5, 0]) <= 4 * new.fit.errors)
    assert new.job.settings.offsets.flux == [new.fit.values[0]]
    assert new.status == "met"

    def on_chip(solved):
        export(solved, "csv", Path("pulse.csv"), Ranks.alone(), overwrite=True)
        return chip.infidelity(Path("pulse.csv"), Z, solved.job.settings.system.rotation_ghz)

    assert on_chip(result) > 1e-3
    assert on_chip(new) < 1e-4
    with pytest.raises(InputError, match=r"waveform\d+.csv: its flux of .* passes the limits of line 0"):
        hpcqc.calibrate(result, "plan/counts.csv", overrides=probing | {"line.0.max_flux": 0.05})
