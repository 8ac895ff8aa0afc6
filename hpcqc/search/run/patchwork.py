"""A chain of qudits starts from its *patches*: its two halves, each solved alone, which start from their own halves.

The chain's overlap with the gate is a product over the qudits, so from any other start there is next to no slope.
"""

import functools
from dataclasses import replace

import numpy as np

from hpcqc.job.job import Job
from hpcqc.job.starts.automatic import automatic_start
from hpcqc.job.starts.chip import PatchStart
from hpcqc.model.pulse.splines import Pulse
from hpcqc.problem.problem import Problem
from hpcqc.problem.stage import Stage
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.mpi.stopping import Stop
from hpcqc.runtime.units import RealArray
from hpcqc.search.descents.newton import Newton
from hpcqc.search.evaluator import Evaluator, Point
from hpcqc.search.journal import Journal
from hpcqc.search.state import SearchState
from hpcqc.simulation.resources.layout import searching_ranks

_FINE_ENOUGH = 1e-3  # The couplings that were cut cost more than this.
_MOST_STEPS = 100


def patchwork(job: Job, problem: Problem, ranks: Ranks, stop: Stop) -> RealArray | None:
    """Collective. Starting coefficients (D,) for the job's problem as it is swept; or None if that has no patches."""
    patches = PatchStart(problem).patches()
    if not patches:
        return None
    jobs = [replace(job, problem=patch.problem) for patch in patches]
    pulses = ranks.spread(lambda patch_job, group: _solved(patch_job, group, stop), jobs)
    carriers = {}
    weights = {}
    for patch, pulse in zip(patches, pulses, strict=True):
        for control_in_patch, control in enumerate(patch.controls):
            carriers[control] = pulse.basis.carriers[control_in_patch]
            weights[control] = pulse.weights[pulse.basis.carrier_slices[control_in_patch]]
    controls = sorted(carriers)
    basis = replace(pulses[0].basis, carriers=tuple(carriers[control] for control in controls))
    joined = Pulse(basis, basis.to_real(np.vstack([weights[control] for control in controls])))
    return problem.unknowns.allowed(problem.signal.fitted(joined))


def _solved(job: Job, ranks: Ranks, stop: Stop) -> Pulse:
    """Collective. Solve a job whose problem is a patch, to which it lends only its goal and its seed."""
    stage = Stage(job.problem.steps, is_newton=True)
    start = patchwork(job, job.problem, ranks, stop)
    if start is None:
        start = automatic_start(job.problem, job.settings.start.seed, start=PatchStart)

    def on_working_ranks(group: Ranks) -> Pulse:
        return group.lead(Evaluator(job, stage, group, stop), functools.partial(_descended, job, stage, start))

    working = ranks.on_root(lambda: searching_ranks(job.problem, ranks.size))
    if working == ranks.size:
        return on_working_ranks(ranks)
    return ranks.on_first(working, on_working_ranks, lambda: None)


def _descended(job: Job, stage: Stage, start: RealArray, evaluator: Evaluator) -> Pulse:
    """On the root, take Newton steps from the start until the patch is about as good as its cut couplings allow."""
    state = SearchState(job, stage, None, evaluator, Journal(None, "", evaluator.size(), None), start)

    def proceed(point: Point) -> bool:
        is_over = state.stop_requested or state.journal.iterations >= _MOST_STEPS
        return point.terms.largest > _FINE_ENOUGH and not is_over

    Newton(state).run(proceed)
    return Pulse(job.problem.basis, state.leader.coefficients)
