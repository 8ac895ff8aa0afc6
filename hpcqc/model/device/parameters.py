"""What may differ between the model and the device, and the box of devices that a robust pulse must suit."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpcqc.model.device.circuits import Transmon
from hpcqc.model.device.device import Device
from hpcqc.model.operators.system import System, Triplets
from hpcqc.runtime.units import MHZ, ComplexArray, RealArray

Offsets = tuple[float, ...]  # a device of the box: for each parameter, a share of its range from −1 to 1

_KHZ, _PERCENT = MHZ / 1000, 0.01


class Parameter(NamedTuple):
    """The changes are for one of its key's units."""

    key: str  # of [robust]
    drift: Callable[[], tuple[RealArray, Triplets]]  # made when it is asked for, since most have no range
    gains: RealArray  # (C,) relative
    size: float = 1.0  # its ± range
    number: int = 0  # among those of its key
    varied: Callable[[Device, float], Device] | None = None  # the device at an offset, where the change is not linear

    @property
    def energies(self) -> RealArray:
        """(N,)"""
        return self.drift()[0]

    @property
    def entries(self) -> Triplets:
        """Above the drift's diagonal."""
        return self.drift()[1]

    @property
    def has_entries(self) -> bool:
        """Whether it may have any."""
        return self.key in ("coupling_percent", "terms")

    def with_drift(self, energies: RealArray, entries: Triplets) -> "Parameter":
        return self._replace(drift=partial(_given, energies, entries))


def parameters_of(
    count: int, controls: int, device: Device | None, terms: ComplexArray | None = None
) -> list[Parameter]:
    """All that a system of so many levels has: for each key, one for each qudit, control, coupled pair or term."""
    plain = Parameter("", partial(_unchanged, count), np.zeros(controls))
    found = []
    if device is not None:
        for key, change in (("frequency_khz", _frequency), ("self_kerr_khz", _self_kerr)):
            found += [plain._replace(key=key, drift=partial(change, device, k)) for k in range(len(device.qudits))]
        found += [plain._replace(key="offset_charge", varied=partial(_with_charge, k)) for k in device.transmons]
    found += [plain._replace(key="amplitude_percent", gains=_PERCENT * gains) for gains in np.eye(controls)]
    if device is not None:
        found += [plain._replace(key="coupling_percent", drift=partial(_coupling, device, one)) for one in device.pairs]
    for term in () if terms is None else terms:
        rows, columns = np.nonzero(np.triu(term, 1))
        entries = Triplets(rows, columns, term[rows, columns])
        found.append(plain._replace(key="terms").with_drift(term.diagonal().real, entries))
    return [one._replace(number=sum(other.key == one.key for other in found[:k])) for k, one in enumerate(found)]


def transition_counts(device: Device) -> list[int]:
    """Of each qudit: those between its essential levels, and any to the next level, which shifts the top one."""
    return [one.essential - (one.levels == one.essential and not one.is_truncated) for one in device.qudits]


def transitions_of(device: Device) -> list[Parameter]:
    """One for each of those, qudit by qudit. The other transitions stay where they are."""
    steps = [(k, j) for k, count in enumerate(transition_counts(device)) for j in range(count)]
    gains = np.zeros(len(device.lines))
    return [
        Parameter("transitions_khz", partial(_transition, device, *step), gains, number=number)
        for number, step in enumerate(steps)
    ]


def _given(energies: RealArray, entries: Triplets) -> tuple[RealArray, Triplets]:
    return energies, entries


def _unchanged(levels: int) -> tuple[RealArray, Triplets]:
    return np.zeros(levels), Triplets.none()


def _frequency(device: Device, index: int) -> tuple[RealArray, Triplets]:
    return np.asarray(_KHZ * device.occupation(index), float), Triplets.none()


def _self_kerr(device: Device, index: int) -> tuple[RealArray, Triplets]:
    level = device.occupation(index)
    return np.asarray(-_KHZ * level * (level - 1) / 2, float), Triplets.none()


def _transition(device: Device, index: int, lower: int) -> tuple[RealArray, Triplets]:
    return np.asarray(_KHZ * (device.occupation(index) > lower), float), Triplets.none()


def _coupling(device: Device, pair: tuple[int, int]) -> tuple[RealArray, Triplets]:
    energies, entries = device.coupling(pair)
    return _PERCENT * energies, entries._replace(values=_PERCENT * entries.values)


def _with_charge(index: int, device: Device, drift: float) -> Device:
    qudit = device.qudits[index]
    assert isinstance(qudit.ladder, Transmon)
    return device.with_qudit(index, replace(qudit, ladder=replace(qudit.ladder, drift=qudit.ladder.drift + drift)))


def varied(device: Device, parameters: tuple[Parameter, ...], offsets: Offsets) -> Device:
    """With the changes that are not linear. `shifted` makes the others."""
    for offset, one in zip(offsets, parameters, strict=True):
        device = one.varied(device, offset * one.size) if one.varied and offset else device
    return device


def shifted(system: System, parameters: tuple[Parameter, ...], offsets: Offsets) -> System:
    gains, shifts, added = np.zeros(system.controls), np.zeros(system.levels), []
    for offset, one in zip(offsets, parameters, strict=True):
        amount, (energies, entries) = offset * one.size, one.drift()
        gains, shifts = gains + amount * one.gains, shifts + amount * energies
        added.append(entries._replace(values=amount * entries.values))
    return system.changed(1 + gains, shifts, added)


def corrected(system: System, corrections: tuple[Parameter, ...]) -> System:
    """With each moved by its size, which may be negative."""
    return shifted(system, corrections, (1.0,) * len(corrections)) if corrections else system


def first_corners(dimensions: int) -> tuple[Offsets, ...]:
    """At most twice as many corners as dimensions, from a Hadamard matrix, so that the parameters are orthogonal."""
    count = 2 ** math.ceil(math.log2(dimensions + 1)) if dimensions else 0
    return tuple(tuple((-1.0) ** (row & k).bit_count() for k in range(1, dimensions + 1)) for row in range(count))


def by_key(parameters: Sequence[Parameter], values: Sequence[float | None]) -> dict[str, object]:
    """One value for each parameter, as a job would give them: a list for each key, and a single value bare."""
    lists: dict[str, list[float | None]] = {}
    for parameter, value in zip(parameters, values, strict=True):
        lists.setdefault(parameter.key, []).append(value)
    return {key: own[0] if len(own) == 1 else own for key, own in lists.items()}


def described(values: Mapping[str, Any]) -> str:
    """What `by_key` gives, as text."""

    def text(value: Any) -> str:
        return f"[{', '.join(map(text, value))}]" if isinstance(value, list) else f"{value:.4g}"

    return ", ".join(f"{key} = {text(value)}" for key, value in values.items())
