"""`export` of flux lines. makers.py checks and reads the files, and flux.py plays them in the laboratory frame."""

import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import hpcqc
from benchmarks.oracles import flux
from hpcqc.job.schema.tables import parse_overrides
from hpcqc.runtime.errors import InputError
from oracles import makers, wires

pytestmark = pytest.mark.filterwarnings("ignore:The `context` parameter")  # from within qm-qua

CIRCUIT = {"kind": "transmon", "ej_ghz": 20, "ec_ghz": 0.25, "asymmetry": 0.3, "flux": 0.1, "offset_charge": 0.25}
SYSTEM = {"essential": 2, "circuit": CIRCUIT}
SMOOTH = {"kind": "flux", "max_flux": 0.03}
FLUX = SMOOTH | {"rate_ghz": 1, "bandwidth_ghz": 0.5, "volts_per_flux": -8.0}
DRIVE = {"max_amplitude_mhz": 30, "full_scale_mhz": 70, "rate_ghz": 1}
Z = np.diag([1, -1])


def solved(*lines, gate="z", duration=20, path=None):
    target = {"gate": gate, "duration_ns": duration}
    return hpcqc.optimize(hpcqc.Job.from_dict({"system": SYSTEM, "target": target, "line": list(lines)}), path)


def infidelity(result, wanted, fluxes, drives=None):
    duration = result.job.settings.target.duration_ns
    chip = flux.Chip(SYSTEM, [12])
    gate = chip.gate(duration, {0: fluxes}, drives and {0: drives}, tolerance=1e-8)
    return flux.infidelity(chip.in_frames(gate, duration, result.job.settings.system.rotation_ghz), wanted)


@pytest.mark.parametrize(
    ("forms", "flux_rate", "drive_rate"), [(["qua", "qblox"], 1, 1), (["qua"], 2, 1), (["zurich", "hdawg"], 2.4, 2)]
)
def test_each_makers_file_has_the_flux_in_volts_beside_the_drive(forms, flux_rate, drive_rate):
    line = FLUX | {"rate_ghz": flux_rate, "full_scale_volts": 2.5}
    duration = 40 if flux_rate == 2.4 else 20
    result = solved(line, DRIVE | {"rate_ghz": drive_rate}, gate="hadamard", duration=duration)
    fluxes, drives = result.samples
    assert abs(fluxes).max() > 1e-4
    for form in (*forms, "openpulse"):
        sideband = {"sideband": "upper"} if form == "hdawg" else {}
        figures = hpcqc.export(result, form, f"out.{form}", **sideband)
        played, drive = getattr(makers, form)(figures["files"])
        assert played.rate_ghz == pytest.approx(flux_rate)
        assert played.start_ns == (80 if form == "zurich" else 0)
        assert abs(played.volts + 8 * fluxes.real).max() <= 0.5001 * 2.5 / 32767
        middles = (np.arange(len(drives)) + 0.5) / drive_rate
        carrier = np.exp(1j * wires.TAU * result.job.line_rotations_ghz[1] * middles)
        assert abs(wires.TAU * 0.07 * drive.output(middles) - drives * carrier).max() < 1e-4


@pytest.mark.parametrize(
    ("form", "rate", "volts_per_flux"), [("qua", 1, 0.02), ("hdawg", 2.4, 15.0), ("qblox", 1, 0.1)]
)
def test_the_figure_is_that_of_the_converters_own_codes(form, rate, volts_per_flux):
    """With few volts for a flux quantum, the codes are coarse."""
    result = solved(FLUX | {"rate_ghz": rate, "volts_per_flux": volts_per_flux}, path="z.h5")
    figures = hpcqc.export(result, form, "out", force=True)
    text = Path("out").read_text()
    assert "MHz" not in text.partition("OPERATION")[0]
    (played,) = getattr(makers, form)(["out"])
    ranges = {"qua": [0.5], "hdawg": [0.1, 0.2, 0.3, 0.4, 0.5], "qblox": [2.5]}[form]
    assert f"range of +-{min(peak for peak in ranges if peak > abs(played.volts).max())} V" in text
    times = np.linspace(0, 20, 2001)
    arriving = CubicSpline(times, wires.settled(played.volts / volts_per_flux, rate, 0.5)(times))
    assert figures["infidelity"] == pytest.approx(infidelity(result, Z, arriving), rel=0.02, abs=1e-7)


def test_a_staircase_is_judged_in_the_laboratory_frame():
    """At 12 GS/s, the pulse's first image lies near twice the qubit's frequency, and squeezes it."""
    result = solved(SMOOTH | {"max_flux": 0.15}, duration=4)
    assert result.job.device.has_moving_basis
    figures = hpcqc.export(result, "npz", "z.npz", rate_ghz=12, force=True)
    with np.load("z.npz") as arrays:
        assert not [name for name in arrays if "mhz" in name]
        samples = arrays["flux0"]
    assert figures["infidelity"] == pytest.approx(infidelity(result, Z, wires.held(samples, 12)), rel=0.01)
    assert figures["infidelity"] > figures["smooth_infidelity"] + 3e-5
    with pytest.raises(InputError, match="Quandary has no flux lines"):
        hpcqc.export(result, "quandary", "folder")


def test_a_pulse_for_no_generator_gets_the_command_that_solves_it():
    result = solved(SMOOTH, {"max_amplitude_mhz": 30}, gate="hadamard", duration=30, path="h.h5")
    with pytest.raises(InputError, match="line 0 has no volts_per_flux") as refusal:
        hpcqc.export(result, "zurich", "out")
    command = str(refusal.value).splitlines()[-1].replace("VOLTS", "2").replace("MHZ", "50")
    changes = parse_overrides([word for word in shlex.split(command) if "=" in word])
    assert (changes["line.0.rate_ghz"], changes["line.1.rate_ghz"], changes["target.duration_ns"]) == (2.4, 2, 40)
    again = hpcqc.optimize(result.saved.continued(changes | {"line.0.bandwidth_ghz": 0.5}))
    assert hpcqc.export(again, "zurich", "out")["status"] == "met"


def test_a_waveform_past_the_outputs_range_is_refused():
    for keys, form, words in (
        ({"volts_per_flux": 100.0, "max_flux": 0.15}, "qblox", r"reaches [2-9]\.\d+ V, and the output gives"),
        ({"offset_volts": 2.49, "volts_per_flux": 8.0, "min_flux": 0}, "qua", "with its offset of 2.49 V"),
        ({"full_scale_volts": 1.0}, "qua", "has no ±1 V. Give one of 0.5, 2.5"),
        ({}, "openpulse", "line 0 has no full_scale_volts"),
    ):
        result = solved(FLUX | keys, duration=16 if "max_flux" not in keys else 8)
        with pytest.raises(InputError, match=words):
            hpcqc.export(result, form, "out", force=True)
    assert not list(Path().glob("out*"))


def test_qua_sets_the_bias_and_refuses_a_port_that_would_play_another_flux():
    result = solved(FLUX | {"offset_volts": -0.2}, DRIVE, gate="hadamard")
    module = runpy.run_path(*hpcqc.export(result, "qua", "out.py")["files"])
    config, names, outputs = makers.qua_config(module)
    module["add_to"](config, names)
    assert outputs[1]["offset"] == -0.2

    for keys, words in (
        ({"output_mode": "amplified"}, "full_scale_volts = 2.5"),
        ({"sampling_rate": 2e9}, "sampling_rate of 1e"),
        ({"upsampling_mode": "mw"}, "upsampling_mode 'pulse'"),
        ({}, "delay of 161 ns"),
    ):
        config, names, outputs = makers.qua_config(module)
        config["controllers"]["con1"]["fems"][1] = {"type": "MW", "analog_outputs": {1: {"band": 2}}}
        config["elements"][names[1]] = {"MWInput": {"port": ("con1", 1, 1)}}
        outputs[1] |= keys
        with pytest.raises(ValueError, match=words):
            module["add_to"](config, names)
        assert "pulses" not in config
    outputs[1]["delay"] = 161
    assert len(module["add_to"](config, names)["pulses"]) == 2
