"""The lifetimes of [system] as rates."""

import math

from hpcqc.job.inputs import for_each
from hpcqc.job.schema.system import SystemTable
from hpcqc.model.device.lifetimes import Lifetimes
from hpcqc.runtime.errors import InputError

_NS_PER_US = 1000.0


def build_lifetimes(table: SystemTable, essentials: list[int]) -> list[Lifetimes]:
    firsts, seconds = (_listed(table, key, essentials) for key in ("t1_us", "t2_us"))
    return [_lifetimes(t1s, t2s, bool(table.level_t2_us)) for t1s, t2s in zip(firsts, seconds, strict=True)]


def _listed(table: SystemTable, key: str, essentials: list[int]) -> list[list[float]]:
    """For each qudit, its times from the lowest level up."""
    if (by_level := getattr(table, f"level_{key}")) is None:
        single = [[time] for time in getattr(table, key) or ()]
        return for_each(f"system.{key}", single or [[]], len(essentials), "qudits")
    listed: list[list[float]] = for_each(f"system.level_{key}", by_level, len(essentials), "qudits")
    for times, essential in zip(listed, essentials, strict=True):
        if len(times) < essential - 1:
            raise InputError(
                f"system.level_{key}: {essential} essential levels take {essential - 1} times or more, "
                f"and {len(times)} are given. Add the rest, or give {key} alone."
            )
    return listed


def _lifetimes(t1s: list[float], t2s: list[float], is_by_level: bool) -> Lifetimes:
    """A transition's 1/T2 is its 1/Tφ, and half the decay rate of each of its two levels."""
    decay_rates = tuple(1 / t1 / _NS_PER_US for t1 in t1s or [math.inf])
    decays, dephasing_rates = [0.0, *(_NS_PER_US * Lifetimes(decay_rates).decays(len(t2s))).tolist()], []
    for j, t2 in enumerate(t2s):
        if t2 * (least := (decays[j] + decays[j + 1]) / 2) > 1 + 1e-12:
            found = f"t2_us: {t2:g} µs is above 2·T1 ="
            if is_by_level:
                found = f"level_t2_us: {t2:g} µs for transition {j}-{j + 1} is above"
            raise InputError(f"system.{found} {1 / least:g} µs, which decay forbids. Check both.")
        dephasing_rates.append(max(1 / t2 - least, 0.0) / _NS_PER_US)
    return Lifetimes(decay_rates, tuple(dephasing_rates or [0.0]))
