"""A mixer whose q is too strong, or not at right angles to p."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from hpcqc.kernels.drive.mixing import Route
from hpcqc.problem.signal import Signal
from hpcqc.runtime.units import ComplexArray, RealArray
from hpcqc.simulation.signals.mixed import Mixed


@dataclass(frozen=True, eq=False)
class Imbalance(Mixed):
    """The mixer makes p + i·g·q of s = p + iq, which is (1 + g)/2 of s and (1 − g)/2 of the *image* s̄.

    The line's response comes after the mixer. Of the image it leaves the conjugate of what its conjugate leaves of s.
    """

    factors: ComplexArray  # g (C,), the gain times e^{i·phase}

    @property
    def sources(self) -> list[Signal]:
        """The signal before the mixer; and for the image, its conjugate, unless the two are the same."""
        image = self.source.conjugate
        return [self.source] if image is self.source else [self.source, image]

    @cached_property
    def routes(self) -> list[Route]:
        image_source = len(self.sources) - 1
        wanted = []
        images = []
        for line, factor in enumerate(self.factors.tolist()):
            wanted.append(Route(0, line, line, (1 + factor) / 2, 0.0))
            shift = 2 * self.oscillators[line]
            images.append(Route(image_source, line, line, (1 - factor) / 2, shift, is_conjugated=True))
        return [route for route in wanted + images if route.factor]

    def mix(self, times: RealArray, values: list[ComplexArray]) -> ComplexArray:
        wanted = values[0]
        image = values[-1].conj()
        return np.asarray((wanted + image) / 2 + self.factors * (wanted - image) / 2)

    @property
    def conjugate(self) -> Self:
        return replace(self, before=self.source.conjugate, factors=self.factors.conj())
