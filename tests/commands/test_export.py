"""What every export promises: it meets the goal or says that it does not, and it has the free phases."""

import json
import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import hpcqc
from helpers.support import hpcqc_command, qudit_job
from hpcqc.runtime.errors import InputError
from oracles import wires

MODEL = {"system.circuit": "oscillator", "system.rotating_wave": True, "target.basis": "bare"}
FILES = {"csv": ["out"], "npz": ["out"], "coefficients": ["out"]}
FILES["quandary"] = ["out/control0.dat", "out/config.cfg", "out/config.toml"]
SWAP = np.eye(3)[::-1]


def solved(changes=None, path=None, **sizes):
    return hpcqc.optimize(qudit_job(MODEL | (changes or {}), **sizes), path)


def table(path):
    """The times, and p + iq in rad/ns."""
    times, p, q = np.loadtxt(path, delimiter=",", comments=("#", "time")).T
    return times, wires.TAU * 1e-3 * (p + 1j * q)


def propagated(result, times, samples, gate=SWAP, levels=4, gain=1.0):
    """The infidelity of whole samples."""
    system = result.job.settings.system
    rate = 1 / times[1]
    line = wires.mixer(wires.held(gain * samples, rate), system.rotation_ghz[0])
    return wires.infidelity(system, gate, len(times) / rate, lambda t: line(t)[None], len(times), [levels])


@pytest.fixture(scope="module")
def smooth(compiled):
    return solved()


@pytest.fixture(scope="module")
def missed(compiled):
    return solved({"pulse.max_amplitude_mhz": 2, "optimizer.max_iterations": 20})


@pytest.fixture(scope="module")
def free(compiled):
    return solved({"target.free_phases": True})


@pytest.mark.parametrize("form", FILES)
def test_a_missed_result_is_written_only_by_force_and_says_so(form, missed, smooth, caplog):
    with pytest.raises(InputError, match=r"(?s)the result misses the goal.*--force.*\n  hpcqc optimize"):
        hpcqc.export(missed, form, "out")
    assert not list(Path().iterdir())
    assert hpcqc.export(missed, form, "out", force=True)["status"] == "missed"
    assert "because of --force" in caplog.text

    def marks():
        if form == "npz":
            return ["missed" in np.load("out")]
        return ["GOAL MISSED" in Path(name).read_text() for name in FILES[form]]

    assert all(marks())
    start = missed.job.updated({"start.file": FILES[form][0]}).start()
    assert hpcqc.evaluate(missed, start)["infidelity"] == pytest.approx(missed.infidelity, rel=1e-2)
    assert hpcqc.export(smooth, form, "out", force=True, overwrite=True)["status"] == "met"
    assert not any(marks())


def test_a_stopped_search_is_told_to_go_on(smooth):
    with pytest.raises(InputError, match=r"(?s)is stopped.*--resume"):
        hpcqc.export(hpcqc.Result(replace(smooth.saved, status="stopped", score=None)), "csv", "out")


def test_a_staircase_that_misses_gets_the_command_that_cures_it(smooth):
    hpcqc.Result(smooth.saved).save("-my swap.h5")
    outcome = hpcqc_command("export", "./-my swap.h5", "--format=csv", "-o", "out", "--rate-ghz=1", ranks=2).succeeds(2)
    assert not Path("out").exists()
    (command,) = re.findall(r"(?m)^  hpcqc (.*instrument.rate_ghz=1.*)", outcome.stderr)
    hpcqc_command(*shlex.split(command)).succeeds()
    cured = hpcqc.load(shlex.split(command)[-1])
    hpcqc.export(cured, "csv", "out")
    assert propagated(cured, *table("out"), levels=7) < 1e-4


def test_a_generator_plays_whole_samples():
    result = solved(duration=60.13)
    figures = hpcqc.export(result, "csv", "out")
    assert figures["rate_ghz"] * 60.13 == pytest.approx(figures["samples"], rel=1e-12)
    assert propagated(result, *table("out"), levels=7) < 1e-4
    with pytest.raises(InputError, match="whole samples"):
        hpcqc.export(result, "csv", "cut", rate_ghz=16)
    figures = hpcqc.export(result, "csv", "cut", rate_ghz=16, force=True)
    assert figures["infidelity"] < 1e-4 < figures["whole_samples_infidelity"]


@pytest.mark.parametrize(
    ("changes", "key", "words", "devices"),
    [
        ({}, "infidelity_more_levels", "with more levels", [{"levels": 8}]),
        ({"robust.amplitude_percent": 1}, "worst_infidelity", "worst device", [{"gain": 0.99}, {"gain": 1.01}]),
    ],
)
def test_the_samples_are_judged_on_all_that_the_result_was(changes, key, words, devices):
    """The goal is moved to between the samples' nominal infidelity and the figure under `key`."""
    result = solved(changes | {"target.max_infidelity": 1e-3}, duration=100)
    figures = hpcqc.export(result, "csv", "out", rate_ghz=16)
    levels = sum(result.job.settings.system.essential + result.job.settings.system.guard)
    independent = max(propagated(result, *table("out"), **{"levels": levels} | device) for device in devices)
    assert figures[key] == pytest.approx(independent, rel=0.05)
    assert figures[key] > figures["infidelity"]
    goal = (figures[key] + figures["infidelity"]) / 2
    tighter = hpcqc.Result(result.saved)
    tighter.job = result.job.updated({"target.max_infidelity": goal})
    with pytest.raises(InputError, match=words):
        hpcqc.export(tighter, "csv", "again", rate_ghz=16)


@pytest.mark.parametrize("form", FILES)
def test_the_free_phases_in_the_file_give_the_gate(form, free):
    hpcqc.export(free, form, "out")
    if form == "npz":
        saved = np.load("out")
        phases, times = saved["free_phases_0_rad"], saved["time_ns"]
        samples = wires.TAU * 1e-3 * (saved["p_mhz"][0] + 1j * saved["q_mhz"][0])
    else:
        (stated,) = {re.search(r"# free phases .*?: (.*)", Path(name).read_text())[1] for name in FILES[form]}
        (phases,) = np.array(json.loads(stated))
        times = np.arange(3840) / 64
        read = free.job.updated({"start.file": FILES[form][0]}).start()
        samples = type(free.pulse)(free.pulse.basis, read)(times + 1 / 128)[0]
    if form == "csv":
        times, samples = table("out")
    assert propagated(free, times, samples, np.exp(1j * phases)[:, None] * SWAP) < 1e-4
    assert propagated(free, times, samples) > 0.01


def test_a_plans_waveforms_ask_for_the_reset_and_have_none_of_the_gates_caveats():
    changes = {"target.free_phases": True, "calibrate.amplitude_percent": 5}
    result = solved(changes, essential=2, gate="x", duration=24)
    _, *waveforms = hpcqc.experiments(result, "plan").files
    for text in (Path(name).read_text() for name in waveforms):
        assert "reset the carriers' phases before each shot" in text
        assert "free phases" not in text
        assert "GOAL" not in text
    Path("plan/plan.csv").unlink()
    Path(waveforms[-1]).write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        hpcqc.experiments(result, "plan")
    assert Path(waveforms[-1]).read_text() == "mine"
