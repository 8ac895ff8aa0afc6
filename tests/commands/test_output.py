"""Exports and plots."""

from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
from scipy.linalg import expm

import hpcqc
from helpers.support import JOBS, distance, hpcqc_command, qudit_job
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import GHZ, MHZ


@pytest.mark.parametrize(("rate", "ranks"), [(4, 1), (2.437, 3)])
def test_an_exported_csv_propagated_by_expm_gives_the_printed_infidelity(rate, ranks, swap3_path):
    arguments = ("export", swap3_path, "--format=csv", "-o", "pulse.csv", "--rate-ghz", rate, "--force", "--json")
    outcome = hpcqc_command(*arguments, ranks=ranks)
    lines = [line for line in Path("pulse.csv").read_text().splitlines() if not line.startswith("#")]
    assert lines[0] == "time_ns,p0_mhz,q0_mhz"
    times, p, q = np.loadtxt(lines[1:], delimiter=",").T
    a, state = np.diag(np.sqrt(np.arange(1, 5)), 1), np.eye(5)
    drift = -GHZ * 0.22 / 2 * a.T @ a.T @ a @ a
    for held, real, imaginary in zip(np.diff(times, append=140), MHZ * p, MHZ * q, strict=True):
        state = expm(-1j * held * (drift + real * (a + a.T) + 1j * imaginary * (a - a.T))) @ state
    assert outcome.figures()["infidelity"] == pytest.approx(
        1 - abs(np.trace(state[[3, 1, 2, 0], :4])) ** 2 / 16, abs=1e-8
    )
    assert outcome.figures()["status"] == "missed"
    assert outcome.stderr.count("misses the goal") == 1
    assert "too low" not in outcome.stderr


def test_a_rate_too_low_for_a_carrier_is_named_and_the_default_keeps_the_goal(swap3_path):
    result = hpcqc.Result.load(swap3_path)
    figures = hpcqc.export(result, "npz", "pulse.npz")
    assert figures["infidelity"] <= 2.7e-5
    with np.load("pulse.npz") as saved:
        middles = saved["time_ns"] + 0.5 / saved["rate_ghz"]
        assert distance(MHZ * (saved["p_mhz"] + 1j * saved["q_mhz"]), result.pulse(middles)) < 1e-12
    with pytest.raises(InputError, match=r"too low for the carrier at 0\.44 GHz"):
        hpcqc.export(result, "csv", "pulse.csv", rate_ghz=0.8)


@pytest.mark.parametrize(("form", "file"), [("coefficients", "out"), ("quandary", "out/params.dat"), ("npz", "out")])
def test_exported_coefficients_read_back_give_the_same_objective(form, file, swap3_path):
    result = hpcqc.Result.load(swap3_path)
    hpcqc.export(result, form, "out")
    job = result.job.updated({"start.file": file})
    assert hpcqc.Objective(job).value(job.start()) == result.objective


def test_quandarys_control_file(swap3_path):
    result = hpcqc.Result.load(swap3_path)
    hpcqc.export(result, "quandary", "out")
    times, p, q, laboratory = np.loadtxt("out/control0.dat").T
    assert distance(GHZ * (p + 1j * q), result.pulse(times)[0]) < 1e-12
    assert distance(laboratory, 2 * p * np.cos(GHZ * 4.8 * times) - 2 * q * np.sin(GHZ * 4.8 * times)) < 1e-10


@pytest.mark.parametrize(
    ("options", "message"),
    [({"rate_ghz": 2.4e9}, "wrong unit"), ({"rate_ghz": float("nan")}, "no sample rate"), ({}, "exists already")],
)
def test_a_bad_export_is_refused(options, message, swap3_path):
    Path("pulse.csv").write_text("mine")
    with pytest.raises(InputError, match=message):
        hpcqc.export(hpcqc.Result.load(swap3_path), "csv", "pulse.csv", **options)
    assert Path("pulse.csv").read_text() == "mine"


@pytest.mark.parametrize(("suffix", "mark"), [("png", b"\x89PNG"), ("PDF", b"%PDF"), ("svg", b"<?xml")])
def test_plot_formats(suffix, mark, swap3_path):
    hpcqc.plot(swap3_path, f"figure.{suffix}")
    assert Path(f"figure.{suffix}").read_bytes().startswith(mark)


@pytest.mark.parametrize(
    "make",
    [
        lambda: qudit_job(essential=2, guard=0, gate="x"),
        lambda: qudit_job(essential=13),
        lambda: hpcqc.Job.load(JOBS / "custom-system.toml"),
        lambda: hpcqc.Job.load(JOBS / "state-transfer.toml"),
    ],
)
def test_every_kind_of_result_is_drawn(make):
    hpcqc.optimize(make().updated({"optimizer.max_iterations": 0}), "result.h5")
    hpcqc.plot("result.h5", "figure.png")
    assert (matplotlib.image.imread("figure.png")[..., :3] < 0.9).mean() > 0.01


@pytest.mark.parametrize(("style", "mark"), [("bar", "\x1b["), ("lines", "iteration 1/1000  objective")])
def test_progress_is_a_bar_or_plain_lines(style, mark):
    outcome = hpcqc_command("optimize", JOBS / "state-transfer.toml", env={"HPCQC_PROGRESS": style, "TERM": "xterm"})
    assert mark in outcome.succeeds().stderr
    assert ("\x1b" in outcome.stderr) == (style == "bar")
    assert "\x1b" not in outcome.stdout
