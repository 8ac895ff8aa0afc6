"""Which of a model's N levels are read as which of M states."""

import math

import numpy as np

from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import IndexArray, RealArray


def readout_matrix(solved: Problem, model: Problem, confusion: RealArray | None, states: int | None) -> RealArray:
    """(N, M) for the model's levels. The counts have so many states; a plan takes what the job says.

    A readout tells the essential levels apart, and perhaps some of the job's guard levels. It takes any higher level
    for its highest.
    """
    choices = _groupings(solved, model)
    allowed = " or ".join(map(str, choices))
    if confusion is None:
        if (states := states or min(choices)) not in choices:
            raise InputError(
                f"has counts of {states} states, but the job has {allowed} to read. Give a column for each, or say "
                "in calibrate.readout what each level is read as."
            )
        return np.eye(states)[choices[states]]
    if len(confusion) not in choices:
        raise InputError(
            f"calibrate.readout has {len(confusion)} rows, but the job has {allowed} states. Give a row for each."
        )
    if states not in (None, confusion.shape[1]):
        raise InputError(
            f"has counts of {states} states, and calibrate.readout has {confusion.shape[1]} columns. "
            "Give both one for each state that can be read."
        )
    return confusion[choices[len(confusion)]]


def _groupings(solved: Problem, model: Problem) -> dict[int, IndexArray]:
    """By how many states are told apart: the one (N,) that each level counts as."""
    if solved.device is None or model.device is None:
        levels, essential = model.system.levels, model.system.essential
        as_essential = np.full(levels, len(essential) - 1)
        as_essential[essential] = np.arange(len(essential))
        return {len(essential): as_essential} | {levels: np.arange(levels)}
    qudits, occupations, choices = solved.device.qudits, tuple(model.device.occupations()), {}
    for guard in range(max(one.levels - one.essential for one in qudits) + 1):
        sizes = [min(one.essential + guard, one.levels) for one in qudits]
        choices[math.prod(sizes)] = np.asarray(np.ravel_multi_index(occupations, sizes, mode="clip"))
    return choices
