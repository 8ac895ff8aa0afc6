"""A stored pulse on an instrument that it was not made for, which plays its samples as they are."""

import math
from typing import Any

from hpcqc.job.job import Job
from hpcqc.model.pulse.splines import Pulse, Recording
from hpcqc.problem.signal import Signal
from hpcqc.runtime.units import MHZ, RealArray
from hpcqc.simulation.signals.direct import Direct
from hpcqc.simulation.signals.generator import Generated


def on_instrument(job: Job, changes: dict[str, Any], pulse: Pulse, own: Signal) -> tuple[Job, RealArray]:
    """The job with these keys of [instrument], and the pulse's coefficients in it."""
    if not changes.get("instrument.rate_ghz", job.settings.instrument.rate_ghz) and isinstance(own.origin, Direct):
        return job.updated(changes | {"integrator.steps": None}), pulse.coefficients
    changes = changes | {"pulse.shape": "samples", "integrator.steps": None, "start.kind": "auto"}
    if job.problem.coefficient_limits is not None:  # They bound the splines' weights, and a sample is a sum of those.
        changes["pulse.max_coefficient_mhz"] = None
        if job.problem.amplitude_limits is None:
            changes["pulse.max_modulus_mhz"] = (math.sqrt(2) * job.problem.drive_sizes / MHZ).tolist()
    job = job.updated(changes)
    table, duration = job.settings.instrument, pulse.basis.duration
    if table.rate_ghz and job.problem.basis.duration < duration * (1 - 1e-9):
        job = job.updated({"target.duration_ns": duration + (table.granularity or 1) / table.rate_ghz / 2})
    origin = job.problem.signal.origin
    assert isinstance(origin, Generated)
    instrument, played = origin.instrument, own.linear.samples(pulse.coefficients)
    if played is None:
        return job, job.problem.basis.to_real(pulse(instrument.midpoints))
    recording = Recording(played, duration / played.shape[1], is_staircase=True)
    return job, job.problem.basis.to_real(recording.means(instrument.period, instrument.count))
