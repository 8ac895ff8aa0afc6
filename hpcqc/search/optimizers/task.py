"""The interface between the search and an optimiser."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcqc.runtime.units import RealArray

HISTORY = 20  # pairs in the quasi-Newton memory
LONG_HISTORY = 60
NO_LIMIT = 2**31 - 1  # on iterations, which the search counts itself


@dataclass
class Task:
    """Minimise over |x| ≤ bound, calling `evaluate` for values and `proceed` after each iteration.

    Neither lets an exception through a library's C frames, where it could be lost: the first one stops the
    solver, and `raise_failure` raises it afterwards.
    """

    function: Callable[[RealArray], tuple[float, RealArray]]
    on_iteration: Callable[[RealArray], bool]
    start: RealArray
    bound: RealArray  # may be infinite
    tolerance: float  # on the projected gradient
    options: Mapping[str, Any]
    history: int | None = None  # where gradients are so dear that a longer one than the optimiser's own pays
    _failure: BaseException | None = field(default=None, init=False)

    def evaluate(self, x: RealArray) -> tuple[float, RealArray]:
        try:
            if self._failure is None:
                return self.function(x)
        except BaseException as error:
            self._failure = error
        return 0.0, np.zeros_like(self.start)  # which every solver takes for a minimum

    def proceed(self, x: RealArray) -> bool:
        try:
            return self._failure is None and self.on_iteration(x)
        except BaseException as error:
            self._failure = error
            return False

    def raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure
