"""Crosstalk, a mixer's imbalance, delays, and complex and Touchstone responses, against wires.py."""

import pickle
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import hpcqc
from helpers.derivatives import newton_direction_error
from helpers.support import JOBS, PAPER_MODEL, distance, figures_of, qudit_job
from hpcqc.commands.exports.export import export
from hpcqc.job.readers.touchstone import read_transmission
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.search.verification.replay import replay
from hpcqc.simulation.objective import DiscreteObjective
from hpcqc.simulation.signals.imbalance import Imbalance
from oracles import wires

X = np.array([[0, 1], [1, 0]])
LEAKS = [[1, 0.05], [0.03 + 0.04j, 1]]
SMOOTH = {"instrument.rate_ghz": None}
MIXERS = {"instrument.iq_gain": [1.1, 0.95], "instrument.iq_phase_deg": [-4, 7]}
LAGS = np.linspace(0, 1.5, 16)
RINGING = np.c_[LAGS, np.sin(LAGS * np.pi / 1.5) * np.exp(-(1 + 2j) * LAGS)]
EVERYTHING = MIXERS | {"instrument.delay_ns": [0.3, -0.45], "instrument.response": RINGING}
SMALL = {
    "system.guard": 1,
    "system.more_levels": False,
    "target.duration_ns": 10,
    "instrument.crosstalk": [[0.9, 0.3j], [0.2 - 0.1j, 1]],
    "pulse.splines": 4,
    "start.amplitude_mhz": 12,
    "objective.guard_weights": [0] * 9,
    "integrator.steps": 300,
}
COUPLED = {"system.coupling_ghz": [[0, 1, 0.01]], "system.rotation_ghz": [4.98, 5.1]}
WAYS = {
    "smooth": SMOOTH | MIXERS,
    "held splines": EVERYTHING,
    "samples": EVERYTHING | {"pulse.shape": "samples"},
    "sharp delays": {"instrument.delay_ns": [0.37, 1.0], "pulse.shape": "samples"},
    "coupled": COUPLED | EVERYTHING,
    "coupled and smooth": COUPLED | SMOOTH | MIXERS,
    "split": COUPLED | EVERYTHING | {"integrator.scheme": "split"},
    "split and smooth": SMOOTH | MIXERS | {"integrator.scheme": "split"},
    "robust": EVERYTHING | {"robust.frequency_khz": [2000, 0]},
    "laboratory": SMOOTH | MIXERS | {"system.rotating_wave": False, "integrator.steps": 3000},
    "unlike rates": EVERYTHING | {"line": [{"on": 0, "rate_ghz": 2.4, "bandwidth_ghz": 0.9}, {"on": 1}]},
    "one rate": SMOOTH | MIXERS | {"line": [{"on": 0}, {"on": 1, "rate_ghz": 1.5, "delay_ns": 0.4}]},
    "lindblad": EVERYTHING | {"system.t1_us": 0.1, "objective.decoherence": "full"},
}


def pair(changes=None):
    return hpcqc.Job.load(JOBS / "crosstalk-xx.toml", PAPER_MODEL | (changes or {}))


def on_pair(result, lines, leaks=LEAKS, gate=None):
    """The infidelity of these laboratory signals on the pair, with two levels more than the job has."""
    settings = result.job.settings
    gate = np.kron(X, X) if gate is None else gate
    return wires.infidelity(
        settings.system, gate, settings.target.duration_ns, wires.leaking(lines, leaks), 320, (5, 5)
    )


def held_lines(result):
    """The pair's laboratory signals, from its samples and with perfect mixers."""
    pairs = zip(result.samples, (5.0, 5.02), strict=True)
    return [wires.mixer(wires.held(samples, 1), ghz) for samples, ghz in pairs]


def test_simultaneous_x_gates_meet_their_goal_with_five_percent_of_crosstalk():
    aware = hpcqc.optimize(pair())
    unaware = hpcqc.optimize(pair({"instrument.crosstalk": None}))
    aware_infidelity = on_pair(aware, held_lines(aware))
    unaware_infidelity = on_pair(unaware, held_lines(unaware))
    assert aware.status == "met"
    assert aware.newton_steps
    assert aware_infidelity < 1e-4 < unaware_infidelity / 3
    assert aware_infidelity == pytest.approx(aware.infidelity, abs=2e-6)
    assessed = hpcqc.assess(unaware, {"instrument.crosstalk": LEAKS}).summary()
    assert assessed["infidelity"] == pytest.approx(unaware_infidelity, rel=0.01)


def test_a_smooth_pulse_makes_up_for_crosstalk_and_mixers_and_is_exported_as_it_is_played():
    result = hpcqc.optimize(pair(SMOOTH | MIXERS), "smooth.h5")
    keys = zip(range(2), (5.0, 5.02), *MIXERS.values(), strict=True)
    lines = [wires.mixer(lambda times, k=k: result.pulse(times)[k], *rest) for k, *rest in keys]
    assert on_pair(result, lines) < 1e-4
    times = np.linspace(0, 32, 50)
    turning = np.exp(2j * np.pi * np.outer([5.0, 5.02], times))
    received = pickle.loads(pickle.dumps(result.received))
    assert distance(received(times) * turning, wires.leaking(lines, LEAKS)(times)) < 1e-10
    assert export(result, "csv", Path("x.csv"), Ranks(), 16)["infidelity"] == pytest.approx(result.infidelity, abs=2e-6)
    assert "makes up for the job's iq_gain, iq_phase_deg, crosstalk" in Path("x.csv").read_text()
    with pytest.raises(InputError, match="no instrument"):
        export(result, "quandary", Path("folder"), Ranks())
    assert hpcqc.assess(result, {"instrument.crosstalk": np.eye(2)}).summary()["infidelity"] > 1e-3


def test_a_qubit_without_a_pulse_still_feels_its_neighbours_line():
    changes = {"pulse.max_amplitude_mhz": [30, 0], "target.gates": [{"gate": "x", "on": [0]}]}
    changes |= {"optimizer.max_iterations": 2, "system.more_levels": False}
    result = hpcqc.optimize(pair(changes))
    assert not result.samples[1].any()
    only_first = np.kron(X, np.eye(2))
    with_leaks = on_pair(result, held_lines(result), LEAKS, only_first)
    without_leaks = on_pair(result, held_lines(result), np.eye(2), only_first)
    assert abs(result.infidelity - with_leaks) < 0.05 * abs(with_leaks - without_leaks)


@pytest.mark.parametrize("way", WAYS)
def test_the_gradient_is_exact_and_the_sweep_agrees_with_the_replay(way):
    job = pair(SMALL | WAYS[way])
    objective = DiscreteObjective(job.problem, Ranks())
    start = job.start()
    terms, gradient = objective.terms_and_gradient(start)
    steps = 1e-5 * np.random.default_rng(0).normal(size=(3, len(start))) * job.problem.movable
    changes = [(objective.terms(start + s).objective - objective.terms(start - s).objective) / 2 for s in steps]
    assert distance(steps @ gradient, changes) < 1e-6
    assert terms.nominal == pytest.approx(replay(job.problem, start, Ranks()).infidelity, abs=2e-5)


@pytest.mark.parametrize("way", [way for way in WAYS if way not in ("robust", "lindblad")])
def test_newtons_jacobian_predicts_how_the_residuals_change(way):
    """Near a perfect pulse, they are linear in the step, so the target is made what the start reaches."""
    job = pair(SMALL | WAYS[way])
    start = job.start()
    problem = job.problem
    final = problem.measurement.at_end(np.eye(problem.system.levels)).conj().T @ replay(problem, start, Ranks()).final
    problem = replace(problem, target=replace(problem.target, final=final))
    objective = DiscreteObjective(problem, Ranks())
    moved = start + 2e-3 * np.random.default_rng(0).normal(size=len(start)) * problem.movable
    assert newton_direction_error(objective, moved) < 0.01


def test_the_parts_chain_in_either_order():
    job = pair(SMALL | {"instrument.response": RINGING})
    inner = job.problem.signal
    start = job.start()
    times = np.linspace(0, 10, 41)
    signal = Imbalance(inner.shape, inner.oscillators, inner, np.array([-1, -1.0]))
    basis = inner.shape.basis
    negated = replace(basis, carriers=tuple(tuple(-carrier for carrier in line) for line in basis.carriers))
    mirrored = job.problem.in_basis(negated).signal
    conjugated = basis.to_real(basis.to_complex(start).conj())
    assert distance(signal.received(start)(times), mirrored.received(conjugated)(times)) < 1e-12


def test_the_mixer_comes_before_the_response_and_the_delay():
    changes = {key: value[0] if isinstance(value, list) else value for key, value in EVERYTHING.items()}
    changes |= {"instrument.rate_ghz": 1, "pulse.shape": "samples", "system.rotation_ghz": 4.7}
    result = hpcqc.optimize(qudit_job(changes, essential=2, guard=2, gate="x", duration=40))
    lags = (np.arange(600) + 0.5) * 0.0025
    weights = np.interp(lags, LAGS, RINGING[:, 1])
    mixed = wires.mixer(wires.held(result.samples[0], 1, delay=0.3), 0, 1.1, -4)

    def line(times):
        return (mixed(times[:, None] - lags) @ weights / weights.sum() * np.exp(2j * np.pi * 4.7 * times))[None]

    assert result.status == "met"
    assert wires.infidelity(result.job.settings.system, X, 40, line, 800, (6,)) == pytest.approx(
        result.infidelity, abs=2e-6
    )


def test_the_replay_and_the_gradient_are_those_of_an_independent_simulation():
    """The delays put the samples' edges inside the replay's steps, and on the simulation's."""
    changes = {"instrument.delay_ns": [0.37, -1.0], "pulse.shape": "samples", "start.amplitude_mhz": 25}
    job = pair(SMALL | MIXERS | changes | {"integrator.steps": 12_000})

    def simulated(coefficients):
        parts = coefficients.reshape(2, 2, -1)
        keys = zip(parts[:, 0] + 1j * parts[:, 1], (0.37, -1.0), (5.0, 5.02), *MIXERS.values(), strict=True)
        lines = [wires.mixer(wires.held(samples, 1, delay), *rest) for samples, delay, *rest in keys]
        leaks = wires.leaking(lines, SMALL["instrument.crosstalk"])
        return wires.infidelity(job.settings.system, np.kron(X, X), 10, leaks, 1000, (3, 3))

    start = job.start()
    assert replay(job.problem, start, Ranks()).infidelity == pytest.approx(simulated(start), abs=1e-6)
    steps = 1e-5 * np.random.default_rng(0).normal(size=(3, len(start))) * job.problem.movable
    gradient = hpcqc.Objective(job).value_and_gradient(start)[1]
    differences = [(simulated(start + step) - simulated(start - step)) / 2 for step in steps]
    assert distance(steps @ gradient, differences) < 1e-5


def test_three_ranks_solve_it_too():
    sets = ["instrument.iq_gain=1.05", "instrument.delay_ns=[0,0.4]", "robust.frequency_khz=[20,0]"]
    command = ["optimize", JOBS / "crosstalk-xx.toml", "-o", "three.h5", *(f"--set={change}" for change in sets)]
    assert figures_of([command], ranks=3)[0]["status"] == "met"
    result = hpcqc.Result.load("three.h5")
    keys = zip(result.samples, (0, 0.4), (5.0, 5.02), strict=True)
    lines = [wires.mixer(wires.held(samples, 1, delay), ghz, 1.05) for samples, delay, ghz in keys]
    assert on_pair(result, lines) < 1e-4


def s21(ghz, echo_ns=2.3):
    """An attenuated cable of 17 ns, with an echo of 8%."""
    return 0.01 * np.exp(-2j * np.pi * ghz * 17) * (1 + 0.08 * np.exp(-2j * np.pi * ghz * echo_ns))


def touchstone(ghz=None, values=None, name="line.s2p", options="GHz S RI R 50", scale=1.0):
    ghz = np.linspace(3, 7, 801) if ghz is None else ghz
    values = s21(ghz) if values is None else values
    parts = [20 * np.log10(abs(values)), np.angle(values, deg=True)] if "DB" in options else [values.real, values.imag]
    others = np.full((len(ghz), 2), 0.01)
    np.savetxt(name, np.column_stack([ghz * scale, others, *parts, others, others]), "%.10g", header=options)
    return name


def line_job(source, changes=None):
    keys = {"instrument.rate_ghz": 2, "instrument.response": source, "pulse.shape": "samples"}
    return qudit_job(keys | (changes or {}), essential=3, guard=2, gate="swap", duration=120)


def test_a_pulse_for_a_touchstone_file_works_on_the_line_that_was_measured():
    result = hpcqc.optimize(line_job(touchstone()), "line.h5")
    Path("line.s2p").unlink()
    system = result.job.settings.system
    goal = result.job.settings.target.max_infidelity
    rotation = system.rotation_ghz[0]
    ghz = np.linspace(3, 7, 801)
    # The gate begins when the mean group delay in the band is over, so the direct path arrives a little off.
    band = ghz[(ghz >= 4.58 - 0.5) & (ghz <= 4.8 + 0.5)]
    arrival = 17 + np.polyfit(band, np.unwrap(np.angle(s21(band))), 1, w=abs(s21(band)))[0] / (2 * np.pi)
    direct, late = (wires.mixer(wires.held(result.samples[0], 2, arrival + delay), rotation) for delay in (0, 2.3))

    def infidelity(echo):
        return wires.infidelity(
            system, np.eye(3)[::-1], 120, lambda t: [direct(t) + echo * late(t)] / (1 + echo), 4800, (6,)
        )

    assert result.status == "met"
    assert infidelity(0.08 * np.exp(-2j * np.pi * rotation * 2.3)) < goal < infidelity(np.float64(0)) / 10
    assert distance(hpcqc.Result.load("line.h5").received([50.0]), result.received([50.0])) < 1e-12


def test_touchstone_is_read_in_each_of_its_forms():
    plain = line_job(touchstone()).inputs["response"]
    touchstone(name="LINE.S2P", options="Hz S DB R 50", scale=1e9)
    Path("windows.txt").write_bytes(
        ("! µ\n" + Path("line.s2p").read_text().replace(".", ",")).replace("\n", "\r\n").encode("utf-8-sig")
    )
    for name in ("LINE.S2P", "windows.txt"):
        read = line_job(name).inputs["response"]
        assert max(distance(read[key], plain[key]) for key in plain) < 1e-7


VERSION_2 = "[Version] 2.1\n# {options}\n[Number of Ports] 2\n[Two-Port Data Order] {order}\n{more}[Network Data]"
INFORMATION = "[Begin Information]\n[Cable] 7 m, # 3\n[End Information]\n"


@pytest.mark.parametrize(
    ("options", "order", "more", "entries"),
    [
        ("RI R 75 GHz", None, "", "11 21 12 22"),
        ("ri y ghz r 75", None, "", "11 21 12 22"),
        ("Z RI R 75", None, "", "11 21 12 22"),
        ("GHz H RI R 75", None, "", "11 21 12 22"),
        ("GHz Y RI R 75", "12_21", INFORMATION, "11 12 21 22"),
        ("R 75 Z RI", "21_12", "", "11 21 12 22"),
        ("GHz S RI R 75", "21_12", "[Matrix Format] Lower\n", "11 21 22"),
        ("GHz S RI R 75", "21_12", "[Matrix Format] Upper\n", "11 21 22"),
    ],
)
def test_touchstones_parameters_orders_and_versions_give_one_transmission(options, order, more, entries):
    ghz = np.linspace(3, 7, 201)
    identity = np.eye(2)
    s = np.array([[0.1 + 0 * ghz, 0.3 * s21(ghz)], [s21(ghz), -0.2j + 0 * ghz]]).transpose(2, 0, 1)
    z = (identity + s) @ np.linalg.inv(identity - s) * (75 if order else 1)
    h = np.array([[np.linalg.det(z), z[:, 0, 1]], [-z[:, 1, 0], 1 + 0 * ghz]]) / z[:, 1, 1]
    kinds = {"Z": z, "Y": np.linalg.inv(z), "H": h.transpose(2, 0, 1)}
    matrices = next((kinds[word] for word in options.upper().split() if word in kinds), s)
    columns = np.column_stack([matrices[:, int(row) - 1, int(column) - 1] for row, column in entries.split()])
    header = VERSION_2.format(options=options, order=order, more=more) if order else f"# {options}"
    np.savetxt("line.s2p", np.c_[ghz, columns.view(float)], header=header, comments="")
    read = read_transmission(Path("line.s2p"), Path("line.s2p").read_text())
    assert distance(read["frequency_ghz"], ghz) < 1e-14
    assert distance(read["s21"], s21(ghz)) < 1e-10


@pytest.mark.parametrize("delay_ns", [17, 50, 333])
@pytest.mark.parametrize(
    "ghz",
    [np.linspace(3, 7, 401), np.geomspace(2, 8, 301), np.r_[np.linspace(3, 4.7, 75), np.linspace(4.7, 7, 331)]],
    ids=["even", "logarithmic", "segments"],
)
def test_a_coarse_sweep_gives_the_line_that_a_fine_one_does(ghz, delay_ns):
    fine = np.linspace(3, 7, 2001)
    gains = []
    for name, sweep, delay in (("fine.s2p", fine, 5), ("coarse.s2p", ghz, delay_ns)):
        values = np.exp(-2j * np.pi * sweep * delay) * (1 + 0.08 * np.exp(-2j * np.pi * sweep * 2.3))
        response = line_job(touchstone(sweep, values, name)).problem.signal.origin.instrument.channels[0].response
        times = np.linspace(*response.reach, 4000)
        gains.append(np.exp(-2j * np.pi * np.outer([-0.3, -0.1, 0.2], times[1:])) @ np.diff(response.step(times)))
    # The mean delay depends a little on where the points lie, and only moves the gate.
    ratios = gains[1] / gains[0]
    slope = np.angle(ratios[-1]) / 0.2
    assert abs(slope) < 0.2
    assert distance(ratios, np.exp(1j * slope * np.array([-0.3, -0.1, 0.2]))) < 1e-3


def test_a_complex_response_is_read_in_each_of_its_forms():
    values = RINGING[:, 1]
    np.save("h.npy", RINGING)
    np.savez("h.npz", time_ns=LAGS, h=values)
    np.savetxt("parts.csv", np.c_[LAGS, values.imag, values.real], delimiter=",", header="time_ns,im,re")
    np.savetxt("polar.txt", np.c_[LAGS * 1e3, abs(values), np.angle(values, deg=True)], header="t_ps mag phase_deg")
    for name in ("h.npy", "h.npz", "parts.csv", "polar.txt"):
        assert distance(line_job(name).inputs["response"], RINGING) < 1e-12
    np.savetxt("two.csv", np.c_[LAGS, values.real, abs(values), values.imag, 0 * LAGS], header="t re1 re0 im1 im0")
    assert (
        distance(pair({"instrument.response": "two.csv"}).inputs["response"], np.c_[LAGS, abs(values), values]) < 1e-12
    )


def written(name, text):
    Path(name).write_text(text)
    return name


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: touchstone(np.linspace(4.75, 6, 200)), "covers 4.75 to 6 GHz"),
        (lambda: touchstone(options="MHz S RI R 50"), "check the file's unit"),
        (lambda: touchstone(np.linspace(3, 7, 21)), "has only . points"),
        (lambda: touchstone(np.linspace(7, 3, 801)), "do not ascend"),
        (lambda: touchstone(ghz := np.linspace(3, 7, 1601), s21(ghz, echo_ns=90)), "late echo"),
        (lambda: touchstone(ghz := np.linspace(3, 7, 801), s21(ghz) * (ghz > 5)), "next to nothing"),
        (lambda: touchstone(ghz := np.geomspace(2, 8, 301), np.exp(-2j * np.pi * ghz * 3000)), "too coarse"),
        (lambda: touchstone(np.sort(np.r_[5, 3:7:801j]), (-1.0) ** np.arange(802)), "two different values at 5"),
        (lambda: touchstone(options="GHz S RI R 50 ! f S11 S12 S21 S22"), "lists S12 before S21"),
        (lambda: touchstone(options="GHz S XY R 50"), "has `xy`"),
        (lambda: written("a.s1p", "# GHz S RI R 50\n4 1 0\n5 1 0\n"), "is for 1 port"),
        (lambda: written("a.s2p", "# GHz S RI R 50\n4 1 0 one\n"), "cannot be read"),
        (lambda: written("a.s2p", "# GHz S RI R 50\n"), "no rows"),
        (lambda: written("a.s2p", "4 1 0 1 0 1 0 1 0\n"), "no line of options"),
        (lambda: written("a.csv", "t,mag,phase\n0,1,0\n1,1,2\n"), "has no unit"),
    ],
)
def test_a_bad_measurement_is_refused(make, words):
    with pytest.raises(InputError, match=words):
        line_job(make())


def test_without_its_extra_a_touchstone_file_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "skrf.io.touchstone", None)
    with pytest.raises(InputError, match="pip install scikit-rf"):
        line_job(touchstone())


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("crosstalk", 0.05, "square matrix"),
        ("crosstalk", [[1, 0.05], [1]], "square matrix"),
        ("crosstalk", np.eye(3), "3 rows for 2 lines"),
        ("crosstalk", [[1, -26], [0, 1]], "percent or decibels"),
        ("crosstalk", [[0, 0.05], [0.05, 0]], "Put 1 on the diagonal"),
        ("crosstalk", [[1, "much"], [0, 1]], "'much' is not a finite number"),
        ("iq_gain", 0.02, "ratio of q's amplitude"),
        ("iq_gain", [1, 1, 1], "3 values for 2 lines"),
        ("iq_phase_deg", 92, "at most 45"),
        ("delay_ns", 2e-9, "If that is in seconds, write 2"),
        ("delay_ns", [120, 121], "have in common"),
        ("full_scale_mhz", 4e7, "If that is in Hz, write 40"),
    ],
)
def test_a_bad_key_is_refused(key, value, words):
    with pytest.raises(InputError, match=f"instrument.{key}: .*{words}"):
        pair({f"instrument.{key}": value})


def test_perfect_wiring_costs_nothing():
    signal = pair({"instrument.crosstalk": np.eye(2), "instrument.iq_gain": 1, "instrument.delay_ns": 0}).problem.signal
    assert signal is signal.origin
    assert signal.playable == slice(0, 32)
