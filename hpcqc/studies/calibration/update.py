"""The keys that move a job to its fitted device, and make its pulse hold over the errors."""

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

_LEAST_KHZ = 0.005  # that [robust] takes
_MOST = {"offset_charge": 0.5, "amplitude_percent": 50.0, "coupling_percent": 50.0}


def keeping_frame(solved: Job, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The waveforms are played in the result's frame, whatever is learnt of the frequencies."""
    changes, rotation = flatten(overrides), solved.settings.system.rotation_ghz
    is_moved = rotation and any(key.startswith("system.") for key in changes) and "system.matrices" not in changes
    return {"system.rotation_ghz": rotation} | changes if is_moved else changes


def fitted_keys(job: Job, fit: Fit, overridden: Mapping[str, Any]) -> dict[str, Any]:
    """An earlier fit's errors give way to this one's, except in a range that has just been given anew."""
    changes: dict[str, Any] = {"offsets.fit": fit.arrays(), "robust.members": None}
    for key in dict.fromkeys(fit.keys):
        own = np.array(fit.keys) == key
        values, margins, earlier = fit.values[own], fit.margins[own], np.zeros(0)
        if (before := job.calibration.fit) and f"robust.{key}" not in overridden:
            earlier = before.margins[np.array(before.keys) == key]
        if key == "terms":
            changes |= _terms(job, values, margins, int(np.count_nonzero(earlier)))
            continue
        offsets, ranges = (
            _listed(job, table, key, len(values)) for table in (job.settings.offsets, job.settings.robust)
        )
        offsets += values * (1 + offsets / 100 * (key == "amplitude_percent"))  # Gains multiply.
        if len(earlier) == len(ranges):
            ranges -= earlier * (fit.errors[own] > 0)
        ranges = np.minimum(np.where(ranges > 1e-9, ranges, 0) + margins, _MOST.get(key, np.inf))
        ranges = np.where(ranges > 0, np.maximum(ranges, _LEAST_KHZ * key.endswith("khz")), 0)
        changes[f"offsets.{key}"] = _stated(job, key, offsets)
        changes[f"robust.{key}"] = _stated(job, key, ranges) if ranges.any() else None
    return changes


def _terms(job: Job, values: RealArray, margins: RealArray, earlier: int) -> dict[str, Any]:
    terms, kept = job.inputs["calibrate_terms"], list(job.inputs.get("terms", ()))
    ranges = kept[: len(kept) - earlier] + [size * term for size, term in zip(margins, terms, strict=True) if size]
    offsets = [*job.inputs.get("offsets_terms", ()), np.tensordot(values, terms, 1)]
    return {"offsets.terms": np.array(offsets), "robust.terms": np.array(ranges) if ranges else None}


def _listed(job: Job, table: OffsetsTable | RobustTable, key: str, count: int) -> RealArray:
    """(count,) a table's value for each parameter of this key."""
    if key == "transitions_khz" and table.transitions_khz and job.device:
        return np.array(by_transition(key, table.transitions_khz, job.device), float)
    return np.full(count, getattr(table, key) or 0, float)


def _stated(job: Job, key: str, values: RealArray) -> list[Any]:
    if key == "transitions_khz" and job.device:
        return [own.tolist() for own in np.split(values, np.cumsum(transition_counts(job.device))[:-1])]
    return list(values.tolist())
