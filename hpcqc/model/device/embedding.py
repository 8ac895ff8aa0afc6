"""From a device's levels to those of the same device with more; or, where that one is reduced, with others."""

import math
from functools import cached_property

import numpy as np

from hpcqc.model.device.device import Device
from hpcqc.model.device.parameters import Parameter, parameters_of, transitions_of
from hpcqc.model.operators.system import Triplets
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray


class Renumbering:
    """From N levels to some others."""

    def __init__(self, places: IndexArray, levels: int) -> None:
        self.places = places  # (N,) where each stands among the others, or −1
        self.levels = levels

    def states(self, states: ComplexArray) -> ComplexArray:
        """From (N, ...), with zeros on the new levels."""
        moved = np.zeros((self.levels, *states.shape[1:]), complex)
        # Pages that hold only zeros are never touched, and so take no memory.
        used = (self.places >= 0) & states.any(axis=tuple(range(1, states.ndim)))
        moved[self.places[used]] = states[used]
        return moved

    def matrix(self, matrix: ComplexArray) -> ComplexArray:
        return self.states(self.states(matrix).T).T


class Embedding(Renumbering):
    def __init__(self, small: Device, large: Device) -> None:
        self.small, self.large = small, large
        super().__init__(large.numbers_of(_places_among(small, large)), large.levels)

    def continued(self, values: RealArray) -> RealArray:
        """(N,) with each new level's value that of the top one below it."""
        return np.asarray(values[_places_among(self.large, self.small)])

    def parameter(self, parameter: Parameter) -> Parameter:
        """The large device's own, or else the user's matrix with zeros on the new levels."""
        if own := self._parameters.get((parameter.key, parameter.number)):
            return own._replace(size=parameter.size)
        rows, columns, values = parameter.entries
        entries = Triplets(self.places[rows], self.places[columns], values).on_kept_levels()
        return parameter.with_drift(self.states(parameter.energies.astype(complex)).real, entries)

    @cached_property
    def _parameters(self) -> dict[tuple[str, int], Parameter]:
        listed = parameters_of(self.large.levels, len(self.large.lines), self.large) + transitions_of(self.large)
        return {(one.key, one.number): one for one in listed}


def _places_among(device: Device, other: Device) -> IndexArray:
    """Of its states in the other's tensor product, where a level that the other lacks counts as its top one."""
    sizes = enumerate(zip(device.sizes, other.sizes, strict=True))
    places = (np.minimum(np.arange(own), size - 1) * math.prod(other.sizes[k + 1 :]) for k, (own, size) in sizes)
    return device.combined(np.add, places)
