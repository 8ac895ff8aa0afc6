"""The basis and the frame that a target is stated in, as seen from the system's own."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hpcqc.model.device.counter_rotating import CounterRotating, EndUnitary
from hpcqc.model.device.device import Device
from hpcqc.model.device.embedding import Renumbering
from hpcqc.model.operators.dressing import dressed_states
from hpcqc.model.operators.dyads import Dyads
from hpcqc.model.operators.system import System
from hpcqc.runtime.units import ComplexArray, IndexArray, MaskArray


@dataclass(frozen=True, eq=False)
class MeasurementBasis:
    """Converts between a target's amplitudes and the system's states, both (..., N, E).

    A job gives the first three fields, and `on` derives the rest for one system.
    """

    is_dressed: bool = False
    is_laboratory: bool = False
    counter_rotating: CounterRotating | None = None  # which a system with the rotating-wave approximation ends with
    labels: IndexArray | None = None  # of the dressed states that are known
    states: ComplexArray | None = None  # (N, labels)
    phases: ComplexArray | None = None  # (N, 1) at the gate's end, from its frame to the system's
    end: EndUnitary | None = None  # `counter_rotating` among the system's levels

    def on(self, system: System, device: Device | None, support: MaskArray, duration: float) -> Self:
        """The basis for this system, with the dressed states of the levels (N,) that the target's support marks."""
        labels = states = phases = None
        if self.is_dressed:
            labels = np.flatnonzero(support)
            states = dressed_states(system, labels)
        if device is not None:
            energies = device.frame_energies(self.is_laboratory)
            if energies.any():
                phases = np.exp(-1j * duration * energies)[:, None]
        return replace(self, labels=labels, states=states, phases=phases).ending_with(self.counter_rotating, device)

    def ending_with(self, counter_rotating: CounterRotating | None, device: Device | None) -> Self:
        """The basis with this correction at the gate's end. A device in the laboratory frame needs none."""
        if counter_rotating is None or device is None or not device.rotating_wave:
            return replace(self, counter_rotating=None, end=None)
        return replace(self, counter_rotating=counter_rotating, end=counter_rotating.on(device))

    @property
    def reached_levels(self) -> IndexArray:
        """The levels that the dressing and the correction mix with the target's own."""
        dressed = np.zeros(0, np.intp) if self.states is None else np.flatnonzero(self.states.any(axis=1))
        return dressed if self.end is None else np.union1d(dressed, self.end.levels)

    def renumbered(self, numbers: Renumbering) -> Self:
        """The basis on other levels, which have to include all of `reached_levels`."""
        return replace(
            self,
            labels=None if self.labels is None else numbers.places[self.labels],
            states=None if self.states is None else numbers.states(self.states),
            phases=None if self.phases is None else numbers.states(self.phases),
            end=None if self.end is None else self.end.renumbered(numbers),
        )

    def at_start(self, amplitudes: ComplexArray) -> ComplexArray:
        """The system's states that have these amplitudes at time 0."""
        return amplitudes if self.states is None else self.states @ amplitudes[..., self.labels, :]

    def at_end(self, amplitudes: ComplexArray) -> ComplexArray:
        """The system's states that have these amplitudes at the gate's end."""
        if self.phases is not None:
            amplitudes = self.phases * amplitudes
        states = self.at_start(amplitudes)
        return states if self.end is None else self.end.undo(states)

    def operators(self, matrices: ComplexArray) -> ComplexArray:
        """Apply `at_end` to both sides of matrices (..., N, N)."""
        adjoint = self.at_end(matrices).conj().swapaxes(-1, -2)
        return self.at_end(adjoint).conj().swapaxes(-1, -2)

    def dyads(self, matrix: Dyads) -> Dyads:
        """Apply `at_end` to both sides of a matrix that is a sum of dyads."""
        return matrix._replace(kets=self.at_end(matrix.kets), bras=self.at_end(matrix.bras))

    def amplitudes(self, finals: ComplexArray) -> ComplexArray:
        """The amplitudes of final states, by the adjoint of `at_end`. Dressed states with no label are left out."""
        amplitudes = finals if self.end is None else self.end.apply(finals)
        if self.states is not None:
            overlaps = self.states.conj().T @ amplitudes
            amplitudes = np.zeros_like(amplitudes)
            amplitudes[..., self.labels, :] = overlaps
        return amplitudes if self.phases is None else self.phases.conj() * amplitudes
