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
    """Its methods take and give (..., N, E)."""

    is_dressed: bool = False
    is_laboratory: bool = False
    counter_rotating: CounterRotating | None = None  # which a system with the rotating-wave approximation ends with
    labels: IndexArray | None = None  # of the dressed states that are known
    states: ComplexArray | None = None  # (N, labels)
    phases: ComplexArray | None = None  # (N, 1) at the gate's end, from its frame to the system's
    end: EndUnitary | None = None  # `counter_rotating` among the system's levels

    def on(self, system: System, device: Device | None, support: MaskArray, duration: float) -> Self:
        """With the states of these levels (N,)."""
        labels = states = phases = None
        if self.is_dressed:
            labels = np.flatnonzero(support)
            states = dressed_states(system, labels)
        if device and (energies := device.frame_energies(self.is_laboratory)).any():
            phases = np.exp(-1j * duration * energies)[:, None]
        return replace(self, labels=labels, states=states, phases=phases).ending_with(self.counter_rotating, device)

    def ending_with(self, counter_rotating: CounterRotating | None, device: Device | None) -> Self:
        """A device in the laboratory frame has those terms in its Hamiltonian, and needs no correction."""
        if counter_rotating is None or device is None or not device.rotating_wave:
            return replace(self, counter_rotating=None, end=None)
        return replace(self, counter_rotating=counter_rotating, end=counter_rotating.on(device))

    @property
    def reached_levels(self) -> IndexArray:
        """Those that it mixes with the target's own."""
        dressed = np.zeros(0, np.intp) if self.states is None else np.flatnonzero(self.states.any(axis=1))
        return dressed if self.end is None else np.union1d(dressed, self.end.levels)

    def renumbered(self, numbers: Renumbering) -> Self:
        """On levels among which are all that it reaches."""
        states, phases = (None if one is None else numbers.states(one) for one in (self.states, self.phases))
        labels = None if self.labels is None else numbers.places[self.labels]
        return replace(self, labels=labels, states=states, phases=phases, end=self.end and self.end.renumbered(numbers))

    def at_start(self, amplitudes: ComplexArray) -> ComplexArray:
        """The system's states."""
        return amplitudes if self.states is None else self.states @ amplitudes[..., self.labels, :]

    def at_end(self, amplitudes: ComplexArray) -> ComplexArray:
        states = self.at_start(amplitudes if self.phases is None else self.phases * amplitudes)
        return states if self.end is None else self.end.undo(states)

    def operators(self, matrices: ComplexArray) -> ComplexArray:
        """(..., N, N) as `at_end`, on both sides."""
        return self.at_end(self.at_end(matrices).conj().swapaxes(-1, -2)).conj().swapaxes(-1, -2)

    def dyads(self, matrix: Dyads) -> Dyads:
        """Likewise."""
        return matrix._replace(kets=self.at_end(matrix.kets), bras=self.at_end(matrix.bras))

    def amplitudes(self, finals: ComplexArray) -> ComplexArray:
        """The adjoint of `at_end`. What lies in dressed states with no label is left out."""
        if self.end is not None:
            finals = self.end.apply(finals)
        if self.states is not None:
            finals, given = np.zeros_like(finals), finals
            finals[..., self.labels, :] = self.states.conj().T @ given
        return finals if self.phases is None else self.phases.conj() * finals
