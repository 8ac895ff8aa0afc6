"""What is valid in a job, but likely not what the user meant."""

from collections.abc import Iterator

import numpy as np

from hpcqc.job.build.lines import name_of
from hpcqc.job.schema.pulse import LineTable
from hpcqc.job.schema.settings import Settings
from hpcqc.job.schema.system import LIFETIME_KEYS
from hpcqc.model.device.device import Device
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import GHZ, MHZ

_SUSPECT_AMPLITUDE_MHZ = 0.1
_SUSPECT_PERCENT = 0.05
_SUSPECT_INFIDELITY = 0.5
_SUSPECT_GUARD_SHARE = 1e-4
_SUSPECT_LIFETIMES_US = 1e4, 1e6


def doubts(settings: Settings, lines: list[LineTable], problem: Problem) -> Iterator[str]:
    device, weakest = problem.device, problem.drive_sizes.min()
    if weakest < _SUSPECT_AMPLITUDE_MHZ * MHZ and weakest * problem.basis.duration < 1:
        yield f"pulse: a limit of {weakest / MHZ:g} MHz looks like a wrong unit. If it is in GHz, multiply by 1000"
    if (goal := settings.target.max_infidelity) > _SUSPECT_INFIDELITY:
        yield f"target.max_infidelity: {goal:g} looks like a fidelity. If it is one, write {1 - goal:.3g}"
    for key in ("amplitude_percent", "coupling_percent"):
        if 0 < (widest := max(getattr(settings.robust, key) or [0])) <= _SUSPECT_PERCENT and not settings.offsets.fit:
            yield f"robust.{key}: {widest:g}% looks like a fraction. If it is one, write {100 * widest:g}"
    for side, states in (("an initial", problem.target.initial), ("a final", problem.target.final)):
        if (share := np.square(np.abs(states[problem.system.is_guard])).sum(axis=0).max()) > _SUSPECT_GUARD_SHARE:
            yield (
                f"target: {share:.2%} of {side} state lies on guard levels, which the search tries to keep empty, and "
                "where the model may be cut off. Make those levels essential"
            )
    if device is None:
        return
    for key in LIFETIME_KEYS:
        least = min(map(np.min, getattr(settings.system, key) or [0]))
        if _SUSPECT_LIFETIMES_US[0] <= least <= _SUSPECT_LIFETIMES_US[1]:
            yield f"system.{key}: {least:g} µs looks like a wrong unit. If that is in ns, write {least / 1000:g}"
    places = [gate.on for gate in settings.target.gates or ()] or [settings.target.on]
    is_local = all(len(on or ()) == 1 for on in places)
    if len(device.qudits) > 1 and not (device.cross_kerr or device.exchange or is_local):
        yield "system: the qudits are not coupled, so no pulse can entangle them. See cross_kerr_ghz and coupling_ghz"
    if device.has_laboratory_frame:
        yield from _far_carriers(settings, lines, device)


def _far_carriers(settings: Settings, tables: list[LineTable], device: Device) -> Iterator[str]:
    """Carriers that were likely given as laboratory frequencies, or in MHz."""
    for number, (table, line) in enumerate(zip(tables, device.lines, strict=True)):
        if line.is_real or not (table.carriers_ghz and any(table.carriers_ghz)):
            continue
        qudits = [device.qudits[index] for index in line.qudits]
        driven = []
        for qudit in qudits:
            energies = np.r_[0, np.cumsum(qudit.transitions)]
            driven += list(energies[qudit.drive.columns] - energies[qudit.drive.rows])
        rotation = line.rotation(device.qudits)
        distances = np.abs(np.subtract.outer(GHZ * np.array(table.carriers_ghz) + rotation, driven)).min(axis=1)
        if distances.max() > qudits[0].transitions[:2].max() / 2:
            yield (
                f"{name_of(settings, number)}.carriers_ghz: {table.carriers_ghz[distances.argmax()]:g} is far from "
                f"every transition. Carriers are in GHz, and relative to the rotation at {rotation / GHZ:g} GHz"
            )
