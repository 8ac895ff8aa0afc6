"""[[line]]: pulses for shared, doubled and real lines, judged by oracles/lines.py, and with every other part."""

import json
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from scipy.interpolate import BSpline, make_lsq_spline

import hpcqc
from helpers.derivatives import gradient_error
from helpers.support import BUSY, KERR, distance, figures_of, hpcqc_command
from hpcqc.model.device.hamiltonian import system_of
from hpcqc.model.device.lines import LINE_KINDS
from hpcqc.model.pulse.line_shape import LineShape
from hpcqc.model.pulse.splines import Pulse, PulseBasis
from hpcqc.runtime.units import MHZ
from oracles import lines as laboratory

ONE = {"essential": 2, "frequency_ghz": 5.0, "self_kerr_ghz": 0.3}
TWO = {"essential": [2, 2], "frequency_ghz": [5.0, 5.12], "self_kerr_ghz": [0.3, 0.28]}
COUPLED = TWO | {"coupling_ghz": [[0, 1, 0.005]]}
SHARED = {"on": [0, 1], "weights": [1, 0.8]}
SHIFT = {"kind": "frequency", "shape": "constant"}
X, HADAMARD = np.array([[0, 1], [1, 0]]), np.array([[1, 1], [1, -1]]) / np.sqrt(2)
COMPLEX_RESPONSE = np.array([[0, 0], [0.5, 1 + 0.2j], [1, 0.3], [2, 0]])
ISWAP = np.array([[1, 0, 0, 0], [0, 0, 1j, 0], [0, 1j, 0, 0], [0, 0, 0, 1]])


def tables(system, target, *lines, limit=20, **more):
    return {"system": system, "target": target, "pulse": {"max_amplitude_mhz": limit}, "line": list(lines), **more}


def hadamard(*lines, **more):
    """By default with a drive of its own knots, beside a constant shift."""
    lines = lines or ({"splines": 7, "zero_ends": True}, SHIFT)
    return tables(ONE, {"gate": "hadamard", "duration_ns": 40}, *lines, **more)


def solved(job, output=None):
    result = hpcqc.optimize(hpcqc.Job.from_dict(job), output)
    assert result.status == "met"
    return result


def as_judged(result):
    """The laboratory's transmons have more levels than the search's, as that check has."""
    return pytest.approx(result.summary()["infidelity_more_levels"], abs=1e-6)


def sampled(result):
    times = np.linspace(0, result.pulse.basis.duration, 801)
    return times, result.pulse(times)


def misfit_to_splines(times, values, splines):
    """How far the values are from quadratic splines on so many uniform knots, by SciPy's fit."""
    knots = np.r_[0, 0, np.linspace(0, times[-1], splines - 1), times[-1], times[-1]]
    return distance(make_lsq_spline(times, values, knots, k=2)(times), values)


@pytest.mark.parametrize("qubit", [0, 1])
def test_one_line_for_two_qubits_makes_an_x_on_either(qubit, caplog):
    job = tables(TWO, {"gate": "x", "on": qubit, "duration_ns": 80}, SHARED)
    result = solved(job)
    gate = np.kron(X, np.eye(2)) if qubit == 0 else np.kron(np.eye(2), X)
    assert laboratory.infidelity(job, result.pulse, gate) == as_judged(result)
    assert len(sampled(result)[1]) == 1
    assert "not coupled" not in caplog.text


@pytest.mark.parametrize(("lowest", "megahertz"), [({}, -12.5), ({"min_amplitude_mhz": 0}, 37.5)])
def test_a_constant_frequency_line_makes_an_s_gate(lowest, megahertz):
    job = tables(ONE, {"gate": "s", "duration_ns": 20}, SHIFT | lowest, limit=50)
    result = solved(job)
    assert laboratory.infidelity(job, result.pulse, np.diag([1, 1j])) == as_judged(result)
    values = sampled(result)[1]
    assert np.ptp(values.real) < 1e-15
    assert not values.imag.any()
    assert values[0, 0].real / MHZ == pytest.approx(megahertz, abs=0.16)


def test_a_modulated_frequency_makes_an_iswap_with_a_real_pulse():
    target = {"gate": "iswap", "duration_ns": 100, "free_phases": True}
    job = tables(COUPLED, target, {"kind": "frequency", "on": 1}, limit=200)
    result = solved(job)
    found = laboratory.infidelity(job, result.pulse, ISWAP, phases=result.phases)
    assert found == as_judged(result)
    values = sampled(result)[1]
    assert np.abs(values.imag).max() < 1e-14
    assert 100 * MHZ < np.abs(values.real).max() <= 200 * MHZ


@pytest.mark.parametrize("optimizer", [{}, {"method": "lbfgsb"}])
def test_each_line_keeps_its_own_knots_ends_and_limit(optimizer):
    own = (
        {"splines": 7, "zero_ends": True, "max_amplitude_mhz": 9},
        {"kind": "frequency", "splines": 5, "max_amplitude_mhz": 4},
        {"shape": "constant", "max_amplitude_mhz": 1},
    )
    job = hadamard(*own, optimizer=optimizer)
    result = solved(job)
    assert laboratory.infidelity(job, result.pulse, HADAMARD) == as_judged(result)
    times, (drive, shift, constant) = sampled(result)
    assert misfit_to_splines(times, drive.real, 7) < 1e-12 < 1e-3 < misfit_to_splines(times, drive.real, 5)
    assert misfit_to_splines(times, shift.real, 5) < 1e-12 < np.abs(shift[0])
    assert np.abs(drive[[0, -1]]).max() < 1e-15
    assert np.abs(constant - constant[0]).max() < 1e-15
    for line, values in zip(own, (drive, shift, constant), strict=True):
        assert np.abs([values.real, values.imag]).max() <= line["max_amplitude_mhz"] * MHZ


@pytest.mark.parametrize(("coarse", "factor"), [(1, 5), (3, 2), (4, 3), (7, 8)])
def test_inserted_knots_leave_a_spline_as_it_is(coarse, factor):
    basis = PulseBasis(1.0, coarse * factor + 2, ((0.0,),))
    own = np.random.default_rng(coarse).normal(size=coarse + 2)
    weights = LineShape(intervals=coarse).envelopes(basis, np.ones(basis.splines, bool)) @ own
    times = np.linspace(0, 1, 101)
    expected = BSpline(np.arange(-2, coarse + 3) / coarse, own, 2)(times)
    assert distance(Pulse(basis, basis.to_real(weights[None] + 0j))(times)[0], expected) < 1e-13


@pytest.mark.parametrize("kind", LINE_KINDS.values())
def test_each_kind_of_line_is_steady_in_its_own_frame(kind):
    tunable = ONE | {"guard": 3, "circuit": {"asymmetry": 0.5}}
    device = hpcqc.Job.from_dict(hadamard() | {"system": tunable}).device
    system = system_of(replace(device, listed_lines=(kind((0,), (1.0,)),)))
    assert set(system.columns - system.rows) == {0 if kind.is_real else 1}


@pytest.mark.parametrize("shape", ["constant", "splines", "samples"])
@pytest.mark.parametrize(("gate", "qubit", "duration"), [("cz", 1, 71), ("iswap", 0, 50)])
def test_a_shift_finds_the_crossing_that_its_gate_needs(gate, qubit, duration, shape):
    target = {"gate": gate, "duration_ns": duration, "free_phases": True, "max_infidelity": 1e-2}
    line = {"kind": "frequency", "on": qubit, "shape": shape}
    job = tables(COUPLED, target, line, limit=200, instrument={"rate_ghz": 1})
    result = solved(job)
    assert result.iterations < 10
    matrix = ISWAP if gate == "iswap" else np.diag([1, 1, 1, -1])
    assert laboratory.infidelity(job, result.received, matrix, phases=result.phases) < 1e-2


def test_a_line_may_go_only_downwards_and_one_with_the_limit_0_stays_off():
    downwards = {"kind": "frequency", "min_amplitude_mhz": -30, "max_amplitude_mhz": 0}
    job = tables(ONE, {"gate": "s", "duration_ns": 20}, downwards, {"max_amplitude_mhz": 0})
    job["pulse"] = {"min_amplitude_mhz": -5}
    shift, drive = sampled(solved(job))[1]
    assert -30 * MHZ <= shift.real.min() < shift.real.max() <= 0
    assert not drive.any()


def test_the_carriers_of_all_lines_are_for_the_drives_alone():
    job = hpcqc.Job.from_dict(hadamard({}, SHIFT, {"shape": "constant"})).updated({"pulse.carriers_ghz": [0, -0.3]})
    assert job.figures()["carriers_ghz"] == [[0, -0.3], [0], [0]]


def test_a_lines_keys_may_be_nested_tables_and_an_overruled_limit_is_noted():
    job = hpcqc.Job.from_dict(hadamard()).updated(tomllib.loads("line.0.max_amplitude_mhz = 7\nline.1.weights = 2"))
    assert (job.lines[0].max_amplitude_mhz, job.device.lines[1].weights, job.notes) == (7, (2,), ())
    assert "limits nothing" in job.updated({"line.1.max_amplitude_mhz": 7}).notes[0]
    with pytest.raises(ValueError, match=r"no line\.2 before it"):
        job.updated({"line.5.kind": "frequency"})


def test_lines_that_repeat_the_default_give_the_same_pulse():
    job = tables(COUPLED, {"gate": "cnot", "duration_ns": 200}, limit=30)
    listed = job | {"line": [{"on": 0}, {"on": 1}]}
    assert np.array_equal(solved(listed).coefficients, solved(job).coefficients)


def test_a_large_system_in_term_groups_has_the_same_lines(monkeypatch):
    system = {"essential": [2] * 4, "frequency_ghz": [5, 5.1, 4.9, 5.2], "self_kerr_ghz": 0.3} | KERR
    job = tables(system, {"gate": "x", "on": 0, "duration_ns": 20}, {"on": [2, 0], "weights": [1, -0.5]}, {"on": 0})
    listed = hpcqc.Job.from_dict(job).problem.system
    monkeypatch.setattr("hpcqc.model.device.hamiltonian._MOST_LISTED", 16)
    grouped = hpcqc.Job.from_dict(job).problem.system
    assert (listed.term_groups, bool(grouped.term_groups)) == (None, True)
    p, q = np.array([0.3, -0.7]), np.array([0.2, 0.9])
    matrices = [one.dense(one.energies, one.frozen(p, q)[one.element_ids]) for one in (listed, grouped)]
    assert distance(*matrices) < 1e-14


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"instrument": {"rate_ghz": 1, "bandwidth_ghz": 0.4, "iq_gain": 1.05}},
        {"system": ONE | {"rotating_wave": False}},
        {"system": ONE | {"t1_us": 2}, "objective": {"decoherence": "full"}},
        {"robust": {"amplitude_percent": [1, 0, 2]}},
    ],
    ids=str,
)
def test_the_gradient_is_exact_and_keeps_each_lines_shape(more):
    modulated = {"kind": "frequency", "carriers_ghz": [0, 0.03], "splines": 4}
    job = hpcqc.Job.from_dict(hadamard({"splines": 8, "zero_ends": True}, SHIFT, modulated) | more)
    assert gradient_error(job) < 1e-6
    gradient = hpcqc.Objective(job).value_and_gradient(job.start())[1]
    along = Pulse(job.problem.basis, gradient)(np.linspace(0, 40, 50))
    assert np.abs([*along[1:].imag, along[1] - along[1, 0]]).max() < 1e-12 * np.abs(along[1:]).max()


def test_both_hessians_have_only_the_directions_of_the_unknowns():
    result = solved(hadamard())
    differences, gauss_newton = hpcqc.hessian(result), hpcqc.hessian(result, method="gauss-newton")
    sizes = np.abs(differences.eigenvalues)
    assert np.count_nonzero(sizes > 1e-7 * sizes.max()) <= 2 * 7 + 1 < len(sizes)
    assert gauss_newton.eigenvalues[:3] == pytest.approx(differences.eigenvalues[:3], rel=0.05)


@pytest.mark.parametrize("shape", ["splines", "samples"])
def test_the_exported_samples_of_an_instrument_make_the_gate(shape):
    lines = {"shape": shape}, SHIFT, {"kind": "frequency", "shape": shape, "min_amplitude_mhz": 0}
    job = hadamard(*lines, instrument={"rate_ghz": 1, "bits": 12})
    result = solved(job)
    hpcqc.export(result, "csv", "x.csv")
    text = Path("x.csv").read_text()
    assert "f = 5, 0, 0 GHz" in text
    assert "control 1 is p*n on qudit 0, and has no mixer" in text
    table = np.loadtxt([row for row in text.splitlines() if row[0].isdigit()], delimiter=",")
    samples = MHZ * (table[:, 1::2] + 1j * table[:, 2::2]).T
    assert np.ptp(samples[1]) == 0 <= samples[2].real.min()
    assert not samples[1:].imag.any()
    found = laboratory.infidelity(job, lambda times: samples[:, times.astype(int)], HADAMARD)
    assert found == as_judged(result)
    assert hpcqc.optimize(result.job.updated({"start.file": "x.csv"})).iterations == 0


def test_a_lines_own_filter_and_delay_are_its_alone():
    result = solved(hadamard({"bandwidth_ghz": 0.3}, SHIFT | {"delay_ns": 2}, instrument={"rate_ghz": 1}))
    same = result.job.updated({"line.0.bandwidth_ghz": None, "line.1.delay_ns": None, "instrument.delay_ns": [0, 2]})
    times = np.linspace(0, 40, 400)
    drive, shift = same.problem.signal.received(result.coefficients)(times)
    assert np.array_equal(result.received(times)[1][100:300], shift[100:300])
    assert distance(result.received(times)[0], drive) > 1e-3
    assert laboratory.infidelity(hadamard(), result.received, HADAMARD) == as_judged(result)
    assert hpcqc.assess(result, {"line.1.delay_ns": 5}).infidelity > 10 * result.infidelity


def test_a_robust_pulse_holds_at_each_lines_gain():
    job = hadamard({}, SHIFT, limit=40, robust={"amplitude_percent": [2, 5]})
    result = solved(job)
    corners = [(1 + 0.02 * drive, 1 + 0.05 * shift) for drive in (-1, 1) for shift in (-1, 1)]
    assert max(laboratory.infidelity(job, result.pulse, HADAMARD, gains=gains) for gains in corners) < 1e-4


@pytest.mark.parametrize("model", ["first-order", "full"])
def test_a_lossy_gate_agrees_with_mesolve(model):
    qutip = pytest.importorskip("qutip")
    system = ONE | KERR | {"t1_us": 20, "t2_us": 40, "more_levels": False}
    result = solved(hadamard(objective={"decoherence": model}) | {"system": system})
    times, (drive, shift) = sampled(result)
    a = qutip.destroy(3)
    terms = [[a + a.dag(), drive.real], [1j * (a - a.dag()), drive.imag], [a.dag() * a, shift.real]]
    hamiltonian = qutip.QobjEvo([-np.pi * 0.3 * a.dag() ** 2 * a**2, *terms], tlist=times)
    channel = qutip.propagator(hamiltonian, 40, [a / np.sqrt(20e3)], options={"atol": 1e-11, "rtol": 1e-10}).full()
    wanted = np.kron(HADAMARD, HADAMARD)
    fidelity = np.trace(wanted.T @ channel[np.ix_([0, 1, 3, 4], [0, 1, 3, 4])]).real / 4
    assert 1 - fidelity == pytest.approx(result.infidelity, rel=2e-3)


@pytest.mark.parametrize("gate", ["hadamard", "s"])
def test_calibration_finds_the_gain_of_each_line(gate):
    ranges = {"frequency_khz": 500, "amplitude_percent": [10, 10]}
    target = {"gate": gate, "duration_ns": 40}
    job = tables(ONE | KERR, target, {}, SHIFT | {"min_amplitude_mhz": 5}, calibrate=ranges)
    result = solved(job, "x.h5")
    hpcqc_command("experiments", "x.h5", "-o", "plan").succeeds()
    gains, detuning = np.array([0.95, 1.06]), 2 * np.pi * 300e-6
    laboratory.measure(Path("plan/plan.csv"), Path("counts.csv"), gains, detuning, self_kerr=2 * np.pi * 0.3)
    offsets = hpcqc.calibrate(result, "counts.csv").job.settings.offsets
    assert offsets.amplitude_percent == pytest.approx([-5, 6], abs=0.3)
    assert offsets.frequency_khz == pytest.approx([300], abs=30)


def test_three_ranks_find_the_pulse_of_one():
    lines = {"on": [0, 1], "splines": 12}, {"kind": "frequency", "on": 1, "splines": 7}, SHIFT | {"on": 0}
    job = tables(COUPLED, {"gate": "x", "on": 1, "duration_ns": 80}, *lines)
    Path("job.toml").write_text(tomli_w.dumps(job))
    alone = hpcqc.optimize(hpcqc.Job.load("job.toml"))
    layouts = [BUSY[3]["HPCQC_LAYOUT"], "1,3,1"]
    figures_of([["optimize", "job.toml", "-o", f"{k}.h5"] for k in range(2)], ranks=3, layouts=layouts)
    for name in ("0.h5", "1.h5"):
        shared = hpcqc.load(name)
        assert (shared.status, shared.iterations) == ("met", alone.iterations)
        assert distance(shared.coefficients, alone.coefficients) < 1e-3


def test_every_command_takes_lines():
    lines = SHARED | {"full_scale_mhz": 40}, SHIFT | {"on": 0, "full_scale_mhz": 100}, {"on": 1, "full_scale_mhz": 40}
    target = {"gate": "x", "on": 1, "duration_ns": 80, "free_phases": True}
    Path("job.toml").write_text(tomli_w.dumps(tables(TWO, target, *lines, instrument={"rate_ghz": 1})))
    overview = hpcqc_command("check", "job.toml").succeeds().stdout
    assert "on qudits 0, 1 with the weights 1, 0.8" in overview
    assert "a constant; |p| up to 20 MHz" in overview
    commands = [["optimize", "job.toml", "-o", "x.h5"], ["evaluate", "job.toml", "--coefficients", "x.h5"]]
    first, again, assessed = figures_of([*commands, ["assess", "x.h5"]], ranks=1)
    assert first["infidelity"] == pytest.approx(again["infidelity"], rel=1e-3) == assessed["infidelity"]
    result = hpcqc.load("x.h5")
    assert hpcqc.plot(result).axes
    for form in ("npz", "coefficients", "qua", "qblox", "openpulse"):
        hpcqc.export(result, form, f"x.{form}")
    # No oscillator can undo the phase of a qubit that shares a line.
    assert "VIRTUAL_Z_TURNS = {}" in Path("x.qua").read_text()
    assert "FREQUENCIES_HZ = [5000000000.0, 0.0, 5120000000.0]" in Path("x.qua").read_text()
    assert not any(json.loads(Path("x-1.qblox").read_text())["waveforms"]["Q"]["data"])


def test_the_shortest_constant_shift_is_at_its_limit():
    job = hpcqc.Job.from_dict(tables(ONE, {"gate": "z", "duration_ns": 20}, SHIFT, limit=50))
    assert hpcqc.shortest(job).pulse.basis.duration == pytest.approx(10, rel=0.03)


def test_a_miss_names_the_lines_own_keys():
    Path("job.toml").write_text(tomli_w.dumps(tables(ONE, {"gate": "z", "duration_ns": 20}, SHIFT, limit=10)))
    advice = hpcqc_command("optimize", "job.toml").succeeds(3).stderr
    assert "line.0.max_amplitude_mhz=20" in advice


def test_custom_matrices_take_a_shape_for_each_control():
    z = np.diag([0.0, 1.0])
    matrices = {"drift": np.zeros((2, 2)), "controls": [X, z]}
    job = tables(
        {"matrices": matrices, "essential": 2}, {"gate": "hadamard", "duration_ns": 40}, {}, {"shape": "constant"}
    )
    values = sampled(solved(job))[1].real
    assert np.ptp(values[1]) < 1e-15 < np.ptp(values[0])


def restored(job):
    """The job as a result's file gives it back."""
    return hpcqc.Job.restore(job.to_toml(), job.inputs, job.name, job.derived)


def test_a_line_that_loses_its_last_key_stays():
    job = hpcqc.Job.from_dict(hadamard(SHIFT, {"splines": 7}))
    for before in (job, restored(job)):
        after = before.updated({"line.1.splines": None})
        assert len(after.lines) == len(after.as_given({}).lines) == 2
    assert len(job.updated({"line": [SHIFT]}).lines) == len(job.updated({"line": None}).lines) == 1


def test_a_lines_limit_in_one_unit_replaces_that_in_the_other():
    job = hpcqc.Job.from_dict(hadamard({"max_amplitude": 0.5}, SHIFT))
    assert job.updated({"line.0.max_amplitude_mhz": 7}).problem.drive_sizes == pytest.approx([7 * MHZ, 20 * MHZ])


@pytest.mark.parametrize(
    ("first", "then"),
    [({"shape": "constant"}, {"zero_ends": True}), ({"carriers_ghz": [0, -0.03]}, {"kind": "frequency"})],
)
def test_a_start_in_a_basis_that_the_line_cannot_have_is_refitted(first, then):
    earlier = hpcqc.Job.from_dict(hadamard(first))
    job = hpcqc.Job.from_dict(hadamard(then))
    started = job.updated({"start.file": Pulse(earlier.problem.basis, earlier.start())})
    assert started.problem.basis == restored(started).problem.basis == job.problem.basis


def test_a_start_that_is_clipped_keeps_each_lines_knots():
    job = hpcqc.Job.from_dict(hadamard({"splines": 5}, {"splines": 14}, start={"amplitude_mhz": 10}))
    job = job.updated({"pulse.max_coefficient_mhz": 4})
    assert "were clipped" in job.notes[0]
    assert np.abs(job.start()).max() <= 4 * MHZ * (1 + 1e-12)
    times = np.linspace(0, 40, 801)
    assert misfit_to_splines(times, Pulse(job.problem.basis, job.start())(times)[0].real, 5) < 1e-12


def test_a_modulation_that_the_samples_cannot_follow_gets_a_note():
    job = hpcqc.Job.from_dict(tables(COUPLED, {"gate": "iswap", "duration_ns": 100}, {"kind": "frequency", "on": 1}))
    assert job.updated({"instrument.rate_ghz": 1}).notes == ()
    (note,) = job.updated({"instrument.rate_ghz": 0.2}).notes
    assert "needs more than twice that rate" in note


@pytest.mark.parametrize(
    ("lines", "more", "words"),
    [
        ([{}], {}, "line.0.on: this key is missing"),
        ([{"on": 2}], {}, "no qudit 2"),
        ([{"on": [1, 1]}], {}, "twice"),
        ([{"on": [0, 1], "weights": [1, 2, 3]}], {}, "line.0.weights: has 3 values"),
        ([{"on": 0, "weights": 0}], {}, "does nothing"),
        ([{"on": 0, "kind": "charge"}], {}, "drive, frequency"),
        ([{"on": 0, "crosstalk": 1}], {}, "instrument.crosstalk"),
        ([SHIFT | {"on": 0, "zero_ends": True}], {}, "a constant has no"),
        ([SHIFT | {"on": 0, "iq_gain": 1.1}], {}, "no mixer"),
        ([{"on": 0, "delay_ns": 1}], {}, "line.0.delay_ns: is given, but line 0 has no sample rate"),
        ([{"on": 0, "shape": "samples"}], {}, "line.0.shape"),
        ([{"on": 0, "shape": "samples"}, {"on": 1}], {"instrument": {"rate_ghz": 1}}, "do not go together"),
        ([SHARED], {"pulse": {"max_amplitude_mhz": [20, 20]}}, "2 values for 1 lines"),
        ([{"on": 0, "max_amplitude_mhz": 5}, {"on": 1}], {"pulse": {}}, "line.1: the pulse has no limit"),
        ([{"on": 0}, SHIFT | {"on": 0}], {"instrument": {"crosstalk": [[1, 0.1], [0, 1]]}}, "Put 0 between"),
        ([{"on": 0}, SHIFT | {"on": 0}], {"instrument": {"iq_gain": [1, 1.3]}}, "line 1 has no mixer"),
        ([SHIFT | {"on": 0}], {"instrument": {"rate_ghz": 1, "response": COMPLEX_RESPONSE}}, "is complex for line 0"),
        ([{"on": 0, "splines": 1001}, {"on": 1, "splines": 1002}], {}, "divide each other"),
        ([SHIFT | {"on": 0, "min_amplitude_mhz": 30}], {}, "line.0.min_amplitude_mhz: 30 MHz .* lets p reach 20 MHz"),
        ([{"on": 0}], {"pulse": {"max_amplitude_mhz": 5, "min_amplitude_mhz": 6}}, "pulse.min_amplitude_mhz: 6 MHz"),
    ],
)
def test_bad_lines_are_refused(lines, more, words):
    with pytest.raises(ValueError, match=words):
        hpcqc.Job.from_dict(tables(TWO, {"gate": "x", "on": 0, "duration_ns": 80}, *lines) | more)
