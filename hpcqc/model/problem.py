"""One discrete optimal control problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from hpcqc.model.dressing import dressed_states
from hpcqc.model.parameters import Offsets, Parameter, by_key, shifted
from hpcqc.model.phases import FreePhases, Phases, best_phases
from hpcqc.model.pulse import PulseBasis
from hpcqc.model.system import System
from hpcqc.units import ComplexArray, MaskArray, RealArray

Scheme = Literal["interaction", "plain"]


class Readout(NamedTuple):
    """The target as the job states it: amplitudes (N, E) of labelled states, which are bare or dressed."""

    initial: ComplexArray
    target: ComplexArray
    turns: ComplexArray | None = None  # (N,) on the target, from the frame that it is stated in to the system's
    is_dressed: bool = False
    phase_sizes: tuple[int, ...] = ()  # the qudits' essential levels, if their phases are free

    def on(self, system: System) -> tuple[ComplexArray, ComplexArray, FreePhases | None]:
        """The initial states and the targets in the system's own basis and frame."""
        initial, target = self.initial, self.target if self.turns is None else self.turns[:, None] * self.target
        outputs = system.essential_states() if self.phase_sizes else np.zeros((0, 0), complex)
        if self.is_dressed:
            labels = np.union1d(system.essential, np.flatnonzero(initial.any(axis=1) | target.any(axis=1)))
            states = dressed_states(system, labels)
            initial, target = states @ initial[labels], states @ target[labels]
            outputs = states[:, np.searchsorted(labels, system.essential)]
        return initial, target, FreePhases(self.phase_sizes, outputs) if self.phase_sizes else None


@dataclass(frozen=True, eq=False)
class Problem:
    """Steer E initial states to their targets, up to one common phase, on each device of an ensemble."""

    system: System
    readout: Readout
    initial: ComplexArray  # (N, E) these three are the readout's, on the system
    target: ComplexArray  # (N, E)
    free_phases: FreePhases | None
    basis: PulseBasis
    amplitude_limits: RealArray | None  # (C,) on |p(t)| and |q(t)|
    coefficient_limits: RealArray | None  # (C,) on each coefficient; at least one of the two is set
    zero_ends: bool
    guard_weights: RealArray  # (N,)
    tikhonov: float
    scheme: Scheme
    steps: int
    mixers: tuple[float, ...] = ()  # in the laboratory frame, control c enters H as (p + iq)·e^{i·mixers[c]·t}
    parameters: tuple[Parameter, ...] = ()  # all that may differ on a device, with a range or not
    members: tuple[Offsets, ...] = ()  # the ensemble, beside the nominal device

    @cached_property
    def mixed_basis(self) -> PulseBasis:
        """The basis of the pulse as it enters H."""
        if not self.mixers:
            return self.basis
        pairs = zip(self.basis.carriers, self.mixers, strict=True)
        return replace(self.basis, carriers=tuple(tuple(own + mixer for own in listed) for listed, mixer in pairs))

    @property
    def from_scheme(self) -> ComplexArray:
        """(N,) the phases that take states at T from the scheme's own picture to the system's frame."""
        return np.asarray(np.exp(-1j * self.system.energies * self.basis.duration * (self.scheme == "interaction")))

    @property
    def box_of_devices(self) -> tuple[Parameter, ...]:
        """The parameters that have a range."""
        return tuple(parameter for parameter in self.parameters if parameter.size)

    def ensemble(self) -> "list[Problem]":
        return [self, *map(self.member, self.members)]

    def member(self, offsets: Offsets) -> Self:
        """The problem on one device of the box."""
        system = shifted(self.system, self.box_of_devices, offsets)
        initial, target, free_phases = self.readout.on(system)
        alone = replace(self, system=system, parameters=(), members=())
        return replace(alone, initial=initial, target=target, free_phases=free_phases)

    def described(self, offsets: Offsets) -> dict[str, object]:
        """A device of the box, by the keys and in the units of [robust]."""
        keys, shares = {parameter.key for parameter in self.box_of_devices}, iter(offsets)
        listed = [parameter for parameter in self.parameters if parameter.key in keys]
        return by_key(listed, [one.size * next(shares) if one.size else 0.0 for one in listed])

    def offsets_of(self, described: Mapping[str, Any]) -> Offsets:
        """The inverse of `described`."""
        values = {key: iter(np.ravel(value).tolist()) for key, value in described.items()}
        amounts = [(next(values[one.key]), one.size) for one in self.parameters if one.key in values]
        return tuple(amount / size for amount, size in amounts if size)

    def with_phases(self, phases: Phases | None) -> Self:
        """With the free phases fixed at these."""
        if self.free_phases is None or phases is None:
            return self
        return replace(self, target=self.free_phases.applied(phases, self.target), free_phases=None)

    @property
    def columns(self) -> int:
        return int(self.initial.shape[1])

    @property
    def drive_sizes(self) -> RealArray:
        """(C,) how large |p| and |q| are taken to get when the time step is chosen."""
        sizes = [] if self.amplitude_limits is None else [self.amplitude_limits]
        if self.coefficient_limits is not None:
            sizes.append(self.coefficient_limits * self.basis.carrier_counts)
        return np.asarray(np.min(sizes, axis=0))

    @property
    def box(self) -> RealArray:
        """(D,) the bound on each coefficient's size: infinite without one, zero where `zero_ends` pins it."""
        limits = self.coefficient_limits
        box = self.basis.per_coefficient(np.full(self.basis.controls, np.inf) if limits is None else limits)
        if self.zero_ends:
            box.reshape(-1, self.basis.splines)[:, [0, 1, -2, -1]] = 0
        return box

    @property
    def movable(self) -> MaskArray:
        """(D,) the coefficients that the optimiser may change."""
        return self.box > 0


def aims(ensemble: Sequence[Problem], finals: ComplexArray) -> tuple[ComplexArray, Phases | None]:
    """The members' targets, at the free phases that suit their final states best, both (members, N, E); the phases."""
    overlaps = [
        member.free_phases.overlaps(member.target, final)
        for member, final in zip(ensemble, finals, strict=True)
        if member.free_phases
    ]
    phases = best_phases(overlaps) if overlaps else None
    return np.array([member.with_phases(phases).target for member in ensemble]), phases
