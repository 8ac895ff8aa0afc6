"""Pulses for instruments, judged by reading the exported file and propagating it with SciPy alone."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.special import ndtr

import hpcqc
from helpers.derivatives import jacobian_of
from helpers.support import JOBS, contents, distance, hpcqc_command, qudit_job
from hpcqc.commands.exports.export import export
from hpcqc.commands.plots.plot import plot
from hpcqc.kernels.verlet.sweeper import Sweeper
from hpcqc.model.pulse.splines import Pulse
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import GHZ, MHZ
from hpcqc.search.verification.replay import replay
from hpcqc.studies.shortest.bisection import shortest
from oracles import dense

SAMPLES = {"pulse.shape": "samples"}
FILTERED = {"instrument.bandwidth_ghz": 0.5, "instrument.bits": 14}
TRIANGLE = {"instrument.response": [[0, 0], [0.5, 3], [1.25, 0]]}
INSTRUMENTS = [
    shape | response for shape in ({}, SAMPLES) for response in ({}, {"instrument.bandwidth_ghz": 0.5}, TRIANGLE)
]


def swap(d, duration, rate, changes):
    defaults = {"pulse.max_amplitude_mhz": 9, "instrument.rate_ghz": rate}
    return qudit_job(defaults | changes, essential=d + 1, duration=duration)


def exported(result, **options):
    figures = export(result, "csv", Path("pulse.csv"), Ranks(), overwrite=True, **options)
    lines = [line for line in Path("pulse.csv").read_text().splitlines() if not line.startswith("#")]
    times, p, q = np.loadtxt(lines[1:], delimiter=",").T
    return times, p + 1j * q, figures


def gaussian_step(times):
    return ndtr(times * 2 * np.pi * 0.5 / np.sqrt(np.log(2)))


def triangle_step(times):
    return (np.clip(times, 0, 0.5) ** 2 / 0.5 + (0.75**2 - (1.25 - np.clip(times, 0.5, 1.25)) ** 2) / 0.75) / 1.25


def played(d, times, megahertz, step=None):
    """The SWAP's infidelity: by exact exponentials of whole samples, or behind a filter by Magnus's fourth order."""
    a = np.diag(np.sqrt(np.arange(1, d + 2)), 1)
    period = times[1]

    def generator(drive):
        return -1j * (
            -GHZ * 0.11 * a.T @ a.T @ a @ a + MHZ * (drive[:, None, None] * a + drive.conj()[:, None, None] * a.T)
        )

    if step is None:
        exponents = period * generator(megahertz)
    else:
        h = period / 15
        nodes = (np.arange(15 * len(times)) + 0.5 + np.array([[-1], [1]]) / 12**0.5) * h
        lags = nodes[..., None] - times
        first, second = map(generator, (step(lags) - step(lags - period)) @ megahertz)
        exponents = h / 2 * (first + second) + 3**0.5 / 12 * h**2 * (second @ first - first @ second)
    state = np.eye(d + 2)
    for turn in expm(exponents):
        state = turn @ state
    return 1 - abs(np.trace(state[[d, *range(1, d), 0], : d + 1])) ** 2 / (d + 1) ** 2


@pytest.mark.parametrize(
    ("d", "duration", "rate", "changes", "step"),
    [
        (3, 140, 2.4, {}, None),
        (3, 140, 2.4, SAMPLES, None),
        (3, 140, 1, SAMPLES, None),
        (6, 425, 2.4, SAMPLES, None),
        (3, 140, 2.4, FILTERED, gaussian_step),
        (3, 140, 2.4, FILTERED | SAMPLES, gaussian_step),
        (3, 140, 2.4, TRIANGLE | SAMPLES | {"optimizer.method": "ipopt"}, triangle_step),
    ],
)
def test_the_exported_file_meets_the_goal_as_printed(d, duration, rate, changes, step):
    result = hpcqc.optimize(swap(d, duration, rate, changes))
    times, megahertz, figures = exported(result)
    assert (result.status, len(times)) == ("met", round(duration * rate))
    assert figures["infidelity"] == result.infidelity == pytest.approx(played(d, times, megahertz, step), abs=2e-8)
    assert result.infidelity <= 1e-4
    assert abs(megahertz.view(float)).max() == pytest.approx(result.amplitude_mhz)
    assert abs(megahertz.view(float)).max() <= 9
    if step:  # The tails lie inside the gate.
        lags = np.c_[[0, duration]] - times
        at_ends = (step(lags) - step(lags - 1 / rate)) @ megahertz
        assert abs(at_ends).max() < 1e-5
    if "instrument.bits" in changes:
        codes = megahertz.view(float) * 8191 / 9
        assert abs(codes - codes.round()).max() < 1e-8


@pytest.mark.parametrize("changes", INSTRUMENTS)
@pytest.mark.parametrize(("ladder", "scheme"), [(True, "interaction"), (False, "plain")])
def test_the_gradient_and_the_jacobian_agree_with_differences(ladder, scheme, changes):
    job, _ = dense.random_job(3, 5, 3, scheme, ladder, steps=100)
    job = job.updated(changes | {"instrument.rate_ghz": 3, "objective.smoothness": [2, 1], "integrator.steps": 907})
    problem = job.problem
    origin = job.start()
    objective = hpcqc.Objective(job)
    directions = 1e-6 * np.random.default_rng(0).normal(size=(4, len(origin)))
    differences = [(objective.value(origin + step) - objective.value(origin - step)) / 2 for step in directions]
    assert distance(directions @ objective.value_and_gradient(origin)[1], differences) < 1e-7
    sweeper = Sweeper(problem, problem.initial)

    def final_at(coefficients):
        sweeper.forward(coefficients)
        return sweeper.states

    images = directions @ jacobian_of(job, origin)
    assert distance(images @ images.T, dense.squared_changes(problem, final_at, origin, directions)) < 2e-3
    replayed = replay(problem, origin, Ranks()).playback.final.T
    assert distance(problem.end_phases[:, None] * final_at(origin), replayed) < 2e-3


@pytest.mark.parametrize("shape", ["splines", "samples"])
def test_the_smoothness_term_is_the_mean_square_of_the_derivatives(shape):
    job, _ = dense.random_job(5, 4, 2, "plain", True, steps=100)
    job = job.updated({"instrument.rate_ghz": 5, "pulse.shape": shape})
    start = job.start()
    count = 60 if shape == "samples" else 60_000
    values = Pulse(job.problem.basis, start)((np.arange(count) + 0.5) * 12 / count)
    for order, weights in ((1, [3, 0]), (2, [0, 3])):
        with_term = hpcqc.Objective(job.updated({"objective.smoothness": weights})).value(start)
        term = with_term - hpcqc.Objective(job).value(start)
        derivatives = np.diff(values, order) / (12 / count) ** order
        assert term == pytest.approx(3 * np.sum(abs(derivatives) ** 2) / count, rel=1e-3)


@pytest.mark.parametrize("shape", ["splines", "samples"])
@pytest.mark.parametrize("newton", [True, False])
def test_smoothness_makes_the_pulse_smoother(shape, newton):
    changes = {"instrument.rate_ghz": 4, "pulse.shape": shape, "start.amplitude_mhz": 10, "optimizer.newton": newton}
    job = qudit_job(changes | {"pulse.splines": 30}, essential=2, guard=0, gate="x", duration=40)
    rough, smooth = (hpcqc.optimize(job.updated({"objective.smoothness": [weight, 0]})) for weight in (0, 30))
    assert smooth.status == "met"
    assert np.linalg.norm(np.diff(smooth.samples)) < 0.5 * np.linalg.norm(np.diff(rough.samples))


@settings(max_examples=60)
@given(
    seed=st.integers(0, 100),
    shape=st.sampled_from([{}, {"instrument.rate_ghz": 2}, {"instrument.rate_ghz": 2, "instrument.bits": 4}]),
    is_held=st.booleans(),
    upper=st.sampled_from([None, 6.0]),
    modulus=st.sampled_from([None, 7.0]),
    lower=st.sampled_from([None, -20.0, -2.0, 0.0, 1.5]),
    newton=st.booleans(),
    iterations=st.integers(0, 3),
)
def test_every_limit_holds_on_a_far_finer_grid(seed, shape, is_held, upper, modulus, lower, newton, iterations):
    upper = upper if modulus else 6.0
    limits = {"pulse.max_amplitude_mhz": upper, "pulse.max_modulus_mhz": modulus, "pulse.min_amplitude_mhz": lower}
    search = {
        "start.seed": seed,
        "start.amplitude_mhz": 9,
        "optimizer.newton": newton,
        "optimizer.max_iterations": iterations,
    }
    changes = shape | (SAMPLES if shape and is_held else {}) | limits | search | {"system.more_levels": False}
    result = hpcqc.optimize(qudit_job(changes, duration=20))
    values = (result.samples if shape else result.pulse(np.linspace(0, 20, 20_001))) / MHZ
    assert abs(values).max() <= (modulus or np.inf)
    assert values.view(float).max() <= (upper or np.inf)
    assert values.view(float).min() >= (-(upper or np.inf) if lower is None else lower)
    if modulus:
        assert result.summary()["modulus_mhz"] == pytest.approx(abs(values).max(), rel=1e-4)


@pytest.mark.parametrize("changes", [{}, SAMPLES | {"instrument.rate_ghz": 2.4}])
@pytest.mark.parametrize(
    "limit", [{"pulse.max_modulus_mhz": 8}, {"pulse.min_amplitude_mhz": 0, "pulse.max_amplitude_mhz": 18}]
)
@pytest.mark.parametrize("newton", [True, False])
def test_a_swap_is_met_within_each_kind_of_limit(changes, limit, newton):
    assert hpcqc.optimize(swap(3, 140, None, changes | limit | {"optimizer.newton": newton})).status == "met"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"instrument.rate_ghz": 0.5}, "system.rotation_ghz = 4.58, in the middle"),
        ({"instrument.rate_ghz": 0.3}, "more than 0.44 GS/s with system.rotation_ghz = 4.58"),
        ({"instrument.rate_ghz": 2.4e9}, "wrong unit"),
        ({"instrument.bandwidth_ghz": 0.005}, "leaves no room"),
        ({"instrument.response": [[0, 1], [200, 0]]}, "lasts 200 ns"),
        ({"instrument.response": [[0, 1], [2, 0], [1, 0]]}, "not in order"),
        ({"instrument.response": [[0, 0], [1, 1], [2, -1], [3, 0]]}, "no area"),
        ({"pulse.min_amplitude_mhz": 9}, "contradicts max_amplitude_mhz"),
        ({"pulse.min_amplitude_mhz": 4, "pulse.max_modulus_mhz": 5}, "contradicts max_modulus_mhz"),
        ({"pulse.min_amplitude_mhz": 1, "pulse.zero_ends": True}, "contradicts zero_ends"),
        ({"pulse.min_amplitude_mhz": 1, "instrument.bandwidth_ghz": 1}, "contradicts the filter"),
        ({"pulse.min_amplitude_mhz": 0, "pulse.carriers_ghz": [-0.22]}, "no carrier at 0"),
        ({"pulse.min_amplitude_mhz": 0, "pulse.zero_ends": True, "pulse.carriers_ghz": [0, -0.22]}, "carriers_ghz = 0"),
        (SAMPLES | {"instrument.rate_ghz": None}, "needs their rate"),
        (FILTERED | {"instrument.rate_ghz": None}, "no sample rate"),
        ({"objective.smoothness": 1}, "like [0.1, 0.0]"),
    ],
)
def test_bad_instruments_and_limits_are_refused(changes, words):
    with pytest.raises(InputError, match=re.escape(words)):
        swap(3, 140, 2.4, changes)


def test_the_rotation_that_is_advised_does_help():
    assert hpcqc.optimize(swap(3, 140, 0.5, SAMPLES | {"system.rotation_ghz": 4.58})).status == "met"


def test_durations_are_whole_samples_also_in_shortest():
    changes = SAMPLES | {"instrument.rate_ghz": 2.4, "instrument.granularity": 4, "optimizer.max_iterations": 20}
    job = qudit_job(changes, essential=2, guard=0, gate="x", duration=17.3)
    assert "rounded to 16.6666667 ns, which are 40" in job.notes[0]
    result = shortest(job, Path("shortest.h5"), Ranks())
    counts = np.array([trial.duration_ns for trial in result.record.trials]) * 2.4
    assert np.allclose(counts, 4 * (counts / 4).round())
    assert result.samples.shape == (1, 32)  # A rotation by π at 20 MHz takes 12.5 ns, which are 30 samples.
    coarse = job.updated({"instrument.granularity": 20, "pulse.max_amplitude_mhz": 100})
    assert shortest(coarse, Path("coarse.h5"), Ranks()).samples.shape == (1, 20)


def test_samples_resume_and_are_stored_drawn_and_studied():
    job = hpcqc.Job.load(JOBS / "instrument-x.toml", TRIANGLE | {"robust.frequency_khz": 100})
    job = job.updated({"objective.guard_weights": [0] * 4})  # which Gauss-Newton would leave out
    assert hpcqc.optimize(job.updated({"optimizer.max_iterations": 1}), "x.h5").status == "missed"
    result = hpcqc.optimize(job, "x.h5", resume=True)
    saved = contents("x.h5")
    assert result.worst_infidelity <= 1e-5
    assert np.array_equal(saved["samples/p"] + 1j * saved["samples/q"], hpcqc.Result.load("x.h5").samples)
    assert np.array_equal(saved["pulse/p"], result.received(saved["pulse/time"]).real)
    exact, rough = (hpcqc.hessian(result, method=method).eigenvalues for method in ("differences", "gauss-newton"))
    assert rough[:3] == pytest.approx(exact[:3], rel=0.03)
    plot(Path("x.h5"), Path("x.png"))
    for form, options, words in (("csv", {"rate_ghz": 3}, "made for 2.4 GS/s"), ("quandary", {}, "no instrument")):
        with pytest.raises(InputError, match=words):
            export(result, form, Path("out"), Ranks(), **options)


def test_the_advice_after_a_poor_export_is_a_command_that_cures_it(swap3_path):
    hpcqc.Result.load(swap3_path).save("-my swap.h5")
    with pytest.raises(InputError, match="misses the goal") as refusal:
        exported(hpcqc.Result.load("-my swap.h5"), rate_ghz=2.4)
    command = shlex.split(re.search("\n  hpcqc (.*)", str(refusal.value))[1])
    assert hpcqc_command(*command, "--json").figures()["status"] == "met"
    assert played(3, *exported(hpcqc.Result.load(command[-1]))[:2]) <= 2.7e-5


def test_a_cut_last_sample_is_reported_as_played_whole(caplog):
    result = hpcqc.optimize(swap(3, 120.13, None, {}))
    times, megahertz, figures = exported(result, rate_ghz=32, force=True)
    assert figures["infidelity"] <= 1e-4 < figures["whole_samples_infidelity"]
    assert figures["whole_samples_infidelity"] == pytest.approx(played(3, times, megahertz), abs=1e-8)
    assert "whole samples" in caplog.text


def test_assess_plays_a_smooth_pulse_on_an_instrument(swap3_path, caplog):
    result = hpcqc.Result.load(swap3_path)
    times, megahertz, _ = exported(result, rate_ghz=2.4, force=True)
    figures = hpcqc.assess(result, {"instrument.rate_ghz": 2.4, "instrument.bandwidth_ghz": 0.5}).summary()
    assert figures["infidelity"] == pytest.approx(played(3, times, megahertz, gaussian_step), abs=1e-6)
    assert figures["infidelity_as_solved"] == result.infidelity
    assert "is cut off" in caplog.text
