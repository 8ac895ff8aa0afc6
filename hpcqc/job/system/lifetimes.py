"""The lifetimes and the thermal population of [system], as each qudit's rates."""

import math

from hpcqc.job.inputs import for_each
from hpcqc.job.schema.system import SystemTable
from hpcqc.model.device.lifetimes import Lifetimes
from hpcqc.runtime.errors import InputError

_NS_PER_US = 1000.0


def build_lifetimes(table: SystemTable, essentials: list[int]) -> list[Lifetimes]:
    """The rates of each qudit, given the qudits' numbers of essential levels."""
    all_t1s = _times_by_qudit(table, "t1_us", essentials)
    all_t2s = _times_by_qudit(table, "t2_us", essentials)
    populations = for_each("system.thermal_population", table.thermal_population or [0.0], len(essentials), "qudits")
    lifetimes = []
    for t1s, t2s, population in zip(all_t1s, all_t2s, populations, strict=True):
        decay_rates = tuple(1 / t1 / _NS_PER_US for t1 in t1s or [math.inf])
        dephasing_rates = _dephasing_rates(decay_rates, t2s, is_by_level=bool(table.level_t2_us))
        lifetimes.append(Lifetimes(decay_rates, dephasing_rates, population))
    return lifetimes


def _times_by_qudit(table: SystemTable, key: str, essentials: list[int]) -> list[list[float]]:
    """Each qudit's times in µs, from the lowest level up. They come from the key, or from its form with `level_`."""
    by_level = getattr(table, f"level_{key}")
    if by_level is None:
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


def _dephasing_rates(decay_rates: tuple[float, ...], t2s: list[float], is_by_level: bool) -> tuple[float, ...]:
    """What each transition's 1/T2 has beyond half the decay rates of its two levels, in 1/ns."""
    decays_per_us = [0.0, *(_NS_PER_US * Lifetimes(decay_rates).decays(len(t2s))).tolist()]
    rates = []
    for lower, t2 in enumerate(t2s):
        by_decay = (decays_per_us[lower] + decays_per_us[lower + 1]) / 2
        if t2 * by_decay > 1 + 1e-12:
            if is_by_level:
                complaint = f"level_t2_us: {t2:g} µs for transition {lower}-{lower + 1} is above"
            else:
                complaint = f"t2_us: {t2:g} µs is above 2·T1 ="
            raise InputError(f"system.{complaint} {1 / by_decay:g} µs, which decay forbids. Check both.")
        rates.append(max(1 / t2 - by_decay, 0.0) / _NS_PER_US)
    return tuple(rates or [0.0])
