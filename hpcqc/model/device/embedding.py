"""Maps from a device's states to those of the same device with more levels, or with other states if it is reduced."""

import math
from functools import cached_property

import numpy as np

from hpcqc.model.device.device import Device
from hpcqc.model.device.parameters import Parameter, parameters_of, transitions_of
from hpcqc.model.operators.triplets import Triplets
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray


class Renumbering:
    """A map from N old levels to a number of new ones."""

    def __init__(self, places: IndexArray, levels: int) -> None:
        self.places = places  # (N,) the new number of each old level, or −1 if it has none
        self.levels = levels

    def states(self, states: ComplexArray) -> ComplexArray:
        """Move states (N, ...) to the new levels, with zeros on those that are added."""
        moved = np.zeros((self.levels, *states.shape[1:]), complex)
        # Pages that hold only zeros are never touched, and so take no memory.
        is_used = (self.places >= 0) & states.any(axis=tuple(range(1, states.ndim)))
        moved[self.places[is_used]] = states[is_used]
        return moved

    def matrix(self, matrix: ComplexArray) -> ComplexArray:
        """Move both the rows and the columns of a matrix (N, N) to the new levels."""
        return self.states(self.states(matrix).T).T


class Embedding(Renumbering):
    """The map from a small model of a device into a larger one."""

    def __init__(self, small: Device, large: Device) -> None:
        super().__init__(large.numbers_of(_product_indices(small, large)), large.levels)
        self.small = small
        self.large = large

    def continued(self, values: RealArray) -> RealArray:
        """Extend values (N,) to the large device, where each added level takes that of the top level below it."""
        return np.asarray(values[_product_indices(self.large, self.small)])

    def parameter(self, parameter: Parameter) -> Parameter:
        """The large device's parameter of the same key and range. A user's matrix gets zeros on the added levels."""
        counterpart = self._parameters.get((parameter.key, parameter.number))
        if counterpart is not None:
            return counterpart._replace(size=parameter.size)
        energies, (rows, columns, values) = parameter.drift()
        entries = Triplets(self.places[rows], self.places[columns], values).on_kept_levels()
        return parameter.with_drift(self.states(energies.astype(complex)).real, entries)

    @cached_property
    def _parameters(self) -> dict[tuple[str, int], Parameter]:
        listed = parameters_of(self.large.levels, len(self.large.lines), self.large) + transitions_of(self.large)
        return {(parameter.key, parameter.number): parameter for parameter in listed}


def _product_indices(device: Device, other: Device) -> IndexArray:
    """The index of each of a device's states in the other's tensor product. A level that it lacks counts as its top."""
    by_level = []
    for index, (size, other_size) in enumerate(zip(device.sizes, other.sizes, strict=True)):
        stride = math.prod(other.sizes[index + 1 :])
        by_level.append(np.minimum(np.arange(size), other_size - 1) * stride)
    return device.combined(np.add, by_level)
