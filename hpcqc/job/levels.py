"""The same job on a device with more guard levels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcqc.job.job import Job
from hpcqc.limits import MAX_LEVELS
from hpcqc.model.qudits import Device
from hpcqc.units import IndexArray

Added = tuple[int, ...]  # levels on each qudit


def open_qudits(job: Job) -> list[int]:
    """Those whose ladder the job cuts off, rather than ends."""
    qudits = job.device.qudits if job.device and job.settings.system.more_levels else ()
    return [k for k, qudit in enumerate(qudits) if qudit.levels > qudit.essential]


def can_add(job: Job, added: Sequence[int]) -> bool:
    sizes = _sizes(job, added)
    ladders = _transitions(job, sizes) if job.settings.system.transitions_ghz else ()
    return np.prod(sizes, dtype=float) <= MAX_LEVELS and all(min(ladder) > 0 for ladder in ladders)


def places(small: Job, large: Job) -> IndexArray:
    """Where each of the small job's levels stands among the large one's."""
    return _places(_device(small), [qudit.levels for qudit in _device(large).qudits])


def with_levels(job: Job, added: Sequence[int]) -> Job:
    """The pulse's basis stays, so that coefficients mean the same. The grid is the automatic one."""
    device, sizes, settings = _device(job), _sizes(job, added), job.settings
    kept, count = _places(device, sizes), int(np.prod(sizes))
    changes: dict[str, Any] = {
        "system.guard": [size - qudit.essential for size, qudit in zip(sizes, device.qudits, strict=True)],
        "pulse.splines": settings.pulse.splines,
        "pulse.carriers_ghz": settings.pulse.model_dump()["carriers_ghz"],
        "objective.guard_weights": None,
        "integrator.steps": None,
        "integrator.points_per_period": None,
    }
    if job.problem.decoherence:
        changes["objective.decoherence"] = "full" if job.problem.is_lindblad else "first-order"
    if settings.system.transitions_ghz:
        changes["system.transitions_ghz"] = _transitions(job, sizes)
    if not job.has_default_guard_weights:  # A new level weighs as much as the top one did.
        nearest = np.ravel_multi_index(tuple(np.indices(sizes)), [qudit.levels for qudit in device.qudits], "clip")
        changes["objective.guard_weights"] = job.problem.guard_weights[nearest.ravel()]
    readout = job.problem.readout
    for key, states in (("initial_state", readout.initial), ("final_state", readout.target)):
        larger = np.zeros((count, states.shape[1]), complex)
        larger[kept] = states
        if np.size(job.inputs.get(key, getattr(settings.target, key))) == len(states):  # It names every level.
            changes[f"target.{key}"] = larger[:, 0]
        elif settings.target.initial_states is not None:
            changes[f"target.{key}s"] = larger
    if (terms := job.inputs.get("terms")) is not None:
        changes["robust.terms"] = np.zeros((len(terms), count, count), complex)
        changes["robust.terms"][:, kept[:, None], kept] = terms
    return job.rebased(changes)


def _device(job: Job) -> Device:
    assert job.device is not None
    return job.device


def _sizes(job: Job, added: Sequence[int]) -> list[int]:
    return [qudit.levels + more for qudit, more in zip(_device(job).qudits, added, strict=True)]


def _places(device: Device, sizes: Sequence[int]) -> IndexArray:
    return np.asarray(np.ravel_multi_index(tuple(device.occupations()), sizes))


def _transitions(job: Job, sizes: Sequence[int]) -> list[list[float]]:
    """The measured ones, and beyond them a constant anharmonicity, that of the last two."""
    given = job.settings.system.transitions_ghz or []
    ladders = []
    for measured, size in zip(given * (len(sizes) // len(given)), sizes, strict=True):
        step = measured[-1] - measured[-2] if len(measured) > 1 else 0.0
        ladders.append(measured + [round(measured[-1] + step * k, 12) for k in range(1, size - len(measured))])
    return ladders
