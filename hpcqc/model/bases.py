"""The bases that a job's coefficients may be in, where it leaves its splines or carriers open.

A search adds to both, and the first release had another default. A stored pulse keeps the basis that it was made in.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from hpcqc.model.defaults import MOST_DOUBLINGS, missing_carriers
from hpcqc.model.pulse import PulseBasis
from hpcqc.model.system import System

_SAME_CARRIER = 1e-8  # rad/ns; carriers are stored to 1e-10 GHz


@dataclass(frozen=True, eq=False)
class Bases:
    default: PulseBasis
    system: System  # in the rotating frame
    former_splines: int | None = None  # the first release's default; None where the job fixes the number
    has_open_carriers: bool = False

    @cached_property
    def extended(self) -> PulseBasis:
        """The default, with the carriers that a search adds on a stall."""
        missing = missing_carriers(self.system, self.default) if self.has_open_carriers else []
        return self.default.with_carriers(missing)

    @cached_property
    def by_size(self) -> dict[int, PulseBasis]:
        """Those that bare coefficients may be for, the default first. Of two of one size, the likelier is listed."""
        counts = [self.default.splines]
        if self.former_splines is not None:
            doubled = (2 + (self.default.intervals << times) for times in range(1, MOST_DOUBLINGS + 1))
            counts += [self.former_splines, *doubled]
        # A search adds any missing carriers before it doubles the splines.
        likeliest = [replace(self.default, splines=count) for count in counts[:2]]
        others = [replace(basis, splines=count) for basis in (self.extended, self.default) for count in counts]
        found: dict[int, PulseBasis] = {}
        for basis in likeliest + others:
            found.setdefault(basis.size, basis)
        return found

    def admits(self, other: PulseBasis) -> bool:
        """Whether the two differ only in what the job leaves open, and the other lacks none of the job's carriers."""
        own = self.default
        is_alike = (own.degree, own.controls) == (other.degree, other.controls)
        if not is_alike or not math.isclose(own.duration, other.duration, rel_tol=1e-12):
            return False
        if own.splines != other.splines and self.former_splines is None:
            return False
        return all(
            (len(theirs) == len(mine) or (len(theirs) > len(mine) and self.has_open_carriers))
            and all(abs(one - their) < _SAME_CARRIER for one, their in zip(mine, theirs, strict=False))
            for mine, theirs in zip(own.carriers, other.carriers, strict=True)
        )
