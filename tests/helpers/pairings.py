"""Every part, as keys of one small job. A part joins the tests of all its pairings by being listed here."""

import itertools

import numpy as np

import hpcqc
from helpers.support import PAPER_MODEL

BASE = {
    "system": {"essential": 4, "frequency_ghz": 0.9, "self_kerr_ghz": 0.1, "more_levels": False},
    "target": {"duration_ns": 4},
    "pulse": {"max_amplitude_mhz": 150, "splines": 4},
    "objective": {"guard_weights": [0] * 5},
    "integrator": {"steps": 360},
    "start": {"amplitude_mhz": 30},
}
HERMITIAN = np.array([[np.exp(1j * (j - k)) / (1 + j * k) + j * (j == k) for k in range(5)] for j in range(5)])
PINK = {"one_over_f": 2e5, "low_hz": 1, "high_hz": 1e9}


def uneven_infidelity(final):
    """A function that is neither quadratic nor blind to the guard level, with its slope."""
    neighbours = np.roll(final, 1, axis=0) + np.roll(final, -1, axis=0)
    angle = 0.7 + np.vdot(final, neighbours).real / 4
    return np.sin(angle) ** 2, np.sin(2 * angle) * neighbours / 2


TARGETS = {
    "gate": {"target.gate": "qft"},
    "transfer": {"target.initial_state": [0.6, "0.8j", 0, 0], "target.final_state": 2},
    "free phases": {"target.gate": "qft", "target.free_phases": True},
    "reset": {"target.initial_state": "any", "target.final_state": 1},
    "fixed phase": {"target.gate": "qft", "target.phase": "fixed"},
    "each phase": {"target.gate": "x", "target.phase": "each"},
    "observable": {"target.initial_state": 1, "target.observable": HERMITIAN[:4, :4]},
    "perfect entangler": {"target.gate": "perfect_entangler", "start.amplitude_mhz": 8},
    "function": {"target.function": uneven_infidelity},
    "rotation": {"target.gate": "ry", "target.angle_deg": 70, "target.levels": [1, 2]},
}
COSTS = {
    "guard": {"objective.guard_weights": [0, 0, 0, 0.1, 1]},
    "tikhonov": {"objective.tikhonov": 3},
    "smoothness": {"objective.smoothness": [1, 0.3]},
    "forbidden": {"objective.forbidden": [2]},
    "frequency noise": {"noise": [{"on": "frequency", **PINK}]},
    "other noise": {"noise": [{"on": "amplitude", **PINK, "one_over_f": 5e-3}, {"operator": HERMITIAN / 1e9, **PINK}]},
}
SIGNALS = {
    "splines": {},
    "held splines": {"instrument.rate_ghz": 4, "instrument.bandwidth_ghz": 1.5},
    "samples": {"instrument.rate_ghz": 2, "pulse.shape": "samples"},
    "mixer": {"instrument.iq_gain": 1.1, "instrument.iq_phase_deg": 5, "instrument.crosstalk": [["0.9+0.1j"]]},
    "laboratory": {"system.rotating_wave": False},
}
DYNAMICS = {
    "closed": {},
    "first order": {"system.t1_us": 5, "system.t2_us": 4, "objective.decoherence": "first-order"},
    "lindblad": {"system.t1_us": 0.1, "system.t2_us": 0.1, "objective.decoherence": "full"},
}
UNSTATED = dict.fromkeys(PAPER_MODEL)
TRANSMONS = {
    "a shallow transmon": UNSTATED,  # in the laboratory frame, and at three offset charges
    "a dressed pair": UNSTATED
    | {
        "system.essential": [2, 2],
        "system.frequency_ghz": [4.8, 5.3],
        "system.self_kerr_ghz": 0.25,
        "system.coupling_ghz": [[0, 1, 0.02]],
        "pulse.max_amplitude_mhz": 40,
        "objective.guard_weights": None,
    },
}
# The pairings that have no meaning, and the key that the refusal has to name.
REFUSED = {
    ("free phases", "lindblad"): "target.free_phases",
    ("perfect entangler", "lindblad"): "target.gate",
    ("reset", "closed"): "target.initial_state",
    **{("fixed phase", dynamics): "target.phase" for dynamics in ("first order", "lindblad")},
    **{(target, "first order"): "objective.decoherence" for target in ("reset", "each phase", "observable")},
    **{("function", dynamics): "target.function" for dynamics in ("first order", "lindblad")},
}
# A rotation is a gate like any other once it is built, so it is paired only below.
ENDS = [pair for pair in itertools.product(TARGETS, DYNAMICS) if pair not in REFUSED and pair[0] != "rotation"]
# A scheme knows nothing of the target but its columns.
DYNAMICS["split"] = {"integrator.scheme": "split"}
ENDS += [("gate", "split"), ("transfer", "split"), ("function", "split")]
# Upward jumps are collapse operators like the others, so one target for each way to search is enough.
DYNAMICS["warm first order"] = DYNAMICS["first order"] | {"system.thermal_population": 0.1}
DYNAMICS["warm lindblad"] = DYNAMICS["lindblad"] | {"system.thermal_population": 0.1}
ENDS += [("rotation", "warm first order"), ("reset", "warm lindblad")]


def job(target, dynamics, cost="guard", signal="splines", **changes):
    keys = PAPER_MODEL | TARGETS[target] | COSTS[cost] | SIGNALS[signal] | DYNAMICS[dynamics] | changes
    base = {f"{table}.{key}": value for table in BASE for key, value in BASE[table].items()}
    return hpcqc.Job.from_dict(base | keys)


def parts(target, dynamics):
    """A gate has every pair of a cost and a signal. Other targets have each cost and each signal, paired in turn."""
    if target == "gate":
        return itertools.product(COSTS, SIGNALS)
    costs = [cost for cost in COSTS if target != "function" or "noise" not in cost]
    signals = itertools.islice(itertools.cycle(SIGNALS), ENDS.index((target, dynamics)), None)
    return itertools.islice(zip(itertools.cycle(costs), signals), max(len(costs), len(SIGNALS)))


def jobs(target, dynamics):
    for cost, signal in parts(target, dynamics):
        yield f"{target}, {cost}, {signal}, {dynamics}", job(target, dynamics, cost, signal)
    for name, keys in TRANSMONS.items():
        if target == "rotation" and "system.essential" in keys:
            keys = keys | {"target.on": 1, "target.levels": [1, 0]}
        yield f"{target}, {dynamics}, on {name}", job(target, dynamics, "tikhonov", **keys)


def objectives(comm=None):
    """The value and the gradient of every pairing."""
    values = {}
    for target, dynamics in ENDS:
        for name, paired in jobs(target, dynamics):
            values[name] = np.append(*hpcqc.Objective(paired, comm).value_and_gradient(paired.start()))
    return values
