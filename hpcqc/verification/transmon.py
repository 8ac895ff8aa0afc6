"""What a pulse for plain ladders does on the transmons that have their spectrum."""

from typing import NamedTuple

import numpy as np

from hpcqc.cluster.ranks import Ranks
from hpcqc.errors import InputError
from hpcqc.job.job import Job
from hpcqc.model.fitting import as_transmons, passes_for_transmon
from hpcqc.problem.levels import reduced
from hpcqc.units import MHZ, RealArray
from hpcqc.verification.replay import replay
from hpcqc.verification.score import Score


class OnTransmon(NamedTuple):
    """Both are None where the job names its circuits, or has none that could be a transmon."""

    infidelity: float | None = None
    obstacle: str | None = None  # why no transmon has that ladder


def on_transmon(
    job: Job, coefficients: RealArray, score: Score, ranks: Ranks, guard_quanta: int | None = None
) -> OnTransmon:
    """Collective. `score` is the pulse's on the job's own model. For two digits, a search's own states will do."""
    device = job.device
    if device is None or job.settings.system.circuit or not any(map(passes_for_transmon, device.qudits)):
        return OnTransmon()
    try:
        with ranks.together():
            problem = reduced(job.posed.on_device(as_transmons(device)), guard_quanta).fixed(score.figures())
    except InputError as error:
        return OnTransmon(obstacle=str(error))
    amplitudes = np.full(problem.basis.controls, MHZ * score.amplitude_mhz)
    return OnTransmon(replay(problem, coefficients, ranks, amplitudes=amplitudes).largest)
