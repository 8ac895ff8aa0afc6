"""Splines that never change sign, and begin and end at 0."""

import numpy as np
import pytest

import hpcqc
from hpcqc.model.pulse.line_shape import LineShape
from hpcqc.model.pulse.splines import PulseBasis

TUNABLE = {"kind": "transmon", "ej_ghz": 20, "ec_ghz": 0.25, "asymmetry": 0.3}
FIXED = {"kind": "transmon", "ej_ghz": 15.5, "ec_ghz": 0.25}
PAIR = {"circuit": [TUNABLE, FIXED], "essential": [2, 2], "coupling_ghz": [[0, 1, 0.015]]}
UPWARDS = {"kind": "flux", "on": 0, "min_flux": 0, "max_flux": 0.2}
DOWNWARDS = {"kind": "flux", "on": 0, "min_flux": -0.2, "max_flux": 0}
QUBIT = {"essential": 2, "frequency_ghz": 5.0, "self_kerr_ghz": 0.3, "rotating_wave": True}


def played(result):
    """The real part of line 0, at the generator if there is one."""
    if result.samples is not None:
        return result.samples[0].real
    return result.pulse(np.linspace(0, result.pulse.basis.duration, 5001))[0].real


@pytest.mark.parametrize(
    ("line", "others"),
    [(UPWARDS, {}), (DOWNWARDS, {"instrument": {"rate_ghz": 2, "bandwidth_ghz": 0.5, "bits": 16}})],
)
def test_a_cz_is_met_by_a_flux_of_one_sign(line, others):
    target = {"gate": "cz", "free_phases": True, "duration_ns": 60}
    result = hpcqc.optimize(hpcqc.Job.from_dict({"system": PAIR, "target": target, "line": [line]} | others))
    assert result.status == "met"
    flux = played(result)
    assert line["min_flux"] <= flux.min() < flux.max() <= line["max_flux"]
    assert flux[[0, -1]] == pytest.approx(0, abs=1e-20)


@pytest.mark.parametrize("own_splines", [{}, {"splines": 8}])
@pytest.mark.parametrize("method", ["newton", "ipopt", "lbfgsb", "tao"])
def test_the_sign_holds_where_the_other_would_serve_far_better(method, own_splines):
    """An S gate needs a shift of −1 MHz or of 3 MHz on average, and the search begins near the first."""
    shift = {"kind": "frequency", "min_amplitude_mhz": 0, "max_amplitude_mhz": 20, "zero_ends": True} | own_splines
    drive = {"max_amplitude_mhz": 1e-3, "splines": 26}
    optimizer = {"max_iterations": 12} | ({} if method == "newton" else {"method": method, "newton": False})
    tables = {"system": QUBIT, "target": {"gate": "s", "duration_ns": 250}, "line": [shift, drive]}
    job = hpcqc.Job.from_dict(tables | {"optimizer": optimizer, "start": {"amplitude_mhz": [0.5, 0]}})
    job = job.updated({"optimizer.stop_at_goal": False})
    result = hpcqc.optimize(job)
    values = played(result)
    assert values.min() >= 0
    assert values.max() <= 0.005 * 20 * 2e-3 * np.pi
    assert result.pulse.basis.carriers[0] == (0.0,)


@pytest.mark.parametrize("intervals", [None, 4, 12])
def test_a_lines_own_weights_are_found_from_the_common_ones(intervals):
    basis = PulseBasis(1.0, 26, ((0.0,),))
    shape = LineShape(intervals, zero_ends=True)
    is_free = np.pad(np.ones(22, bool), 2)
    weights = shape.inner_weights(basis)
    product = (weights @ shape.envelopes(basis, is_free)).toarray()
    assert product == pytest.approx(np.eye(len(product)), abs=1e-12)
    assert (np.diff(weights.indptr) == 3).all()
