"""The entries of H that one pulse's replay can do without.

Under a flux, a circuit's basis at rest has many levels that stay all but empty, and most entries join those. Let w be a
level's largest amplitude, and v the size of an entry between the levels j and k. Even at resonance, the entry moves no
more than v·T·max(w_j, w_k). So coarse passes find the w, each with the entries that could matter by the one before.
The last has shown any resonance, and the entries that are kept are those which turn the states: by v·T·w_j·w_k at first
order, or by v²·T·max(w_j, w_k)²/|E_j − E_k| at second.
"""

import math
from dataclasses import replace

import numpy as np

from hpcqc.kernels.replay.playback import Player
from hpcqc.model.operators.places import Places
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Drive
from hpcqc.runtime.mpi.overdue import abandon_if_overdue, is_overdue
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import MaskArray, RealArray
from hpcqc.simulation.resources.replay_plan import parts_of_pulse, steps_per_part

PRUNED_ACCURACY = 1e-4  # of the infidelity, at which such a replay stops, since the pruning leaves about as much
_NEGLIGIBLE_LEAK = 1e-3  # an amplitude, which an entry could move only by staying at resonance throughout
_NEGLIGIBLE_ANGLE = 1e-6
_GUESSED_ORDERS = 3


def is_worth_pruning(problem: Problem) -> bool:
    return bool(problem.system.curves and problem.device and problem.device.joins_far_levels)


def pruned(problem: Problem, drive: Drive, peaks: RealArray, ranks: Ranks) -> Problem:
    """Collective. The problem with only those entries of H that matter under this drive, which has these peaks (C,)."""
    is_kept = ranks.on_root(lambda: _matters(problem, drive, peaks))
    abandon_if_overdue(ranks)
    return with_entries(problem, is_kept)


def with_entries(problem: Problem, is_kept: MaskArray) -> Problem:
    """The problem with only these entries (n,) of H. Its levels and its dressed states stay."""
    system = problem.system
    used, element_ids = np.unique(system.element_ids[is_kept], return_inverse=True)
    places = Places(system.rows[is_kept], system.columns[is_kept], element_ids)
    elements = system.elements.taken(used, system.elements.gaps[used])
    return replace(problem, system=replace(system, places=places, elements=elements))


def _matters(problem: Problem, drive: Drive, peaks: RealArray) -> MaskArray:
    """Whether each entry (n,) matters. All do if a coarse pass overflows."""
    system = problem.system
    duration = problem.basis.duration
    # The peaks are of what is played. A line that plays nothing may still receive, by crosstalk.
    chunks = drive.chunks(math.ceil(parts_of_pulse(problem, peaks) / drive.pieces), slice(0, drive.pieces))
    factors = np.max([np.abs(system.through_curves(chunk.values)).max(axis=(0, 1)) for chunk in chunks], axis=0)
    sizes = (np.abs(system.elements.coupling) + factors @ system.elements.control_sizes)[system.element_ids]
    gaps = np.maximum(np.abs(system.gaps), 1 / duration)

    def needed(amplitudes: RealArray, leak: float) -> MaskArray:
        """The entries that turn the states, and those that could move more than this amplitude."""
        ends = amplitudes[[system.rows, system.columns]]
        bounds = sizes * duration * ends.max(axis=0)
        angles = bounds * np.maximum(ends.min(axis=0), sizes * ends.max(axis=0) / gaps)
        return np.asarray(~((angles < _NEGLIGIBLE_ANGLE) & (bounds < leak)))

    amplitudes = np.abs(problem.initial).max(axis=1)
    is_tried = np.zeros(len(sizes), bool)
    while not (is_tried[needed(amplitudes, _NEGLIGIBLE_LEAK)].all() or is_overdue()):
        # A guess at the levels beyond, and a margin, spare most of the passes.
        guessed = amplitudes.copy()
        shares = np.where(is_tried, 0.0, np.minimum(sizes / gaps, 1.0) / 2)
        for _ in range(_GUESSED_ORDERS):
            np.maximum.at(guessed, system.rows, shares * guessed[system.columns])
            np.maximum.at(guessed, system.columns, shares * guessed[system.rows])
        is_tried |= needed(guessed, _NEGLIGIBLE_LEAK / 3)
        amplitudes = _largest_amplitudes(with_entries(problem, is_tried), drive, peaks)
    return needed(amplitudes, math.inf)


def _largest_amplitudes(problem: Problem, drive: Drive, peaks: RealArray) -> RealArray:
    """Each level's largest amplitude (N,) in the replay's coarsest pass."""
    player = Player(problem, drive, math.ceil(parts_of_pulse(problem, peaks) / drive.pieces), next(steps_per_part()))
    return np.asarray(np.sqrt(player.play(problem.initial, slice(0, player.intervals)).populations().max(axis=(0, 1))))
