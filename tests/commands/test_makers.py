"""`export` for each maker of generators. makers.py checks and plays the files."""

import json
import re
import runpy
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import hpcqc
from helpers.support import JOBS, figures_of, hpcqc_command, qudit_job
from hpcqc.job.schema.tables import parse_overrides
from hpcqc.runtime.errors import InputError
from oracles import makers, wires

pytestmark = pytest.mark.filterwarnings("ignore:The `context` parameter")  # from within qm-qua

RATES = {"qua": 1, "zurich": 2, "hdawg": 2.4, "qblox": 1, "openpulse": 1}
FORMS = list(RATES)
X = np.array([[0, 1], [1, 0]])
HOSTILE = "coding: utf-7\n\"\"\"''' */ }; stop\r\nraise SystemExit # µ\u2028\\"


def solved(changes=None, path="pulse.h5", **sizes):
    keys = {"instrument.rate_ghz": 1, "instrument.full_scale_mhz": 70, "pulse.max_amplitude_mhz": 40}
    keys |= {"system.circuit": "oscillator", "system.rotating_wave": True}  # the model of wires.py
    job = qudit_job(keys | (changes or {}), **{"essential": 2, "guard": 2, "gate": "x", "duration": 32} | sizes)
    return hpcqc.optimize(job, path)


def exported(result, form, **options):
    if form == "hdawg":
        options = {"sideband": "upper"} | options
    return hpcqc.export(result, form, f"out.{form}", **options)["files"]


def played(result, form, gate, full_mhz, leaks=((1,),), is_flipped=False, files=None):
    """The infidelity of what the maker's instrument would put out."""
    settings = result.job.settings
    lines = getattr(makers, form)(files or exported(result, form))
    scales = wires.TAU * 1e-3 * np.array(full_mhz)[:, None]

    def envelopes(times):
        outputs = scales * [line.output(times) for line in lines]
        carriers = np.exp(1j * wires.TAU * np.outer(settings.system.rotation_ghz, times))
        return np.array(leaks) @ (outputs.conj() * carriers**2 if is_flipped else outputs)

    sizes = [size + 3 for size in settings.system.essential * (len(lines) // len(settings.system.essential))]
    steps = 6 * result.samples.shape[1]
    return wires.infidelity(settings.system, gate, settings.target.duration_ns, envelopes, steps, sizes)


@pytest.mark.parametrize(
    ("forms", "rate"), [(["qua", "qblox", "openpulse"], 1), (["zurich"], 2), (["hdawg", "openpulse"], 2.4)]
)
def test_each_file_passes_its_makers_check_and_gives_the_swap(forms, rate):
    changes = {"instrument.rate_ghz": rate, "pulse.max_amplitude_mhz": 15, "target.max_infidelity": 1e-5}
    result = solved(changes, essential=3, gate="swap", duration=120)
    assert result.status == "met"
    swap = np.eye(3)[::-1]
    for form in forms:
        files = exported(result, form)
        assert played(result, form, swap, [70], files=files) < 1e-5
    assert played(result, form, swap, [70], is_flipped=True, files=files) > 0.1


@pytest.mark.parametrize(("forms", "rate"), [(["qua", "qblox", "openpulse"], 1), (["zurich", "hdawg"], 2)])
def test_two_lines_with_crosstalk_each_have_their_own_scale_and_carrier(forms, rate):
    changes = {"instrument.rate_ghz": rate, "instrument.full_scale_mhz": [60, 90]}
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "crosstalk-xx.toml", changes))
    for form in forms:
        assert played(result, form, np.kron(X, X), [60, 90], [[1, 0.05], [0.03 + 0.04j, 1]]) < 1e-4
    split = sorted({"qblox", "zurich", "hdawg"} & set(forms))
    assert sorted(map(str, Path().glob("out-*"))) == [f"out-{k}.{form}" for k in (0, 1) for form in split]
    Path(f"out-0.{split[0]}").unlink()
    with pytest.raises(InputError, match=r"out-1\.\w+: exists already"):
        exported(result, split[0])
    assert not Path(f"out-0.{split[0]}").exists()


def test_the_shf_makes_up_for_its_wait():
    result = solved({"instrument.rate_ghz": 2, "system.frequency_ghz": 4.8037})
    assert played(result, "zurich", X, [70]) < 1e-4


@pytest.mark.parametrize(
    ("forms", "rate", "gain"), [(["qua", "qblox", "openpulse"], 1, 1), (["zurich"], 2, 1), (["qua"], 1, -1)]
)
def test_after_the_virtual_z_gate_a_second_hadamard_undoes_the_first(forms, rate, gain):
    changes = {"instrument.rate_ghz": rate, "instrument.iq_gain": gain, "target.free_phases": True}
    result = solved(changes | {"system.rotation_ghz": 4.795}, gate="hadamard")
    ((_, theta),) = result.phases
    assert abs(np.sin(theta)) > 0.2

    def twice(line, shift):
        def envelopes(times):
            is_second = times > 32
            local_times = times - 32 * is_second
            envelope = line.output(local_times) * np.exp(1j * (shift * is_second - wires.TAU * 4.795 * local_times))
            received = envelope if gain > 0 else envelope.conj()
            return np.array([wires.TAU * 0.07 * received * np.exp(1j * wires.TAU * 4.795 * times)])

        gate = np.diag([1, np.exp(2j * theta)])
        return wires.infidelity(result.job.settings.system, gate, 64, envelopes, 768, [5])

    for form in forms:
        (line,) = getattr(makers, form)(exported(result, form))
        assert twice(line, line.shift) < 4e-4
        assert min(twice(line, 0), twice(line, -line.shift)) > 1e-2


def test_the_phases_that_no_oscillator_can_undo_are_stated():
    changes = {"instrument.rate_ghz": 2, "target.free_phases": True}
    result = solved(changes, essential=3, gate="swap", duration=64)
    for form in ("zurich", "hdawg", "openpulse"):
        files = exported(result, form)
        (phases,) = json.loads(re.search(r"free phases .*?: (.*)", Path(*files).read_text())[1])
        assert "virtual Z" not in Path(*files).read_text()
        assert played(result, form, np.diag(np.exp(1j * np.array(phases)))[:, ::-1], [70], files=files) < 1e-4


@pytest.mark.parametrize("gain", [1, -1])
def test_the_hdawgs_file_suits_the_mixer_that_the_tone_finds(gain):
    compile_seqc = pytest.importorskip("zhinst.seqc_compiler").compile_seqc
    result = solved({"instrument.rate_ghz": 2.4, "instrument.iq_gain": gain}, gate="y", duration=40)
    with pytest.raises(InputError, match="--sideband upper if above") as refusal:
        exported(result, "hdawg", sideband=None)
    binary, _ = compile_seqc(str(refusal.value).splitlines()[-1], "HDAWG8", [], 0, samplerate=2.4e9)
    # It turns forwards, so a mixer that makes I·cos − Q·sin puts it above the local oscillator.
    tone = np.rint(3276.7 * np.exp(1j * wires.TAU * np.arange(4) / 48))
    assert tone.view(float).astype("<i2").tobytes() in binary
    for sideband in ("upper", "lower"):
        files = exported(result, "hdawg", sideband=sideband, overwrite=True)
        y = np.array([[0, -1j], [1j, 0]])
        assert played(result, "hdawg", y, [70], is_flipped=sideband == "lower", files=files) < 1e-4
        assert played(result, "hdawg", y, [70], is_flipped=sideband == "upper", files=files) > 1e-3


@pytest.mark.parametrize("form", FORMS)
def test_a_name_stays_text(form):
    result = solved({"instrument.rate_ghz": RATES[form]}, duration=40)
    renamed = hpcqc.Result(replace(result.saved, job=replace(result.job, name=HOSTILE)))
    assert played(renamed, form, X, [70]) < 1e-4
    assert Path(f"out.{form}").read_bytes().isascii()


@pytest.mark.parametrize("form", FORMS)
def test_a_pulse_for_no_instrument_gets_the_command_that_solves_it(form):
    result = solved({"instrument.rate_ghz": None, "instrument.full_scale_mhz": None}, "my pulse.h5", duration=29.3)
    with pytest.raises(InputError, match=r"solved for no sample rate.*no full scale") as refusal:
        exported(result, form)
    assert not list(Path().glob("out*"))
    words = shlex.split(str(refusal.value).splitlines()[-1].replace("MHZ", "50").replace("GHZ", "4.5"))
    hpcqc_command(*words[1:]).succeeds()
    assert played(hpcqc.Result.load(words[-1]), form, X, [50]) < 1e-4


@pytest.mark.parametrize(
    ("form", "rate", "duration", "words", "mended"),
    [
        ("qua", 1, 30, "30 samples, but needs a multiple of 4", {"granularity": 4, "duration_ns": 32, "bits": 16}),
        ("zurich", 2, 8, "at least 32", {"granularity": 16, "duration_ns": 16, "bits": 14}),
        ("qblox", 2.4, 20, "for 2.4 GS/s, not for 1 GS/s", {"rate_ghz": 1, "shape": "samples", "bits": 16}),
    ],
)
def test_a_pulse_of_another_rate_or_length_gets_the_command_that_solves_it(form, rate, duration, words, mended):
    result = solved({"instrument.rate_ghz": rate, "optimizer.max_iterations": 1}, duration=duration)
    with pytest.raises(InputError, match=words) as refusal:
        exported(result, form)
    changes = parse_overrides([word for word in shlex.split(str(refusal.value).splitlines()[-1]) if "=" in word])
    assert {key.split(".")[1]: value for key, value in changes.items()} == mended


def test_what_no_solve_would_mend_is_refused():
    result = solved()
    with pytest.raises(InputError, match=r"is for 2\.4 or 2 GS/s"):
        exported(result, "hdawg", rate_ghz=1)
    with pytest.raises(InputError, match="use --format hdawg"):
        exported(result, "zurich", rate_ghz=2.4)
    with pytest.raises(InputError, match="only for --format hdawg"):
        exported(result, "qua", sideband="lower")
    far = solved({"instrument.rate_ghz": 2, "system.rotation_ghz": 4.2, "optimizer.max_iterations": 1}, "far.h5")
    with pytest.raises(InputError, match=r"Set system\.rotation_ghz = 4\.8"):
        exported(far, "qua")
    slow = {"pulse.max_amplitude_mhz": 0.2, "pulse.splines": 5, "optimizer.max_iterations": 1}
    with pytest.raises(InputError, match="duration_ns of at most 8192"):
        exported(solved(slow, "long.h5", duration=8200, guard=0), "qblox")


def test_each_generator_has_its_own_memory():
    slow = {"pulse.max_amplitude_mhz": 1e-4, "pulse.splines": 5, "optimizer.max_iterations": 1}
    changes = slow | {"instrument.rate_ghz": None, "instrument.full_scale_mhz": None}
    result = solved(changes, None, duration=66_000, guard=0)
    for form, words in (("qua", "holds 65,000"), ("zurich", "holds 98,304"), ("hdawg", "Solve it for that generator")):
        with pytest.raises(InputError, match=words):
            exported(result, form)


def test_the_full_scale_limits_the_pulse_and_the_codes_span_it():
    result = solved({"instrument.full_scale_mhz": 9, "instrument.bits": 12, "pulse.shape": "samples"})
    assert 0.95 < abs(result.samples).max() / (wires.TAU * 9e-3) <= 1
    assert played(result, "qua", X, [9]) < 1e-4
    codes = solved({"instrument.bits": 12}, "wide.h5").samples.view(float) / (wires.TAU * 70e-3) * 2047
    assert abs(codes - codes.round()).max() < 1e-9


def test_a_pulse_that_the_generators_bits_spoil_is_refused():
    result = solved({"instrument.rate_ghz": 2, "instrument.full_scale_mhz": 30_000})
    with pytest.raises(InputError, match=r"(?s)rounded to the generator's 14 bits.*--set instrument.bits=14"):
        exported(result, "zurich")
    figures = hpcqc.export(result, "zurich", "forced", force=True)
    assert figures["infidelity"] == pytest.approx(played(result, "zurich", X, [30_000], files=["forced"]), rel=1e-3)
    assert figures["infidelity"] > 1e-4


@pytest.mark.parametrize("form", FORMS)
def test_a_forced_program_says_so_and_still_loads(form):
    weak = {"pulse.max_amplitude_mhz": 2, "optimizer.max_iterations": 3}
    result = solved(weak | {"instrument.rate_ghz": RATES[form]}, duration=40)
    with pytest.raises(InputError, match="misses the goal"):
        exported(result, form)
    files = exported(result, form, force=True)
    assert "GOAL MISSED" in Path(*files).read_text()
    assert played(result, form, X, [70], files=files) == pytest.approx(result.infidelity, rel=1e-2)


def test_an_octave_takes_a_quarter_of_the_full_output():
    config = {"elements": {"q": {"RF_inputs": {"port": ("octave1", 1)}}}}
    module = runpy.run_path(*exported(solved({"instrument.full_scale_mhz": 30}), "qua"))
    with pytest.raises(ValueError, match=r"takes 0\.125 V.*max_modulus_mhz = \[7\.5\]"):
        module["add_to"](config, ["q"])
    assert config.keys() == {"elements"}
    weak = solved({"instrument.full_scale_mhz": 30, "pulse.max_modulus_mhz": 7.5}, "weak.h5", duration=48)
    module = runpy.run_path(*exported(weak, "qua", overwrite=True))
    volts = [wave["samples"] for wave in module["add_to"](config, ["q"])["waveforms"].values()]
    assert 0.08 < np.hypot(*volts).max() <= 0.125


def test_a_microwave_module_takes_shares_of_its_power():
    module = runpy.run_path(*exported(solved(), "qua"))
    config = module["add_to"]({"elements": {"q": {"MWInput": {}}}}, ["q"], "x")
    assert config["waveforms"]["x.q.I"]["samples"] == pytest.approx(module["I"][0], rel=2e-5)
    with pytest.raises(ValueError, match="an element for each"):
        module["add_to"](config, "q")


def test_the_command_reports_the_pulse_and_replaces_nothing():
    result = solved()
    command = ["export", "pulse.h5", "--format", "qblox", "-o", "x.json"]
    (figures,) = figures_of([command], ranks=2)
    assert (figures["files"], figures["samples"], figures["status"]) == (["x.json"], 32, "met")
    assert figures["infidelity"] == pytest.approx(result.infidelity, abs=1e-6)
    with pytest.raises(InputError, match="exists already"):
        hpcqc.export(result, "qua", "x.json")
