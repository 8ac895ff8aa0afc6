"""One discrete optimal control problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from hpcqc.model.amplitudes import AmplitudeLimits
from hpcqc.model.decoherence import Decoherence
from hpcqc.model.dressing import dressed_states
from hpcqc.model.instrument import Instrument, Reception
from hpcqc.model.parameters import Offsets, Parameter, by_key, shifted
from hpcqc.model.phases import FreePhases, Phases, best_phases
from hpcqc.model.pulse import Pulse, PulseBasis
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
    is_coherent: bool = True  # False where the columns merge, as in a reset, and so have no phases to keep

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
    amplitude_limits: AmplitudeLimits | None
    coefficient_limits: RealArray | None  # (C,) on each coefficient; at least one of the two is set
    zero_ends: bool
    guard_weights: RealArray  # (N,)
    tikhonov: float
    scheme: Scheme
    steps: int
    mixers: tuple[float, ...] = ()  # in the laboratory frame, control c enters H as (p + iq)·e^{i·mixers[c]·t}
    parameters: tuple[Parameter, ...] = ()  # all that may differ on a device, with a range or not
    members: tuple[Offsets, ...] = ()  # the ensemble, beside the nominal device
    instrument: Instrument | None = None
    start_basis: PulseBasis | None = None  # for samples: the splines that they start from
    smoothness: tuple[float, float] = (0.0, 0.0)
    decoherence: Decoherence | None = None

    @property
    def closed(self) -> Self:
        return replace(self, decoherence=None)

    @property
    def is_lindblad(self) -> bool:
        """Whether the sweeps are of density matrices."""
        return self.decoherence is not None and self.decoherence.is_full

    @property
    def is_reset(self) -> bool:
        """Whether several orthogonal states all have one target, and so every superposition of them has."""
        initial, target = self.readout.initial, self.readout.target
        if self.readout.is_coherent or not (target == target[:, :1]).all():
            return False
        return np.allclose(initial.conj().T @ initial, np.eye(self.columns), rtol=0, atol=1e-12)

    @property
    def swept_columns(self) -> int:
        """How many states or density matrices the sweeps take, each on its own."""
        if self.is_lindblad and self.readout.is_coherent:
            return self.columns * (self.columns + 1) // 2
        return 1 if self.is_reset else self.columns

    @property
    def smooth_basis(self) -> PulseBasis:
        """Splines with carriers, which say where in frequency the pulse's work is done."""
        return self.start_basis or self.basis

    @cached_property
    def mixed_basis(self) -> PulseBasis:
        """The smooth basis as it enters H."""
        basis = self.smooth_basis
        if not self.mixers:
            return basis
        pairs = zip(basis.carriers, self.mixers, strict=True)
        return replace(basis, carriers=tuple(tuple(own + mixer for own in listed) for listed, mixer in pairs))

    def reception(self, coefficients: RealArray) -> Reception | None:
        """Through the instrument, if there is one."""
        if self.instrument is None:
            return None
        samples, bits = self.instrument.samples(Pulse(self.basis, coefficients)), self.instrument.bits
        limits = self.amplitude_limits
        return Reception(self.instrument, limits.rounded(samples, bits) if limits and bits else samples)

    def overview(self, coefficients: RealArray, per_period: int, most: int) -> tuple[RealArray, ComplexArray]:
        """Uniform times from 0 to T, and (C, times) the p + iq that the device receives."""
        if reception := self.reception(coefficients):
            held = PulseBasis.of_samples(self.basis.duration, reception.instrument.count, self.basis.controls)
            times = held.overview(per_period, most)
            return times, reception(times)
        times = self.basis.overview(per_period, most)
        return times, Pulse(self.basis, coefficients).sample(0.0, times[1], len(times))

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
        sizes = [] if self.amplitude_limits is None else [self.amplitude_limits.sizes]
        if self.coefficient_limits is not None:
            sizes.append(self.coefficient_limits * self.basis.carrier_counts)
        return np.asarray(np.min(sizes, axis=0))

    @property
    def bounds(self) -> RealArray:
        """(2, D) the least and the most of each coefficient: infinite without a box, and zero where it is pinned."""
        basis, limits = self.basis, self.coefficient_limits
        size = np.full(basis.controls, np.inf) if limits is None else limits
        ends = self.amplitude_limits.extent if self.amplitude_limits and basis.is_held else (-size, size)
        live = np.zeros(basis.splines, bool)
        live[self.instrument.live if self.instrument and basis.is_held else slice(None)] = True
        if self.zero_ends:
            live[[0, -1] if basis.is_held else [0, 1, -2, -1]] = False
        is_free = np.resize(live, basis.size) & (basis.per_coefficient(self.system.driven.sum(axis=1)) > 0)
        return np.where(is_free, [basis.per_coefficient(end) for end in ends], 0.0)

    @property
    def box(self) -> RealArray:
        """(D,) the bound on each coefficient's size."""
        return np.asarray(np.abs(self.bounds).max(axis=0))

    @property
    def movable(self) -> MaskArray:
        """(D,) the coefficients that the optimiser may change."""
        return np.asarray(np.less(*self.bounds))

    @property
    def centre(self) -> RealArray:
        """(D,) the constant pulse in the middle of the amplitude limits, on the first carrier 0 of each control."""
        basis = self.basis
        weights = np.zeros((len(basis.frequencies), basis.splines), complex)
        for control in np.flatnonzero(self.amplitude_limits.centre) if self.amplitude_limits else ():
            assert self.amplitude_limits is not None
            carrier = basis.carrier_slices[control].start + basis.carriers[control].index(0.0)
            weights[carrier] = (1 + 1j) * self.amplitude_limits.centre[control]
        return basis.to_real(weights)


def aims(ensemble: Sequence[Problem], finals: ComplexArray) -> tuple[ComplexArray, Phases | None]:
    """The members' targets, at the free phases that suit their final states best, both (members, N, E); the phases."""
    overlaps = [
        member.free_phases.overlaps(member.target, final)
        for member, final in zip(ensemble, finals, strict=True)
        if member.free_phases
    ]
    phases = best_phases(overlaps) if overlaps else None
    return np.array([member.with_phases(phases).target for member in ensemble]), phases
