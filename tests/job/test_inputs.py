"""What people bring from other packages, and defaults that follow the system's own rates."""

from pathlib import Path

import numpy as np
import pytest
import qutip
from scipy.linalg import expm

import hpcqc
from helpers.derivatives import gradient_error, jacobian_of
from helpers.support import JOBS, distance, hpcqc_command, qudit_job
from hpcqc.model.operators.gates import named_gate
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import MHZ
from hpcqc.search.verification.replay import replay
from hpcqc.simulation.objective import DiscreteObjective
from oracles import dense

X, Y, Z = (pauli().full() for pauli in (qutip.sigmax, qutip.sigmay, qutip.sigmaz))


def spin_job(matrices, changes=None):
    tables = {
        "system.matrices": matrices,
        "target.gate": "hadamard",
        "target.duration_ns": 6,
        "pulse.max_amplitude": 0.5,
    }
    return hpcqc.Job.from_dict(tables | (changes or {}))


def propagator(drift, controls, result):
    """By the midpoint rule, with no code of ours but the pulse."""
    steps = 3000
    step = result.pulse.basis.duration / steps
    amplitudes = result.pulse((np.arange(steps) + 0.5) * step).real
    hamiltonians = drift + np.tensordot(amplitudes.T, controls, 1)
    product = np.eye(len(drift))
    for factor in expm(-1j * step * hamiltonians):
        product = factor @ product
    return product


@pytest.mark.parametrize("controls", [[X, Y], [Y], [(X + Y) / 2**0.5 + 0.2 * Z]])
@pytest.mark.parametrize("form", ["list", "qobj", "file", "symmetric"])
def test_hermitian_controls_without_units(controls, form):
    matrices = {"drift": 0.7 * Z, "symmetric" if form == "symmetric" else "controls": controls}
    if form == "qobj":
        matrices = {"drift": 0.7 * qutip.sigmaz(), "controls": list(map(qutip.Qobj, controls))}
    if form == "file":
        np.savez("spin.npz", **matrices)
        matrices = "spin.npz"
    hpcqc.optimize(spin_job(matrices), "x.h5")
    result = hpcqc.Result.load("x.h5")
    overlap = np.trace((X + Z) @ propagator(0.7 * Z, controls, result)) / 8**0.5
    assert 1 - abs(overlap) ** 2 == pytest.approx(result.infidelity, abs=1e-7)
    assert result.status == "met"
    assert result.summary()["amplitude"] == pytest.approx(result.amplitude_mhz * MHZ)
    assert result.summary()["amplitude"] <= 0.5


@pytest.mark.parametrize("levels", [2, 4])
def test_complex_controls_in_every_kernel(levels):
    parts = np.random.default_rng(0).normal(size=(2, 3, levels, levels)) * (1 - np.eye(levels))
    drift, *controls = (matrix + matrix.conj().T for matrix in (parts[0] + 1j * parts[1]) / levels)
    matrices = {"drift": np.diag(np.arange(levels)) + drift / 9, "controls": controls}
    job = spin_job(matrices, {"integrator.steps": 500})
    assert gradient_error(job) < 1e-7
    directions = 1e-5 * np.random.default_rng(1).normal(size=(3, job.problem.basis.size))
    images = directions @ jacobian_of(job, job.start())
    expected = dense.squared_changes(
        job.problem, lambda a: replay(job.problem, a, Ranks()).playback.final, job.start(), directions
    )
    assert distance(images @ images.T, expected) < 2e-3
    lossy = job.updated(
        {"system.matrices": matrices | {"collapse": 0.3 * np.eye(levels, k=1)}, "objective.decoherence": "full"}
    )
    assert gradient_error(lossy) < 1e-7
    swept = DiscreteObjective(lossy.problem, Ranks()).terms(job.start()).discrete_infidelity
    assert swept == pytest.approx(replay(lossy.problem, job.start(), Ranks()).infidelity, abs=1e-6)


def test_default_splines_do_not_depend_on_the_unit_of_time():
    def splines(scale, duration):
        matrices = {"drift": scale * np.diag([0, 5.0, 9.0]), "controls": [np.eye(3, k=1) + np.eye(3, k=-1)]}
        changes = {"target.gate": "x", "target.duration_ns": duration / scale, "pulse.max_amplitude": 0.5 * scale}
        return spin_job(matrices, changes).problem.basis.splines

    assert splines(1e-2, 150) == splines(1, 150) == splines(1e2, 150) > 2 * splines(1, 50)


def test_a_result_keeps_its_splines_in_a_job_that_leaves_them_open_and_bare_coefficients_do_not():
    job = qudit_job(essential=2, guard=0, gate="x", duration=140)
    assert job.problem.basis.splines != 22
    earlier = hpcqc.optimize(job.updated({"pulse.splines": 22, "optimizer.max_iterations": 1}), "x.h5")
    assert np.array_equal(job.updated({"start.file": "x.h5"}).start(), earlier.coefficients)
    Path("job.toml").write_text(job.to_toml().replace("splines =", "# splines ="))
    assert hpcqc_command("evaluate", "job.toml", "--coefficients=x.h5", "--json").figures()["splines"] == 22
    assert hpcqc.optimize(job, "x.h5", resume=True).summary()["splines"] == 22

    np.savetxt("x.txt", earlier.coefficients)
    with pytest.raises(InputError, match=f"has 44 numbers, but the job needs {job.problem.basis.size}"):
        job.updated({"start.file": "x.txt"})


def test_the_start_is_scaled_to_the_gate_and_not_to_a_generous_limit():
    starts = [
        spin_job({"drift": Z, "controls": [X]}, {"pulse.max_amplitude": limit, "pulse.splines": 12}).start()
        for limit in (300, 600)
    ]
    assert np.allclose(*starts)


@pytest.mark.parametrize(
    "changes",
    [{}, {"optimizer.newton": False}, {"instrument.rate_ghz": 2.4, "pulse.shape": "samples", "instrument.bits": 12}],
)
def test_a_qudit_with_a_limit_of_zero_is_not_driven(changes):
    changes = changes | {"pulse.max_amplitude_mhz": [0, 30], "target.free_phases": True}
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "two-qubit-cnot.toml", changes))
    assert result.status == "met"
    assert not result.received(np.linspace(0, result.pulse.basis.duration, 500))[0].any()


def test_a_spin_chain_needs_no_self_kerr_and_takes_negative_frequencies():
    system = {
        "essential": [2, 2],
        "guard": 0,
        "frequency_ghz": [-0.1, 0.0],
        "coupling_ghz": [[0, 1, 0.02]],
        "rotation_ghz": 0,
    }
    job = hpcqc.Job.from_dict(
        {"system": system, "target": {"gate": "sqrt_iswap", "duration_ns": 40}, "pulse": {"max_amplitude_mhz": 80}}
    )
    assert job.notes == ()
    assert np.allclose(job.problem.system.energies, 2 * np.pi * np.array([0, 0, -0.1, -0.1]))
    assert hpcqc.optimize(job).status == "met"


def test_named_gates_and_a_matrix_as_the_gate():
    for name, gate in (
        ("iswap", qutip.gates.iswap),
        ("sqrt_iswap", qutip.gates.sqrtiswap),
        ("toffoli", qutip.gates.toffoli),
    ):
        assert np.allclose(named_gate(name, tuple(gate().dims[0])), gate().full())
    for given in (Y, qutip.sigmay(), Y.tolist()):
        assert np.array_equal(qudit_job(essential=2, gate=given).problem.target.final[:2], Y)


@pytest.mark.parametrize("as_given", [list, np.array])
def test_crosstalk_of_complex_numbers_is_stored_as_a_job_file_has_it(as_given):
    system = {"essential": [2, 2], "guard": 0, "frequency_ghz": [4.8, 5.1]}
    tables = {"system": system, "target": {"gate": "x", "on": 0, "duration_ns": 40}, "pulse.max_amplitude_mhz": 20}
    job = hpcqc.Job.from_dict(tables | {"instrument.crosstalk": as_given([[1, 0.05], [0.02 + 0.01j, 1]])})
    assert '"0.02+0.01j"' in job.request_toml()
    assert job.differences(hpcqc.Job.restore(job.request_toml(), job.inputs, job.name)) == ([], [])


def with_guards(dims):
    """The sizes with a guard level on each of the two qudits, whether they are listed apart or as one."""
    return [12] if dims == [6] else [size + 1 for size in dims]


def two_qudits(changes):
    system = {"essential": [3, 2], "guard": 1, "frequency_ghz": [4.8, 5.1], "self_kerr_ghz": 0.2}
    system |= {"circuit": "oscillator", "cross_kerr_ghz": [[0, 1, 0.01]]}
    return hpcqc.Job.from_dict({"system": system, "target.duration_ns": 99, "pulse.max_amplitude_mhz": 9} | changes)


@pytest.mark.parametrize(
    "changes",
    [
        lambda dims: {"target.gate": qutip.qeye(dims)},
        lambda dims: {"target.gates": [{"gate": qutip.qeye(dims[::-1]), "on": [1, 0]}]},
        lambda dims: {"target.initial_state": 0, "target.final_state": qutip.basis(dims).dag()},
        lambda dims: {"target.initial_states": [qutip.basis(dims)], "target.final_states": [1]},
        lambda dims: {"target.initial_state": 0, "target.observable": qutip.basis(dims).proj()},
        lambda dims: {"target.gate": "x", "robust.terms": [1e-4 * qutip.basis(with_guards(dims)).proj()]},
        lambda dims: {"target.gate": "x", "objective.forbidden": qutip.basis(with_guards(dims))},
    ],
)
def test_a_qobjs_qudits_are_in_the_jobs_order(changes):
    assert two_qudits(changes([3, 2])).differences(two_qudits(changes([6]))) == ([], [])
    with pytest.raises(InputError, match=r"Qobj on qudits of \[\d, \d\] levels"):
        two_qudits(changes([2, 3]))


def test_a_qobjs_qudits_are_in_the_order_of_the_drifts():
    matrices = {"drift": qutip.num(3) & qutip.sigmaz(), "controls": [qutip.qeye(3) & qutip.sigmax()]}
    assert spin_job(matrices, {"target.gate": qutip.qeye([3, 2])}).problem.columns == 6
    with pytest.raises(InputError, match=r"target\.file: is a Qobj on qudits of \[2, 3\]"):
        spin_job(matrices, {"target.gate": qutip.qeye([2, 3])})
    with pytest.raises(InputError, match=r"system\.matrices: is a Qobj on qudits of \[3, 2\]"):
        spin_job(matrices, {"target.gate": "x", "system.essential": [2, 3]})


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: spin_job({"drift": Z, "controls": [X + 1j * Y]}), "is not Hermitian"),
        (lambda: spin_job({"drift": Z, "controls": [X], "symmetric": [X]}), "not both"),
        (lambda: qudit_job({"pulse.max_amplitude_mhz": 0}), "nothing is driven"),
        (lambda: qudit_job({"system.self_kerr_ghz": None}), "self_kerr_ghz is missing"),
        (lambda: qudit_job({"system.frequency_ghz": -4.8}), "only two levels"),
        (lambda: qudit_job(gate="toffoli"), "8 essential states"),
    ],
)
def test_misused_matrices_spins_and_gates_are_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()
