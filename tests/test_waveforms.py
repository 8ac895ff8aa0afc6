"""Starts from sampled waveforms, and Quandary's files."""

from pathlib import Path

import numpy as np
import pytest
from support import JOBS, distance, qudit_job

import hpcqc
from hpcqc.cluster.ranks import Ranks
from hpcqc.errors import InputError
from hpcqc.objective.replays import replay
from hpcqc.output.export import export
from hpcqc.units import GHZ, MHZ

SAMPLED = {"instrument.rate_ghz": 2.4}
HELD = SAMPLED | {"pulse.shape": "samples"}
TIMES, P, Q = np.arange(12) / 2.4, np.linspace(-3.25, 5, 12), np.linspace(2.5, -0.25, 12)


def start_from(source, changes=HELD):
    return qudit_job(changes | {"start.file": source}, duration=5).start()


def table(header, *columns, separator=",", name="wave.csv"):
    rows = (separator.join(f"{cell:.12g}" for cell in row) for row in zip(*columns, strict=True))
    Path(name).write_text("\n".join([header, *rows]))
    return name


@pytest.mark.parametrize(
    ("solved", "rate", "started"),
    [({}, None, {}), ({}, 4, {}), ({}, 2.4, HELD), (HELD, None, HELD), (SAMPLED, None, SAMPLED)],
)
@pytest.mark.parametrize("duration", [120, 120.13])
def test_an_export_read_back_begins_within_twice_its_infidelity(solved, rate, started, duration):
    job = qudit_job(essential=4, duration=duration)
    figures = export(hpcqc.optimize(job.updated(solved)), "csv", Path("pulse.csv"), Ranks(), rate)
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
        lambda: table(",time_ns,q0_Q,q0_I,marker", range(12), TIMES, Q, P, TIMES),
        lambda: table("t,p,q,Remarks", TIMES, P, Q, P),
        lambda: np.savez("wave.npz", time_ns=TIMES, p_mhz=P, q_mhz=Q) or "wave.npz",
        lambda: np.save("wave.npy", np.c_[TIMES, P, Q]) or "wave.npy",
        lambda: np.c_[TIMES, P, Q],
        lambda: {"t": TIMES, "p_ghz": P / 1e3, "q_ghz": Q / 1e3},
    ],
)
def test_a_waveform_is_read_however_it_is_labelled(make):
    assert distance(start_from(make()), MHZ * np.r_[P, Q]) < 2e-3


def test_decimal_commas_in_utf_16():
    text = Path(table("t;p;q", TIMES, P, Q, separator=";")).read_text().replace(".", ",").replace("\n", "\r\n")
    Path("wave.csv").write_text(text, encoding="utf-16")
    assert distance(start_from("wave.csv"), MHZ * np.r_[P, Q]) < 1e-9


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: table("t,p,q", np.r_[TIMES[:5], TIMES[5:] + 0.4], P, Q), "line 7: the times are uneven"),
        (lambda: table("", TIMES[[0, 2, 1, *range(3, 12)]], P, Q), "line 4: the times are not in order"),
        (lambda: table("t,p,q", TIMES / 1e9, P, Q), "wrong unit"),
        (lambda: table("t,p,q", TIMES, P * 1e6, Q), "wrong unit"),
        (lambda: table("t,p (V),q (V)", TIMES, P, Q), "no unit that is known"),
        (lambda: table("t (dt),p,q", TIMES, P, Q), "no unit that is known"),
        (lambda: table("sample,I,Q", range(12), P, Q), "no column of times"),
        (lambda: table("time_ns,amplitude_mhz,phase_rad", TIMES, P, Q), "has a phase"),
        (lambda: table("t,p,q", TIMES, P), "which no header names"),
        (lambda: table("", TIMES, P), "needs 24"),
        (
            lambda: table("# coefficients in rad/ns, as [control][carrier][real, imaginary][spline]", [*P, *Q]),
            "other pulse.shape",
        ),
        (lambda: table("t,p0,q0,p1,q1", TIMES, P, Q, P, Q), "2 columns for p"),
        (lambda: table("# in GHz or MHz", TIMES, P, Q), "names both"),
    ],
)
def test_a_bad_waveform_is_refused(make, words):
    with pytest.raises(InputError, match=words):
        start_from(make())


@pytest.fixture(scope="module")
def quandary(tmp_path_factory):
    folder, result = tmp_path_factory.mktemp("quandary"), hpcqc.optimize(hpcqc.Job.load(JOBS / "two-qubit-cnot.toml"))
    export(result, "quandary", folder, Ranks())
    return folder, result


def test_quandarys_control_files_give_the_pulse_back(quandary):
    folder, result = quandary
    job = result.job.updated({"start.file": folder / "control0.dat"})
    assert replay(job.problem, job.start(), Ranks()).infidelity == pytest.approx(result.infidelity, rel=0.01)


def test_the_laboratory_column_drives_the_gate(swap3_path):
    export(hpcqc.Result.load(swap3_path), "quandary", Path("out"), Ranks())
    times, *_, drive = np.loadtxt("out/control0.dat").T
    n, a = np.arange(5), np.diag(np.sqrt(np.arange(1, 5)), 1)
    energies, state = GHZ * (4.8 * n - 0.11 * n * (n - 1)), np.eye(5)
    values, vectors = np.linalg.eigh(a + a.T)
    for time, area in zip(times, GHZ * drive * np.r_[0.5, np.ones(len(times) - 2), 0.5] * times[1], strict=True):
        turned = np.exp(1j * energies * time)[:, None] * vectors
        state = turned @ (np.exp(-1j * area * values)[:, None] * (turned.conj().T @ state))
    state = np.exp(1j * (GHZ * 4.8 * n - energies) * 140)[:, None] * state
    assert 1 - abs(np.trace(state[[3, 1, 2, 0], :4])) ** 2 / 16 < 5e-5


def test_quandarys_configuration_states_the_same_problem(quandary):
    folder, result = quandary
    lines = (line.split(" = ") for line in (folder / "config.cfg").read_text().splitlines() if line[0] != "#")
    keys = {key: value.split(", ") for key, value in lines}
    assert keys["control_enforceBC"] == ["false"]

    def numbers(key, kind=float):
        return list(map(kind, keys[key]))

    essential = numbers("nessential", int)
    tables = {
        "system.essential": essential,
        "system.guard": np.subtract(numbers("nlevels", int), essential),
        "system.frequency_ghz": numbers("transfreq"),
        "system.self_kerr_ghz": numbers("selfkerr"),
        "system.rotation_ghz": numbers("rotfreq"),
        "system.cross_kerr_ghz": [[0, 1, *numbers("crosskerr")]],
        "target.file": folder / keys["optim_target"][2],
        "target.duration_ns": numbers("ntime")[0] * numbers("dt")[0],
        "pulse.splines": int(keys["control_segments1"][1]),
        "pulse.carriers_ghz": [numbers(f"carrier_frequency{k}") for k in (0, 1)],
        "pulse.max_coefficient_mhz": [
            1e3 * numbers(f"control_bounds{k}")[0] / len(keys[f"carrier_frequency{k}"]) / 2**0.5 for k in (0, 1)
        ],
        "start.file": folder / keys["control_initialization0"][1],
    }
    job = hpcqc.Job.from_dict(tables)
    assert replay(job.problem, job.start(), Ranks()).infidelity == pytest.approx(result.infidelity, abs=1e-9)


@pytest.mark.parametrize(
    ("header", "columns", "words"),
    [
        ("Time,Ampl", [TIMES / 1e10, abs(P)], "far less than a sample"),
        ("time_ns,re,im", [TIMES / 5, abs(P), Q], "is complex"),
        ("sample,tap", [range(12), abs(P)], "no column of times"),
    ],
)
def test_a_bad_response_is_refused(header, columns, words):
    with pytest.raises(InputError, match=words):
        qudit_job(HELD | {"instrument.response": table(header, *columns)})


def test_a_responses_columns_go_by_their_names():
    source = table("index,time (ps),h1 (1/s),h0 (1/s)", range(12), 200 * TIMES, abs(Q), abs(P))
    job = hpcqc.Job.load(JOBS / "two-qubit-cnot.toml", SAMPLED | {"instrument.response": source})
    assert np.allclose(job.inputs["response"], np.c_[TIMES / 5, abs(P), abs(Q)])
