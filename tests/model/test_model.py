"""Pulses, their peaks and fits; named gates; the qudits' operators; and the defaults that follow from them."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpcqc
from helpers.support import JOBS, distance, qudit_job, qudit_tables
from hpcqc.model.device.device import Device
from hpcqc.model.device.hamiltonian import system_of
from hpcqc.model.device.ladders import KerrLadder
from hpcqc.model.device.lines import DriveLine, LineTerm
from hpcqc.model.device.qudit import Qudit
from hpcqc.model.operators.gates import GATE_NAMES, named_gate
from hpcqc.model.operators.triplets import Triplets
from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.model.pulse.peak import peak_amplitudes
from hpcqc.model.pulse.splines import Pulse, PulseBasis
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import GHZ, MHZ
from hpcqc.search.verification.replay import replay
from hpcqc.simulation.signals.refit import refit
from oracles import dense


@st.composite
def pulses(draw):
    generator = np.random.default_rng(draw(st.integers(0, 1000)))
    carriers = tuple(tuple(generator.uniform(-4, 4, generator.integers(1, 5))) for _ in range(draw(st.integers(1, 3))))
    basis = PulseBasis(draw(st.floats(1, 60)), draw(st.integers(3, 25)), carriers)
    return Pulse(basis, generator.normal(size=basis.size))


@given(pulses())
def test_pulse_equals_scipys_splines_times_the_carriers(pulse):
    times = np.linspace(0, pulse.basis.duration, 2500)
    expected = (dense.pulse_matrix(pulse.basis, times) @ pulse.coefficients).T
    assert distance(pulse(times), expected) < 1e-13
    assert distance(pulse.sample(0, times[1], len(times)), expected) < 1e-12
    for per_knot, most in ((7, 100), (30, 8)):
        for first, block in pulse.blocks(per_knot, most):
            points = first + np.arange(block.shape[1])
            assert distance(block, pulse(points * pulse.basis.knot_spacing / per_knot)) < 1e-12
        assert points[-1] == per_knot * (pulse.basis.splines - 2)
    assert not pulse([-0.01, times[-1] + 0.01]).any()


@given(pulses())
def test_peak_is_a_tight_bound_on_a_far_finer_grid(pulse):
    count = pulse.basis.sample_count(3000)
    samples = pulse.sample(0, pulse.basis.duration / count, count + 1)
    sampled = np.maximum(abs(samples.real), abs(samples.imag)).max(axis=1)
    peaks = peak_amplitudes(pulse)
    assert (peaks >= sampled * (1 - 1e-13)).all()
    assert peaks == pytest.approx(sampled, rel=1e-5)

    limits = peaks * np.resize([0.5, 2.0], len(peaks))
    problem = replace(qudit_job().problem.in_basis(pulse.basis), amplitude_limits=AmplitudeLimits.symmetric(limits))
    shrunk, _ = problem.signal.shape.limiter(problem, Ranks()).within(pulse.coefficients)
    scaled = peak_amplitudes(Pulse(pulse.basis, shrunk))
    assert (scaled <= limits).all()
    assert scaled == pytest.approx(np.minimum(peaks, limits), rel=1e-7)


@pytest.mark.parametrize(("weights", "peak"), [([0, 0], 0), ([1, -1], 0), ([0.25, 0.25], 0.5)])
def test_peak_of_pulses_that_are_flat(weights, peak):
    basis = PulseBasis(100.0, 10, ((1.0, 1.0),))
    pulse = Pulse(basis, basis.to_real(np.outer(weights, np.ones(10)).astype(complex)))
    assert peak_amplitudes(pulse) == pytest.approx(peak, abs=1e-4)


def test_refit_keeps_a_pulse_that_the_new_basis_holds_and_the_area_when_stretched():
    old = PulseBasis(50.0, 7, ((0.0, -1.0),))
    pulse = Pulse(old, np.random.default_rng(0).normal(size=old.size))
    times = np.linspace(0, 50, 200)
    finer = PulseBasis(50.0, 12, ((2.0, -1.0, 0.0),))
    assert distance(Pulse(finer, refit(pulse, finer, np.zeros(old.controls, bool)))(times), pulse(times)) < 1e-12
    longer = PulseBasis(100.0, 7, old.carriers)
    assert distance(refit(pulse, longer, np.zeros(old.controls, bool)), pulse.coefficients / 2) < 1e-12
    assert distance(refit(pulse, longer, np.ones(old.controls, bool)), pulse.coefficients) < 1e-12


def test_named_gates():
    for name in GATE_NAMES:
        gate = named_gate(name, ({"toffoli": 8, "y": 2, "s": 2, "t": 2, "sqrt_x": 2}.get(name, 4),))
        assert np.allclose(gate.conj().T @ gate, np.eye(len(gate)))
    assert named_gate("x", (3,)) @ [1, 2, 3] == pytest.approx([3, 1, 2])
    assert named_gate("swap", (4,)) @ [1, 2, 3, 4] == pytest.approx([4, 2, 3, 1])
    assert named_gate("swap", (2, 2)) @ [1, 2, 3, 4] == pytest.approx([1, 3, 2, 4])
    assert named_gate("cnot", (2, 2)) @ [1, 2, 3, 4] == pytest.approx([1, 2, 4, 3])
    assert np.allclose(named_gate("qft", (5,)), np.fft.ifft(np.eye(5), norm="ortho"))
    assert np.allclose(named_gate("hadamard", (2,)), named_gate("qft", (2,)))
    assert np.diag(named_gate("z", (4,))) == pytest.approx([1, 1j, -1, -1j])


def test_coupled_qudits_equal_qutips_operators():
    qutip = pytest.importorskip("qutip")
    sizes = (3, 4, 2)
    frequencies = np.array([5.0, 5.3, 4.6])
    kerrs = (0.2, 0.25, 0.3)
    a = [qutip.expand_operator(qutip.destroy(size), list(sizes), k) for k, size in enumerate(sizes)]
    n = [operator.dag() * operator for operator in a]
    drift = sum(
        (f - frequencies.mean()) * m - kerr / 2 * m * (m - 1) for f, kerr, m in zip(frequencies, kerrs, n, strict=True)
    )
    drift = GHZ * (drift - 0.01 * n[0] * n[2] + 0.005 * (a[2].dag() * a[1] + a[2] * a[1].dag()))
    tables = qudit_tables(essential=[2, 2, 2], guard=[1, 2, 0], gate="qft", duration=20)
    tables["system"] |= {"frequency_ghz": frequencies, "self_kerr_ghz": kerrs}
    tables["system"] |= {"cross_kerr_ghz": [(2, 0, 0.01)], "coupling_ghz": [(2, 1, 0.005)]}
    job = hpcqc.Job.from_dict(tables)
    matrices = {
        "drift": drift,
        "symmetric": [operator + operator.dag() for operator in a],
        "antisymmetric": [operator - operator.dag() for operator in a],
        "essential": [np.ravel_multi_index(levels, sizes) for levels in np.ndindex(2, 2, 2)],
    }
    weights = {"guard_weights": job.problem.guard_weights}
    same = hpcqc.Job.from_dict(tables | {"system": {"matrices": matrices}, "objective": weights})
    job = job.in_basis(same.problem.basis)  # Matrices do not tell that they are a chip.
    of_qudits = hpcqc.Objective(job).value_and_gradient(job.start())
    of_matrices = hpcqc.Objective(same).value_and_gradient(job.start())
    assert max(map(distance, of_qudits, of_matrices)) < 1e-11


def test_a_drive_with_another_operator_keeps_it_on_a_large_device(monkeypatch):
    class TwoPhotonLine(DriveLine):
        def term(self, qudit, rotating_wave):
            return LineTerm(Triplets(np.array([0]), np.array([2]), np.array([2**0.5])), by_p=1.0, by_q=1.0)

    def hamiltonian(device):
        system = system_of(device)
        return system.dense(system.energies, system.frozen(np.array([0.3]), np.array([0.2]))[system.element_ids])

    qudit = Qudit(essential=2, levels=3, ladder=KerrLadder(5.0, 0.3), rotation=5 * GHZ)
    device = Device((qudit,) * 4, listed_lines=(TwoPhotonLine((1,), (1.0,)),))
    expected = hamiltonian(device)
    monkeypatch.setattr("hpcqc.model.device.hamiltonian._MOST_LISTED", 16)
    assert distance(hamiltonian(device), expected) < 1e-14


def test_a_qudit_its_transitions_and_its_matrices_agree():
    from scipy import sparse

    job = qudit_job(guard=2)
    level = np.arange(5)
    a = sparse.diags_array(np.sqrt(level[1:]), offsets=1)
    matrices = {"drift": np.diag(-GHZ * 0.11 * level * (level - 1)), "symmetric": a + a.T, "antisymmetric": a - a.T}
    others = [
        job.updated({"system.transitions_ghz": 4.8 - 0.22 * level}),
        hpcqc.Job.from_dict(qudit_tables() | {"system": {"matrices": matrices | {"essential": [0, 1, 2]}}}),
    ]
    expected = hpcqc.Objective(job).value_and_gradient(job.start())
    for other in others:
        assert max(map(distance, hpcqc.Objective(other).value_and_gradient(job.start()), expected)) < 1e-11


@pytest.mark.parametrize(
    ("name", "points", "steps"),
    # The paper does not say what amplitude it took for its SWAPs, which moves their counts a little.
    [
        ("cnot", 40, 8796),
        ("swap3", 80, pytest.approx(14_787, rel=1e-3)),
        ("swap6", 80, pytest.approx(157_082, rel=1e-3)),
    ],
)
def test_points_per_period_give_the_papers_step_counts(name, points, steps):
    job = hpcqc.Job.load(JOBS / f"{name}.toml", {"integrator.scheme": "plain", "integrator.points_per_period": points})
    assert job.problem.steps == steps


def test_default_carriers_and_guard_weights():
    job = qudit_job(essential=4, guard=3)
    assert job.figures()["carriers_ghz"] == [0, -0.22, -0.44]
    assert job.problem.guard_weights == pytest.approx([0, 0, 0, 0, 0.01, 0.1, 1])
    assert qudit_job({"system.self_kerr_ghz": 0}).figures()["carriers_ghz"] == [0]
    assert hpcqc.Job.load(JOBS / "two-qubit-cnot.toml").figures()["carriers_ghz"] == [[0, -0.1], [0, -0.1]]
    assert hpcqc.Job.load(JOBS / "custom-system.toml").figures()["carriers_ghz"] == [[0.3], [0.25]]


def test_the_swap_start_already_exchanges_the_levels_and_follows_the_seed():
    job = hpcqc.Job.load(JOBS / "swap6.toml")
    final = replay(job.problem, job.start(), Ranks.alone()).playback.final
    assert list(abs(final).argmax(axis=1)) == [6, 1, 2, 3, 4, 5, 0]
    assert np.array_equal(job.start(), job.updated({"start.seed": 0}).start())
    assert distance(job.start(), job.updated({"start.seed": 1}).start()) > 0.05
    assert abs(hpcqc.Job.load(JOBS / "cnot.toml").start()).max() == pytest.approx(0.01, rel=0.05)


@pytest.mark.parametrize(
    ("name", "changes", "is_small"),
    [
        ("swap31", {}, False),
        ("swap3", {"pulse.max_amplitude_mhz": 500}, False),
        ("swap6", {}, True),
        ("two-qubit-cnot", {}, True),
    ],
)
def test_the_search_is_in_the_laboratory_frame_unless_the_counter_rotating_terms_are_small(name, changes, is_small):
    job = hpcqc.Job.load(JOBS / f"{name}.toml", changes | {"system.rotating_wave": None})
    assert (job.device.rotating_wave, job.problem.lacks_counter_rotating) == (is_small, is_small)
    stated = job.updated({"system.rotating_wave": True})
    assert (stated.device.rotating_wave, stated.problem.lacks_counter_rotating) == (True, False)


def test_a_limit_for_each_control():
    problem = hpcqc.Job.load(JOBS / "exchange-cnot.toml").problem
    assert problem.amplitude_limits.upper / MHZ == pytest.approx([40, 20])
