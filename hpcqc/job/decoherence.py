"""An open system's collapse operators, how its search treats them, and the goals that they allow."""

import math
from dataclasses import replace

import numpy as np

from hpcqc.errors import InputError
from hpcqc.job.inputs import for_each
from hpcqc.job.schema import Settings, SystemTable, TargetTable
from hpcqc.model.decoherence import Decoherence, least_saturated, saturated
from hpcqc.model.problem import Problem
from hpcqc.model.qudits import Device
from hpcqc.model.system import Triplets

_NS_PER_US = 1000.0
_WEAK = 0.5  # the fastest rate times the duration
_ABOVE_FLOOR = 1.05
_RUINOUS = 0.5  # a loss beside which a goal could no longer tell a good pulse from a bad one


def lifetime_operators(table: SystemTable, device: Device) -> tuple[list[Triplets], list[Triplets]]:
    """Those of decay, a/√T1, and those of pure dephasing, n·√(2/Tφ), with 1/Tφ = 1/T2 − 1/(2·T1)."""
    count, decay, dephasing = len(device.qudits), [], []
    firsts = for_each("system.t1_us", table.t1_us or [math.inf], count, "qudits")
    seconds = for_each("system.t2_us", table.t2_us or [2 * t1 for t1 in firsts], count, "qudits")
    for t1, t2, lowering, levels in zip(firsts, seconds, device.lowerings(), device.occupations(), strict=True):
        if t2 > 2 * t1 * (1 + 1e-12):
            raise InputError(f"system.t2_us: {t2:g} µs is above 2·T1 = {2 * t1:g} µs, which decay forbids. Check both.")
        if t1 < math.inf:
            decay.append(lowering._replace(values=lowering.values / math.sqrt(_NS_PER_US * t1)))
        if (rate := (2 / t2 - 1 / t1) / _NS_PER_US) > 0:
            dephasing.append(Triplets(lowering.columns, lowering.columns, math.sqrt(rate) * levels[lowering.columns]))
    return decay, dephasing


def floor_loss(problem: Problem, device: Device | None) -> float | None:
    """The first-order loss that no pulse gets under. It is known for a gate with no better levels to go to."""
    system = problem.system
    is_gate = problem.readout.is_coherent and problem.columns == len(system.essential) > 1
    if problem.decoherence is None or not is_gate or (device is None and system.is_guard.any()):
        return None
    return problem.basis.duration * problem.decoherence.loss_rate(system.essential_states())


def with_decoherence(problem: Problem, operators: list[Triplets], device: Device | None, settings: Settings) -> Problem:
    if not operators:
        return problem
    decoherence, asked = Decoherence(problem.system.levels, tuple(operators)), settings.objective.decoherence
    is_weak = decoherence.rates.max() * problem.basis.duration <= _WEAK
    is_fixed = floor_loss(replace(problem, decoherence=decoherence), device) is not None
    if asked == "first-order" and not problem.readout.is_coherent:
        raise InputError('objective.decoherence: states that merge need the full equation. Remove "first-order".')
    is_full = asked == "full" or not problem.readout.is_coherent
    if is_full and problem.free_phases:
        raise InputError("target.free_phases: does not go with the full Lindblad equation in the search. Remove it.")
    is_full |= asked in (None, "auto") and not (is_weak or is_fixed or problem.free_phases)
    return replace(problem, decoherence=replace(decoherence, is_full=is_full))


def with_goal(target: TargetTable, problem: Problem, device: Device | None) -> TargetTable:
    """Where an open system's job gives none: one just above any known floor, which the search may raise."""
    if problem.decoherence is None or "max_infidelity" in target.model_fields_set:
        return target
    goal = rounded_up(target.max_infidelity + _ABOVE_FLOOR * saturated(floor_loss(problem, device) or 0.0))
    return target.model_copy(update={"max_infidelity": goal, "settle": target.settle is not False})


def rounded_up(infidelity: float) -> float:
    """To three digits."""
    unit = 10.0 ** (math.floor(math.log10(infidelity)) - 2)
    return min(float(f"{math.ceil(infidelity / unit - 1e-9) * unit:.3g}"), 1.0)


def require_above_floor(target: TargetTable, problem: Problem, device: Device | None) -> None:
    loss, goal = floor_loss(problem, device), target.max_infidelity
    if loss is not None and target.settle and loss > _RUINOUS:
        raise InputError(
            f"target.max_infidelity: decoherence ruins any such gate in {problem.basis.duration:g} ns, with a floor "
            f"above {least_saturated(loss):.2g}, so no goal is chosen for it. Check the lifetimes, or shorten the gate."
        )
    if loss is not None and goal < least_saturated(loss):
        allowed = problem.basis.duration * -np.log1p(-goal) / (_ABOVE_FLOOR * loss)
        raise InputError(
            f"target.max_infidelity: {goal:g} is below the floor of about {saturated(loss):.3g} that decoherence sets "
            f"for any such gate in {problem.basis.duration:g} ns. It would take a duration under {allowed:.3g} ns. "
            'Shorten the gate, or raise the goal; max_infidelity = "auto" chooses one.'
        )
