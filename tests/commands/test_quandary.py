"""Quandary's files, in and out."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import hpcqc
from helpers.support import JOBS, PAPER_MODEL, distance, qudit_job
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import GHZ
from hpcqc.runtime.version import __version__
from hpcqc.search.verification.replay import replay

OUT = Path("out")


def contents():
    return {path.name: path.read_bytes() for path in OUT.iterdir()}


def exported(result, **options):
    return {Path(name).name for name in hpcqc.export(result, "quandary", OUT, **options)["files"]}


@pytest.fixture(scope="module")
def quandary(tmp_path_factory):
    """An export's folder and its result, in the model that Quandary has keys for."""
    folder = tmp_path_factory.mktemp("quandary")
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "two-qubit-cnot.toml", PAPER_MODEL))
    hpcqc.export(result, "quandary", folder)
    return folder, result


def test_quandarys_control_files_give_the_pulse_back(quandary):
    folder, result = quandary
    job = result.job.updated({"start.file": folder / "control0.dat"})
    assert replay(job.problem, job.start(), Ranks()).infidelity == pytest.approx(result.infidelity, rel=0.01)


def test_a_transmon_is_not_passed_off_as_quandarys_oscillator(caplog):
    result = hpcqc.optimize(qudit_job(dict.fromkeys(PAPER_MODEL), essential=2, gate="x"))
    assert exported(result) == {"params.dat", "control0.dat", "config.cfg", "config.toml"}
    assert b"selfkerr" not in contents()["config.cfg"] + contents()["config.toml"]
    assert "lack the system and the target" in caplog.text


def test_the_laboratory_column_drives_the_gate(swap3_path):
    hpcqc.export(hpcqc.Result.load(swap3_path), "quandary", "out")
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
    job = hpcqc.Job.from_dict(tables | PAPER_MODEL)
    assert replay(job.problem, job.start(), Ranks()).infidelity == pytest.approx(result.infidelity, abs=1e-9)


def test_the_toml_states_the_same_problem(quandary):
    folder, result = quandary
    tables = tomllib.loads((folder / "config.toml").read_text())
    system, control = tables["system"], tables["control"]
    assert control["zero_boundary_condition"] is False
    assert system["ntime"] * system["dt"] == pytest.approx(system["total_time"])
    job = hpcqc.Job.from_dict(
        PAPER_MODEL
        | {
            "system.essential": system["nessential"],
            "system.guard": np.subtract(system["nlevels"], system["nessential"]),
            "system.frequency_ghz": system["transition_frequency"],
            "system.self_kerr_ghz": system["selfkerr"],
            "system.rotation_ghz": system["rotation_frequency"],
            "system.cross_kerr_ghz": [[*pair["subsystem"], pair["value"]] for pair in system["crosskerr_coupling"]],
            "target.file": folder / tables["optimization"]["target"]["filename"],
            "target.duration_ns": system["total_time"],
            "pulse.splines": control["parameterization"]["num"],
            "pulse.carriers_ghz": [entry["value"] for entry in control["carrier_frequency"]],
            "pulse.max_amplitude_mhz": [1e3 * bound for bound in control["amplitude_bound"]],
            "start.file": folder / control["initialization"]["filename"],
        }
    )
    assert replay(job.problem, job.start(), Ranks()).infidelity == pytest.approx(result.infidelity, abs=1e-9)


@pytest.mark.parametrize("name", ["control0.dat", "control1.dat", "config.cfg", "config.toml"])
def test_the_files_name_their_release(name, quandary):
    assert f"hpcqc {__version__}" in (quandary[0] / name).read_text().partition("\n")[0]


ROTATING = '"time"         "p(t) (rotating)"          "q(t) (rotating)"'


@pytest.mark.parametrize(
    ("name", "header"), [("control{}.dat", ROTATING), ("control{}.dat", ""), ("control{}_pulse1.dat", ROTATING)]
)
def test_control_files_without_the_laboratory_drive(name, header, quandary):
    folder, result = quandary
    for control in (0, 1):
        np.savetxt(name.format(control), np.loadtxt(folder / f"control{control}.dat")[::50, :3], header=header)
    job = result.job.updated({"start.file": name.format(0)})
    assert replay(job.problem, job.start(), Ranks()).infidelity < 2 * result.infidelity


@pytest.mark.parametrize(("header", "unit"), [(ROTATING, 1), ("t p_mhz q_mhz", 1e3), ("amplitudes in MHz", 1e3)])
def test_a_control_file_is_in_ghz_unless_it_says_otherwise(header, unit):
    np.savetxt("control0.dat", [[time, 0.004 * unit, -0.002 * unit] for time in range(6)], header=header)
    job = qudit_job({"instrument.rate_ghz": 2, "pulse.shape": "samples", "start.file": "control0.dat"}, duration=5)
    assert distance(job.start(), GHZ * np.repeat([0.004, -0.002], 10)) < 1e-12


def test_a_renamed_control_file_is_not_taken_for_those_beside_it(quandary):
    shutil.copytree(quandary[0], OUT)
    with pytest.raises(InputError, match="file of one control"):
        quandary[1].job.updated({"start.file": shutil.copy(OUT / "control0.dat", OUT / "best.dat")})


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("name", ["config.cfg", "config.toml", "gate.dat", "initial.dat", "target.dat"])
def test_a_users_file_is_never_replaced(name, overwrite, swap3_path, caplog):
    is_state = name in ("initial.dat", "target.dat")
    transfer = {"target.initial_state": 0, "target.final_state": 1}
    result = hpcqc.optimize(qudit_job(transfer)) if is_state else hpcqc.Result.load(swap3_path)
    OUT.mkdir()
    (OUT / name).write_text("mine\n")
    written = exported(result, overwrite=overwrite)
    ours = name.replace(".", ".hpcqc.")
    assert contents().keys() - written == {name}
    assert ours in written
    assert ours in caplog.text
    if not name.startswith("config"):
        assert all(ours.encode() in contents()[f"config.{end}"] for end in ("cfg", "toml"))
    assert exported(result, overwrite=True) == written
    assert contents()[name] == b"mine\n"


def test_our_files_are_replaced_until_the_user_edits_them(quandary, swap3_path):
    exported(hpcqc.Result.load(swap3_path))
    edited = contents()["config.cfg"].replace(b"simulation", b"optimization")
    (OUT / "config.cfg").write_bytes(edited)
    exported(quandary[1], overwrite=True)
    fresh = {path.name: path.read_bytes() for path in quandary[0].iterdir()}
    assert contents().keys() - fresh.keys() == {"config.hpcqc.cfg"}
    assert {name: contents()[name] for name in fresh} == fresh | {"config.cfg": edited}
