"""One discrete optimal control problem."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from hpcqc.model.device.counter_rotating import CounterRotating
from hpcqc.model.device.device import Device
from hpcqc.model.device.embedding import Embedding
from hpcqc.model.device.parameters import Offsets, Parameter, by_key, corrected, shifted, varied
from hpcqc.model.operators.system import System
from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.model.pulse.splines import PulseBasis
from hpcqc.problem.cost import LOSS, Cost, RunningCost
from hpcqc.problem.dynamics import Dynamics
from hpcqc.problem.measurement import MeasurementBasis
from hpcqc.problem.signal import Signal
from hpcqc.problem.target import Target
from hpcqc.problem.unknowns import Unknowns, unknowns_of
from hpcqc.runtime.units import ComplexArray, MaskArray, RealArray

Scheme = Literal["split", "interaction", "plain"]


@dataclass(frozen=True, eq=False)
class Problem:
    """Steer E initial states to their target, on each device of an ensemble."""

    system: System
    device: Device | None  # the nominal one; None for custom matrices
    measurement: MeasurementBasis
    target: Target
    costs: tuple[Cost, ...]
    signal: Signal
    dynamics: Dynamics
    amplitude_limits: AmplitudeLimits | None
    coefficient_limits: RealArray | None  # (C,) on each coefficient; at least one of the two is set
    has_units: bool = True
    scheme: Scheme = "interaction"
    steps: int = 0
    parameters: tuple[Parameter, ...] = ()  # all that may differ on a device, with a range or not
    members: tuple[Offsets, ...] = ()  # the ensemble, beside the nominal device
    corrections: tuple[Parameter, ...] = ()  # which `system` has, and `device` has not
    counts_counter_rotating: bool = False  # whether the verdict has those terms, where the device has not

    @property
    def basis(self) -> PulseBasis:
        return self.signal.shape.basis

    @property
    def smooth_basis(self) -> PulseBasis:
        return self.signal.shape.smooth_basis

    @cached_property
    def initial(self) -> ComplexArray:
        """(N, E) in the system's own basis."""
        return self.measurement.at_start(self.target.initial)

    @property
    def columns(self) -> int:
        return self.target.columns

    @property
    def all_costs(self) -> tuple[Cost, ...]:
        return self.costs + self.dynamics.costs

    @property
    def running_costs(self) -> list[RunningCost]:
        return [cost for cost in self.all_costs if isinstance(cost, RunningCost)]

    @cached_property
    def guard_weights(self) -> RealArray:
        """(N,) the diagonal W, whose cost the kernels fuse."""
        return np.zeros(self.system.levels) + sum(cost.level_weights() for cost in self.costs)

    @property
    def picture_energies(self) -> RealArray:
        """(N,) what the scheme's own picture takes out of the drift."""
        return self.system.energies * (self.scheme != "plain")

    @property
    def end_phases(self) -> ComplexArray:
        """(N,) which take states at T from that picture to the system's frame."""
        return np.asarray(np.exp(-1j * self.picture_energies * self.basis.duration))

    def picture_phases(self, steps: range) -> ComplexArray:
        """(N, steps) which take states at these steps from that picture to the rotating frame."""
        times = np.array(steps) * (self.basis.duration / self.steps)
        return np.asarray(np.exp(-1j * np.outer(self.picture_energies - self.frame_energies, times)))

    @property
    def frame_energies(self) -> RealArray:
        """(N,) what the rotating frame would still take out of it."""
        return self.device.frame_energies(is_laboratory=False) if self.device else np.zeros(self.system.levels)

    @property
    def swept(self) -> Self:
        """Without the losses that the sweeps take to first order."""
        costs = tuple(cost for cost in self.costs if cost.name != LOSS)
        return replace(self, costs=costs, dynamics=self.dynamics.swept)

    def fixed(self, figures: Mapping[str, Any]) -> Self:
        """With what the target leaves open as these figures report it."""
        return replace(self, target=self.target.fixed(figures))

    @property
    def lacks_counter_rotating(self) -> bool:
        """Whether its Hamiltonian leaves out terms that the verdict has to have."""
        return self.counts_counter_rotating and self.device is not None and self.device.rotating_wave

    def ending_with(self, counter_rotating: CounterRotating | None) -> Self:
        return replace(self, measurement=self.measurement.ending_with(counter_rotating, self.device))

    def in_basis(self, basis: PulseBasis) -> Self:
        return replace(self, signal=replace(self.signal, shape=replace(self.signal.shape, basis=basis)))

    def on_system(self, system: System) -> Self:
        measurement = self.measurement.on(system, self.device, self.target.support, self.basis.duration)
        return replace(self, system=system, measurement=measurement)

    def on_device(self, device: Device) -> Self:
        """The same qudits with more levels, in another frame, or as circuits. The steps stay as they are."""
        assert self.device is not None
        embedding = Embedding(self.device, device)
        corrections = tuple(map(embedding.parameter, self.corrections))
        return replace(
            self,
            device=device,
            target=self.target.embedded(embedding),
            costs=tuple(cost.embedded(embedding) for cost in self.costs),
            signal=replace(self.signal, oscillators=device.oscillators),
            dynamics=self.dynamics.on(device),
            parameters=tuple(map(embedding.parameter, self.parameters)),
            corrections=corrections,
        ).on_system(corrected(device.system(), corrections).with_only(self.system.is_driven))

    @property
    def box_of_devices(self) -> tuple[Parameter, ...]:
        """The parameters that have a range."""
        return tuple(parameter for parameter in self.parameters if parameter.size)

    def ensemble(self) -> "list[Problem]":
        return [self, *map(self.member, self.members)]

    def member(self, offsets: Offsets) -> Self:
        """The problem on one device of the box."""
        system, box = self.system, self.box_of_devices
        if self.device and (device := varied(self.device, box, offsets)) is not self.device:
            system = corrected(device.system(), self.corrections).with_only(system.is_driven)
        return replace(self, parameters=(), members=()).on_system(shifted(system, box, offsets))

    def centred_on(self, offsets: Offsets) -> Self:
        """As `member`, but that device becomes the nominal one, so its offsets carry over to other models of it."""
        gains = 1 + sum((one.size * one.gains for one in self.corrections), np.zeros(self.system.controls))
        added = []
        for offset, one in zip(offsets, self.box_of_devices, strict=True):
            if offset and not one.varied:
                scale = gains[one.number] if one.gains.any() else 1.0  # Corrections add up, where gains multiply.
                added.append(one._replace(size=scale * offset * one.size))
        device = self.device and varied(self.device, self.box_of_devices, offsets)
        return replace(self.member(offsets), device=device, corrections=(*self.corrections, *added))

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

    @property
    def drive_sizes(self) -> RealArray:
        """(C,) how large |p| and |q| are taken to get when the time step is chosen."""
        sizes = [] if self.amplitude_limits is None else [self.amplitude_limits.sizes]
        if self.coefficient_limits is not None:
            sizes.append(self.coefficient_limits * self.basis.carrier_counts)
        return np.asarray(np.min(sizes, axis=0))

    @property
    def is_played(self) -> MaskArray:
        """(C,) the controls that have a pulse of their own."""
        is_played = self.system.is_driven.copy()
        is_played[list(self.signal.silent)] = False
        return is_played

    @property
    def bounds(self) -> RealArray:
        """(2, D) the least and the most of each coefficient: infinite without a box, and zero where it is pinned."""
        by_control = np.where(self.is_played[:, None], self.signal.shape.bounds(self), 0.0)
        by_wave = by_control[:, np.repeat(self.basis.owners, 2)]
        is_real = np.array([line.is_real for line in self.signal.shape.lines])[self.basis.owners]
        by_wave[:, 2 * np.flatnonzero(is_real & (self.basis.frequencies == 0)) + 1] = 0  # the imaginary parts
        return by_wave.reshape(2, -1)

    @cached_property
    def unknowns(self) -> Unknowns:
        return unknowns_of(self.bounds, self.basis, self.signal.shape.lines)

    @property
    def movable(self) -> MaskArray:
        """(D,) the coefficients that the optimiser may change."""
        return np.asarray(np.less(*self.bounds))

    @property
    def centre(self) -> RealArray:
        """(D,) the constant pulse in the middle of the amplitude limits, on the first carrier 0 of each control."""
        basis = self.basis
        weights = np.zeros((len(basis.frequencies), basis.splines), complex)
        if limits := self.amplitude_limits:
            for control in np.flatnonzero(limits.centre):
                carrier = basis.carrier_slices[control].start + basis.carriers[control].index(0.0)
                weights[carrier] = (1 + 1j * limits.has_q[control]) * limits.centre[control]
        return basis.to_real(weights)
