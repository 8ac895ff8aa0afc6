"""What may differ between the model and the device, and the box of devices that a robust pulse must suit."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from hpcqc.model.device.circuits import Transmon
from hpcqc.model.device.device import Device, Pair
from hpcqc.model.device.lines import FluxLine
from hpcqc.model.operators.system import System
from hpcqc.model.operators.triplets import Triplets
from hpcqc.runtime.units import GHZ, MHZ, ComplexArray, RealArray

Offsets = tuple[float, ...]  # a device of the box: for each parameter, a share of its range from −1 to 1
DriftChange = tuple[RealArray, Triplets]  # the diagonal (N,), and the entries above it

_KHZ = MHZ / 1000
_PERCENT = 0.01
_FLUX_STEP = 1e-5  # of finite differences, in flux quanta
_CURVE_POINTS = 9  # at which a curve's slope is looked at


class Parameter(NamedTuple):
    """One number of the device, by what a change of one unit does to the system. Its key names the unit."""

    key: str  # of [robust]
    drift: Callable[[], DriftChange]  # made when it is asked for, since most parameters have no range
    gains: RealArray  # (C,) the relative change of each line's strength
    size: float = 1.0  # its ± range
    number: int = 0  # among the parameters of its key
    varied: Callable[[Device, float], Device] | None = None  # the device at an offset, where the change is not linear
    biased_lines: tuple[int, ...] = ()  # whose curves it adds to the argument of, as a flux does

    @property
    def is_charge(self) -> bool:
        return self.key == "offset_charge"

    @property
    def is_absent(self) -> bool:
        """Whether it is the flux of a qudit with no loop, which only keeps that qudit's place in the key's list."""
        return self.key == "flux" and self.varied is None

    @property
    def energies(self) -> RealArray:
        """The change (N,) of the drift's diagonal."""
        return self.drift()[0]

    @property
    def entries(self) -> Triplets:
        """The change of the drift above its diagonal."""
        return self.drift()[1]

    @property
    def has_entries(self) -> bool:
        """Whether `entries` may hold any, which is told without building them."""
        return self.key in ("coupling_percent", "terms")

    def with_drift(self, energies: RealArray, entries: Triplets) -> "Parameter":
        return self._replace(drift=partial(_given, energies, entries))


def parameters_of(
    levels: int, controls: int, device: Device | None, terms: ComplexArray | None = None
) -> list[Parameter]:
    """List a system's parameters: for each key, one for each qudit, line, coupled pair or custom term (N, N)."""
    parameters = []
    counts: Counter[str] = Counter()
    unchanged = Parameter("", partial(_unchanged, levels), np.zeros(controls))

    def add(key: str, **fields: Any) -> None:
        parameters.append(unchanged._replace(key=key, number=counts[key], **fields))
        counts[key] += 1

    if device is not None:
        for index in range(len(device.qudits)):
            add("frequency_khz", drift=partial(_frequency, device, index))
        for index in range(len(device.qudits)):
            add("self_kerr_khz", drift=partial(_self_kerr, device, index))
        for index in device.transmons:
            add("offset_charge", varied=partial(_with_charge, index))
        for index in range(len(device.qudits) if device.tunable else 0):
            add("flux", varied=partial(_with_flux, index) if index in device.tunable else None)
    for gains in np.eye(controls):
        add("amplitude_percent", gains=_PERCENT * gains)
    if device is not None:
        for pair in device.pairs:
            # Under a flux the coupling is no fixed matrix, since it follows the transmons' levels.
            scaled = partial(_with_coupling, pair) if device.squid_lines else None
            add("coupling_percent", drift=partial(_coupling, device, pair), varied=scaled)
    if terms is not None:
        for term in terms:
            rows, columns = np.nonzero(np.triu(term, 1))
            add("terms", drift=partial(_given, term.diagonal().real, Triplets(rows, columns, term[rows, columns])))
    return parameters


def transition_counts(device: Device) -> list[int]:
    """Count each qudit's transitions between essential levels, and any to the next level, which shifts the top one."""
    counts = []
    for qudit in device.qudits:
        has_next_level = qudit.levels > qudit.essential or qudit.is_truncated
        counts.append(qudit.essential if has_next_level else qudit.essential - 1)
    return counts


def transitions_of(device: Device) -> list[Parameter]:
    """List a parameter for each transition that `transition_counts` counts. Each leaves the others where they are."""
    gains = np.zeros(len(device.lines))
    parameters: list[Parameter] = []
    for index, count in enumerate(transition_counts(device)):
        for lower in range(count):
            drift = partial(_transition, device, index, lower)
            parameters.append(Parameter("transitions_khz", drift, gains, number=len(parameters)))
    return parameters


def linearized(parameter: Parameter, device: Device | None) -> Parameter:
    """The parameter in a form that `shifted` applies, for small offsets of this device. It may not be a charge.

    A flux δ adds δ·∂H/∂Φ to the drift, and turns its line's g(f) into g(f + δ) − g(δ).
    """
    if parameter.key != "flux":
        return parameter._replace(varied=None)
    assert device is not None
    index = parameter.number
    lines = tuple(number for number in device.lines_on(index) if device.lines[number].is_flux)
    return Parameter(
        "flux slope", partial(_flux_slope, device, index), parameter.gains, parameter.size, index, None, lines
    )


def control_slopes(parameter: Parameter, system: System, device: Device | None, sizes: RealArray) -> RealArray:
    """The most (C,) that a unit of a linear parameter changes what multiplies each control's matrices.

    The pulses get as large as `sizes` (C,), and a flux as large as its line's reach. A gain changes g(p) by p·g′(p).
    """
    slopes = np.abs(parameter.gains) * sizes
    for control, curve in system.curves.items():
        assert device is not None
        line = device.lines[control]
        assert isinstance(line, FluxLine)
        p = np.linspace(*line.reach, _CURVE_POINTS) / line.weights[0]
        changes = parameter.gains[control] * p * curve.slope(p)
        if control in parameter.biased_lines:
            changes += (curve.biased(_FLUX_STEP)(p) - curve(p)) / _FLUX_STEP
        slopes[control] = np.abs(changes).max()
    return np.asarray(slopes)


def turning_rate(parameter: Parameter, system: System, device: Device | None, sizes: RealArray) -> float:
    """About the most, in rad/ns, that a unit of a linear parameter adds to H on an essential level."""
    driven = system.row_sums(control_slopes(parameter, system, device, sizes) @ system.elements.control_sizes)
    on_diagonal = (np.abs(parameter.energies) + driven)[system.essential].max()
    return float(on_diagonal + np.abs(parameter.entries.values).max(initial=0))


# These are named functions, since a closure would keep a problem from being pickled.


def _given(energies: RealArray, entries: Triplets) -> DriftChange:
    return energies, entries


def _unchanged(levels: int) -> DriftChange:
    return np.zeros(levels), Triplets.none()


def _frequency(device: Device, index: int) -> DriftChange:
    return np.asarray(_KHZ * device.occupation(index), float), Triplets.none()


def _self_kerr(device: Device, index: int) -> DriftChange:
    level = device.occupation(index)
    return np.asarray(-_KHZ * level * (level - 1) / 2, float), Triplets.none()


def _transition(device: Device, index: int, lower: int) -> DriftChange:
    return np.where(device.occupation(index) > lower, _KHZ, 0.0), Triplets.none()


def _coupling(device: Device, pair: tuple[int, int]) -> DriftChange:
    energies, entries = device.coupling(pair)
    return _PERCENT * energies, entries.scaled(_PERCENT)


def _with_charge(index: int, device: Device, drift: float) -> Device:
    qudit = device.qudits[index]
    assert isinstance(qudit.ladder, Transmon)
    transmon = replace(qudit.ladder, drift=qudit.ladder.drift + drift)
    return device.with_qudit(index, replace(qudit, ladder=transmon))


def _with_flux(index: int, device: Device, added: float) -> Device:
    return device.with_flux(index, added)


def _with_coupling(pair: tuple[int, int], device: Device, percent: float) -> Device:
    def scaled(couplings: tuple[Pair, ...]) -> tuple[Pair, ...]:
        return tuple(
            (k, m, rate * (1 + _PERCENT * percent) if {k, m} == set(pair) else rate) for k, m, rate in couplings
        )

    return replace(device, cross_kerr=scaled(device.cross_kerr), exchange=scaled(device.exchange))


@lru_cache(maxsize=16)  # A noise asks again for each replay.
def _flux_slope(device: Device, index: int) -> DriftChange:
    """∂H/∂Φ of this qudit at rest. A rotating frame's levels follow the flux, and the laboratory's stay."""
    if not device.rotating_wave:
        qudit = device.qudits[index]
        circuit = qudit.circuit
        factor = GHZ * (circuit.flux_energy(_FLUX_STEP) - circuit.flux_energy(-_FLUX_STEP)) / (2 * _FLUX_STEP)
        slope = device.product({index: circuit.flux_operator(qudit.levels)}).scaled(factor)
        diagonal = slope.where(slope.rows == slope.columns)
        energies = np.asarray(np.bincount(diagonal.rows, diagonal.values.real, device.levels), float)
        return energies, slope.where((slope.rows < slope.columns) & (slope.values != 0))
    upper_energies, upper = device.with_flux(index, _FLUX_STEP).drift()
    lower_energies, lower = device.with_flux(index, -_FLUX_STEP).drift()
    entries = upper._replace(values=(upper.values - lower.values) / (2 * _FLUX_STEP))
    return (upper_energies - lower_energies) / (2 * _FLUX_STEP), entries


def varied(device: Device, parameters: tuple[Parameter, ...], offsets: Offsets) -> Device:
    """The device with those changes made that are not linear. `shifted` makes the others."""
    for offset, parameter in zip(offsets, parameters, strict=True):
        if parameter.varied and offset:
            device = parameter.varied(device, offset * parameter.size)
    return device


def shifted(system: System, parameters: tuple[Parameter, ...], offsets: Offsets) -> System:
    """The system with the linear changes made, each by its share of the parameter's range."""
    gains = np.zeros(system.controls)
    shifts = np.zeros(system.levels)
    added_entries = []
    curves = dict(system.curves)
    for offset, parameter in zip(offsets, parameters, strict=True):
        if parameter.varied:
            continue
        amount = offset * parameter.size
        energies, entries = parameter.drift()
        gains = gains + amount * parameter.gains
        shifts = shifts + amount * energies
        added_entries.append(entries.scaled(amount))
        for control in curves.keys() & parameter.biased_lines:
            curves[control] = curves[control].biased(amount)
    return replace(system, curves=curves).changed(1 + gains, shifts, added_entries)


def corrected(system: System, corrections: tuple[Parameter, ...]) -> System:
    """The system with each of these parameters moved by its size, which may be negative."""
    if not corrections:
        return system
    return shifted(system, corrections, (1.0,) * len(corrections))


def first_corners(dimensions: int) -> tuple[Offsets, ...]:
    """Choose at most twice as many corners of the box as it has dimensions, such that the parameters are orthogonal."""
    if not dimensions:
        return ()
    from scipy.linalg import hadamard

    corners = hadamard(2 ** dimensions.bit_length(), float)[:, 1 : dimensions + 1]
    return tuple(map(tuple, corners.tolist()))


def by_key(parameters: Sequence[Parameter], values: Sequence[float | None]) -> dict[str, object]:
    """Group a value for each parameter as a job would give them: a list for each key, and a single value bare."""
    lists: dict[str, list[float | None]] = {}
    for parameter, value in zip(parameters, values, strict=True):
        lists.setdefault(parameter.key, []).append(value)
    return {key: listed[0] if len(listed) == 1 else listed for key, listed in lists.items()}


def described(values: Mapping[str, Any]) -> str:
    """Write what `by_key` gives as text."""

    def text(value: Any) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(text, value))}]"
        return f"{value:.4g}"

    return ", ".join(f"{key} = {text(value)}" for key, value in values.items())
