"""Noise with a spectrum, against the mean over sampled noise."""

from pathlib import Path

import numpy as np
import pytest

import hpcqc
from helpers.support import JOBS, hpcqc_command, qudit_job
from hpcqc.runtime.errors import InputError


def sampled_mean(result, operator, low, high, density, gain=False, draws=3000, steps=400):
    """Return what noise adds to the infidelity of one qudit's x gate, as a mean over draws of it.

    `operator` is in rad/ns for each unit of the noise. With `gain`, the noise multiplies the drive instead.
    """
    generator = np.random.default_rng(0)
    a = np.diag(np.arange(1, len(operator)) ** 0.5, 1)
    step = result.pulse.basis.duration / steps
    times = (np.arange(steps) + 0.5) * step
    edges = np.geomspace(low, high, 301)
    tones = np.sqrt(edges[1:] * edges[:-1])
    waves = np.sqrt(density(tones) * np.diff(edges))[:, None] * np.exp(2e-9j * np.pi * np.outer(tones, times))
    # Draws with the exact covariance, so that few are needed.
    modes, sizes, _ = np.linalg.svd(np.vstack([waves.real, waves.imag]).T, full_matrices=False)
    weights = np.linalg.qr(generator.normal(size=(draws, len(sizes))))[0] * draws**0.5
    noise = np.vstack([np.zeros(steps), weights * sizes @ modes.T])
    states = np.tile(np.eye(len(a), 2, dtype=complex), (len(noise), 1, 1))
    for drive, values in zip(result.received(times)[0], noise.T, strict=True):
        control = drive * a + np.conj(drive) * a.T
        energies, vectors = np.linalg.eigh(control - np.pi * 0.22 * a.T @ a.T @ a @ a)
        half = vectors * np.exp(-0.5j * step * energies) @ vectors.conj().T
        energies, vectors = np.linalg.eigh(control if gain else operator)
        kicks = np.exp(-1j * step * np.outer(values, energies))[..., None]
        states = half @ vectors @ (kicks * (vectors.conj().T @ half @ states))
    infidelities = 1 - abs(states[:, 0, 1] + states[:, 1, 0]) ** 2 / 4
    return infidelities[1:].mean() - infidelities[0]


def test_a_qubits_x_gate_under_pink_noise_is_predicted_and_made_five_times_better():
    job = hpcqc.Job.load(JOBS / "noisy-x.toml")
    (noise,) = job.settings.noise
    ordinary = hpcqc.optimize(job.updated({"noise": None}))
    protected = hpcqc.optimize(job)
    operator = 2e-9 * np.pi * np.diag([0, 1, 2])
    means = [
        sampled_mean(result, operator, noise.low_hz, noise.high_hz, lambda f: noise.one_over_f**2 / f)
        for result in (ordinary, protected)
    ]
    predicted = hpcqc.assess(ordinary, {"noise": [noise.model_dump()]}).summary(), protected.summary()
    assert [figures["noise_infidelity"] for figures in predicted] == pytest.approx(means, rel=0.05)
    assert protected.status == "met"
    assert means[0] > 5 * means[1]
    assert protected.infidelity == pytest.approx(protected.score.swept_infidelity + means[1], rel=0.05)


@pytest.mark.parametrize("on", ["amplitude", "operator"])
def test_a_spectrum_from_a_file_is_predicted_where_it_reaches_the_leakage_transition(on):
    Path("psd.csv").write_text("frequency (Hz);PSD (1/Hz)\n1e5;1e-11\n1e9;1e-13\n")
    result = hpcqc.optimize(qudit_job({"system.more_levels": False}, essential=2, gate="x", duration=20))
    a = np.diag([1, 2**0.5], 1)
    operator = 0.2 * (a + a.T)
    table = {"spectrum": "psd.csv", **({"on": on} if on == "amplitude" else {"operator": operator})}
    mean = sampled_mean(result, operator, 1e5, 1e9, lambda f: 1e-11 * (f / 1e5) ** -0.5, gain=on == "amplitude")
    assert hpcqc.assess(result, {"noise": [table]}).summary()["noise_infidelity"] == pytest.approx(mean, rel=0.05)


@pytest.mark.parametrize(
    ("header", "columns", "per_hz", "written"),
    [
        ("# Qubit at 4.8 GHz, RBW in kHz\nf_hz,psd_hz2_per_hz", None, 1, lambda s: s),
        ("f (MHz),S(f) [kHz²/Hz]", None, 1e-6, lambda s: s / 1e6),
        ("Frequency,Noise\nkHz,Hz/sqrt(Hz)", None, 1e-3, np.sqrt),
        ("f_khz,psd\nkHz,Hz^2/Hz", None, 1e-3, lambda s: s),
        ("freq,ASD (kHz/√Hz)", None, 1, lambda s: np.sqrt(s) / 1e3),
        ("ω (rad/ns),Two-sided PSD", None, 2e-9 * np.pi, lambda s: s / 2),
        ("Unit,MHz\nPoints,2", "f_mhz,asd", 1e-6, np.sqrt),
    ],
)
def test_a_spectrum_is_in_the_units_that_it_names(header, columns, per_hz, written):
    spectrum = np.array([[1e3, 4e4], [1e6, 25]])
    np.savetxt(
        "psd.csv",
        np.c_[per_hz * spectrum[:, 0], written(spectrum[:, 1])],
        "%.17g",
        ",",
        header=header,
        comments="",
        encoding="utf-8",
    )
    job = qudit_job({"noise": [{"on": "frequency", "spectrum": "psd.csv", "columns": columns}]})
    assert job.inputs["noise0_spectrum"] == pytest.approx(spectrum, rel=1e-12)


def test_white_frequency_noise_is_pure_dephasing():
    result = hpcqc.optimize(qudit_job(essential=2, gate="x", duration=30))
    white = hpcqc.assess(result, {"noise.on": "frequency", "noise.spectrum": [[0, 1e3], [1e11, 1e3]]}).summary()
    dephased = hpcqc.assess(result, {"system.t2_us": 1e6 / (np.pi**2 * 1e3)}).infidelity
    assert white["noise_infidelity"] == pytest.approx(dephased - result.infidelity, rel=0.02)


def test_a_goal_that_the_noise_forbids_is_missed_and_any_table_can_be_set():
    changes = ("--set=target.max_infidelity=1e-7", "--set=optimizer.max_iterations=30", "--set=noise.0.low_hz=10")
    figures = hpcqc_command("optimize", JOBS / "noisy-x.toml", *changes, "--json").figures(status=3)
    assert figures["infidelity"] > figures["noise_infidelity"] > 1e-7
    assert hpcqc.Result.load("noisy-x.h5").request.settings.noise[0].low_hz == 10


@pytest.mark.parametrize(
    ("table", "text", "words"),
    [
        ({"on": "frequency"}, "", "noise.0: it has no spectrum"),
        ({"spectrum": "psd.csv"}, "", "acts on nothing"),
        ({"on": "frequency", "one_over_f": 1e4, "low_hz": 10, "high_hz": 1}, "", "a higher high_hz"),
        ({"on": "frequency", "qudit": 1, "spectrum": "psd.csv"}, "1,1\n2,1", "no qudit 1"),
        ({"on": "frequency", "spectrum": "psd.csv"}, "f,L (dBc/Hz)\n1,1\n2,1", r"`L \(dBc/Hz\)` .* noise.0.columns"),
        ({"on": "amplitude", "spectrum": "psd.csv"}, "f,S (Hz^2/Hz)\n1,1\n2,1", "is no name"),
        ({"on": "frequency", "spectrum": "psd.csv"}, "f (1/s),S\n1,1\n2,1", "is no name"),
        ({"on": "frequency", "spectrum": "psd.csv"}, "f (mHz),S\n1,1\n2,1", "millihertz"),
        ({"on": "frequency", "spectrum": "psd.csv"}, "f,frequency noise\n1,1\n2,1", "has no unit"),
        ({"on": "frequency", "spectrum": "psd.csv"}, "f,S (Φ0²/Hz)\n1,1\n2,1", 'on = "flux"'),
        ({"on": "frequency", "spectrum": "psd.csv"}, "# Unit: kHz\nf,psd\n1,1\n2,1", "title has `khz`"),
        ({"on": "frequency", "spectrum": "psd.csv"}, "Unit;kHz\nPoints;2\n1;1\n2;1", "`Points` is no name"),
        ({"on": "frequency", "spectrum": "psd.csv"}, "# Double-sided\nf_hz,psd_hz2_per_hz\n1,1\n2,1", "Double-sided"),
        ({"on": "frequency", "spectrum": "psd.csv"}, "1,-80\n2,-90", "decibels"),
        ({"on": "frequency", "spectrum": "psd.csv"}, "-1,1\n2,1", "one-sided"),
        ({"on": "frequency", "spectra": "psd.csv"}, "", "Did you mean spectrum"),
        ({"operator": np.eye(4, k=1), "spectrum": "psd.csv"}, "1,1\n2,1", "not Hermitian"),
    ],
)
def test_bad_noise_is_refused(table, text, words):
    Path("psd.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        qudit_job({"noise": [table]})


@pytest.mark.parametrize("loss", [{}, {"noise": None, "system.t1_us": 20, "system.t2_us": 15}], ids=["noise", "decay"])
def test_newton_steps_leave_a_pulse_alone_once_its_loss_dwarfs_its_error(loss):
    """They know nothing of the loss, and would undo what the optimiser has done about it."""
    job = hpcqc.Job.load(JOBS / "noisy-x.toml", loss | {"optimizer.max_iterations": 25, "target.max_infidelity": None})
    history = hpcqc.optimize(job).record.history
    assert any(row.newton for row in history)
    assert all(row.discrete_infidelity > 1e-9 for row in history if row.newton)
