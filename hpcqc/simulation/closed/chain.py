"""Some columns' way through all the windows of time, of which each rank maps its own."""

import numpy as np

from hpcqc.kernels.windows import as_complex, as_real, composed
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray


class Chain:
    """Collective, over one rank for each window. None sees another's matrices, but in log₂(windows) products."""

    def __init__(self, maps: RealArray, initial: ComplexArray, ranks: Ranks) -> None:
        """From this window's P and G, (2, 2N, 2N)."""
        (self._transfer, form), self._ranks = maps, ranks
        ends = ranks.scan(self._transfer, composed) @ as_real(initial)
        starts = as_real(initial) if (before := ranks.shifted(ends, 1)) is None else before
        self._forcing = 2 * form @ starts
        self.states, self.guard_penalty = as_complex(ends), float(np.vdot(starts, self._forcing)) / 2

    def sensitivity(self, final: ComplexArray) -> ComplexArray:
        """At this window's end, from that at T."""
        size, at_end = len(self._transfer), as_real(final)
        back = self._ranks.scan(np.hstack([self._transfer.T, self._forcing]), composed, sense=-1)
        after = self._ranks.shifted(back[:, :size] @ at_end + back[:, size:], -1)
        return final if after is None else as_complex(after)
