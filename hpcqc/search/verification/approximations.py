"""What a pulse that was made for Kerr oscillators does on the transmons with their spectrum."""

from typing import NamedTuple

from hpcqc.model.device.fitting import as_transmons, passes_for_transmon
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.search.verification.checks import Checks


class OnTransmon(NamedTuple):
    """Both are None where the job has no plain ladder that could be a transmon."""

    infidelity: float | None = None
    obstacle: str | None = None  # why no transmon has that ladder


def on_transmon(checks: Checks, ranks: Ranks) -> OnTransmon:
    """Collective."""
    device = checks.problem.device
    if device is None or not any(map(passes_for_transmon, device.qudits)):
        return OnTransmon()
    try:
        with ranks.together():
            problem = checks.problem.on_device(as_transmons(device))
    except InputError as error:
        return OnTransmon(obstacle=str(error))
    return OnTransmon(checks.replay(problem).largest)
