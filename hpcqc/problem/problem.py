"""One discrete optimal control problem."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from hpcqc.model.device.counter_rotating import CounterRotating
from hpcqc.model.device.device import Device
from hpcqc.model.device.embedding import Embedding
from hpcqc.model.device.hamiltonian import system_of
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
    """Steer E initial states to their target, on each device of an ensemble.

    The system has N levels and C controls, and the pulse has D coefficients.
    """

    system: System
    device: Device | None  # the nominal one; None for custom matrices
    measurement: MeasurementBasis
    target: Target
    costs: tuple[Cost, ...]
    signal: Signal
    dynamics: Dynamics
    amplitude_limits: AmplitudeLimits | None
    coefficient_limits: RealArray | None  # (C,) on each coefficient; at least one of the two is set
    has_units: bool = True  # whether its limits were given in MHz, and not as bare numbers
    scheme: Scheme = "interaction"
    steps: int = 0
    parameters: tuple[Parameter, ...] = ()  # all that may differ on a device, with a range or not
    members: tuple[Offsets, ...] = ()  # the ensemble, beside the nominal device
    corrections: tuple[Parameter, ...] = ()  # which `system` has, and `device` has not
    counts_counter_rotating: bool = False  # whether the verdict has those terms, where the device has not

    @property
    def basis(self) -> PulseBasis:
        """The basis of the coefficients: splines on carriers, or samples."""
        return self.signal.shape.basis

    @property
    def smooth_basis(self) -> PulseBasis:
        """The splines on carriers that the pulse is made of, or that its samples start from."""
        return self.signal.shape.smooth_basis

    @cached_property
    def initial(self) -> ComplexArray:
        """The initial states (N, E), in the system's own basis."""
        return self.measurement.at_start(self.target.initial)

    @property
    def columns(self) -> int:
        return self.target.columns

    @property
    def all_costs(self) -> tuple[Cost, ...]:
        """The job's costs, and those that stand in for losses in the sweeps."""
        return self.costs + self.dynamics.costs

    @property
    def running_costs(self) -> list[RunningCost]:
        return [cost for cost in self.all_costs if isinstance(cost, RunningCost)]

    @cached_property
    def guard_weights(self) -> RealArray:
        """The weight (N,) of each level's population in the cost that the kernels add up as they sweep."""
        return np.zeros(self.system.levels) + sum(cost.level_weights() for cost in self.costs)

    @property
    def picture_energies(self) -> RealArray:
        """The energies (N,) that the scheme's interaction picture takes out of the drift. The plain scheme has none."""
        return np.zeros(self.system.levels) if self.scheme == "plain" else self.system.energies

    @property
    def end_phases(self) -> ComplexArray:
        """The phases (N,) that take states at T from the scheme's picture to the system's frame."""
        return np.asarray(np.exp(-1j * self.picture_energies * self.basis.duration))

    def picture_phases(self, steps: range) -> ComplexArray:
        """The phases (N, steps) that take states at these steps from the scheme's picture to the rotating frame."""
        times = np.array(steps) * (self.basis.duration / self.steps)
        return np.asarray(np.exp(-1j * np.outer(self.picture_energies - self.frame_energies, times)))

    @property
    def frame_energies(self) -> RealArray:
        """The energies (N,) that the qudits' own rotating frames would take out of the system's drift."""
        return self.device.frame_energies(is_laboratory=False) if self.device else np.zeros(self.system.levels)

    @property
    def swept(self) -> Self:
        """The problem without the losses that the sweeps take to first order."""
        costs = tuple(cost for cost in self.costs if cost.name != LOSS)
        return replace(self, costs=costs, dynamics=self.dynamics.swept)

    def fixed(self, figures: Mapping[str, Any]) -> Self:
        """The problem with all that its target leaves open, such as phases, set as these figures report it."""
        return replace(self, target=self.target.fixed(figures))

    @property
    def lacks_counter_rotating(self) -> bool:
        """Whether its Hamiltonian leaves out terms that the verdict has to have."""
        return self.counts_counter_rotating and self.device is not None and self.device.rotating_wave

    def ending_with(self, counter_rotating: CounterRotating | None) -> Self:
        """The problem with this correction for the counter-rotating terms at the gate's end, or with none."""
        return replace(self, measurement=self.measurement.ending_with(counter_rotating, self.device))

    def in_basis(self, basis: PulseBasis) -> Self:
        shape = replace(self.signal.shape, basis=basis)
        return replace(self, signal=replace(self.signal, shape=shape))

    def on_system(self, system: System) -> Self:
        """The problem with other matrices on the same levels, and with their dressed states."""
        measurement = self.measurement.on(system, self.device, self.target.support, self.basis.duration)
        return replace(self, system=system, measurement=measurement)

    def on_device(self, device: Device) -> Self:
        """The problem on the same qudits with more levels, in another frame, or as circuits. The steps stay."""
        assert self.device is not None
        embedding = Embedding(self.device, device)
        corrections = tuple(map(embedding.parameter, self.corrections))
        embedded = replace(
            self,
            device=device,
            target=self.target.embedded(embedding),
            costs=tuple(cost.embedded(embedding) for cost in self.costs),
            signal=replace(self.signal, oscillators=device.oscillators),
            dynamics=self.dynamics.on(device),
            parameters=tuple(map(embedding.parameter, self.parameters)),
            corrections=corrections,
        )
        return embedded.on_system(self._system_of(device, corrections))

    def _system_of(self, device: Device, corrections: tuple[Parameter, ...]) -> System:
        """That device's system with these corrections, and with only the lines driven that this problem drives."""
        return corrected(system_of(device), corrections).with_only(self.system.is_driven)

    @property
    def box_of_devices(self) -> tuple[Parameter, ...]:
        """The parameters that have a range."""
        return tuple(parameter for parameter in self.parameters if parameter.size)

    def ensemble(self) -> "list[Problem]":
        """The problem on the nominal device, and then on each other member."""
        return [self, *map(self.member, self.members)]

    def member(self, offsets: Offsets) -> Self:
        """The problem on one device of the box."""
        box = self.box_of_devices
        device = self.device and varied(self.device, box, offsets)
        system = self._system_of(device, self.corrections) if device and device is not self.device else self.system
        return replace(self, device=device, parameters=(), members=()).on_system(shifted(system, box, offsets))

    @property
    def gains(self) -> RealArray:
        """The factor (C,) by which the corrections strengthen each line."""
        changes = [correction.size * correction.gains for correction in self.corrections]
        return 1 + sum(changes, np.zeros(self.system.controls))

    def centred_on(self, offsets: Offsets) -> Self:
        """As `member`, but that device becomes the nominal one, so its offsets carry over to other models of it."""
        box = self.box_of_devices
        gains = self.gains
        corrections = list(self.corrections)
        for offset, parameter in zip(offsets, box, strict=True):
            if offset and not parameter.varied:
                # Corrections add up, where gains multiply.
                scale = gains[parameter.number] if parameter.gains.any() else 1.0
                corrections.append(parameter._replace(size=scale * offset * parameter.size))
        return replace(self.member(offsets), corrections=tuple(corrections))

    def described(self, offsets: Offsets) -> dict[str, object]:
        """A device of the box, by the keys and in the units of [robust]."""
        keys = {parameter.key for parameter in self.box_of_devices}
        listed = [parameter for parameter in self.parameters if parameter.key in keys]
        shares = iter(offsets)
        return by_key(listed, [parameter.size * next(shares) if parameter.size else 0.0 for parameter in listed])

    @property
    def drive_sizes(self) -> RealArray:
        """How large (C,) each control's |p| and |q| are taken to get when the time step is chosen."""
        sizes = []
        if self.amplitude_limits is not None:
            sizes.append(self.amplitude_limits.sizes)
        if self.coefficient_limits is not None:
            sizes.append(self.coefficient_limits * self.basis.carrier_counts)
        return np.asarray(np.min(sizes, axis=0))

    @property
    def extents(self) -> tuple[RealArray, RealArray]:
        """The least and the most (C,) that each control's p or q is taken to be."""
        return self.amplitude_limits.extent if self.amplitude_limits else (-self.drive_sizes, self.drive_sizes)

    @property
    def is_flux(self) -> MaskArray:
        """Whether (C,) each control is in flux quanta."""
        if self.device is None:
            return np.zeros(self.basis.controls, bool)
        return np.array([line.is_flux for line in self.device.lines])

    @property
    def is_played(self) -> MaskArray:
        """Whether (C,) each control has a pulse of its own."""
        is_played = self.system.is_driven.copy()
        is_played[list(self.signal.silent)] = False
        return is_played

    @property
    def bounds(self) -> RealArray:
        """The least and the most (2, D) of each coefficient: infinite without a box, and zero where it is pinned."""
        basis = self.basis
        shape = self.signal.shape
        by_control = np.where(self.is_played[:, None], shape.bounds(self), 0.0)
        by_component = by_control[:, np.repeat(basis.owners, 2)]
        # On a real line, the weights of the carrier 0 have no imaginary part.
        is_on_real_line = np.array([line.is_real for line in shape.lines])[basis.owners]
        real_carriers = np.flatnonzero(is_on_real_line & (basis.frequencies == 0))
        by_component[:, 2 * real_carriers + 1] = 0
        return by_component.reshape(2, -1)

    @cached_property
    def unknowns(self) -> Unknowns:
        """The numbers that a search may change, and their map to the coefficients."""
        return unknowns_of(self.bounds, self.basis, self.signal.shape.lines)

    @property
    def movable(self) -> MaskArray:
        """Whether (D,) each coefficient may be nonzero."""
        least, most = self.bounds
        return np.asarray(least < most)

    @property
    def centre(self) -> RealArray:
        """The coefficients (D,) of the constant pulse in the middle of the amplitude limits, on the carriers 0."""
        basis = self.basis
        limits = self.amplitude_limits
        weights = np.zeros((len(basis.frequencies), basis.splines), complex)
        if limits is not None:
            for control in np.flatnonzero(limits.centre).tolist():
                carrier = basis.zero_carrier(control)
                middle = limits.centre[control]
                weights[carrier] = complex(middle, middle) if limits.has_q[control] else middle
        return basis.to_real(weights)
