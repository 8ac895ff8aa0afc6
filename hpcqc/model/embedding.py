"""From a device's levels to those of the same device with more; or, where that one is reduced, with others."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcqc.model.parameters import Parameter, parameters_of
from hpcqc.model.qudits import Device
from hpcqc.model.system import Triplets
from hpcqc.units import ComplexArray, IndexArray, RealArray


@dataclass(frozen=True, eq=False)
class Embedding:
    small: Device
    large: Device

    @cached_property
    def places(self) -> IndexArray:
        """Where each of the small one's levels stands among the large one's, or −1."""
        return self.large.numbers_of(np.ravel_multi_index(tuple(self.small.occupations()), self.large.sizes))

    def states(self, states: ComplexArray) -> ComplexArray:
        """(N, ...) with zeros on the new levels."""
        larger = np.zeros((self.large.levels, *states.shape[1:]), complex)
        larger[self.places[self.places >= 0]] = states[self.places >= 0]
        return larger

    def matrix(self, matrix: ComplexArray) -> ComplexArray:
        return self.states(self.states(matrix).T).T

    def continued(self, values: RealArray) -> RealArray:
        """(N,) with each new level's value that of the top one below it."""
        return np.asarray(values[np.ravel_multi_index(tuple(self.large.occupations()), self.small.sizes, "clip")])

    def parameter(self, parameter: Parameter) -> Parameter:
        """The large device's own, or else the user's matrix with zeros on the new levels."""
        if own := self._parameters.get((parameter.key, parameter.number)):
            return own._replace(size=parameter.size)
        rows, columns, values = parameter.entries
        entries = Triplets(self.places[rows], self.places[columns], values).on_kept_levels()
        return parameter._replace(energies=self.states(parameter.energies.astype(complex)).real, entries=entries)

    @cached_property
    def _parameters(self) -> dict[tuple[str, int], Parameter]:
        return {
            (one.key, one.number): one for one in parameters_of(self.large.levels, len(self.large.qudits), self.large)
        }
