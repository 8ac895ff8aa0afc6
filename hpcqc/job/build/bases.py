"""The bases that a job's coefficients may be in, where it leaves its splines or carriers open.

A search adds to both, and earlier releases had other defaults. A stored pulse keeps the basis that it was made in.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from hpcqc.model.defaults import MOST_DOUBLINGS, missing_carriers
from hpcqc.model.operators.system import System
from hpcqc.model.pulse.splines import PulseBasis

_SAME_CARRIER = 1e-8  # rad/ns; carriers are stored to 1e-10 GHz


@dataclass(frozen=True, eq=False)
class Bases:
    default: PulseBasis
    system: System  # in the rotating frame, if it has one
    former_splines: int | None = None  # the first release's default; None where the job fixes the number
    has_open_carriers: bool = False
    oscillators: tuple[float, ...] = ()  # by which each control's carriers lie below that system's transitions
    earlier: "Bases | None" = None  # those of releases that had other default carriers

    def succeeded_by(self, basis: PulseBasis) -> "Bases":
        """With that as the default, unless bare coefficients could then be for either."""
        if basis.size in (replace(self.default, splines=count).size for count in self.spline_counts[:2]):
            return self
        return replace(self, default=basis, former_splines=self.former_splines and basis.splines, earlier=self)

    def is_earlier(self, other: PulseBasis) -> bool:
        return self.earlier is not None and self.earlier.has_carriers(other) and not self.has_carriers(other)

    def missing_carriers(self, basis: PulseBasis) -> list[tuple[int, float]]:
        return missing_carriers(self.system, basis, self.oscillators)

    @cached_property
    def extended(self) -> PulseBasis:
        """The default, with the carriers that a search adds on a stall."""
        missing = self.missing_carriers(self.default) if self.has_open_carriers else []
        return self.default.with_carriers(missing)

    @property
    def spline_counts(self) -> list[int]:
        """Either release's default, and then what a search makes of them."""
        if self.former_splines is None:
            return [self.default.splines]
        firsts = self.default.splines, self.former_splines
        return [2 + (first - 2 << times) for times in range(MOST_DOUBLINGS + 1) for first in firsts]

    @cached_property
    def by_size(self) -> dict[int, PulseBasis]:
        """Those that bare coefficients may be for, the default first. Of two of one size, the likelier is listed."""
        counts = self.spline_counts
        # A search adds any missing carriers before it doubles the splines.
        likeliest = [replace(self.default, splines=count) for count in counts[:2]]
        likeliest += self.earlier.by_size.values() if self.earlier else []
        others = [replace(basis, splines=count) for basis in (self.extended, self.default) for count in counts]
        found: dict[int, PulseBasis] = {}
        for basis in likeliest + others:
            found.setdefault(basis.size, basis)
        return found

    def admits(self, other: PulseBasis) -> bool:
        """Whether a search of this job may have ended in the other."""
        own = self.default
        if own.degree != other.degree or not math.isclose(own.duration, other.duration, rel_tol=1e-12):
            return False
        is_own = other.splines in self.spline_counts and self.has_carriers(other)
        return is_own or bool(self.earlier and self.earlier.admits(other))

    def has_carriers(self, other: PulseBasis) -> bool:
        """Whether the other's are the job's own, with any more after those where the job leaves them open."""
        return self.default.controls == other.controls and all(
            (len(theirs) == len(mine) or (len(theirs) > len(mine) and self.has_open_carriers))
            and all(abs(one - their) < _SAME_CARRIER for one, their in zip(mine, theirs, strict=False))
            for mine, theirs in zip(self.default.carriers, other.carriers, strict=True)
        )
