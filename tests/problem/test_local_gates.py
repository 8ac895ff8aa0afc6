"""Gates on some qudits or levels, rotations and "ghz", against matrices that are built here state by state."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from scipy.linalg import block_diag, expm
from scipy.stats import unitary_group

import hpcqc
from helpers.support import KERR, distance, qudit_job
from hpcqc.studies.campaign.cases import Campaign
from oracles import laboratory

SIZES = (2, 3, 2, 2)
X, CNOT = np.eye(2)[::-1], np.eye(4)[[0, 1, 3, 2]]
RANDOM = {size: unitary_group.rvs(size, random_state=size) for size in (2, 6, 12)}
PAULIS = {"rx": X, "ry": np.array([[0, -1j], [1j, 0]]), "rz": np.diag([1, -1])}
LAYER = [{"gate": "x", "on": [2]}, {"file": RANDOM[6], "on": [3, 1]}]


def tables(sizes=SIZES, **target):
    system = {"essential": list(sizes), "guard": 0, "frequency_ghz": [5, 5.1, 4.9, 5.2][: len(sizes)]}
    return {
        "system": system | {"self_kerr_ghz": 0.3} | KERR,
        "target": {"duration_ns": 30, **target},
        "pulse": {"max_amplitude_mhz": 40},
    }


def job_of(sizes=SIZES, **target):
    return hpcqc.Job.from_dict(tables(sizes, **target))


def rotation(name, degrees):
    return expm(-0.5j * np.radians(degrees) * PAULIS[name])


def on(gate, *qudits, sizes=SIZES):
    states = list(np.ndindex(sizes))
    local_states = list(np.ndindex(*(sizes[k] for k in qudits)))
    matrix = np.zeros((len(states), len(states)), complex)
    for (row, after), (column, before) in itertools.product(enumerate(states), repeat=2):
        if all(after[k] == before[k] for k in range(len(sizes)) if k not in qudits):
            local_row = local_states.index(tuple(after[k] for k in qudits))
            local_column = local_states.index(tuple(before[k] for k in qudits))
            matrix[row, column] = gate[local_row, local_column]
    return matrix


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, on(X, 2) @ on(RANDOM[6], 3, 1)),
        ({"gate": "cnot", "on": [3, 0]}, on(CNOT, 3, 0)),
        ({"file": RANDOM[12], "on": [3, 0, 1]}, on(RANDOM[12], 3, 0, 1)),
        ({"gates": [{"GATE": "X", "On": 0}]}, on(X, 0)),
        ({"gates.0.gate": RANDOM[2]}, on(RANDOM[2], 2) @ on(RANDOM[6], 3, 1)),
        ({"gates.1.gate": "cnot", "gates.1.on": [0, 3]}, on(X, 2) @ on(CNOT, 0, 3)),
        ({"gates.2": {"gate": "x", "on": [0]}}, on(X, 0) @ on(X, 2) @ on(RANDOM[6], 3, 1)),
        ({"gate": "identity"}, np.eye(24)),
        *(({"gate": name, "angle_deg": -400, "on": 3}, on(rotation(name, -400), 3)) for name in PAULIS),
        ({"gates.0.gate": "RZ", "gates.0.angle_deg": 30}, on(rotation("rz", 30), 2) @ on(RANDOM[6], 3, 1)),
        ({"gate": "ry", "angle_deg": 70, "on": 1, "levels": [1, 2]}, on(block_diag(1, rotation("ry", 70)), 1)),
        ({"gate": "ry", "angle_deg": 70, "on": 1, "levels": [2, 1]}, on(block_diag(1, rotation("ry", -70)), 1)),
        ({"file": RANDOM[2], "on": 1, "levels": [0, 1]}, on(block_diag(RANDOM[2], 1), 1)),
        ({"gates.1": {"gate": "x", "on": 1, "levels": [0, 2]}}, on(X, 2) @ on(np.eye(3)[::-1], 1)),
    ],
)
def test_each_gate_acts_on_its_qudits_in_their_order_and_an_override_displaces_its_rivals(changes, expected):
    job = job_of(gates=LAYER).updated({"target": changes})
    restored = hpcqc.Job.restore(job.request_toml(), job.inputs, job.name, job.derived).as_given({})
    assert distance(job.problem.target.final, expected) < 1e-14
    assert distance(restored.problem.target.final, expected) < 1e-14


def test_on_stays_with_another_gate_and_goes_with_the_last():
    job = job_of(gate="cz", on=[2, 0])
    assert distance(job.updated({"target.file": CNOT}).problem.target.final, on(CNOT, 2, 0)) < 1e-14
    for changes in ({"gates": LAYER}, {"initial_state": 0, "final_state": 1}):
        assert job.updated({"target": changes}).settings.target.on is None


def test_an_angle_goes_with_its_rotation_and_levels_with_the_last_gate():
    job = job_of((3,), gate="rx", angle_deg=90, levels=[1, 2])
    assert job.updated({"target.gate": "ry"}).settings.target.angle_deg == 90
    for changes in ({"gate": "x"}, {"file": X}):
        assert distance(job.updated({"target": changes}).problem.target.final, block_diag(1, X)) < 1e-14
    assert job.updated({"target": {"initial_state": 0, "final_state": 1}}).settings.target.levels is None
    assert job.notes == ()
    assert "looks like radians. If it is, write 90" in job.updated({"target.angle_deg": 1.57}).notes[0]


def test_a_rotation_on_two_levels_is_met_in_an_independent_simulation():
    result = hpcqc.optimize(qudit_job({"target.gate": "rx", "target.angle_deg": 90, "target.levels": [1, 2]}))
    assert result.status == "met"
    assert laboratory.infidelities(result, block_diag(1, rotation("rx", 90)), more=3)[0] <= 1e-4


def test_x_on_several_qudits_is_noted_to_be_no_layer():
    assert any("its own entry" in note for note in job_of(gate="x", on=[0, 2]).notes)
    assert not any("its own entry" in note for note in job_of(gates=LAYER).notes)


def test_ghz():
    for sizes, places in (((2, 2, 2), [0, 7]), ((3, 3), [0, 4, 8]), ((3, 2), [0, 3])):
        state = job_of(sizes, initial_state=0, final_state="GHZ").problem.target.final[:, 0]
        assert distance(state, np.isin(np.arange(len(state)), places) / np.sqrt(len(places))) < 1e-15
    Path("ghz").write_text("0 1 0 0")
    assert job_of((2, 2), initial_state=0, final_state="ghz").problem.target.final[1, 0] == 1


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ({"gate": "cnot", "on": [2, 2]}, "target.on: qudit 2 is listed twice"),
        ({"gate": "x", "on": [4]}, "target.on: there is no qudit 4. The system has 4"),
        ({"gate": "x", "on": [-1]}, "target.on: -1 is not allowed"),
        ({"gate": "x", "on": []}, "target.on: .* at least one value"),
        ({"gate": "cnot"}, "name its qudits in target.on"),
        ({"gate": "cnot", "on": [0, 1]}, r"needs 4 essential states, and on = \[0, 1\] has 2 × 3"),
        ({"file": CNOT, "on": [1]}, r"target.file: .* With on = \[1\], the gate is 3 × 3"),
        ({"gate": "perfect_entangler", "on": [0, 2]}, "just two qubits"),
        ({"initial_state": 0, "final_state": 1, "on": [0]}, "on and initial_state exclude"),
        ({"gates": LAYER, "on": [0]}, "gates and on exclude"),
        ({"gates": [*LAYER, {"gate": "z", "on": [1]}]}, "gates.2.on: qudit 1 has a gate already, in target.gates.1"),
        ({"gates": [{"gate": "x"}]}, "target.gates.0: on is missing"),
        ({"gates": [{"on": [0]}]}, "target.gates.0: gate or file is missing"),
        ({"gates": [{"gate": "x", "on": [0.5]}]}, "target.gates.0.on: 0.5 is not allowed"),
        ({"gates": [{"gate": "x", "onn": [0]}]}, "target.gates.onn: unknown key. Did you mean on?"),
        ({"gates": [{"file": 2 * X, "on": [0]}]}, "target.gates.0.file: the gate is not unitary"),
        ({"gates": ["x", "x"]}, "target.gates.0: this is a table"),
        ({"gate": "rx", "on": 0}, "target: angle_deg is missing"),
        ({"gates": [{"gate": "x", "on": 0, "angle_deg": 90}]}, "target.gates.0: angle_deg goes only with"),
        ({"gates": LAYER, "angle_deg": 90}, "angle_deg goes only with"),
        ({"gate": "rx", "on": 0, "angle_deg": np.nan}, "target.angle_deg: .* a finite number"),
        ({"gate": "rx", "on": 1, "angle_deg": 90}, r"needs 2 essential states, .* as in levels = \[0, 1\]"),
        ({"gate": "x", "levels": [0, 1]}, "target.levels: .* Name that qudit in target.on"),
        ({"gate": "x", "on": 0, "levels": [1, 2]}, "level 2 is not among the qudit's 2 essential"),
        ({"gate": "x", "on": 1, "levels": [1, 1]}, "not two different levels"),
        ({"gate": "x", "on": 1, "levels": [0, 1, 2]}, "not two different levels"),
        ({"gate": "cnot", "on": 1, "levels": [0, 1]}, "levels is for a one-qubit gate"),
        ({"file": np.eye(3), "on": 1, "levels": [0, 1]}, r"With levels = \[0, 1\], the gate is 2 × 2"),
        ({"gates": LAYER, "levels": [0, 1]}, "gates and levels exclude"),
        ({"gates": "x"}, "target.gates: this is a list of tables"),
        ({"sizes": [4], "initial_state": 0, "final_state": "ghz"}, 'final_state: "ghz" needs two qudits'),
    ],
)
def test_bad_input(target, message):
    with pytest.raises(ValueError, match=message):
        job_of(**target)


def test_a_campaign_varies_the_gates_and_finds_their_files_beside_it():
    Path("folder").mkdir()
    np.save("folder/u.npy", RANDOM[2])
    Path("folder/base.toml").write_text(tomli_w.dumps(tables(gate="cz", on=[0, 2])))
    grid = {"target.gates": [[{"gate": "x", "on": [0]}], [{"file": "u.npy", "on": [3]}]]}
    Path("folder/all.toml").write_text(tomli_w.dumps({"job": "base.toml", "grid": grid}))
    campaign = Campaign.load(Path("folder/all.toml"), {})
    finals = [campaign.job(case).problem.target.final for case in campaign.cases]
    assert distance(finals, [on(X, 0), on(RANDOM[2], 3)]) < 1e-14


def test_a_result_stands_alone_and_resumes_only_for_the_same_gates():
    np.save("u.npy", RANDOM[2])
    job = job_of((2, 2), gates=[{"file": "u.npy", "on": [1]}], free_phases=True, basis="dressed")
    job = job.updated({"system.coupling_ghz": [[0, 1, 0.001]], "target.max_infidelity": 1e-2})
    hpcqc.optimize(job.updated({"optimizer.max_iterations": 0}), "out.h5")
    Path("u.npy").unlink()
    with pytest.raises(ValueError, match=r"target\.gates\.0\.file"):
        hpcqc.optimize(job.updated({"target.gates.0.file": X}), "out.h5", resume=True)
    assert hpcqc.optimize(job, "out.h5", resume=True).status == "met"
    stored = hpcqc.Result.load("out.h5").job
    assert distance(stored.problem.target.final, on(RANDOM[2], 1, sizes=(2, 2))) < 1e-14
