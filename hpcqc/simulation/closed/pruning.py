"""The entries of H that one pulse's replay can do without.

Under a flux, a circuit's basis at rest has many levels that stay all but empty, and nine in ten entries join those.
A first coarse pass, with every entry, finds each level's largest amplitude w. An entry v between the levels j and k
turns the states by about v·T·w_j·w_k at first order, and by v²·T·max(w_j, w_k)²/|E_j − E_k| at second.
"""

import math
from dataclasses import replace

import numpy as np

from hpcqc.kernels.replay.playback import Player
from hpcqc.model.operators.places import Places
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Drive
from hpcqc.runtime.mpi.overdue import abandon_if_overdue
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import MaskArray, RealArray
from hpcqc.simulation.resources.replay_plan import parts_of_pulse, steps_per_part

PRUNED_ACCURACY = 1e-4  # of the infidelity, at which such a replay stops, since the pruning leaves about as much
_NEGLIGIBLE_ANGLE = 1e-6  # for each entry. All those together moved the states by less than that, where it was tried.


def is_worth_pruning(problem: Problem) -> bool:
    return bool(problem.system.curves and problem.device and problem.device.joins_far_levels)


def pruned(problem: Problem, drive: Drive, peaks: RealArray, ranks: Ranks) -> Problem:
    """Collective. The problem with only those entries of H that matter under this drive, which has these peaks (C,)."""
    is_kept = ranks.on_root(lambda: _matters(problem, drive, peaks))
    abandon_if_overdue(ranks)
    system = problem.system
    used, element_ids = np.unique(system.element_ids[is_kept], return_inverse=True)
    places = Places(system.rows[is_kept], system.columns[is_kept], element_ids)
    elements = system.elements.taken(used, system.elements.gaps[used])
    return replace(problem, system=replace(system, places=places, elements=elements))


def _matters(problem: Problem, drive: Drive, peaks: RealArray) -> MaskArray:
    """Whether each entry (n,) matters. All do if the coarse pass overflows."""
    system = problem.system
    duration = problem.basis.duration
    player = Player(problem, drive, math.ceil(parts_of_pulse(problem, peaks) / drive.pieces), next(steps_per_part()))
    populations = player.play(problem.initial, slice(0, player.intervals)).populations().max(axis=(0, 1))
    ends = np.array([populations[system.rows], populations[system.columns]])

    factors = np.abs(system.through_curves(np.array([peaks, -peaks]))).max(axis=0)
    sizes = (np.abs(system.elements.coupling) + factors @ system.elements.control_sizes)[system.element_ids]
    first_order = sizes * duration * np.sqrt(ends.prod(axis=0))
    second_order = sizes**2 * duration * ends.max(axis=0) / np.maximum(np.abs(system.gaps), 1 / duration)
    return np.asarray(~(np.maximum(first_order, second_order) < _NEGLIGIBLE_ANGLE))
