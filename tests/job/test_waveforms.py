"""Starts from sampled waveforms, and measured responses."""

from pathlib import Path

import numpy as np
import pytest

import hpcqc
from helpers.support import JOBS, distance, qudit_job
from hpcqc.commands.exports.export import export
from hpcqc.model.pulse.splines import Pulse
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import MHZ
from hpcqc.search.verification.replay import replay
from hpcqc.simulation.objective import DiscreteObjective
from hpcqc.studies.calibration.counts import read_measurements

SAMPLED = {"instrument.rate_ghz": 2.4}
HELD = SAMPLED | {"pulse.shape": "samples"}
TIMES = np.arange(12) / 2.4
P = np.linspace(-3.25, 5, 12)
Q = np.linspace(2.5, -0.25, 12)
AMPLITUDE = np.abs(P + 1j * Q)
PHASE = np.angle(P + 1j * Q)
TURNS = PHASE / (2 * np.pi)


def start_from(source, changes=HELD):
    return qudit_job(changes | {"start.file": source}, duration=5).start()


def saved(save, name, **arrays):
    save(name, **arrays)
    return name


def table(header, *columns, separator=",", name="wave.csv"):
    """Write a table and return its name. A column that is None is left empty."""
    cells = ([""] * 12 if column is None else [f"{cell:.12g}" for cell in column] for column in columns)
    rows = map(separator.join, zip(*cells, strict=True))
    Path(name).write_text("\n".join([header, *rows]))
    return name


@pytest.mark.parametrize(
    ("solved", "rate", "started"),
    [({}, None, {}), ({}, 4, {}), ({}, 2.4, HELD), (HELD, None, HELD), (SAMPLED, None, SAMPLED)],
)
@pytest.mark.parametrize("duration", [120, 120.13])
def test_an_export_read_back_begins_within_twice_its_infidelity(solved, rate, started, duration):
    job = qudit_job(essential=4, duration=duration)
    figures = export(hpcqc.optimize(job.updated(solved)), "csv", Path("pulse.csv"), Ranks(), rate, force=True)
    job = job.updated(started | {"start.file": "pulse.csv"})
    if duration == 120 or started == solved:  # Otherwise the instrument has changed the duration.
        assert replay(job.problem, job.start(), Ranks()).infidelity <= 2 * figures["infidelity"]
    assert hpcqc.optimize(job).iterations <= 4


@pytest.mark.parametrize(
    "make",
    [
        lambda: table("", TIMES.round(3), P, Q, separator=" "),
        lambda: table("My pulse at 4.8 GHz\nTime (ns);I (MHz);Q (MHz)", TIMES, P, Q, separator=";"),
        lambda: table("q_ghz,time_us,p_ghz", Q / 1e3, TIMES / 1e3, P / 1e3),
        lambda: table("# t [s]  p [rad/s]  q [rad/s]", TIMES / 1e9, P * MHZ * 1e9, Q * MHZ * 1e9, separator=" "),
        lambda: table("time,real,imag\nµs,kHz,kHz", TIMES / 1e3, P * 1e3, Q * 1e3),
        lambda: table("# amplitudes in rad/ns", TIMES + 0.2, P * MHZ, Q * MHZ, separator="\t"),
        lambda: table("index,t,p,q", range(12), TIMES, P, Q),
        lambda: table("# pulse v2 by J. S. Smith; rate (GS/s): 2.4, frequency_ghz = 5\nt,p,q", TIMES, P, Q),
        lambda: table(",time_ns,Q0,I0,skip", range(12), TIMES, Q, P, TIMES),
        lambda: table("t,p,q,Remarks", TIMES, P, Q, P),
        lambda: table("Time Us,uy,ux", TIMES / 1e3, Q, P),
        lambda: table("tau,ch2,ch1", TIMES, Q, P),
        lambda: table("Run seven,,\n# t q p\n# on a Monday", TIMES, Q, P, separator=" "),
        lambda: table("time,I,Q\n[us],[GHz],[GHz]", TIMES / 1e3, P / 1e3, Q / 1e3),
        lambda: table("t;I;Q\n(µs);(rad/ns);(rad/ns)", TIMES / 1e3, P * MHZ, Q * MHZ, separator=";"),
        lambda: table("t,I,Q\nns,2pi MHz,2pi MHz", TIMES, P, Q),
        lambda: table("t,q,p\n-,-,-", TIMES, Q, P),
        lambda: table("t,,q,p", TIMES, None, Q, P),
        lambda: table("t;q;note;p;", TIMES, Q, None, P, None, separator=";"),
        lambda: table("run\tt\tq\t\tp", None, TIMES, Q, None, P, separator="\t"),
        lambda: table("time_ns,amp_mhz,phi_rad", TIMES, AMPLITUDE, PHASE),
        lambda: table("# t   Rabi frequency (GHz)   phase (turns)", TIMES, AMPLITUDE / 500, TURNS, separator=" "),
        lambda: table("t,Phase (°),Magnitude (GHz)", TIMES, np.degrees(PHASE), AMPLITUDE / 1e3),
        lambda: table("t,r,θ\nns,MHz,deg", TIMES, AMPLITUDE, np.degrees(PHASE)),
        lambda: table("# phases in degrees\nt,amp0,phase0", TIMES, AMPLITUDE, np.degrees(PHASE)),
        lambda: table("t,abs,phase/pi", TIMES, AMPLITUDE, 2 * TURNS),
        lambda: {"t": TIMES, "amplitude": AMPLITUDE, "phase_rad": PHASE, "gain": 2},
        lambda: saved(np.savez, "wave.npz", time_ns=TIMES, p_mhz=P, q_mhz=Q),
        lambda: saved(np.save, "wave.npy", arr=np.c_[TIMES, P, Q]),
        lambda: np.c_[TIMES, P, Q],
        lambda: {"t": TIMES, "p_ghz": P / 1e3, "q_ghz": Q / 1e3},
    ],
)
def test_a_waveform_is_read_however_it_is_labelled(make):
    assert distance(start_from(make()), MHZ * np.r_[P, Q]) < 2e-3


def test_decimal_commas_in_a_windows_file():
    text = Path(table("t;p;q", TIMES, P, Q, separator=";")).read_text().replace(".", ",").replace("\n", "\r\n")
    Path("wave.csv").write_text(text, encoding="utf-8-sig")
    assert distance(start_from("wave.csv"), MHZ * np.r_[P, Q]) < 1e-9


def stated_samples(source, columns):
    return qudit_job(HELD | {"start.file": source, "start.columns": columns}, duration=5).inputs["start"]["samples"][0]


@pytest.mark.parametrize("header", ["", "Zeit,Winkel,Marke,Betrag", "# in kHz\nt,a,b,p"])
def test_the_job_may_state_the_columns(header):
    source = table(header, TIMES / 1e3, PHASE, TIMES, AMPLITUDE / 1e3)
    assert distance(stated_samples(source, ["t_us", "phase_rad", "skip", "amp_ghz"]), MHZ * (P + 1j * Q)) < 1e-9


def test_stated_columns_that_the_header_contradicts_are_refused():
    with pytest.raises(InputError, match=r"`p_mhz`, and start\.columns says otherwise"):
        stated_samples(table("t,p_mhz,q_mhz", TIMES, P, Q), ["t", "p_ghz", "q_ghz"])
    with pytest.raises(InputError, match=r"has 3 columns, and start\.columns names 2"):
        stated_samples("wave.csv", ["t", "p"])


@pytest.mark.parametrize("jitter", [0.02, 0.45])
@pytest.mark.parametrize("is_curve", [False, True])
def test_uneven_times_are_honoured(jitter, is_curve):
    rows = np.r_[0, np.arange(1, 11) + jitter * np.sin(np.arange(1, 11) ** 2), 11]
    times = rows * (5 / 11 if is_curve else 5 / 12)
    fine = (np.arange(12 * 10**4) + 0.5) * 5 / (12 * 10**4)
    played = np.interp(fine, times, P) if is_curve else P[np.searchsorted(times, fine) - 1]
    start = start_from(table("t,p,q", times, P, 0 * Q))
    assert distance(start[:12], MHZ * played.reshape(12, -1).mean(axis=1)) < 1e-4
    splines = {"pulse.splines": 6, "pulse.carriers_ghz": [0]}
    evenly = start_from(np.c_[fine, played, 0 * fine][5::10], splines)
    assert distance(start_from("wave.csv", splines), evenly) < 2e-3


def test_an_experiment_of_uneven_steps_ends_with_its_row_of_zeros():
    job = qudit_job(SAMPLED | {"instrument.rate_ghz": 1})
    Path("counts.csv").write_text("waveform,repeats,shots,n0,n1\nw.csv,1,10,4,6\n")
    Path("w.csv").write_text("t,p,q\n0,5,0\n2,0,0\n5,0,5\n6,0,0")
    waveform = read_measurements(Path("counts.csv"), job).waveforms["w.csv"]
    assert waveform.period == 1
    assert distance(waveform.values[0], MHZ * np.array([5, 5, 0, 0, 0, 5j])) < 1e-12
    Path("w.csv").write_text("t,p,q\n0,5,0\n2,0,0\n5,0,5")
    with pytest.raises(InputError, match="how long its last row lasts"):
        read_measurements(Path("counts.csv"), job)


@pytest.mark.parametrize(
    "header", ['"time"   "drive p(t)"   "drive q(t)"', "time   drive p(t) (rotating)   drive q(t) (rotating)"]
)
def test_quandarys_drive_is_in_ghz_whatever_its_file_is_called(header):
    np.savetxt("best_control0.dat", [[time, 0.004, -0.002] for time in range(6)], header=header)
    assert distance(start_from("best_control0.dat"), MHZ * np.repeat([4, -2], 12)) < 1e-12


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: table("t,p,q", TIMES[[0, 2, 1, *range(3, 12)]], P, Q), "not in order: .* on line 4"),
        (lambda: table("", abs(P), Q), "has no column for the time"),
        (lambda: table("##TITLE= a shape", abs(P), Q), "has no column for the time"),
        (lambda: table("index,I,Q", range(12), P, Q), "has no columns for the time"),
        (lambda: table("t,p,q", TIMES / 1e9, P, Q), "wrong unit"),
        (lambda: table("t,p,q", TIMES, P * 1e6, Q), "wrong unit"),
        (lambda: table("t,p (V),q (V)", TIMES, P, Q), r"`p \(V\)` is no name .* start.columns"),
        (lambda: table("t (dt),p,q", TIMES, P, Q), r"`t \(dt\)` is no name"),
        (lambda: table("t,p,-q", TIMES, P, Q), "`-q` is no name"),
        (lambda: table("t,p (10 MHz),q (10 MHz)", TIMES, P, Q), "Number them from 0"),
        (lambda: table("t,Betrag,Winkel", TIMES, P, Q), "`Betrag` is no name"),
        (lambda: table("# t foo bar", TIMES, P, Q, separator=" "), "`foo` is no name"),
        (lambda: table("t,omega,delta", TIMES, P, Q), "`omega` is no name"),
        (lambda: table("t,p,q,detuning", TIMES, P, Q, P), "`detuning` is no name"),
        (lambda: table("t,p,q\nns,1/ns,1/ns", TIMES, P, Q), "`p 1/ns` is no name"),
        (lambda: {"t": TIMES, "p": P, "foo": Q}, "`foo` is no name"),
        (lambda: table("t,p,x", TIMES, P, Q), "`p` and `x` mean the same"),
        (lambda: table("t,p,phase_rad", TIMES, P, Q), "is no pair"),
        (lambda: table("t,amp,phi", TIMES, P, Q), "`phi` has no unit"),
        (lambda: table("t,p,q,flux", TIMES, P, Q, P), "has a flux"),
        (lambda: table("t,p,", TIMES, P, Q), "3 cells under 2 names"),
        (lambda: table("t,p,q", TIMES, P), "line 2: a cell is empty"),
        (lambda: table("freq_ghz,re,im", TIMES, P, Q), "against frequency"),
        (
            lambda: table("# Its amplitude and its phase", TIMES, P, Q),
            "above its numbers: `Its amplitude and its phase` is no name",
        ),
        (lambda: table("Unit: GHz\nt,p,q", TIMES, P, Q), "title has `ghz`"),
        (lambda: table("# in V\nt,p,q", TIMES, P, Q), "title has `v`"),
        (lambda: table("Zeit,B,A\n# a remark", TIMES, P, Q), "above its numbers"),
        (lambda: table("", TIMES, P), "needs the time, and p and q"),
        (lambda: table("t,p0,q0,p1,q1", TIMES, P, Q, P, Q), "has 5 columns"),
        (
            lambda: table("# coefficients in rad/ns, as [control][carrier][real, imaginary][spline]", [*P, *Q]),
            "other pulse.shape",
        ),
    ],
)
def test_a_bad_waveform_is_refused(make, words):
    with pytest.raises(InputError, match=words):
        start_from(make())


@pytest.mark.parametrize(
    ("header", "columns", "words"),
    [
        ("Time,h", [TIMES / 1e10, abs(Q)], "far less than a sample"),
        ("time_ns,re0,im1", [TIMES / 5, abs(P), Q], "is no pair"),
        ("sample,h", [range(12), abs(Q)], "no columns for the time"),
        ("t,h", [TIMES, abs(Q)], "may be a filter's taps.* instrument.columns"),
        ("", [TIMES / 5, 1 - np.exp(-TIMES)], "may be the response to a step"),
        ("Step", [TIMES / 5, abs(Q)], "has a title, but no header"),
        ("t,step,impulse", [TIMES / 5, abs(P), abs(Q)], "2 kinds of response"),
        ("t,step", [TIMES / 5, TIMES[::-1]], "no area"),
        ("freq_ghz,s21", [TIMES, abs(P)], "against frequency"),
        ("GHz,dB", [TIMES, abs(P)], "against frequency"),
        ("# Frequency response of the line", [TIMES, abs(P)], "against frequency"),
        ("offset,gain", [TIMES, abs(P)], "`offset` is no name"),
        ("t,h\n#DIV/0!,1", [TIMES / 5, abs(P)], "line 2"),
        ("t,h\n0,one", [1 + TIMES / 5, abs(P)], "line 2"),
        ("t,h_db", [TIMES, abs(P)], "`h_db` is no name"),
    ],
)
def test_a_bad_response_is_refused(header, columns, words):
    with pytest.raises(InputError, match=words):
        qudit_job(HELD | {"instrument.response": table(header, *columns)})


def test_a_responses_columns_go_by_their_names():
    source = table("index,time (ps),impulse1 (1/s),impulse0 (1/s)", range(12), 200 * TIMES, abs(Q), abs(P))
    job = hpcqc.Job.load(JOBS / "two-qubit-cnot.toml", SAMPLED | {"instrument.response": source})
    assert np.allclose(job.inputs["response"], np.c_[TIMES / 5, abs(P), abs(Q)])


@pytest.mark.parametrize("header", ["", "Impulse response\nt,h", "tau,h", "delay (ns),Impulse response", "t,h (V)"])
def test_a_response_is_read_however_it_is_labelled(header):
    job = qudit_job(HELD | {"instrument.response": table(header, TIMES / 5, abs(Q))})
    assert np.allclose(job.inputs["response"], np.c_[TIMES / 5, abs(Q)])


TAPS = np.r_[1, 0, 0.2j, np.zeros(3), -0.25, np.zeros(5)]
SETTLING = 1 - 0.6 * np.exp(-4 * TIMES)


def after_taps(times):
    return (times[:, None] >= TIMES) @ TAPS / TAPS.sum()


def after_settling(times):
    return np.interp(times, TIMES, SETTLING, left=0) / SETTLING[-1]


@pytest.mark.parametrize(
    ("make", "columns", "step"),
    [
        (lambda: table("time_ns,tap_re,tap_im", TIMES.round(3), TAPS.real, TAPS.imag), None, after_taps),
        (lambda: table("tap_re,sample,tap_im", TAPS.real, range(12), TAPS.imag), None, after_taps),
        (lambda: TAPS[:, None], "tap", after_taps),
        (lambda: table("Time (ns),Step response (V)", TIMES, 0.3 * SETTLING), None, after_settling),
        (lambda: table("Zeit,Kanal 1", TIMES / 1e9, SETTLING), ["time_s", "step"], after_settling),
    ],
)
def test_taps_and_a_step_response_filter_as_what_they_are(make, columns, step):
    changes = {"instrument.response": make(), "instrument.columns": columns, "optimizer.max_iterations": 1}
    hpcqc.optimize(qudit_job(HELD | changes, essential=2, gate="x", duration=20), "line.h5")
    result = hpcqc.Result.load("line.h5")
    times = (np.arange(480) + 0.5) / 24
    jumps = np.diff(result.samples[0], prepend=0)
    arrived = sum(jump * step(times - k / 2.4) for k, jump in enumerate(jumps))
    assert distance(result.received(times)[0], arrived) < 1e-9
    swept = DiscreteObjective(result.job.problem, Ranks()).terms(result.coefficients).discrete_infidelity
    assert swept == pytest.approx(replay(result.job.problem, result.coefficients, Ranks()).infidelity, abs=2e-3)


@pytest.mark.parametrize(
    ("header", "columns", "meant", "words"),
    [
        ("t,p", [P], P, "has no q for control 0"),
        ("t,amplitude", [P], P, "has no q for control 0"),
        ("", [P * MHZ, Q * MHZ], (P + 1j * Q) * MHZ, "looks like a wrong unit"),
    ],
)
def test_what_had_to_be_assumed_is_said(header, columns, meant, words, caplog):
    job = qudit_job(HELD | {"start.file": table(header, TIMES, *columns), "optimizer.max_iterations": 1}, duration=5)
    assert distance(job.start(), MHZ * np.r_[meant.real, meant.imag]) < 1e-9
    hpcqc.optimize(job, "out.h5")
    assert words in caplog.text
    assert np.array_equal(hpcqc.Result.load("out.h5").job.inputs["start"]["samples"], job.inputs["start"]["samples"])


def spin_job(changes, controls=2):
    """A model without units, whose controls are Hermitian."""
    paulis = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    tables = {
        "system.matrices": {"drift": np.diag([0, 2.0]), "controls": paulis[:controls]},
        "target.gate": "x",
        "target.duration_ns": 5,
        "pulse.max_amplitude": 6,
    }
    return hpcqc.Job.from_dict(tables | changes)


@pytest.mark.parametrize("controls", [1, 2, 3])
@pytest.mark.parametrize("name", ["", "p", "u", "control "])
def test_qutips_amplitudes_are_read_in_the_models_units(controls, name):
    amplitudes = np.array([P, Q, P[::-1]])[:controls]
    header = "\t".join(["time", *(f"{name}{k}" for k in range(controls))]) if name else ""
    np.savetxt("amps.txt", np.c_[TIMES, amplitudes.T], delimiter="\t", fmt="%14.6g", header=header)  # as save_amps does
    for source in ("amps.txt", np.c_[TIMES, amplitudes.T], {"tlist": TIMES, "amps": amplitudes.T}):
        start = spin_job(HELD | {"start.file": source}, controls).start().reshape(controls, 2, -1)
        assert distance(start[:, 0], amplitudes) < 1e-4


def test_splines_are_fitted_to_a_hermitian_controls_p_alone():
    times = np.linspace(0, 5, 101)
    wave = np.sin(times * np.pi / 5) * np.cos(2 * times + 0.3)
    job = spin_job({"start.file": np.c_[times, wave], "pulse.carriers_ghz": [1 / np.pi], "pulse.splines": 6}, 1)
    assert np.abs(Pulse(job.problem.basis, job.start())(times)[0].real - wave).max() < 0.03


@pytest.mark.parametrize("form", ["csv", "npz"])
def test_an_export_of_a_job_without_units_reads_back(form):
    result = hpcqc.optimize(spin_job(HELD))
    export(result, form, Path("out"), Ranks())
    assert distance(spin_job(HELD | {"start.file": "out"}).start(), result.coefficients) < 1e-12
