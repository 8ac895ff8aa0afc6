"""Short jobs with a flux line, and given pulses for them."""

import numpy as np
from scipy.interpolate import CubicSpline

import hpcqc
from hpcqc.model.pulse.splines import Recording

SQUID = {"kind": "transmon", "ej_ghz": 20, "ec_ghz": 0.25, "asymmetry": 0.3, "offset_charge": 0.25}
DURATION = 12.0


def flux_job(system, changes=None, tunable=0):
    tables = {
        "system": system,
        "target": {"gate": "z" if system["essential"] == 2 else "cz", "duration_ns": DURATION},
        "line": [{"kind": "flux", "on": tunable, "max_flux": 0.2, "splines": 18}],
    }
    return hpcqc.Job.from_dict(tables).as_given(changes or {})


def bump(share):
    return np.sin(np.pi * share) ** 2


def pulse_of(job, shape):
    """The coefficients of a flux that is this function of the share of the duration."""
    samples = shape((np.arange(200) + 0.5) / 200)[None] + 0j
    return job.problem.signal.fitted(Recording(samples, DURATION / 200, is_staircase=False))


def received_flux(job, coefficients):
    times = np.linspace(0, DURATION, 2001)
    return CubicSpline(times, job.problem.signal.received(coefficients)(times)[0].real)
