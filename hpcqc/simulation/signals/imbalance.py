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
    """It makes p + i·g·q of s = p + iq, which is (1 + g)/2 of s and (1 − g)/2 of the *image* s̄.

    The line's response comes after the mixer. Of the image it leaves the conjugate of what its conjugate leaves of s.
    """

    factors: ComplexArray  # g (C,), the gain times e^{i·phase}

    @property
    def sources(self) -> list[Signal]:
        image = self.source.conjugate
        return [self.source] if image is self.source else [self.source, image]

    @cached_property
    def routes(self) -> list[Route]:
        image, lines = len(self.sources) - 1, list(enumerate(self.factors.tolist()))
        own = [Route(0, k, k, (1 + g) / 2, 0.0) for k, g in lines]
        images = [Route(image, k, k, (1 - g) / 2, 2 * self.oscillators[k], is_conjugated=True) for k, g in lines]
        return [route for route in own + images if route.factor]

    def mix(self, times: RealArray, values: list[ComplexArray]) -> ComplexArray:
        own, image = values[0], values[-1].conj()
        return np.asarray((own + image) / 2 + self.factors * (own - image) / 2)

    @property
    def conjugate(self) -> Self:
        return replace(self, before=self.source.conjugate, factors=self.factors.conj())
