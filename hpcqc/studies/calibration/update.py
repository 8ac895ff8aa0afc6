"""The keys that move a job to its fitted device, and make its pulse hold over the fit's errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcqc.job.build.robust import by_transition
from hpcqc.job.fit import Fit
from hpcqc.job.job import Job
from hpcqc.job.schema.keys import flatten
from hpcqc.job.schema.settings import OffsetsTable, RobustTable
from hpcqc.model.device.parameters import transition_counts
from hpcqc.runtime.units import RealArray

# The ranges that [robust] accepts.
_NARROWEST_KHZ = 0.005
_WIDEST = {"offset_charge": 0.5, "amplitude_percent": 50.0, "coupling_percent": 50.0}


def keeping_frame(solved: Job, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Flatten the overrides, and pin the rotating frame, which would otherwise follow a changed frequency.

    The waveforms are played in the result's frame, whatever is learnt about the device.
    """
    changes = flatten(overrides)
    rotation = solved.settings.system.rotation_ghz
    changes_qudits = any(key.startswith("system.") for key in changes) and "system.matrices" not in changes
    if rotation and changes_qudits:
        return {"system.rotation_ghz": rotation} | changes
    return changes


def fitted_keys(job: Job, fit: Fit, overridden: Mapping[str, Any]) -> dict[str, Any]:
    """Return the changes that add the fit's values to [offsets], and its margins to [robust].

    They replace the margins of an earlier fit, except in a range that has just been overridden.
    """
    changes: dict[str, Any] = {"offsets.fit": fit.arrays(), "robust.members": None}
    earlier_fit = job.calibration.fit
    for key in dict.fromkeys(fit.keys):
        earlier_margins = np.zeros(0)
        if earlier_fit and f"robust.{key}" not in overridden:
            earlier_margins = earlier_fit.margins[np.array(earlier_fit.keys) == key]
        if key == "terms":
            changes |= _fitted_terms(job, fit, earlier_margins)
        else:
            changes[f"offsets.{key}"] = _as_setting(job, key, _new_offsets(job, fit, key))
            ranges = _new_ranges(job, fit, key, earlier_margins)
            changes[f"robust.{key}"] = _as_setting(job, key, ranges) if ranges.any() else None
    return changes


def _new_offsets(job: Job, fit: Fit, key: str) -> RealArray:
    fitted = fit.values[np.array(fit.keys) == key]
    offsets = _per_parameter(job, job.settings.offsets, key, len(fitted))
    is_in_device = any(parameter.varied for parameter in job.problem.parameters if parameter.key == key)
    if key == "amplitude_percent" or (key == "coupling_percent" and is_in_device):  # These multiply.
        fitted = fitted * (1 + offsets / 100)
    return np.asarray(offsets + fitted)


def _new_ranges(job: Job, fit: Fit, key: str, earlier_margins: RealArray) -> RealArray:
    has_key = np.array(fit.keys) == key
    ranges = _per_parameter(job, job.settings.robust, key, int(has_key.sum()))
    if len(earlier_margins) == len(ranges):
        is_fitted_again = fit.errors[has_key] > 0
        ranges[is_fitted_again] -= earlier_margins[is_fitted_again]
    ranges[ranges <= 1e-9] = 0  # what rounding leaves of an earlier margin
    ranges = np.minimum(ranges + fit.margins[has_key], _WIDEST.get(key, np.inf))
    if key == "amplitude_percent":  # A drive that only the experiments play needs no range.
        ranges *= job.problem.system.is_driven
    if key.endswith("khz"):
        ranges = np.where(ranges > 0, np.maximum(ranges, _NARROWEST_KHZ), 0)
    return np.asarray(ranges)


def _fitted_terms(job: Job, fit: Fit, earlier_margins: RealArray) -> dict[str, Any]:
    """Return the changes for terms of the Hamiltonian, whose offsets and ranges are lists of matrices."""
    is_term = np.array(fit.keys) == "terms"
    terms = job.inputs["calibrate_terms"]
    offsets = [*job.inputs.get("offsets_terms", ()), np.tensordot(fit.values[is_term], terms, 1)]

    ranges = list(job.inputs.get("terms", ()))
    ranges = ranges[: len(ranges) - np.count_nonzero(earlier_margins)]  # An earlier fit appended its own.
    ranges += [margin * term for margin, term in zip(fit.margins[is_term], terms, strict=True) if margin]
    return {"offsets.terms": np.array(offsets), "robust.terms": np.array(ranges) if ranges else None}


def _per_parameter(job: Job, table: OffsetsTable | RobustTable, key: str, count: int) -> RealArray:
    """Return the table's value (count,) for each parameter of this key."""
    if key == "transitions_khz" and table.transitions_khz and job.device:
        return np.array(by_transition(key, table.transitions_khz, job.device), float)
    values = np.full(count, getattr(table, key) or 0, float)
    if key == "flux" and job.device:  # A single value is meant for the qudits that have a loop.
        values *= np.isin(range(count), job.device.tunable)
    return values


def _as_setting(job: Job, key: str, values: RealArray) -> list[Any]:
    """Return a value for each parameter as a job file has them, where transitions are grouped by qudit."""
    if key == "transitions_khz" and job.device:
        by_qudit = np.split(values, np.cumsum(transition_counts(job.device))[:-1])
        return [transitions.tolist() for transitions in by_qudit]
    return list(values.tolist())
