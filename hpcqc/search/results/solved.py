"""The job that states a search's last problem, for its result. Only here do the search's changes become keys."""

import itertools
from typing import Any

import numpy as np

from hpcqc.job.build.bases import basis_keys
from hpcqc.job.job import Job
from hpcqc.job.schema.tables import FILE_KEYS
from hpcqc.model.device.circuits import Circuit
from hpcqc.model.device.embedding import Embedding
from hpcqc.problem.problem import Problem
from hpcqc.problem.stage import Stage


def as_solved(job: Job, stage: Stage, problem: Problem) -> Job:
    """The job whose own problem is `problem`, which is the given job's at this stage."""
    changes: dict[str, Any] = {"integrator.steps": stage.steps, "integrator.scheme": problem.scheme}
    changes["robust.members"] = problem.members if problem.box_of_devices else None
    for cost in problem.costs:
        changes |= cost.stated()
    correction = problem.measurement.counter_rotating
    changes["system.counter_rotating"] = None if correction is None else correction.arrays()
    is_larger = problem.system.levels != job.problem.system.levels
    # A flux line's levels mean one thing in each frame, so the two keys go together.
    if job.device and problem.device and not problem.device.rotating_wave and (job.device.rotating_wave or is_larger):
        changes["system.rotating_wave"] = False
    if is_larger:
        changes |= _larger_device(job, problem) | problem.target.stated()
    if is_larger or stage.is_lindblad:
        changes |= problem.dynamics.stated()
    if is_larger or stage.is_refined or stage.settled_goal:  # The default basis follows all three.
        table = basis_keys(job.settings, problem.smooth_basis)
        changes |= {"pulse.splines": table.splines, "pulse.carriers_ghz": table.carriers_ghz}
    if stage.settled_goal:
        changes |= {"target.max_infidelity": stage.settled_goal, "target.settle": True}
    return job.rebased(changes)


def _larger_device(job: Job, problem: Problem) -> dict[str, Any]:
    """The keys that state the problem's device, which has more levels than the job's."""
    assert job.device is not None
    assert problem.device is not None
    settings = job.settings
    qudits = problem.device.qudits
    embedding = Embedding(job.device, problem.device)
    changes: dict[str, Any] = {"system.guard": [qudit.levels - qudit.essential for qudit in qudits]}
    measured = settings.system.transitions_ghz
    if measured:  # One list may serve all qudits. Those that a circuit is fitted to have to stay as they are.
        changes["system.transitions_ghz"] = [
            transitions if isinstance(qudit.ladder, Circuit) else qudit.ladder.listed_ghz(qudit.levels - 1)
            for qudit, transitions in zip(qudits, itertools.cycle(measured))
        ]
    if settings.system.matrix_elements:
        changes["system.matrix_elements"] = [
            [*qudit.matrix_elements, *qudit.lowering.values[len(qudit.matrix_elements) :].tolist()] for qudit in qudits
        ]
    for key, states in (("initial_state", problem.target.initial), ("final_state", problem.target.final)):
        if np.size(job.inputs.get(key, getattr(settings.target, key))) == job.device.levels:  # It names every level.
            changes[f"target.{key}"] = states[:, 0]
        elif getattr(settings.target, f"{key}s") is not None:
            changes[f"target.{key}s"] = states
    for key in ("robust.terms", "calibrate.terms", "offsets.terms"):
        terms = job.inputs.get(FILE_KEYS[key])
        if terms is not None:
            changes[key] = np.array([embedding.matrix(term) for term in terms])
    return changes
